"""Planning one car that sells reserve and has a least power, by thresholds on a grid."""

from typing import NamedTuple

import numpy as np
import polars as pl

from kilowait._support.arrays import Bools, Floats
from kilowait.billing.bill import Schedule, bill
from kilowait.policy.decisions import decision_of
from kilowait.policy.grid import Curves, GridTables
from kilowait.policy.problem import DecisionProblem
from kilowait.prices.model import PriceModel, Quote
from kilowait.prices.products import Product, UpDown
from kilowait.simulate.planning.by_thresholds import likely_need_kwh
from kilowait.simulate.planning.costs import chance_of_being_there
from kilowait.simulate.planning.result import COST_RANGE_LEVELS, SIMULATED_FUTURES, Course
from kilowait.simulate.planning.window import Window
from kilowait.site.loads import EarlyLeaving, Load, Loads


class _Futures(NamedTuple):
    """Simulated futures. All arrays are `[slot, path]`."""

    schedule: Schedule  # of a car that stays
    prices: Quote
    states: Floats


class _GridPolicy:
    def __init__(self, problem: DecisionProblem, load: Load, min_kw: float) -> None:
        self._problem = problem
        self.car = Loads.of([load], problem.model.slot_minutes)
        self.leaving = EarlyLeaving.of([load], problem.model.slot_minutes)
        self._least = np.array([min_kw / load.max_kw])
        self._grid = GridTables(problem.acted_on, problem.product, None, self.car.slots)
        (self._table,) = self._grid.of(self.car, self._least, np.ones(1, bool), self.leaving)

    def curves(self, slot: int, need_kwh: Floats, states: Floats) -> Curves:
        """What the car does in each of some cases, which each have a need and a state."""
        same_car = np.zeros(len(need_kwh), np.int64)
        by_state = self._table[slot].T
        later = np.ascontiguousarray(by_state[states.round().astype(np.int64)])
        rates = self._problem.product.rates(self._problem.expected_reserve(slot))
        cars, can_offer = self.car.take(same_car).needing(need_kwh), np.ones(len(need_kwh), bool)
        pay = UpDown(*np.maximum(rates, 0).tolist())
        return self._grid.curves(cars, self._least[same_car], can_offer, slot, later, pay)

    def simulated(self, model: PriceModel, rng: np.random.Generator) -> _Futures:
        """Follow the policy along simulated prices."""
        states, prices = model.sample(SIMULATED_FUTURES, rng)
        observed = self._problem.observe_paths(states, prices)
        need_kwh, by_slot = self.car.need_kwh.repeat(SIMULATED_FUTURES), []
        for slot in self.car.slots:
            curves = self.curves(slot, need_kwh, observed.states[slot])
            by_slot.append(curves.each_at(observed.prices.energy[slot]))
            need_kwh = np.maximum(need_kwh - by_slot[-1].energy_kwh, 0)
        return _Futures(Schedule(*np.stack(by_slot, axis=1)), prices, observed.states)

    def cost(self, futures: _Futures, is_there: Floats | Bools) -> Floats:
        """The cost of each future. `is_there` may be a probability."""
        drawn = Schedule._make(is_there * column for column in futures.schedule)
        return bill(
            drawn,
            futures.prices,
            self._problem.product,
            undrawn_kwh=self.car.need_kwh - drawn.energy_kwh.sum(axis=0),
            shortfall_price=self.car.shortfall_price.item(),
        ).total


def by_grid(ideal: Course, window: Window, load: Load, product: Product, min_kw: float) -> Course:
    """The plan `ideal`, which knows no least power, made again for a charger that has one."""
    price_known, rng = window.market.publication.price_known, np.random.default_rng(0)
    policy = _GridPolicy(DecisionProblem(window.outlook, product, price_known), load, min_kw)
    car, futures = policy.car, policy.simulated(window.outlook, rng)
    mean_costs = policy.cost(futures, chance_of_being_there(window, load)[:, None])
    has_left = np.zeros((len(car.slots), 1), bool)
    if policy.leaving:
        has_left = policy.leaving.sample(car, len(car.slots), SIMULATED_FUTURES, rng)
    costs = policy.cost(policy.simulated(window.futures, rng), ~has_left)
    low_cost, high_cost = np.quantile(costs, COST_RANGE_LEVELS).tolist()

    hours = car.presence(np.array(car.slots)) * window.market.slot_hours
    curve = policy.curves(0, car.need_kwh, np.median(futures.states[0], keepdims=True))
    now = curve.each_at(ideal.slots["expected_price"].to_numpy()[:1])
    return ideal._replace(
        decision=decision_of(Schedule._make(now), float(hours[0])),
        expected_cost=float(mean_costs.mean()),
        cost_range=(low_cost, high_cost),
        slots=ideal.slots.with_columns(**_columns(policy, futures, hours, load)),
    )


def _columns(
    policy: _GridPolicy, futures: _Futures, hours: Floats, load: Load
) -> dict[str, pl.Series]:
    """Those of `Plan.slots` that the least power changes."""
    car, drawn_kwh = policy.car, futures.schedule.energy_kwh
    need_kwh = likely_need_kwh(car.need_kwh.item(), drawn_kwh)
    usual_states = np.median(futures.states, axis=1)

    def limits(needs_kwh: Floats) -> pl.Series:
        curves = (policy.curves(t, needs_kwh[[t]], usual_states[[t]]) for t in car.slots)
        return pl.Series([each.highest_limit.item() for each in curves])

    return {
        "expected_kw": pl.Series(drawn_kwh.mean(axis=1) / hours),
        "need_kwh": pl.Series(need_kwh * load.efficiency),
        "price_limit": limits(need_kwh),
        "price_limit_if_waited": limits(car.need_kwh.repeat(len(hours))),
    }
