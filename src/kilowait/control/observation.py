"""All that a strategy may know in one step."""

import math
from collections.abc import Mapping
from datetime import datetime
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from kilowait._support import clock
from kilowait._support.arrays import Bools, Floats
from kilowait._support.errors import number
from kilowait.control.arrivals import ArrivalForecast, ExpectedArrivals
from kilowait.control.base_load import BaseLoad
from kilowait.control.commitments import Awards, sellable_pay
from kilowait.control.readings import MeterReadings
from kilowait.control.site_plan.supply import Supply
from kilowait.prices.forecast.cases import REPLAN_HOURS
from kilowait.prices.forecasters import Basis, Forecast, Forecaster
from kilowait.prices.known import KnownPrices
from kilowait.prices.market import Market
from kilowait.prices.model import Quote
from kilowait.prices.products import Product, UpDown
from kilowait.site.circuits import Circuits
from kilowait.site.connection import Chargers, Site
from kilowait.site.drivers import PUNCTUAL, Drivers
from kilowait.site.loads import EarlyLeaving, Loads
from kilowait.site.two_way import Discharge

_LONGEST_FORECAST_DAYS = 7


class SiteContext(NamedTuple):
    """What a site's steps have in common. Parts of it know the future, so no strategy gets it."""

    site: Site
    market: Market
    forecasters: Mapping[Basis, Forecaster]
    arrivals: ArrivalForecast
    readings: MeterReadings | None = None  # if the site has a tariff
    mean_calls: UpDown = UpDown(0, 0)  # the share of an offer that past calls have used
    awards: Awards | None = None  # if the site commits its reserve


