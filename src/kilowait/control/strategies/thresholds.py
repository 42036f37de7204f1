"""Charging by price thresholds: `optimal`, and the baselines that plan on certain prices."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kilowait._support.arrays import Floats
from kilowait.control.allocator.sharing import Shares, urgency_of
from kilowait.control.observation import Observation
from kilowait.control.site_plan.congestion import Congestion, congestion
from kilowait.control.site_plan.peak_targets import PeakTargets
from kilowait.control.strategies.lookups import Lookup, Outlook, look_up
from kilowait.control.strategies.two_way import TwoWayLookup
from kilowait.control.strategy import Request
from kilowait.policy.bids import Bid
from kilowait.policy.problem import DecisionProblem
from kilowait.prices.forecasters import Basis, Forecast
from kilowait.prices.model import PriceModel, Quote
from kilowait.prices.products import Product
from kilowait.site.loads import DUST_KWH

# On a full site, loads are asked what they would draw at these surcharges on the current price.
# Those that would pay most are served first. The unit is the typical price.
_SURCHARGES = np.array([8, 2, 1, 0.5, 0.25, 0.12, 0.06, 0.03, 0])


class PriceLimits(NamedTuple):
    """The price of this slot as the loads see it, and the limit of each. [per MWh]"""

    price: float
    limits: Floats


class ThresholdStrategy:
    """Each load charges while the price is at most its threshold.

    Under a site limit or a cap on the peak, later slots cost extra where they are likely to be
    full. The capacity of the current slot goes to the loads that would pay most for it. A load that
    may feed back does so while the price is above a second threshold.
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
        self._lookup: Lookup | None = None
        self._two_way: TwoWayLookup | None = None

    def request(self, observation: Observation) -> Request:
        forecast, cap_kw = observation.forecast(self.basis), self._peaks.cap_kw(observation)
        capacity_kwh = observation.capacity_within(cap_kw)
        lookup = self._look_up(observation, forecast, capacity_kwh)
        surcharges = np.zeros(1)
        if observation.most_kwh.sum() > capacity_kwh[0]:
            surcharges = _SURCHARGES * _typical_price(forecast, observation.slots_ahead)
        demand = lookup.demand(surcharges)
        rounds_kw, meter = demand.power_kw, observation.site.meter
        if meter and observation.base_load.expected_kw[0] < 0:
            market_price, now = forecast.observed.prices.energy[0], np.array([observation.step])
            discount = meter.buying.at(market_price, now) - meter.selling.at(market_price, now)
            (at_export_price_kw,) = lookup.demand(-np.maximum(discount, 0)).power_kw
            with_surplus_kw = _with_surplus_kw(observation, rounds_kw[-1], at_export_price_kw)
            rounds_kw = np.vstack([rounds_kw, with_surplus_kw])
        discharge_kw = np.zeros(len(observation))
        if two_way := self._two_way:
            net_kw = two_way.power_kw(surcharges)
            rounds_kw[: len(net_kw), two_way.numbers] = np.maximum(net_kw, 0)
            rounds_kw[-1, two_way.numbers] = np.maximum(net_kw[-1], 0)
            discharge_kw[two_way.numbers] = np.maximum(-net_kw[-1], 0)
        return Request(
            rounds_kw[-1],
            first_kw=rounds_kw[:-1] if len(rounds_kw) > 1 else None,
            cap_kw=cap_kw,
            offers_reserve=demand.offers_reserve,
            sellable_kw=demand.sellable_kw,
            discharge_kw=discharge_kw,
        )

    def price_limits(self, observation: Observation) -> PriceLimits:
        """The highest price at which each load would charge in this slot."""
        lookup, is_at_once = self._look_up_again(observation), observation.at_once_kwh > DUST_KWH
        limits = lookup.price_limits()
        if self._two_way:
            limits[self._two_way.numbers] = self._two_way.price_limits()
        return PriceLimits(lookup.outlook.price, np.where(is_at_once, np.inf, limits))

    def bid(self, observation: Observation, need_kwh: Floats) -> Bid:
        """The demand curve of the loads for this slot, if they needed only `need_kwh`."""
        return self._look_up_again(observation).bid(need_kwh)

    def expected_prices(self, observation: Observation) -> Floats:
        """For each step ahead, the mean price that the thresholds weigh, net of reserve.

        All loads share these, so reserve counts only if all of them can sell it.
        """
        outlook = self._look_up_again(observation).outlook
        model = outlook.problem.model
        forecast = Forecast(observation.slot - outlook.slot, model, outlook.observed)
        product = outlook.problem.product if observation.can_regulate.all() else Product.NONE
        by_slot = product.piece_prices(forecast.expected(observation.slots_ahead))
        steps = observation.step_in_slot + np.arange(observation.steps_ahead)
        return np.asarray(by_slot.mean(axis=0)[steps // observation.steps_per_slot])

    def _look_up_again(self, observation: Observation) -> Lookup:
        capacity_kwh = observation.capacity_within(self._peaks.cap_kw(observation))
        return self._look_up(observation, observation.forecast(self.basis), capacity_kwh)

    def _look_up(
        self, observation: Observation, forecast: Forecast, capacity_kwh: Floats
    ) -> Lookup:
        observed, product = forecast.observed, observation.product
        loads = observation.in_slots(observation.loads, slot_now=observed.first_slot)
        plan_changed = self._update_plan(observation, forecast, capacity_kwh)
        is_new = plan_changed or forecast.model is not self._model
        if is_new or self._problem is None or self._problem.product is not product:
            self._model = forecast.model
            self._problem = DecisionProblem(
                self._model_at_the_meter(observation, forecast), product
            )
        if meter := observation.site.meter:
            price = meter.buying.at(observed.prices.energy, np.array(observation.step))
            observed = observed._replace(prices=observed.prices._replace(energy=price))
        outlook = Outlook(observation, self._problem, loads, observed, self.weighs_leaving)
        last, self._two_way = self._two_way, None
        if discharge := observation.discharge:
            self._two_way = TwoWayLookup.of(outlook, forecast, last)
            # The shared tables take a need never to grow, so they get the largest.
            largest_kwh = np.where(discharge.max_kw > 0, discharge.depth_kwh, 0)
            outlook = outlook._replace(loads=loads.needing(np.maximum(loads.need_kwh, largest_kwh)))
        self._lookup = look_up(outlook, last=self._lookup)
        return self._lookup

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
        if observation.site.commitment:
            model = _without_unsold_reserve(model, observation, forecast.origin)
        return self._congestion.added_to(model, forecast.origin) if self._congestion else model


def _without_unsold_reserve(model: PriceModel, observation: Observation, origin: int) -> PriceModel:
    """Reserve earns nothing in the hours for which none was committed."""
    is_paid = observation.is_paid_reserve(range(origin, origin + model.slots))
    is_up_paid, is_down_paid = is_paid.T[:, :, None, None]
    energy, up, down = model.prices
    return replace(model, prices=Quote(energy, up * is_up_paid, down * is_down_paid))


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
