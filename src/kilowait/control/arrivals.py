"""The loads that have not arrived yet, guessed from those that came on similar days."""

import math
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from kilowait._support.arrays import Floats, Ints
from kilowait._support.clock import is_weekend
from kilowait.prices.timeline import Timeline
from kilowait.site.loads import DUST_KWH, Loads

_SAME_WEEKDAYS = 3
_SAME_KIND = 4
# The *spread* is the standard deviation of the similar days' energy, as a share of their mean.
_MOST_SPREAD = 0.3
_LEAST_DAYS = 3
_ALMOST_NONE = 1e-6  # a load must have some power
_DAYS_BACK = np.arange(1, 36)
# A larger day is represented by a sample of this size.
_MOST_LOADS = 200


class ExpectedArrivals(NamedTuple):
    """For each similar day, the loads that came after this time of day."""

    step: int  # their times count from the start of this step
    steps: int  # how far ahead it looks
    loads: Loads  # one day after the other
    day_ends: Ints  # where in `loads` each day ends
    busier: Loads  # the same, enlarged by as much as the days differ from each other
    mean_kwh: float  # of the energy that came on a day
    deviation_kwh: float  # its standard deviation; infinite with too few days to tell

    def uncertainty(self, present_kwh: float) -> float:
        """By what share all the energy to be delivered may well be larger than expected."""
        return min(self.deviation_kwh / max(present_kwh + self.mean_kwh, DUST_KWH), _MOST_SPREAD)


class ArrivalForecast:
    """Expects the loads that came on *similar days*.

    Those are the same weekday of the last three weeks, and the last four weekdays, or days of a
    weekend. It reads only arrivals from before the present, so the record of a backtest may hold
    later ones too.
    """

    def __init__(self, record: Loads, steps: Timeline) -> None:
        self._latest: dict[Hashable, ExpectedArrivals] = {}
        self.update(record, steps)

    def update(self, record: Loads, steps: Timeline) -> None:
        """Go by a newer record from the next period on."""
        self._steps = steps
        self._record = record.take(np.argsort(record.arrival, kind="stable"))
        self.first_arrival = float(self._record.arrival[0]) if record.size else math.inf

    def came_in(self, span: range) -> Loads:
        """The loads that arrived in some past steps, timed from the first of these."""
        start, stop = self._record.arrival.searchsorted([span.start, span.stop]).tolist()
        return self._record.take(slice(start, stop)).since(span.start)

    def expected(self, step: int, steps: int, period: Hashable) -> ExpectedArrivals:
        """Who may come in the `steps` after `step`. The answer stands for the whole `period`."""
        steps, latest = min(steps, self._steps.slots_a_day), self._latest.get(period)
        if latest is None or latest.steps < steps:
            self._latest = {period: self._of_similar_days(step, steps)}
        return self._latest[period]

    def expected_by_now(self, step: int, steps: int) -> ExpectedArrivals:
        """The same afresh, in the light of how many have come today.

        At a depot, a van that has come early cannot come again. Such a site shows itself by
        similar days whose totals differ much less than their later arrivals do.
        """
        steps = min(steps, self._steps.slots_a_day)
        expected = self._of_similar_days(step, steps)
        if not expected.loads.size:
            return expected
        today, _ = self._counts_around(np.array([step]), steps)
        so_far, later = self._counts_around(np.array(self._similar_steps(step, steps)), steps)
        total = so_far + later
        if total.std() > later.std() / 2:
            return expected
        factor = np.maximum((total - today) / np.maximum(later, 1), _ALMOST_NONE)
        of_each_load = factor.repeat(np.diff(expected.day_ends, prepend=0))
        return expected._replace(loads=enlarged(expected.loads, of_each_load))

    def _counts_around(self, step: Ints, steps: int) -> tuple[Ints, Ints]:
        """How many came in the half day to the end of each `step`, and in the `steps` after it."""
        came_before, half_a_day = self._record.arrival.searchsorted, self._steps.slots_a_day // 2
        by_then = came_before(step + 1)
        return by_then - came_before(step + 1 - half_a_day), came_before(step + steps) - by_then

    def _of_similar_days(self, step: int, steps: int) -> ExpectedArrivals:
        # With no past, one day before the first step stands in. Nobody came on it.
        then = np.array(self._similar_steps(step, steps) or [-steps])
        starts, stops = self._record.arrival.searchsorted([then + 1, then + steps])
        came = self._record.take(np.concatenate(list(map(np.arange, starts, stops))))
        day = np.arange(len(then)).repeat(stops - starts)
        loads, day_ends = came.since(then[day]), (stops - starts).cumsum()
        day_kwh = np.bincount(day, loads.need_kwh, len(then))
        if (stops - starts).max() > _MOST_LOADS:
            days = [sample_of(loads.take(day == each), _MOST_LOADS) for each in range(len(then))]
            loads, day_ends = Loads.joined(days), np.cumsum([each.size for each in days])
        spread = day_kwh.std() / day_kwh.mean() if day_kwh.any() else 0.0
        deviation_kwh = day_kwh.std() if len(then) >= _LEAST_DAYS else math.inf
        busier = enlarged(loads, 1 + min(spread, _MOST_SPREAD))
        return ExpectedArrivals(step, steps, loads, day_ends, busier, day_kwh.mean(), deviation_kwh)

    def _similar_steps(self, step: int, steps: int) -> list[int]:
        """The same time on each similar day that the record covers."""
        a_day, day = self._steps.slots_a_day, self._steps.day[step]
        recorded = _DAYS_BACK[step - _DAYS_BACK * a_day + steps > self.first_arrival]
        same_weekday = recorded[recorded % 7 == 0][:_SAME_WEEKDAYS]
        same_kind = recorded[is_weekend(day - recorded) == is_weekend(day)]
        similar = {*same_weekday, *same_kind[:_SAME_KIND]} or {*recorded}
        return [step - back * a_day for back in sorted(similar)]


def sample_of(loads: Loads, most: int) -> Loads:
    """At most `most` of `loads`, spread over their departures and enlarged to need as much."""
    if loads.size <= most:
        return loads
    stride = math.ceil(loads.size / most)
    sample = loads.take(np.argsort(loads.departure, kind="stable")[stride // 2 :: stride])
    return enlarged(sample, loads.need_kwh.sum() / max(sample.need_kwh.sum(), 1e-9))


def enlarged(loads: Loads, factor: float | Floats) -> Loads:
    """Loads that each stand for `factor` of themselves."""
    return loads._replace(need_kwh=loads.need_kwh * factor, slot_kwh=loads.slot_kwh * factor)
