"""What a site's meter has shown so far."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kilowait._support.arrays import Floats
from kilowait._support.clock import HOUR_S
from kilowait.control.base_load import BaseLoad, BaseLoadForecast
from kilowait.site.meter import Meter, Metering


class PresentInterval(NamedTuple):
    """The part that is over of the interval in which a demand charge measures power."""

    share_over: float
    mean_kw: float

    def cut_kw(self, target_kw: float) -> float:
        """How far below `target_kw` the rest must stay, to make up for any excess so far."""
        return max(self.mean_kw - target_kw, 0) * self.share_over / (1 - self.share_over)


class Present(NamedTuple):
    """What a live meter shows of the step that is under way. A backtest has none of it."""

    bought_kw: float = 0.0  # the mean over the part of the step that is over
    base_kw: float | None = None  # by a reading of just now
    unsteered_kw: float = 0.0  # what cars draw that cannot be steered


class MeterReadings:
    """The past of one run.

    Parameters
    ----------
    cars_kw
        The mean power of all cars in each step that is over. A backtest fills it in as it goes.
    sure_base_kw
        The base load that counts for the peak so far, if that of `meter` rests on few readings.
    """

    def __init__(
        self,
        meter: Meter,
        cars_kw: Floats | None = None,
        sure_base_kw: Floats | None = None,
        present: Present | None = None,
    ) -> None:
        self.meter = meter
        self.cars_kw = np.zeros(meter.steps.slots) if cars_kw is None else cars_kw
        self.base_load = BaseLoadForecast(meter.steps, meter.base_kw)
        self._base_kw = np.nan_to_num(meter.base_kw) if sure_base_kw is None else sure_base_kw
        self._present = present or Present()
        self._daily_peaks = _DailyPeaks(meter, self._bought_kw)

    def ahead(self, now: int, steps: int) -> BaseLoad:
        """All that passes the meter besides the cars that are steered, from step `now` on."""
        forecast, present = self.base_load.ahead(now, steps), self._present
        if present.base_kw is not None:
            # Without a past to go by, the latest reading is also the best forecast.
            known = 1 if self.base_load.has_habits(now) else steps
            forecast.expected_kw[:known], forecast.error_kw[:known] = present.base_kw, 0
        if present.unsteered_kw:
            forecast.expected_kw[:] += present.unsteered_kw
        return forecast

    def present_base_kw(self, now: int) -> float:
        """The base load as the meter shows it in step `now`, for what can react within seconds."""
        present = self._present
        base_kw = self._base_kw[now] if present.base_kw is None else present.base_kw
        return float(base_kw + present.unsteered_kw)

    def peaks_kw(self, now: int) -> list[float]:
        """For each demand charge, the peak of its period up to step `now`."""
        by_charge = zip(self.meter.tariff.demand, self.daily_peaks_kw(now), strict=True)
        return [charge.peak_kw(daily_kw) for charge, daily_kw in by_charge]

    def daily_peaks_kw(self, now: int) -> list[Floats]:
        """For each demand charge, the peak of each day of its period, up to step `now`."""
        return self._daily_peaks.until(now)

    def present_intervals(self, now: int, elapsed: float) -> dict[int, PresentInterval]:
        """Those that have begun when the share `elapsed` of step `now` is over, by their charge."""
        intervals = {}
        for charge, metering in enumerate(self.meter.meterings):
            first = int(metering.interval.searchsorted(metering.interval[now]))
            if steps_over := now - first + elapsed:
                sum_kw = self._bought_kw(first, now).sum() + elapsed * self._present.bought_kw
                share_over = steps_over / metering.steps_an_interval
                intervals[charge] = PresentInterval(share_over, mean_kw=sum_kw / steps_over)
        return intervals

    def _bought_kw(self, start: int, stop: int) -> Floats:
        return np.maximum(self._base_kw[start:stop] + self.cars_kw[start:stop], 0)


class _DailyPeaks:
    """Works the daily peaks out again only when they may have changed, as time goes forward."""

    def __init__(self, meter: Meter, bought_kw: Callable[[int, int], Floats]) -> None:
        self._meter = meter
        self._bought_kw = bought_kw  # from one step up to another
        self._today = range(0)
        self._before_today_kw: list[Floats] = []
        self._answer_kw: list[Floats] = []
        self._answered_at = 0
        self._lowest_today_kw = -np.inf

    def until(self, now: int) -> list[Floats]:
        """For each demand charge, the peak of each day of its period."""
        meterings, day = self._meter.meterings, self._meter.steps.day
        if now not in self._today:
            self._today = range(*day.searchsorted([day[now], day[now] + 1]).tolist())
            self._before_today_kw = [
                self._within(each, each.period_around(now).start, self._today.start)
                for each in meterings
            ]
        elif not self._may_have_risen(now):
            return self._answer_kw
        todays_kw = [self._within(each, self._today.start, now) for each in meterings]
        both = zip(self._before_today_kw, todays_kw, strict=True)
        self._answer_kw, self._answered_at = list(map(np.concatenate, both)), now
        self._lowest_today_kw = min((kw.max(initial=-np.inf) for kw in todays_kw), default=0.0)
        return self._answer_kw

    def _may_have_risen(self, now: int) -> bool:
        """No interval is longer than an hour, or has a mean above that of all its steps."""
        first = max(self._answered_at - HOUR_S // self._meter.steps.slot_s, self._today.start)
        return bool(self._bought_kw(first, now).max(initial=0) > self._lowest_today_kw)

    def _within(self, metering: Metering, start: int, stop: int) -> Floats:
        start = max(start, self._meter.billed.start)
        return metering.during(range(start, stop)).daily_peaks_kw(self._bought_kw(start, stop))
