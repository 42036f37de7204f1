"""A battery's decisions, by the thresholds of a two-way load that never leaves."""

import math
from typing import NamedTuple

import numpy as np

from kilowait._support.arrays import Floats
from kilowait.control.battery.peak_cap import Cap, PeakCap
from kilowait.control.battery.reserve import BatteryReserve
from kilowait.control.readings import MeterReadings
from kilowait.control.site_plan.program import SOONER_IS_BETTER
from kilowait.control.two_way_supply import Room, TwoWaySupply
from kilowait.policy.two_way._kernels import Cases, Grid, Pieces, met_in_turn_kwh
from kilowait.policy.two_way.table import TwoWayTable, cells_of, step_kwh_for, transitions_of
from kilowait.prices.forecast.cases import REPLAN_HOURS
from kilowait.prices.forecasters import Forecast, Forecaster
from kilowait.prices.market import Market
from kilowait.prices.model import Quote
from kilowait.prices.products import Product, UpDown
from kilowait.site.connection import Site
from kilowait.site.two_way import Battery

_CELLS = 36
_NOISE_OUTCOMES = 12
# A plan looks a day ahead, or less if that takes more steps than this. But it covers this many
# round trips, up to a week.
_STEPS_AHEAD, _ROUND_TRIPS, _MOST_HOURS = 170, 2, 168
# A plan keeps energy for a base load that is so many usual errors above its forecast. That load may
# not come, so it counts with only a share of the price of a new peak.
_MARGIN_IN_ERRORS, _SHARE_OF_PEAK_PRICE = 2.0, 0.1


class Present(NamedTuple):
    """What a battery finds in each of some consecutive steps. It reacts within seconds."""

    steps: range
    others_kw: Floats  # all else that passes the meter
    spare_kw: Floats  # what the site's limit leaves for it
    hours: float  # how long each step lasts, or what is left of it
    # The most that it may feed back, besides the export limit.
    feedable_kw: Floats | float = math.inf


class Operation(NamedTuple):
    """What it does in those steps. Power that it feeds back is negative."""

    power_kw: Floats
    reserve_kw: Floats  # [(up, down), step]
    need_kwh: float  # afterwards


class _Plan(NamedTuple):
    steps: range  # in which it is followed
    forecast: Forecast
    table: TwoWayTable
    call_cost: float