class Observation:
    """What a strategy sees in one step.

    A step is one slot of the prices. Under a limit or a tariff it is at most a quarter-hour. The
    arrays have an entry for each load that needs energy in the step, in order of arrival, and
    `len()` counts them. A load that may feed back is there even while it is full. The public
    attributes are `time`, `step_minutes`, `ids`, `need_kwh`, `max_kw`, `arrival_minute`,
    `departure_minute`, `leave_chance`, `prices`, `limit_kw` and `expected_prices`. The others
    serve the built-in strategies, and may change.

    It shows no price that is not yet published, and no load that arrives in a later step. It does
    show the loads that arrive later in this step, and it takes the site's limit as known ahead.
    """

    def __init__(
        self,
        context: SiteContext,
        step: int,
        ids: NDArray[np.object_],
        loads: Loads,
        elapsed: float,
        drivers: Drivers = PUNCTUAL,
        circuits: Circuits | None = None,
        chargers: Chargers | None = None,
    ) -> None:
        self._context = context
        self.id_array = ids  # the same object for as long as the same loads wait
        self.site = context.site
        self.step = step
        self.elapsed = elapsed
        self.loads = loads  # timed in steps from the start of this one
        self.drivers = drivers
        self._chargers = chargers
        self.steps_per_slot = context.market.slot_s // self.site.steps.slot_s
        self.slot, self.step_in_slot = divmod(step, self.steps_per_slot)

        presence = np.minimum(loads.departure, 1.0) - loads.arrival
        self.hours = presence * self.site.steps.slot_hours  # for which each load is there
        self.most_kwh = np.minimum(loads.need_kwh, presence * loads.slot_kwh)
        self.steps_ahead = math.ceil(loads.last_departure)  # until the last load has left
        self.capacity_kwh = self.expected_capacity_kwh(self.steps_ahead + 1)
        if elapsed:
            self.capacity_kwh[0] *= 1 - elapsed
        self.circuits_in_amps = circuits and circuits.that_can_bind(self.max_kw)
        self.unplaced_by_capacity: dict[bytes, Floats] = {}  # what the guard has worked out

    def copied(self) -> "Observation":
        """The same with arrays of its own, so that a user's code cannot change the original."""
        loads = Loads._make([column.copy() for column in self.loads])
        ids = self.id_array.copy()
        shared = (self.elapsed, self.drivers, self.circuits_in_amps, self._chargers)
        return Observation(self._context, self.step, ids, loads, *shared)

    def needing(self, need_kwh: Floats) -> "Observation":
        """The same, if the loads had other needs."""
        supposed = self.copied()
        supposed.loads = self.loads.needing(need_kwh)
        supposed.most_kwh = np.minimum(need_kwh, self.loads.cap_kwh(0))
        return supposed

    def __len__(self) -> int:
        return self.loads.size

    def __repr__(self) -> str:
        return f"Observation({self.site.steps.spell(self.step)}, {len(self)} loads)"

    @property
    def time(self) -> datetime:
        """The start of the step, on the market's clock."""
        return clock.moment(int(self.site.steps.time_s(self.step)), self.site.steps.timezone)

    @property
    def step_minutes(self) -> float:
        """The length of a step."""
        return self.site.steps.slot_minutes

    @property
    def ids(self) -> list[str]:
        """The id of each load's session."""
        return list(self.id_array)

    @property
    def need_kwh(self) -> Floats:
        """What each load has yet to draw, at the meter."""
        return self.loads.need_kwh.copy()

    @property
    def max_kw(self) -> Floats:
        """The most that each load can draw."""
        return self.loads.slot_kwh / self.site.steps.slot_hours

    @property
    def arrival_minute(self) -> Floats:
        """When each load plugs in, from the start of the step. It is 0 for one that is there."""
        return self.loads.arrival * self.step_minutes

    @property
    def departure_minute(self) -> Floats:
        """When each load is due to leave, from the start of the step.

        Unless departures are known, that is only a deadline. The load may leave sooner or later.
        """
        return self.loads.departure * self.step_minutes

    def leave_chance(self, steps: int) -> Floats:
        """`[load, step]`: the chance that a load leaves during this step and each of the next.

        Each holds if the load is there as that step begins. They are 0 unless departures are
        learned, and beyond the 36 hours after a load's arrival.
        """
        count = int(number("steps", steps, at_least=1, at_most=10**4))
        if self.drivers.stays is None:
            return np.zeros((len(self), count))
        edges = np.maximum(np.arange(count + 1), self.loads.arrival[:, None])
        edges_s = self.site.steps.time_s(self.step) + self.site.steps.slot_s * edges
        return self.drivers.stays.chance_of_leaving(edges_s)

    @property
    def prices(self) -> KnownPrices:
        """The prices that have been published."""
        return KnownPrices(self._context.market, self.slot)

    def limit_kw(self, steps: int) -> Floats:
        """What all loads together may draw in this step and the next ones; infinite if no limit."""
        count = int(number("steps", steps, at_least=1, at_most=10**6))
        return self.expected_capacity_kwh(count) / self.step_hours

    def expected_prices(self, slots: int | None = None) -> Floats:
        """The mean of the price model for each slot from this one on. [per MWh]

        It is the forecast that `certainty-equivalent` plans on, and by default it reaches to the
        last departure. The first is the current price, if that is known.
        """
        longest = _LONGEST_FORECAST_DAYS * self._context.market.slots_a_day
        if slots is None:
            slots = self.slots_ahead
        else:
            slots = int(number("slots", slots, at_least=1, at_most=longest))
        return self.forecast(Basis.DISTRIBUTION, slots).expected(slots).energy

    # What follows serves the built-in strategies and the allocator.

    @property
    def step_hours(self) -> float:
        """The length of a step."""
        return self.site.steps.slot_hours

    @property
    def hours_left(self) -> float:
        """How much of the step is still to come."""
        return self.step_hours * (1 - self.elapsed)

    @cached_property
    def circuits(self) -> Circuits | None:
        """The limits of the phases and circuits for energy, as `capacity_kwh` is for the site."""
        if self.circuits_in_amps is None:
            return None
        use, limit = self.circuits_in_amps
        later = limit[min(1, len(limit) - 1) :]
        return Circuits(use, np.vstack([limit[0] * self.hours_left, later * self.step_hours]))

    @property
    def at_once_kwh(self) -> Floats:
        """What each load still lacks of the minimum that its driver wants at once."""
        may_wait_kwh = self.drivers.may_wait_kwh
        return np.maximum(
            self.loads.need_kwh - (np.inf if may_wait_kwh is None else may_wait_kwh), 0
        )

    @property
    def least_kw(self) -> Floats:
        """The least power of each load's charger while it is on."""
        min_kw = self._chargers.min_kw if self._chargers else self.site.min_kw
        return np.minimum(min_kw, self.max_kw)

    @cached_property
    def can_regulate(self) -> Bools:
        """Which loads can follow a regulation signal."""
        known = self._chargers.can_regulate if self._chargers else None
        return np.ones(len(self), bool) if known is None else known

    @property
    def discharge(self) -> Discharge | None:
        """How far each load may feed back, or None if none may."""
        return self._chargers.discharge if self._chargers else None

    @property
    def export_room_kwh(self) -> float:
        """What all loads together may feed back in this step, if none of them draws."""
        readings = self._context.readings
        base_kw = readings.present_base_kw(self.step) if readings else 0.0
        return (self.site.export_limit_kw + base_kw) * self.hours_left

    @property
    def can_offer(self) -> Bools:
        """Which loads can offer reserve. A call may come at any second, and must find them."""
        if not self.site.has_calls:
            return self.can_regulate
        return (
            self.can_regulate & (self.loads.arrival <= self.elapsed) & (self.loads.departure >= 1)
        )

    @property
    def product(self) -> Product:
        """The reserve that these loads sell. It is none if none of them can follow a signal."""
        sells = self.site.product is not Product.NONE and self.can_regulate.any()
        return self.site.product if sells else Product.NONE

    @property
    def mean_calls(self) -> UpDown | None:
        """The share of an offer that calls have used, or None if reserve is never called."""
        return self._context.mean_calls if self.site.has_calls else None

    @cached_property
    def committed_kw(self) -> UpDown | None:
        """The reserve that the fleet must hold in this step, or None if it makes no commitments."""
        if self._context.awards is None:
            return None
        now_s = np.array([self.site.steps.time_s(self.step)])
        return UpDown(*np.nan_to_num(self._context.awards.committed_kw(now_s)[0]).tolist())

    @property
    def sellable_pay(self) -> float:
        """Under a commitment, the pay for each direction at which reserve counts as sellable."""
        terms, market = self.site.commitment, self._context.market
        assert terms is not None
        return sellable_pay(terms, self.site.product, market, self.slot)

    def is_paid_reserve(self, slots: range) -> Bools:
        """`[slot, (up, down)]`: false where the auction is over, and nothing was committed."""
        if self._context.awards is None:
            return np.ones((len(slots), 2), bool)
        times_s = self._context.market.time_s(np.array(slots))
        return np.asarray(self._context.awards.committed_kw(times_s) != 0)

    @property
    def arrivals(self) -> ArrivalForecast:
        """The record of past arrivals."""
        return self._context.arrivals

    @property
    def readings(self) -> MeterReadings:
        """The past of the site's meter. Only a site with a tariff has one."""
        assert self._context.readings is not None
        return self._context.readings

    @cached_property
    def base_load(self) -> BaseLoad:
        """The forecast of building and solar, for each entry of `capacity_kwh`."""
        return self.readings.ahead(self.step, self.steps_ahead + 1)

    def expected_capacity_kwh(self, steps: int) -> Floats:
        """What all loads may draw in `steps` steps from this one on.

        If the base load uses up a part of the limit, it is measured now and forecast for later.
        """
        capacity_kwh, meter = self.site.capacity_kwh(self.step, steps), self.site.meter
        if meter and meter.shared_limit_kw is not None:
            limit_kw = meter.shared_limit_kw.take(self.step + np.arange(steps), mode="clip")
            left_kw = limit_kw - self.readings.base_load.ahead(self.step, steps).with_margin_kw(1)
            capacity_kwh[1:] = np.maximum(left_kw[1:], 0) * self.step_hours
        return capacity_kwh

    def capacity_within(self, cap_kw: ArrayLike | None) -> Floats:
        """`capacity_kwh`, lowered to a request's `cap_kw`."""
        if cap_kw is None:
            return self.capacity_kwh
        cap_kwh = np.multiply(cap_kw, self.step_hours)
        if cap_kwh.shape != self.capacity_kwh.shape:
            cap_kwh = cap_kwh.take(np.arange(len(self.capacity_kwh)), mode="clip")
        cap_kwh[0] *= 1 - self.elapsed
        return np.asarray(np.minimum(self.capacity_kwh, cap_kwh))

    def supply(self, slot_prices: Floats, capacity_kwh: Floats) -> Supply:
        """What energy costs in each step until the last load has left, at these market prices."""
        ahead, meter = np.arange(self.steps_ahead), self.site.meter
        market_price = slot_prices[(self.step_in_slot + ahead) // self.steps_per_slot]
        if meter is None:
            return Supply(market_price, capacity_kwh[: self.steps_ahead])
        base_kw = self.base_load.expected_kw[: self.steps_ahead].copy()
        base_kw[0] *= 1 - self.elapsed
        return Supply.at_meter(
            meter, self.step + ahead, market_price, base_kw, capacity_kwh[: self.steps_ahead]
        )

    def usual_prices(self, days: int) -> Floats:
        """The mean market price of the last `days`, for each slot of a day."""
        market = self._context.market
        past = np.arange(max(self.slot - days * market.slots_a_day, 0), self.slot)
        past = past[np.isfinite(market.energy[past])]
        time_of_day = market.time_of_day[past]
        counts = np.bincount(time_of_day, minlength=market.slots_a_day)
        sums = np.bincount(time_of_day, market.energy[past], minlength=market.slots_a_day)
        return np.where(counts > 0, sums / np.maximum(counts, 1), sums.sum() / max(len(past), 1))

    @property
    def slots_ahead(self) -> int:
        """How many slots of the prices there are until the last load has left, this one too."""
        return math.ceil((self.step_in_slot + self.steps_ahead) / self.steps_per_slot)

    @property
    def period(self) -> tuple[int, int]:
        """The site looks ahead once in each of these.

        Under a limit they last an hour, as in `Market.period_of`. Without one, that would gain
        nothing and take time. So they last as long as a forecast of the prices does.
        """
        market = self._context.market
        hour, published_until = market.period_of(self.slot)
        if not self.site.is_limited:
            hour = market.wall_clock_s[self.slot] // (REPLAN_HOURS * clock.HOUR_S)
        return hour, published_until

    @property
    def latest_price(self) -> float:
        """The last market price that is known, with the fees of this step. [per MWh]"""
        market, meter = self._context.market, self.site.meter
        price = np.nan_to_num(market.energy[market.publication.latest_real_time(self.slot)])
        return float(meter.buying.at(price, np.array(self.step)) if meter else price)

    @property
    def reserve_prices(self) -> Quote:
        """The prices of up and down reserve in this slot, beside an energy price of 0."""
        return self._context.market.prices.at(self.slot)._replace(energy=np.zeros(()))

    def leaving(self, origin: int) -> EarlyLeaving | None:
        """The chances of leaving early, for a price model that starts in the slot `origin`."""
        return self.drivers.leaving(
            self._context.market, range(origin, self.slot + self.slots_ahead)
        )

    def forecast(self, basis: Basis, slots: int | None = None) -> Forecast:
        """The forecast for this slot. By default it reaches to the last departure."""
        stop = self.slot + (slots or self.slots_ahead)
        return self._context.forecasters[basis].forecast(range(self.slot, self.slot + 1), stop)

    @cached_property
    def expected_arrivals(self) -> ExpectedArrivals:
        """The loads that may yet come."""
        return self._context.arrivals.expected(self.step, self.steps_ahead, self.period)

    @cached_property
    def arrivals_expected_by_now(self) -> ExpectedArrivals:
        """The same, in the light of today's arrivals. It takes longer to work out."""
        return self._context.arrivals.expected_by_now(self.step, self.steps_ahead)

    @property
    def uncertainty(self) -> float:
        """By what share the loads may well need more than expected, with those yet to come."""
        return self.expected_arrivals.uncertainty(self.loads.need_kwh.sum())

    def in_slots(self, loads: Loads, slot_now: int = 0) -> Loads:
        """`loads` timed in the slots of the prices, so that the current slot is `slot_now`."""
        steps_before = slot_now * self.steps_per_slot + self.step_in_slot
        return loads.since(-steps_before).in_longer_slots(self.steps_per_slot)
