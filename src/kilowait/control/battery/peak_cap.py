"""The power at the meter that a battery tries not to pass, under each demand charge."""

from typing import NamedTuple

import numpy as np

from kilowait._support.arrays import Bools, Floats
from kilowait.control.readings import MeterReadings
from kilowait.site.meter import KWH_PER_MWH
from kilowait.site.two_way import Battery

_PAST_DAYS = 28
# The level is one that the battery could have held on this share of the past days.
_SHARE_OF_DAYS = 0.9
_HALVINGS = 16


class Cap(NamedTuple):
    """For each of some steps. It is infinite outside the windows of all charges."""

    power_kw: Floats
    price: Floats  # of energy above it, if that goes on for an hour [per MWh]


class PeakCap:
    """The higher of the peak that is paid for already, and the level that past days allow."""

    def __init__(self, battery: Battery, readings: MeterReadings) -> None:
        self._battery = battery
        self._readings = readings
        self._levels_kw: dict[int, list[float]] = {}  # by the day

    def ahead(self, now: int, steps: range) -> Cap:
        """The cap of `steps`, as it stands in the step `now`."""
        meter, max_kw = self._readings.meter, self._battery.max_kw
        day, daily_peaks_kw = int(meter.steps.day[now]), self._readings.daily_peaks_kw(now)
        if day not in self._levels_kw:
            self._levels_kw = {day: [self._level_kw(now, each) for each in meter.open_windows]}
        cap = Cap(np.full(len(steps), np.inf), np.zeros(len(steps)))
        for metering, level_kw, peaks_kw in zip(
            meter.meterings, self._levels_kw[day], daily_peaks_kw, strict=True
        ):
            charge, is_open = metering.charge, metering.is_open[steps.start : steps.stop]
            free_kw = charge.free_up_to_kw(level_kw, peaks_kw)
            if free_kw < np.inf:
                per_kw = (charge.of_peak(free_kw + max_kw) - charge.of_peak(free_kw)) / max_kw
                cap.power_kw[is_open] = np.minimum(cap.power_kw[is_open], free_kw)
                cap.price[is_open] += (1 + meter.tariff.vat) * per_kw * KWH_PER_MWH
        return cap

    def _level_kw(self, now: int, is_open: Bools) -> float:
        steps, base_kw = self._readings.meter.steps, self._readings.meter.base_kw
        today = int(steps.day.searchsorted(steps.day[now]))
        days = min(today // steps.slots_a_day, _PAST_DAYS)
        past = np.arange(today - days * steps.slots_a_day, today).reshape(days, steps.slots_a_day)
        past = past[np.isfinite(base_kw[past]).all(axis=1) & is_open[past].any(axis=1)]
        if not len(past):
            return 0.0
        load_kw = np.where(is_open[past], base_kw[past], -np.inf)
        holdable_kw = holdable_levels_kw(self._battery, load_kw, steps.slot_hours)
        return max(float(np.quantile(holdable_kw, _SHARE_OF_DAYS)), 0.0)


def holdable_levels_kw(battery: Battery, load_kw: Floats, step_hours: float) -> Floats:
    """The lowest level to which one charge could shave each day of `load_kw[day, step]`.

    >>> battery = Battery(capacity_kwh=6, max_kw=5, efficiency=1)
    >>> holdable_levels_kw(battery, np.array([[0.0, 0.0, 10.0, 12.0]]), step_hours=1).round(2)
    array([8.])
    """
    round_trip = battery.losses.round_trip
    high_kw = load_kw.max(axis=1)
    low_kw = high_kw - battery.max_kw
    for _ in range(_HALVINGS):
        level_kw = (low_kw + high_kw) / 2
        excess_kw = load_kw - level_kw[:, None]
        shaved_kwh = np.maximum(excess_kw, 0).sum(axis=1) * step_hours
        room_kwh = np.clip(-excess_kw, 0, battery.max_kw).sum(axis=1) * step_hours
        holds = shaved_kwh <= round_trip * np.minimum(room_kwh, battery.depth_kwh)
        low_kw, high_kw = np.where(holds, low_kw, level_kw), np.where(holds, level_kw, high_kw)
    return np.asarray(high_kw)