class BatteryController:
    """Follows one battery forward in time.

    Attributes
    ----------
    mean_calls
        The share of an offer of reserve that calls have used so far.
    """

    def __init__(
        self,
        battery: Battery,
        site: Site,
        market: Market,
        forecaster: Forecaster,
        readings: MeterReadings | None,
    ) -> None:
        self.mean_calls = UpDown(0, 0)
        self._battery = battery
        self._site = site
        self._market = market
        self._forecaster = forecaster
        self._readings = readings
        self._peak_cap = PeakCap(battery, readings) if readings and site.has_demand_charge else None
        self._steps_per_slot = market.slot_s // site.steps.slot_s
        self._plan: _Plan | None = None

    def steps_of_one_plan(self, now: int) -> range:
        """The steps from `now` on that `follow` can take at once."""
        return range(now, self._plan_for(now).steps.stop)

    def follow(self, present: Present, need_kwh: float) -> Operation:
        """Decide each step on what is seen in it, beginning with this need."""
        steps, losses = present.steps, self._battery.losses
        planned, forecast, table, call_cost = self._plan_for(steps.start)
        step = np.arange(steps.start, steps.stop)
        row, slot = step - planned.start, step // self._steps_per_slot
        seen = slot - forecast.origin - forecast.observed.first_slot
        prices = forecast.observed.prices.at((seen, 0))

        room = self._room(present)
        cap = self._peak_cap.ahead(steps.start, steps) if self._peak_cap else None
        supply = self._supply(steps, room, present.hours, present.others_kw, cap)
        if reserve := self._reserve(prices, call_cost):
            supply = reserve.added_to(supply)
        cases = Cases(
            table.in_states(row, forecast.observed.states[seen, 0]),
            row=np.arange(len(step)),
            step_kwh=np.full(len(step), table.grid.step_kwh),
            most_kwh=table.grid.most_kwh[row],
            edges_kwh=supply.edges_kwh,
            prices=supply.prices_seen(prices.energy),
        )
        met_kwh = met_in_turn_kwh(cases, losses, need_kwh)
        needs_kwh = need_kwh - np.append(0, met_kwh).cumsum()
        power_kw = losses.energy_kwh(met_kwh) / present.hours

        reserve_kw = np.zeros((2, len(step)))
        if reserve:
            lowest_kw, highest_kw = room.least_kwh / present.hours, room.most_kwh / present.hours
            if cap:  # a call must not set a peak
                highest_kw = np.minimum(highest_kw, cap.power_kw - present.others_kw)
            free_kw = np.array([power_kw - lowest_kw, highest_kw - power_kw])
            reserve_kw = reserve.offers_kw(free_kw, needs_kwh)
        return Operation(power_kw, reserve_kw, float(needs_kwh[-1]))

    def _room(self, present: Present) -> Room:
        max_kw, export_limit_kw = self._battery.max_kw, self._site.export_limit_kw
        feedable_kw = np.minimum(export_limit_kw + present.others_kw, present.feedable_kw)
        return Room(
            least_kwh=-np.clip(feedable_kw, 0, max_kw) * present.hours,
            most_kwh=np.clip(present.spare_kw, 0, max_kw) * present.hours,
            others_kwh=present.others_kw * present.hours,
            export_limit_kwh=np.asarray(export_limit_kw * present.hours),
        )

    def _supply(
        self, steps: range, room: Room, hours: float, load_kw: Floats, cap: Cap | None
    ) -> TwoWaySupply:
        """The pieces of `steps`. Beside `load_kw`, power above the cap costs extra."""
        step = np.arange(steps.start, steps.stop)
        if cap is None:
            return TwoWaySupply.of(self._site.meter, step, room)
        at_cap_kwh = (cap.power_kw - load_kw) * hours
        supply = TwoWaySupply.of(self._site.meter, step, room, bend_kwh=at_cap_kwh)
        return supply.dearer_above(at_cap_kwh, cap.price)

    def _reserve(self, prices: Quote, call_cost: float) -> BatteryReserve | None:
        product, hours = self._site.product, self._site.steps.slot_hours
        if product is Product.NONE:
            return None
        return BatteryReserve.of(self._battery, product, prices, hours, call_cost)

    def _plan_for(self, now: int) -> _Plan:
        if self._plan is None or now not in self._plan.steps:
            self._plan = self._planned(now)
        return self._plan

    def _planned(self, now: int) -> _Plan:
        per_slot = self._steps_per_slot
        slots = self._slots_until_replan(now // per_slot)
        steps = range(now, self._horizon(slots) * per_slot)
        forecast = self._forecaster.forecast(slots, steps.stop // per_slot)
        model = forecast.model.without_noise(_NOISE_OUTCOMES)
        step_in_model = np.arange(steps.start, steps.stop) - forecast.origin * per_slot
        prices = model.prices.at(step_in_model // per_slot)

        supply = self._expected_supply(steps)
        grid = self._grid(steps, supply, prices.energy)
        call_cost = self._call_cost(abs(grid.final_price))
        if reserve := self._reserve(prices.at(np.s_[:, 0, 0]), call_cost):
            edges_kwh = grid.step_kwh * np.arange(cells_of(grid) + 1)
            needs_kwh = np.minimum(edges_kwh, self._battery.depth_kwh)
            holding_price = reserve.holding_price(needs_kwh, self._site.steps.slot_hours)
            grid, supply = grid._replace(holding_price=holding_price), reserve.added_to(supply)

        moves = transitions_of(model, per_slot)
        moves = moves._replace(matrix_of=moves.matrix_of[step_in_model])
        followed = range(now, slots.stop * per_slot)
        pieces = Pieces(supply.edges_kwh, supply.prices(prices.energy))
        table = TwoWayTable.of(pieces, moves, self._battery.losses, grid, range(len(followed)))
        return _Plan(followed, forecast, table, call_cost)

    def _grid(self, steps: range, supply: TwoWaySupply, market_price: Floats) -> Grid:
        """What is missing at the end costs a usual price to draw, if it can be of any use."""
        battery, site, losses = self._battery, self._site, self._battery.losses
        usual_price = np.asarray(np.median(market_price[:, 0, market_price.shape[-1] // 2]))
        final_price = float(usual_price)
        if site.meter:
            final_price = float(np.min(site.meter.buying.at(usual_price, np.array(steps))))
        is_held_back = site.meter is not None or site.export_limit_kw < battery.max_kw
        if is_held_back and self._peak_cap is None:
            best_price = supply.best_feeding_price(market_price.max(axis=(1, 2)))
            final_price = min(final_price, max(best_price - losses.wear, 0) * losses.round_trip)
        step_kwh = step_kwh_for(battery.max_kw * site.steps.slot_hours, battery.depth_kwh, _CELLS)
        return Grid(step_kwh, np.full(len(steps), battery.depth_kwh), final_price)

    def _call_cost(self, energy_price: float) -> float:
        """The wear and the loss from calls on a MW of up reserve in an hour."""
        lost_share = 1 / self._battery.losses.round_trip - 1
        return self.mean_calls.up * (self._battery.wear + lost_share * energy_price)

    def _expected_supply(self, steps: range) -> TwoWaySupply:
        """The pieces of the coming steps, beside a forecast of all else that passes the meter."""
        site, hours = self._site, self._site.steps.slot_hours
        others_kw = high_kw = np.zeros(len(steps))
        spare_kw = site.capacity_kwh(steps.start, len(steps)) / hours
        if self._readings:
            base_load = self._readings.ahead(steps.start, len(steps))
            others_kw = base_load.expected_kw
            high_kw = others_kw + _MARGIN_IN_ERRORS * np.hypot(
                base_load.error_kw, base_load.drift_kw
            )
            high_kw = np.minimum(high_kw, np.maximum(base_load.highest_kw, others_kw))
        if site.meter and site.meter.shared_limit_kw is not None:
            spare_kw = site.meter.shared_limit_kw[steps.start : steps.stop] - others_kw
        room = self._room(Present(steps, others_kw, spare_kw, hours))
        cap = self._peak_cap.ahead(steps.start, steps) if self._peak_cap else None
        cap = cap and cap._replace(price=_SHARE_OF_PEAK_PRICE * cap.price)
        supply = self._supply(steps, room, hours, high_kw, cap)
        # Of two equal times to feed back, the sooner leaves room for a sun that comes early.
        later = SOONER_IS_BETTER * np.arange(len(steps), dtype=np.float64)
        return supply.with_spread(drawing=later, feeding=later)

    def _slots_until_replan(self, slot: int) -> range:
        replans = self._forecaster.replans
        later = replans[replans.searchsorted(slot, side="right") :][:1].tolist()
        return range(slot, min([slot + self._market.slots_a_day * REPLAN_HOURS // 24, *later]))

    def _horizon(self, slots: range) -> int:
        """The slot at which a plan ends."""
        round_trip_hours = 2 * self._battery.depth_kwh / self._battery.max_kw
        usual_hours = min(_STEPS_AHEAD * self._site.steps.slot_hours, 24)
        hours = min(max(_ROUND_TRIPS * round_trip_hours, usual_hours), _MOST_HOURS)
        return min(slots.stop + math.ceil(hours / self._market.slot_hours), self._market.slots)
