"""Charging by price thresholds: `optimal`, and the baselines that plan on certain prices."""

from typing import NamedTuple

import numpy as np

from kilowait._support.arrays import Floats
from kilowait.control.allocator.sharing import Shares, urgency_of
from kilowait.control.observation import Observation
from kilowait.control.site_plan.congestion import Congestion, congestion
from kilowait.control.site_plan.peak_targets import PeakTargets
from kilowait.control.strategy import Request
from kilowait.policy import tables
from kilowait.policy._kernels import TIE
from kilowait.policy.bids import Bid, BidParts, bid
from kilowait.policy.problem import DecisionProblem
from kilowait.policy.records import TableIndex
from kilowait.policy.tables import TableStack
from kilowait.prices.forecast.cases import REPLAN_HOURS
from kilowait.prices.forecasters import Basis, Forecast
from kilowait.prices.model import ObservedPrices, PriceModel, Quote
from kilowait.site.loads import DUST_KWH, Loads

# On a full site, loads are asked what they would draw at these surcharges on the current price.
# Those that would pay most are served first. The unit is the typical price.
_SURCHARGES = np.array([8, 2, 1, 0.5, 0.25, 0.12, 0.06, 0.03, 0])


class PriceLimits(NamedTuple):
    """The price of this slot as the loads see it, and the limit of each. [per MWh]"""

    price: float
    limits: Floats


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

    Under a site limit or a cap on the peak, later slots cost extra where they are likely to be
    full. The capacity of the current slot goes to the loads that would pay most for it.
    """

    def __init__(self, name: str, basis: Basis) -> None:
        self.name = name
        self.basis = basis
        # The baselines take their prices as certain, and their deadlines too.
        self.weighs_leaving = basis is Basis.DISTRIBUTION
        self._peaks = PeakTargets()
        self._congestion: Congestion | None = None
        self._planned_in: object = None
        self._model: PriceModel | None = None
        self._problem: DecisionProblem | None = None
        self._tables: _KeptTables | None = None

    def request(self, observation: Observation) -> Request:
        forecast, cap_kw = observation.forecast(self.basis), self._peaks.cap_kw(observation)
        capacity_kwh = observation.capacity_within(cap_kw)
        lookup = self._look_up(observation, forecast, capacity_kwh)
        surcharges = np.zeros(1)
        if observation.most_kwh.sum() > capacity_kwh[0]:
            surcharges = _SURCHARGES * _typical_price(forecast, observation.slots_ahead)
        rounds_kw = _demand_kw(observation, lookup, surcharges)
        meter = observation.site.meter
        if meter and observation.base_load.expected_kw[0] < 0:
            market_price, now = forecast.observed.prices.energy[0], np.array([observation.step])
            discount = meter.buying.at(market_price, now) - meter.selling.at(market_price, now)
            (at_export_price_kw,) = _demand_kw(observation, lookup, -np.maximum(discount, 0))
            with_surplus_kw = _with_surplus_kw(observation, rounds_kw[-1], at_export_price_kw)
            rounds_kw = np.vstack([rounds_kw, with_surplus_kw])
        first_kw = rounds_kw[:-1] if len(rounds_kw) > 1 else None
        return Request(rounds_kw[-1], first_kw=first_kw, cap_kw=cap_kw)

    def price_limits(self, observation: Observation) -> PriceLimits:
        """The highest price at which each load would charge in this slot.

        A low price may foretell still lower ones. Then no one limit tells all that a load would do,
        and it gets the one that holds under the present outlook.
        """
        problem, stack, index, loads, observed = self._look_up_again(observation)
        prices, slot = observed.prices.at((0, 0)), observed.first_slot
        usual, at_present = (
            BidParts.of(problem, [stack.tables], index, loads, slot, prices, state).highest_limit
            for state in (None, observed.states.item())
        )
        price = float(prices.energy)
        limits = np.where((price <= usual + TIE) == (price <= at_present + TIE), usual, at_present)
        return PriceLimits(price, np.where(observation.at_once_kwh > DUST_KWH, np.inf, limits))

    def bid(self, observation: Observation, need_kwh: Floats) -> Bid:
        """The demand curve of the loads for this slot, if they needed only `need_kwh`."""
        problem, stack, index, loads, observed = self._look_up_again(observation)
        reserve_price = (observed.prices.up.item(), observed.prices.down.item())
        bidders = loads.needing(need_kwh)
        return bid(problem, [stack.tables], index, bidders, observed.first_slot, reserve_price)

    def expected_prices(self, observation: Observation) -> Floats:
        """For each step ahead, the mean price that the thresholds weigh, net of reserve."""
        problem, _, _, _, observed = self._look_up_again(observation)
        forecast = Forecast(observation.slot - observed.first_slot, problem.model, observed)
        by_slot = problem.product.piece_prices(forecast.expected(observation.slots_ahead))
        steps = observation.step_in_slot + np.arange(observation.steps_ahead)
        return np.asarray(by_slot.mean(axis=0)[steps // observation.steps_per_slot])

    def _look_up_again(self, observation: Observation) -> _Lookup:
        capacity_kwh = observation.capacity_within(self._peaks.cap_kw(observation))
        return self._look_up(observation, observation.forecast(self.basis), capacity_kwh)

    def _look_up(
        self, observation: Observation, forecast: Forecast, capacity_kwh: Floats
    ) -> _Lookup:
        now, observed = forecast.observed.first_slot, forecast.observed
        loads = observation.in_slots(observation.loads, slot_now=now)
        plan_changed = self._update_plan(observation, forecast, capacity_kwh)
        if self._problem is None or forecast.model is not self._model or plan_changed:
            self._model = forecast.model
            model = self._model_at_the_meter(observation, forecast)
            self._problem = DecisionProblem(model, observation.site.product)
        self._tables = kept = self._tables_for(self._problem, observation, loads, now)
        if meter := observation.site.meter:
            price = meter.buying.at(observed.prices.energy, np.array(observation.step))
            observed = observed._replace(prices=observed.prices._replace(energy=price))
        return _Lookup(self._problem, kept.stack, kept.table_index, loads, observed)

    def _tables_for(
        self, problem: DecisionProblem, observation: Observation, loads: Loads, now: int
    ) -> _KeptTables:
        """They are computed again for a new problem, or for a load that finds no table in them."""
        kept, ids = self._tables, observation.id_array
        if kept and kept.problem is problem and now in kept.stack.slots:
            if ids is kept.ids:  # needs only fall, so the same loads read the same tables
                return kept
            shares_tables = observation.drivers.stays is None or not self.weighs_leaving
            if shares_tables and (index := kept.stack.index(loads)):
                return _KeptTables(problem, kept.stack, ids, index)
        slots_until_replan = int(60 * REPLAN_HOURS // problem.model.slot_minutes)
        leaving = observation.leaving(observation.slot - now) if self.weighs_leaving else None
        stack = TableStack(problem.costs, loads, range(now, now + slots_until_replan), leaving)
        return _KeptTables(problem, stack, ids, stack.first_index)

    def _update_plan(
        self, observation: Observation, forecast: Forecast, capacity_kwh: Floats
    ) -> bool:
        """Plan the site once in each period. Returns whether any price changed."""
        if not observation.site.couples_loads or self._planned_in == observation.period:
            return False
        old, self._congestion = self._congestion, congestion(observation, forecast, capacity_kwh)
        self._planned_in = observation.period
        return old is not None or self._congestion is not None

    def _model_at_the_meter(self, observation: Observation, forecast: Forecast) -> PriceModel:
        """The price model with the tariff's fees, and with what the site's plan adds."""
        model, steps_per_slot = forecast.model, observation.steps_per_slot
        if meter := observation.site.meter:
            model = meter.buying.applied_to(model, forecast.origin * steps_per_slot, steps_per_slot)
        return self._congestion.added_to(model, forecast.origin) if self._congestion else model


def _demand_kw(observation: Observation, lookup: _Lookup, surcharges: Floats) -> Floats:
    """`[surcharge, load]`: what each load wants if this slot is so much dearer."""
    problem, loads, hours = lookup.problem, lookup.loads, observation.hours
    if observation.steps_per_slot > 1:
        # The thresholds give the energy for the rest of the slot, which has several steps.
        hours = loads.presence(lookup.observed.first_slot) * problem.model.slot_minutes / 60
    dearer = _with_surcharges(lookup.observed, surcharges[None])
    stacks = [lookup.stack.tables]
    return tables.decide(stacks, lookup.table_index, loads, problem.product, dearer) / hours


def _with_surplus_kw(observation: Observation, sure_kw: Floats, most_kw: Floats) -> Floats:
    """`sure_kw`, raised towards `most_kw` until the surplus is used, the most urgent load first."""
    hours, loads = observation.hours, observation.loads
    surplus_kwh = -observation.base_load.expected_kw[0] * observation.hours_left
    shares = Shares(surplus_kwh, observation.most_kwh, urgency_of(loads), loads.slot_kwh)
    shares.given = np.minimum(sure_kw * hours, observation.most_kwh)
    shares.raise_to(most_kw * hours)
    return shares.given / hours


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
