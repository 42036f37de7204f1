"""Charging by price thresholds: `optimal`, and the baselines that plan on certain prices."""

from typing import NamedTuple

import numpy as np

from kilowait._support.arrays import Floats
from kilowait.control.observation import Observation
from kilowait.control.site_plan.congestion import congestion_prices
from kilowait.control.strategy import Request
from kilowait.policy import tables
from kilowait.policy.bids import Bid, BidParts, bid
from kilowait.policy.problem import DecisionProblem
from kilowait.policy.records import TableIndex
from kilowait.policy.tables import TableStack
from kilowait.prices.forecast.cases import REPLAN_HOURS
from kilowait.prices.forecasters import Basis, Forecast
from kilowait.prices.model import ObservedPrices, PriceModel, Quote
from kilowait.site.loads import Loads

# On a full site, loads are asked what they would draw at these surcharges on the current price.
# Those that would pay most are served first. The unit is the typical price.
_SURCHARGES = np.array([[8, 2, 1, 0.5, 0.25, 0.12, 0.06, 0.03, 0]])


class _Congestion(NamedTuple):
    """The extra price of each slot from `first_slot` on. It holds for one period."""

    period: tuple[int, int]
    first_slot: int
    prices: Floats


class _Lookup(NamedTuple):
    """All that is needed to read the thresholds of the loads in one step."""

    problem: DecisionProblem
    stack: TableStack
    table_index: TableIndex
    loads: Loads  # timed in the slots of the price model
    observed: ObservedPrices


class _KeptTables(NamedTuple):
    """The tables of one problem, and where the loads with these ids find theirs."""

    problem: DecisionProblem
    stack: TableStack
    ids: object
    table_index: TableIndex


class ThresholdStrategy:
    """Each load charges while the price is at most its threshold.

    Under a site limit, later slots cost extra where they are likely to be full, and the capacity
    of the current slot goes to the loads that would pay most for it.
    """

    def __init__(self, name: str, basis: Basis) -> None:
        self.name = name
        self.basis = basis
        self._congestion: _Congestion | None = None
        self._model: PriceModel | None = None
        self._problem: DecisionProblem | None = None
        self._tables: _KeptTables | None = None

    def request(self, observation: Observation) -> Request:
        forecast = observation.forecast(self.basis)
        problem, stack, index, loads, observed = self._look_up(observation, forecast)
        may_be_full = observation.most_kwh.sum() > observation.capacity_kwh[0]
        if may_be_full:
            surcharges = _SURCHARGES * _typical_price(forecast, observation.slots_ahead)
            observed = _with_surcharges(observed, surcharges)
        energy_kwh = tables.decide([stack.tables], index, loads, problem.product, observed)

        # The thresholds give the energy for the rest of the slot, which may have several steps.
        hours = observation.hours
        if observation.steps_per_slot > 1:
            hours = loads.presence(observed.first_slot) * problem.model.slot_minutes / 60
        power_kw = energy_kwh / hours
        return Request(power_kw[-1], first_kw=power_kw[:-1] if may_be_full else None)

    def price_limits(self, observation: Observation) -> Floats:
        """The highest price at which each load would charge in this slot. [per MWh]"""
        problem, stack, index, loads, observed = self._look_up(
            observation, observation.forecast(self.basis)
        )
        reserve = observed.prices.at((0, 0))
        parts = BidParts.of(problem, [stack.tables], index, loads, observed.first_slot, reserve)
        return parts.highest_limit

    def bid(self, observation: Observation, need_kwh: Floats) -> Bid:
        """The demand curve of the loads for this slot, if they needed only `need_kwh`."""
        problem, stack, index, loads, observed = self._look_up(
            observation, observation.forecast(self.basis)
        )
        reserve_price = (observed.prices.up.item(), observed.prices.down.item())
        bidders = loads.needing(need_kwh)
        return bid(problem, [stack.tables], index, bidders, observed.first_slot, reserve_price)

    def _look_up(self, observation: Observation, forecast: Forecast) -> _Lookup:
        now = forecast.observed.first_slot
        loads = observation.in_slots(observation.loads, slot_now=now)
        problem = self._problem_for(observation, forecast)
        self._tables = kept = self._tables_for(problem, observation.id_array, loads, now)
        return _Lookup(problem, kept.stack, kept.table_index, loads, forecast.observed)

    def _problem_for(self, observation: Observation, forecast: Forecast) -> DecisionProblem:
        """It is made again when there is a new price model, or new congestion prices."""
        congestion_changed = self._update_congestion(observation, forecast)
        if self._problem is None or forecast.model is not self._model or congestion_changed:
            self._model = forecast.model
            model = self._with_congestion(forecast)
            self._problem = DecisionProblem(model, observation.site.product)
        return self._problem

    def _tables_for(
        self, problem: DecisionProblem, ids: object, loads: Loads, now: int
    ) -> _KeptTables:
        """They are computed again for a new problem, or for a load that finds no table in them."""
        kept = self._tables
        if kept and kept.problem is problem and now in kept.stack.slots:
            if ids is kept.ids:  # needs only fall, so the same loads read the same tables
                return kept
            if index := kept.stack.index(loads):
                return _KeptTables(problem, kept.stack, ids, index)
        slots_until_replan = int(60 * REPLAN_HOURS // problem.model.slot_minutes)
        stack = TableStack(problem.costs, loads, range(now, now + slots_until_replan))
        return _KeptTables(problem, stack, ids, stack.first_index)

    def _update_congestion(self, observation: Observation, forecast: Forecast) -> bool:
        """Price the site's capacity once in each period. Returns whether any price changed."""
        old = self._congestion
        if not observation.site.is_limited or (old and old.period == observation.period):
            return False
        prices = congestion_prices(observation, forecast)
        self._congestion = _Congestion(observation.period, observation.slot, prices)
        return bool(np.count_nonzero(prices) or (old and np.count_nonzero(old.prices)))

    def _with_congestion(self, forecast: Forecast) -> PriceModel:
        model, congestion = forecast.model, self._congestion
        if congestion is None or not np.count_nonzero(congestion.prices):
            return model
        # The model may have been issued after the congestion was priced, or before.
        first = congestion.first_slot - forecast.origin
        extra = congestion.prices[max(-first, 0) : model.slots - first]
        start, energy = max(first, 0), model.prices.energy.copy()
        energy[start : start + len(extra)] += extra[:, None, None]
        return model.with_energy(energy)


def _typical_price(forecast: Forecast, slots_ahead: int) -> float:
    """The mean size of the price in the middle state, until the last load has left."""
    stop = forecast.observed.first_slot + slots_ahead
    prices = forecast.model.prices.energy[:stop, 0, forecast.model.states // 2]
    return float(np.abs(prices).sum() / stop)


def _with_surcharges(observed: ObservedPrices, surcharges: Floats) -> ObservedPrices:
    """One path for each surcharge. Only this slot is dearer: the state stays as it is."""
    prices = observed.prices
    dearer = Quote(prices.energy + surcharges, prices.up, prices.down)
    return ObservedPrices(observed.first_slot, observed.states.repeat(surcharges.size, 1), dearer)
