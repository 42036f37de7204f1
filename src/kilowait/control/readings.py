"""What a site's meter has shown so far."""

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


class MeterReadings:
    """The past of one run. Whoever steps through it fills in the attributes.

    Attributes
    ----------
    cars_kw
        The mean power of all cars in each step that is over.
    present_kw
        The mean power that the site has bought so far in the present step, if a part of it is over.
    latest_base_kw
        The base load, if the meter has shown it just now. In a backtest it never has.
    unsteered_kw
        What cars draw now that cannot be steered.
    """

    def __init__(self, meter: Meter, cars_kw: Floats | None = None) -> None:
        self.cars_kw = np.zeros(meter.steps.slots) if cars_kw is None else cars_kw
        self.present_kw = 0.0
        self.latest_base_kw: float | None = None
        self.unsteered_kw = 0.0
        self.base_load = BaseLoadForecast(meter.steps, meter.base_kw)
        self.meter = meter
        self._base_kw = np.nan_to_num(meter.base_kw)
        self._today = range(0)
        self._earlier_peaks_kw: list[Floats] = []
        # The last answer of `daily_peaks_kw`, and the lowest of today's peaks in it.
        self._daily_peaks_kw: list[Floats] = []
        self._asked_at, self._lowest_today_kw = 0, -np.inf

    def ahead(self, now: int, steps: int) -> BaseLoad:
        """All that passes the meter besides the cars that are steered, from step `now` on."""
        forecast = self.base_load.ahead(now, steps)
        if self.latest_base_kw is not None:
            # Without a past to go by, the latest reading is also the best forecast.
            known = 1 if self.base_load.has_habits(now) else steps
            forecast.expected_kw[:known], forecast.error_kw[:known] = self.latest_base_kw, 0
        if self.unsteered_kw:
            forecast.expected_kw[:] += self.unsteered_kw
        return forecast

    def peaks_kw(self, now: int) -> list[float]:
        """For each demand charge, the peak of its period up to step `now`."""
        by_charge = zip(self.meter.tariff.demand, self.daily_peaks_kw(now), strict=True)
        return [charge.peak_kw(daily_kw) for charge, daily_kw in by_charge]

    def daily_peaks_kw(self, now: int) -> list[Floats]:
        """For each demand charge, the highest daily peaks of its period, up to step `now`."""
        meterings, day = self.meter.meterings, self.meter.steps.day
        if self._has_no_new_peak(now):
            return self._daily_peaks_kw
        if now not in self._today:
            self._today = range(*day.searchsorted([day[now], day[now] + 1]).tolist())
            self._earlier_peaks_kw = [
                self._peaks_kw(metering, metering.period_around(now).start, self._today.start)
                for metering in meterings
            ]
        todays_kw = [self._peaks_kw(metering, self._today.start, now) for metering in meterings]
        both = zip(self._earlier_peaks_kw, todays_kw, strict=True)
        self._daily_peaks_kw, self._asked_at = list(map(np.concatenate, both)), now
        self._lowest_today_kw = min((kw.max(initial=-np.inf) for kw in todays_kw), default=0.0)
        return self._daily_peaks_kw

    def present_intervals(self, now: int, elapsed: float) -> dict[int, PresentInterval]:
        """Those that have begun when the share `elapsed` of step `now` is over, by their charge."""
        intervals = {}
        for charge, metering in enumerate(self.meter.meterings):
            first = int(metering.interval.searchsorted(metering.interval[now]))
            if steps_over := now - first + elapsed:
                sum_kw = self._bought_kw(first, now).sum() + elapsed * self.present_kw
                share_over = steps_over / metering.steps_an_interval
                intervals[charge] = PresentInterval(share_over, mean_kw=sum_kw / steps_over)
        return intervals

    def _has_no_new_peak(self, now: int) -> bool:
        """A quick test. No interval is longer than an hour, or has a mean above all its steps."""
        if now not in self._today:
            return False
        first = max(self._asked_at - HOUR_S // self.meter.steps.slot_s, self._today.start)
        return bool(self._bought_kw(first, now).max(initial=0) <= self._lowest_today_kw)

    def _peaks_kw(self, metering: Metering, start: int, stop: int) -> Floats:
        start = max(start, self.meter.billed.start)
        return metering.during(range(start, stop)).daily_peaks_kw(self._bought_kw(start, stop))

    def _bought_kw(self, start: int, stop: int) -> Floats:
        return np.maximum(self._base_kw[start:stop] + self.cars_kw[start:stop], 0)
