"""The peaks that the rest of a billing period is likely to call for, judging by past days.

For each past day, a linear program finds the peaks that would be cheapest if all days were like it.
That weighs each demand charge against the price of energy. The highest of many days is higher than
that of a few, so the likely peak falls as the period runs out.
"""

import numpy as np

from kilowait._support.arrays import Floats
from kilowait._support.clock import DAY_S
from kilowait.control.arrivals import sample_of
from kilowait.control.observation import Observation
from kilowait.control.site_plan.peak_costs import PeakCost
from kilowait.control.site_plan.program import cheapest_schedule
from kilowait.control.site_plan.supply import Supply
from kilowait.site.meter import Meter, Metering
from kilowait.site.session_slots import SessionSlots

PAST_DAYS = 35
_RECENT_DAYS = 14  # from which the usual prices and needs are taken
_DAYS_A_MONTH = 30
# The chance that no day left in the period calls for more than the likely peak.
_CHANCE_OF_NO_MORE = 0.05
_CAUTIOUS_DAYS = 10
# A site can become much quieter. So the likely peak is at most this times that of the last week.
_MOST_ABOVE_LAST_WEEK = 1.5
# A past day leaves room for its base load to have been higher by so many usual errors.
_MARGIN_IN_ERRORS = 0.5
# A larger day is represented by a sample of this size.
_MOST_LOADS = 100


class PastDays:
    """Keeps the cheapest peaks of each past day."""

    def __init__(self, weighs_prices: bool) -> None:
        self._weighs_prices = weighs_prices
        self._peaks_kw: dict[tuple[int, bytes], Floats] = {}  # by the day, and the charges in force
        self._likely_kw: dict[int, Floats] = {}  # by the day for which it holds

    @property
    def has_any(self) -> bool:
        """Whether there was any past day to go by."""
        return bool(self._peaks_kw)

    def likely_peaks_kw(self, observation: Observation, meter: Meter) -> Floats:
        """One for each demand charge."""
        today = int(meter.steps.day[observation.step])
        if today not in self._likely_kw:
            self._likely_kw = {today: self._likely_on(today, observation, meter)}
        return self._likely_kw[today]

    def _likely_on(self, today: int, observation: Observation, meter: Meter) -> Floats:
        steps, now = meter.steps, observation.step
        month = int(steps.month[now])
        in_force = b"".join(charge.window[month % 12].tobytes() for charge in meter.tariff.demand)
        first_arrival = min(max(observation.arrivals.first_arrival, 0), now)
        first_day = max(today - PAST_DAYS, steps.day[int(first_arrival)], steps.day[0] + 1)
        known = self._peaks_kw
        self._peaks_kw = {
            (day, in_force): known[day, in_force]
            if (day, in_force) in known
            else self._cheapest_peaks_kw(day, observation, meter)
            for day in range(first_day, today)
        }
        if not self._peaks_kw:
            return np.zeros(len(meter.meterings))
        by_charge_kw = np.array(list(self._peaks_kw.values())).T
        levels = [
            _quantile_level(charge.days_of_period(month), today) for charge in meter.tariff.demand
        ]
        likely_kw = np.array(list(map(np.quantile, by_charge_kw, levels)))
        last_week_kw: Floats = by_charge_kw[:, -7:].max(axis=1)
        return np.asarray(np.minimum(likely_kw, _MOST_ABOVE_LAST_WEEK * last_week_kw))

    def _cheapest_peaks_kw(self, day: int, observation: Observation, meter: Meter) -> Floats:
        """The peaks of `day` if it were repeated, under the charges of the present month."""
        steps = meter.steps
        span = range(*steps.day.searchsorted([day, day + 1]))
        base_load = observation.readings.base_load.of_the_past(span, observation.step)
        base_kw = base_load.with_margin_kw(_MARGIN_IN_ERRORS)
        month, day_steps = int(steps.month[observation.step]), steps.part(span)
        meterings = [Metering.of(c.as_in(month), day_steps) for c in meter.tariff.demand]
        loads = sample_of(observation.arrivals.came_in(span), _MOST_LOADS)
        cars_kw = np.zeros(len(span))
        if loads.need_kwh.any():
            days_a_month = _DAYS_A_MONTH * _share_of_days_like(span, observation)
            costs = [_cost_a_day(each, base_kw, meter, days_a_month) for each in meterings]
            rows, supply = SessionSlots.of(loads), self._supply(span, base_kw, observation, meter)
            energy_kwh = cheapest_schedule(rows, supply, peak_costs=costs).energy_kwh
            cars_kw += np.bincount(rows.slot % len(span), energy_kwh, len(span)) / steps.slot_hours
        bought_kw = np.maximum(base_kw + cars_kw, 0)
        return np.array([m.daily_peaks_kw(bought_kw).max(initial=0) for m in meterings])

    def _supply(
        self, span: range, base_kw: Floats, observation: Observation, meter: Meter
    ) -> Supply:
        capacity_kwh = observation.site.capacity_kwh(span.start, len(span))
        usual_price = observation.usual_prices(_RECENT_DAYS)
        time_of_day = meter.steps.wall_clock_s[span.start : span.stop] % DAY_S
        market_price = usual_price[time_of_day * len(usual_price) // DAY_S]
        supply = Supply.at_meter(meter, np.array(span), market_price, base_kw, capacity_kwh)
        if self._weighs_prices:
            return supply
        free = np.zeros(len(span))
        return Supply(free, capacity_kwh, supply.surplus and supply.surplus._replace(price=free))


def _quantile_level(period_days: range, today: int) -> float:
    """Which quantile of the past days' peaks to go up to."""
    of_days_left = _CHANCE_OF_NO_MORE ** (1 / (period_days.stop - today))
    # A peak cannot be taken back. So a period starts at the median, and first sees how it goes.
    of_days_seen = 0.5 + 0.5 * (today - period_days.start) / _CAUTIOUS_DAYS
    return float(min(of_days_left, of_days_seen))


def _share_of_days_like(span: range, observation: Observation) -> float:
    """The share of days that would gain as much from a higher peak as the day of `span`."""
    arrivals, a_day = observation.arrivals, observation.site.steps.slots_a_day
    recent = range(max(span.stop - _RECENT_DAYS * a_day, int(arrivals.first_arrival)), span.stop)
    usual_kwh = arrivals.came_in(recent).need_kwh.sum() / max(len(recent) / a_day, 1)
    # Until a week has shown otherwise, a site is taken to rest at the weekend.
    most = 1 if len(recent) >= 7 * a_day else 5 / 7
    return float(min(usual_kwh / arrivals.came_in(span).need_kwh.sum(), most))


def _cost_a_day(metering: Metering, base_kw: Floats, meter: Meter, days_a_month: float) -> PeakCost:
    """One day's share of a demand charge."""
    share = 1 / (days_a_month * metering.charge.months_a_period)
    return PeakCost(
        metering,
        base_kw=np.maximum(base_kw, 0),
        slot_hours=meter.steps.slot_hours,
        weight=np.full(len(base_kw), (1 + meter.tariff.vat) * share),
    )
