"""What has passed the site's meter, so that the peak of a billing period outlasts a restart.

The log has a *bin* for every five minutes. It holds the energy of the cars, and the *base load*,
which is what the meter showed besides them. Without readings, the site is just its cars.
"""

import math
from typing import NamedTuple

import numpy as np

from kilowait._support.arrays import Floats
from kilowait._support.clock import DAY_S, HOUR_S
from kilowait._support.errors import InputError
from kilowait.control.readings import MeterReadings, Present
from kilowait.live.prices import KEPT_DAYS
from kilowait.live.store import MeterBin, Store
from kilowait.prices.timeline import Timeline
from kilowait.site.meter import Meter
from kilowait.site.tariff import Tariff

BIN_S = 300
# A reading of one moment stands for the present for this long.
_FRESH_S = 120
# A meter that has been silent for this long is reported, until it has been silent for a week.
_SILENT_S, _GONE_S = 2 * HOUR_S, 7 * DAY_S
_SAVED_EVERY_S = 60
_MOST_TIMES_THE_HIGHEST = 100
# A bin with fewer counts only in part for the peak so far, since one reading may be a brief spike.
_READINGS_OF_A_FULL_BIN = 3


class MeanPower(NamedTuple):
    """What the meter showed over some whole bins. Power that is exported is negative."""

    start_s: int
    end_s: int
    power_kw: float


