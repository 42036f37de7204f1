"""The loads that have not arrived yet, guessed from those that came on similar days."""

import math
from collections.abc import Hashable
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from kilowait._support.arrays import Ints
from kilowait.site.loads import Loads

_SIMILAR_DAYS = 3
# A larger day is represented by a sample of this size.
_MOST_LOADS = 500


class ExpectedArrivals(NamedTuple):
    """For each similar day, the loads that came after this time of day."""

    step: int  # their times count from the start of this step
    loads: Loads  # one day after the other
    day_ends: Ints  # where in `loads` each day ends


class ArrivalForecast:
    """Expects as many loads as came on the same weekday in each of the last three weeks.

    While the record is shorter than a week, it takes the last three days. It reads only arrivals
    from before the present, so the record of a backtest may hold later ones too.
    """

    def __init__(self, record: Loads, steps_a_day: int) -> None:
        self._steps_a_day = steps_a_day
        self._latest: dict[Hashable, ExpectedArrivals] = {}
        self.update(record)

    def update(self, record: Loads) -> None:
        """Go by a newer record from the next period on."""
        self._record = record.take(np.argsort(record.arrival, kind="stable"))

    def expected(self, step: int, steps: int, period: Hashable) -> ExpectedArrivals:
        """Who may come in the `steps` after `step`. The answer stands for the whole `period`."""
        if period not in self._latest:
            self._latest = {period: self._of_similar_days(step, min(steps, self._steps_a_day))}
        return self._latest[period]

    def _of_similar_days(self, step: int, steps: int) -> ExpectedArrivals:
        arrival = self._record.arrival
        first = float(arrival[0]) if len(arrival) else math.inf
        week = 7 * self._steps_a_day
        apart = week if step - first >= week else self._steps_a_day
        days = []
        for then in range(step - apart, step - (_SIMILAR_DAYS + 1) * apart, -apart):
            if then + steps > first:
                start, stop = arrival.searchsorted([then + 1.0, then + steps]).tolist()
                came = self._record.take(slice(start, stop)).since(then)
                days.append(sample_of(came, _MOST_LOADS))
        loads = Loads.joined(days) if days else self._record.take(slice(0))
        day_ends = np.array(list(accumulate(day.size for day in days)), np.int64)
        return ExpectedArrivals(step, loads, day_ends)


def sample_of(loads: Loads, most: int) -> Loads:
    """At most `most` of `loads`, spread over their departures and enlarged to need as much."""
    if loads.size <= most:
        return loads
    stride = math.ceil(loads.size / most)
    sample = loads.take(np.argsort(loads.departure, kind="stable")[stride // 2 :: stride])
    return enlarged(sample, loads.need_kwh.sum() / max(sample.need_kwh.sum(), 1e-9))


def enlarged(loads: Loads, factor: float) -> Loads:
    """Loads that each stand for `factor` of themselves."""
    return loads._replace(need_kwh=loads.need_kwh * factor, slot_kwh=loads.slot_kwh * factor)
