"""Planning one car that sells reserve and has a least power, by thresholds on a grid."""

import numpy as np
import polars as pl

from kilowait._support.arrays import Floats
from kilowait.billing.bill import Schedule, bill
from kilowait.policy.decisions import decision_of
from kilowait.policy.grid import Curves, GridTables
from kilowait.policy.problem import DecisionProblem
from kilowait.prices.model import Quote
from kilowait.prices.products import Product, UpDown
from kilowait.simulate.planning.costs import chance_of_being_there
from kilowait.simulate.planning.result import COST_RANGE_LEVELS, SIMULATED_FUTURES, Course
from kilowait.simulate.planning.window import Window
from kilowait.site.loads import DUST_KWH, EarlyLeaving, Load, Loads


class _GridPolicy:
    def __init__(self, problem: DecisionProblem, load: Load, min_kw: float) -> None:
        self._problem = problem
        self.car = Loads.of([load], problem.model.slot_minutes)
        self._least = np.array([min_kw / load.max_kw])
        self._grid = GridTables(problem.acted_on, problem.product, None, self.car.slots)
        leaving = EarlyLeaving.of([load], problem.model.slot_minutes)
        (self._table,) = self._grid.of(self.car, self._least, np.ones(1, bool), leaving)

    def curves(self, slot: int, need_kwh: Floats, states: Floats) -> Curves:
        """What the car does in each of some cases, which each have a need and a state."""
        each = np.zeros(len(need_kwh), np.int64)
        later = np.ascontiguousarray(self._table[slot].T[states.round().astype(np.int64)])
        rates = self._problem.product.rates(self._problem.expected_reserve(slot))
        cars, can_offer = self.car.take(each).needing(need_kwh), np.ones(len(each), bool)
        pay = UpDown(*np.maximum(rates, 0).tolist())
        return self._grid.curves(cars, self._least[each], can_offer, slot, later, pay)

    def simulated(self) -> tuple[Schedule, Quote, Floats]:
        """What the car does if it stays, the prices, and their states. All are `[slot, path]`."""
        states, prices = self._problem.model.sample(SIMULATED_FUTURES, np.random.default_rng(0))
        observed = self._problem.observe_paths(states, prices)
        need_kwh, by_slot = self.car.need_kwh.repeat(SIMULATED_FUTURES), []
        for slot in self.car.slots:
            curves = self.curves(slot, need_kwh, observed.states[slot])
            by_slot.append(curves.each_at(observed.prices.energy[slot]))
            need_kwh = np.maximum(need_kwh - by_slot[-1].energy_kwh, 0)
        return Schedule(*np.stack(by_slot, axis=1)), prices, observed.states


def by_grid(blocks: Course, window: Window, load: Load, product: Product, min_kw: float) -> Course:
    """`blocks` is the plan for a charger with no least power. Costs here are simulated means."""
    price_known = window.market.publication.price_known
    policy = _GridPolicy(DecisionProblem(window.outlook, product, price_known), load, min_kw)
    schedule, prices, states = policy.simulated()
    car, drawn_kwh = policy.car, schedule.energy_kwh
    is_there = chance_of_being_there(window, load)[:, None]
    expected = Schedule._make(is_there * column for column in schedule)
    undrawn_kwh = car.need_kwh - expected.energy_kwh.sum(axis=0)
    cost = bill(
        expected, prices, product, undrawn_kwh=undrawn_kwh, shortfall_price=load.shortfall_price
    ).total

    need_kwh = np.median(car.need_kwh - (drawn_kwh.cumsum(axis=0) - drawn_kwh), axis=1)
    need_kwh[need_kwh < DUST_KWH] = 0
    both_needs_kwh = np.column_stack(np.broadcast_arrays(need_kwh, car.need_kwh))
    usual_states = np.median(states, axis=1)[:, None].repeat(2, axis=1)
    curves = [policy.curves(slot, both_needs_kwh[slot], usual_states[slot]) for slot in car.slots]
    limit, limit_if_waited = np.transpose([each.highest_limit for each in curves])
    hours = car.presence(np.array(car.slots)) * window.market.slot_hours
    first = curves[0].each_at(np.full(2, blocks.slots["expected_price"][0]))
    low_cost, high_cost = np.quantile(cost, COST_RANGE_LEVELS).tolist()
    return blocks._replace(
        decision=decision_of(Schedule._make(amount[0] for amount in first), float(hours[0])),
        expected_cost=float(cost.mean()),
        cost_range=(low_cost, high_cost),
        slots=blocks.slots.with_columns(
            expected_kw=pl.Series(drawn_kwh.mean(axis=1) / hours),
            need_kwh=pl.Series(need_kwh * load.efficiency),
            price_limit=pl.Series(limit),
            price_limit_if_waited=pl.Series(limit_if_waited),
        ),
    )