class MeterLog:
    """The bins of one site under its tariff.

    Attributes
    ----------
    revision
        It rises whenever readings come late, and so may change a day that is over.
    """

    def __init__(self, store: Store, tariff: Tariff, now_s: float) -> None:
        self.tariff = tariff
        self.revision = 0
        self._store = store
        self._unsaved: set[int] = set()  # the numbers of bins, counted from 1970
        self._saved_s = now_s
        self._latest_base_kw, self._latest_s = 0.0, -math.inf
        self._load(now_s)
        if len(read := np.flatnonzero(self._readings)):
            self._latest_base_kw = float(self._base_kw[read[-1]])
            self._latest_s = float(self._first_bin + read[-1]) * BIN_S

    def count_cars(self, power_kw: float, from_s: float, until_s: float) -> None:
        """Record that all cars together drew this power for a while."""
        self._keep_up_with(until_s)
        from_s = max(from_s, self._first_bin * BIN_S)
        for number in range(int(from_s // BIN_S), math.ceil(until_s / BIN_S)):
            seconds = min(until_s, (number + 1) * BIN_S) - max(from_s, number * BIN_S)
            if power_kw and seconds > 0:
                self._cars_kwh[number - self._first_bin] += power_kw * seconds / HOUR_S
                self._unsaved.add(number)
        if until_s - self._saved_s >= _SAVED_EVERY_S:
            self.save(until_s)

    def add(
        self, means: list[MeanPower], present_kw: float | None, cars_kw: float, now_s: float
    ) -> int:
        """Store readings that came while the cars drew `cars_kw`. Returns how many were news."""
        powers_kw = [mean.power_kw for mean in means] + [present_kw or 0.0]
        self._check_believable(max(powers_kw, key=abs))
        self._keep_up_with(now_s)
        count = sum(self._add_mean(mean, now_s) for mean in means)
        if present_kw is not None:
            self._add_moment(present_kw, cars_kw, now_s)
            count += 1
        self.save(now_s)
        return count

    def _check_believable(self, power_kw: float) -> None:
        """Refuse a reading in watts, which would stop the cars or free them of the cap."""
        if not self._readings.any():
            return
        site_kw = np.abs(np.nan_to_num(self._base_kw)) + self._cars_kwh * HOUR_S / BIN_S
        if abs(power_kw) > _MOST_TIMES_THE_HIGHEST * max(site_kw.max(), 1):
            raise InputError("power_kw is far above all that the site has drawn. Give it in kW.")

    def _add_moment(self, power_kw: float, cars_kw: float, now_s: float) -> None:
        """Record what the meter shows now, while the cars draw `cars_kw`."""
        number = int(now_s // BIN_S)
        place, base_kw = number - self._first_bin, power_kw - cars_kw
        sum_kw = self._readings[place] * np.nan_to_num(self._base_kw[place]) + base_kw
        self._readings[place] += 1
        self._base_kw[place] = sum_kw / self._readings[place]
        self._latest_base_kw, self._latest_s = base_kw, now_s
        self._unsaved.add(number)

    def _add_mean(self, mean: MeanPower, now_s: float) -> bool:
        """Replace the readings of some bins that are over. Returns whether any was changed."""
        numbers = np.arange(max(mean.start_s // BIN_S, self._first_bin), mean.end_s // BIN_S)
        places = numbers - self._first_bin
        base_kw = mean.power_kw - self._cars_kwh[places] * HOUR_S / BIN_S
        if np.array_equal(base_kw, self._base_kw[places]):
            return False
        self._base_kw[places], self._readings[places] = base_kw, _READINGS_OF_A_FULL_BIN
        self._unsaved.update(numbers.tolist())
        if mean.end_s < now_s - HOUR_S:
            self.revision += 1
        return True

    def save(self, now_s: float) -> None:
        """Write the bins that have changed."""
        numbers, self._saved_s = sorted(self._unsaved), now_s
        if numbers:
            self._store.save_meter(map(self._bin, numbers), oldest_s=now_s - KEPT_DAYS * DAY_S)
            self._unsaved.clear()

    def readings(self, steps: Timeline, now_s: float, unsteered_kw: float = 0.0) -> MeterReadings:
        """The log in the site's steps. It shares nothing with the log, so a thread may use it."""
        self._keep_up_with(now_s)
        read_bins = self._by_step(np.minimum(self._readings, 1), steps)
        bin_kw, bins_a_step = np.nan_to_num(self._base_kw), steps.slot_s // BIN_S
        base_kw = self._by_step(bin_kw, steps) / np.where(read_bins, read_bins, np.nan)
        share_read = np.minimum(self._readings / _READINGS_OF_A_FULL_BIN, 1)
        # The paid peak must not be overstated, so a load counts only as far as it was read.
        sure_kw = np.minimum(self._by_step(share_read * bin_kw, steps) / bins_a_step, base_kw)
        cars_kw = self._by_step(self._cars_kwh, steps) / steps.slot_hours

        position = float(steps.position(np.array(now_s)))
        step, elapsed = math.floor(position), position % 1
        bought_kw = cars_kw[step] / elapsed + np.nan_to_num(base_kw[step]) if elapsed else 0.0
        # In its first days the log cannot forecast, so then an older reading must do.
        is_new = np.count_nonzero(read_bins) < 2 * steps.slots_a_day
        is_fresh = now_s - self._latest_s <= (HOUR_S if is_new else _FRESH_S)
        present = Present(
            bought_kw=max(bought_kw, 0),
            base_kw=self._latest_base_kw if is_fresh else None,
            unsteered_kw=unsteered_kw,
        )
        meter = Meter(steps, self.tariff, base_kw, billed=range(steps.slots))
        return MeterReadings(meter, cars_kw, np.nan_to_num(sure_kw), present)

    def fault(self, now_s: float) -> str | None:
        """What to tell the operator, if a meter that used to report has stopped."""
        read = np.flatnonzero(self._readings)
        silent_s = now_s - (self._first_bin + read[-1] + 1) * BIN_S if len(read) else math.inf
        if not _SILENT_S < silent_s < _GONE_S:
            return None
        return "The site's meter has been silent for hours, so a new peak may go unnoticed."

    def _by_step(self, by_bin: Floats, steps: Timeline) -> Floats:
        """The sum over the bins of each step."""
        bins_a_step = steps.slot_s // BIN_S
        places = steps.start_s // BIN_S - self._first_bin + np.arange(steps.slots * bins_a_step)
        is_kept = (places >= 0) & (places < len(by_bin))
        kept = np.where(is_kept, by_bin.take(places, mode="clip"), 0.0)
        return np.asarray(kept.reshape(-1, bins_a_step).sum(axis=1))

    def _bin(self, number: int) -> MeterBin:
        place = number - self._first_bin
        readings = int(self._readings[place])
        base_kw = float(self._base_kw[place]) if readings else None
        return MeterBin(number * BIN_S, float(self._cars_kwh[place]), base_kw, readings)

    def _keep_up_with(self, now_s: float) -> None:
        if not 0 <= now_s // BIN_S - self._first_bin < len(self._readings) - 1:
            self.save(self._saved_s)
            self._load(now_s)

    def _load(self, now_s: float) -> None:
        """Read the bins that are kept, and make room for those of the next day."""
        self._first_bin = int(now_s - KEPT_DAYS * DAY_S) // BIN_S
        bins = (KEPT_DAYS + 1) * DAY_S // BIN_S
        self._cars_kwh, self._readings = np.zeros(bins), np.zeros(bins)
        self._base_kw = np.full(bins, np.nan)
        first_s = self._first_bin * BIN_S
        for stored in self._store.meter(first_s, first_s + bins * BIN_S):
            place = stored.start_s // BIN_S - self._first_bin
            self._cars_kwh[place], self._readings[place] = stored.cars_kwh, stored.readings
            self._base_kw[place] = math.nan if stored.base_kw is None else stored.base_kw
