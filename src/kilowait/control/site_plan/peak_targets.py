"""The peak that a site aims for under each of its demand charges, and the cap that follows.

The site may go up to the highest of three levels:

1. The peak that the period has had already. It is *paid* for, so power up to it is free.
2. The peak that the rest of the period is *likely* to call for anyway. See `past_days`.
3. The level that is *needed* for the cars that are there to finish, beside those of a usual day.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from itertools import combinations
from typing import NamedTuple

import numpy as np

from kilowait._support.arrays import Bools, Floats
from kilowait._support.clock import HOUR_S
from kilowait.control.allocator.guard import unplaced_by_day_kwh, unplaced_on_busier_days_kwh
from kilowait.control.observation import Observation
from kilowait.control.site_plan.past_days import PastDays
from kilowait.site.loads import DUST_KWH
from kilowait.site.meter import KWH_PER_MWH, Meter


class _Levels(NamedTuple):
    """One array for each of the three levels."""

    paid: Floats
    likely: Floats
    needed: Floats


# The room that each level leaves for the base load to pass its forecast, in usual errors. To use
# paid power saves little, and each overshoot would raise that level again. So it gets the most.
_MARGINS_IN_ERRORS = np.array(
    _Levels(paid=np.array([8]), likely=np.array([3]), needed=np.array([2.5]))
)
# With more charges than this ahead, a rise is tried only for each alone and for all together.
_MOST_CHARGES_TO_COMBINE = 4
_PRECISION_KW = 0.01


class PeakTargets:
    """Follows one site through time.

    Parameters
    ----------
    weighs_prices
        Whether a higher peak may be chosen for the sake of cheaper energy.
    """

    def __init__(self, *, weighs_prices: bool = True) -> None:
        self._past_days = PastDays(weighs_prices)
        self._needed_kw: dict[int, Floats] = {}  # it holds for the rest of the hour

    def cap_kw(self, observation: Observation) -> Floats | None:
        """What the loads together should draw at most, for each entry of `capacity_kwh`.

        It is None if the site pays no demand charge.
        """
        meter = observation.site.meter
        if meter is None or not meter.meterings:
            return None
        caps = _Caps(observation, meter, self._past_days.likely_peaks_kw(observation, meter))
        hour = meter.steps.wall_clock_s[observation.step] // HOUR_S
        needed_kw = self._needed_kw.get(hour)
        cap_kw = caps.at(needed_kw)
        lacking_kwh = _lacking_kwh(observation, cap_kw)
        if lacking_kwh <= DUST_KWH:
            return cap_kw

        before_kw = np.maximum(caps.idle_needed_kw, 0 if needed_kw is None else needed_kw)
        after_kw = _after_cheapest_rise(observation, caps, before_kw, lacking_kwh)
        # A load with a shortfall price is not worth every rise. On its first day a site cannot
        # tell, since later days will gain from the rise too.
        worth = lacking_kwh * observation.loads.shortfall_price[0] / KWH_PER_MWH
        if self._past_days.has_any and caps.charges(after_kw) - caps.charges(before_kw) > worth:
            return cap_kw
        self._needed_kw = {hour: after_kw}
        return caps.at(after_kw)


class _Caps:
    """Turns levels, of which each demand charge has its own, into a cap for each coming step."""

    def __init__(self, observation: Observation, meter: Meter, likely_kw: Floats) -> None:
        now, readings = observation.step, observation.readings
        coming = np.arange(now, now + len(observation.capacity_kwh))
        self.is_open = meter.open_windows.take(coming, axis=1, mode="clip")  # [charge, step]
        self._tariff = meter.tariff
        self._base_kw = _Levels(*observation.base_load.with_margin_kw(_MARGINS_IN_ERRORS))
        self._daily_peaks_kw = readings.daily_peaks_kw(now)
        self._intervals = readings.present_intervals(now, observation.elapsed)
        self._likely_kw = likely_kw
        self._paid_kw = self._free_up_to_kw(likely_kw)

    @property
    def idle_needed_kw(self) -> Floats:
        """The highest needed level that raises no cap. A rise starts from there."""
        return np.asarray(self._paid_kw - (self._base_kw.paid - self._base_kw.needed).max())

    def at(self, needed_kw: Floats | None) -> Floats:
        """`[step]`: what the levels leave for the loads beside the base load, at `needed_kw`."""
        paid_kw, likely_kw, base_kw = self._paid_kw, self._likely_kw, self._base_kw
        left_kw = likely_kw[:, None] - base_kw.likely  # [charge, step]
        if needed_kw is not None:
            paid_kw = np.maximum(paid_kw, self._free_up_to_kw(needed_kw))
            left_kw = np.maximum(left_kw, needed_kw[:, None] - base_kw.needed)
        left_kw = np.maximum(left_kw, paid_kw[:, None] - base_kw.paid)
        for charge, interval in self._intervals.items():
            left_kw[charge, 0] -= interval.cut_kw(paid_kw[charge])
        return np.asarray(np.maximum(left_kw.min(axis=0, where=self.is_open, initial=np.inf), 0))

    def charges(self, needed_kw: Floats) -> float:
        """What the periods cost if they reach `needed_kw`."""
        peaks_kw = np.maximum(needed_kw, self._paid_kw)
        return (1 + self._tariff.vat) * sum(
            charge.of_peak(kw) for charge, kw in zip(self._tariff.demand, peaks_kw, strict=True)
        )

    def _free_up_to_kw(self, levels_kw: Floats) -> Floats:
        each = zip(self._tariff.demand, levels_kw.tolist(), self._daily_peaks_kw, strict=True)
        return np.array([charge.free_up_to_kw(level, daily) for charge, level, daily in each])


def _lacking_kwh(observation: Observation, cap_kw: Floats | None) -> float:
    """What the loads that are there could not draw under the cap, on the median similar day."""
    capacity_kwh = observation.capacity_within(cap_kw)
    busier_kwh = unplaced_on_busier_days_kwh(observation, capacity_kwh)
    if not _beyond_this_step_kwh(observation, busier_kwh, capacity_kwh).max() > DUST_KWH / 10:
        return 0.0  # this is the usual case, and the guard needs that answer anyway
    due_kwh = unplaced_by_day_kwh(observation, observation.arrivals_expected_by_now, capacity_kwh)
    by_day_kwh = np.sort(_beyond_this_step_kwh(observation, due_kwh, capacity_kwh))
    return float(by_day_kwh[len(by_day_kwh) // 2])


def _beyond_this_step_kwh(
    observation: Observation, due_kwh: Floats, capacity_kwh: Floats
) -> Floats:
    """`[day]`: how much of `due_kwh[day, load]` does not fit into the present step."""
    drawn_kwh = np.minimum(np.minimum(due_kwh, observation.most_kwh).sum(axis=1), capacity_kwh[0])
    return np.asarray(due_kwh.sum(axis=1) - drawn_kwh)


def _after_cheapest_rise(
    observation: Observation, caps: _Caps, needed_kw: Floats, lacking_kwh: float
) -> Floats:
    """The needed levels after the cheapest rise that lets the loads finish, as far as any does."""
    # Slow chargers or the site's limit may leave some energy lacking, whatever the cap is.
    anyway_kwh = _lacking_kwh(observation, None) + DUST_KWH
    if lacking_kwh <= anyway_kwh:
        return needed_kw

    def is_enough(rising: Bools, rise_kw: float) -> bool:
        cap_kw = caps.at(np.where(rising, needed_kw + rise_kw, needed_kw))
        return _lacking_kwh(observation, cap_kw) <= anyway_kwh

    guess_kw = 2 * (lacking_kwh - anyway_kwh) / (observation.steps_ahead * observation.step_hours)
    choices_kw = [
        needed_kw + rising * _least_kw(partial(is_enough, rising), guess_kw)
        for rising in _groups(np.asarray(caps.is_open.any(axis=1)))
        if is_enough(rising, math.inf)
    ]
    return min(choices_kw, key=caps.charges, default=needed_kw)


def _least_kw(is_enough: Callable[[float], bool], guess_kw: float) -> float:
    """The least power that is enough, or up to 2% more."""
    low_kw, high_kw = 0.0, max(guess_kw, _PRECISION_KW)
    while not is_enough(high_kw):
        low_kw, high_kw = high_kw, 4 * high_kw
    while high_kw - low_kw > max(0.02 * high_kw, _PRECISION_KW):
        middle_kw = (low_kw + high_kw) / 2
        low_kw, high_kw = (low_kw, middle_kw) if is_enough(middle_kw) else (middle_kw, high_kw)
    return high_kw


def _groups(is_ahead: Bools) -> Iterator[Bools]:
    """The sets of charges whose levels may rise together."""
    ahead = np.flatnonzero(is_ahead).tolist()
    is_few = len(ahead) <= _MOST_CHARGES_TO_COMBINE
    for size in range(1, len(ahead) + 1) if is_few else (1, len(ahead)):
        for group in combinations(ahead, size):
            yield np.isin(np.arange(len(is_ahead)), group)
