"""What a site pays its supplier and its grid operator."""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from kilowait._support.arrays import Bools, Floats, Ints
from kilowait._support.clock import DAY_S, QUARTER_HOUR_S, weekday_of
from kilowait._support.errors import InputError
from kilowait.prices.timeline import Timeline

# A *calendar* has an entry for each month, day of the week from Monday, and quarter-hour.
CALENDAR = (12, 7, DAY_S // QUARTER_HOUR_S)
_BELOW_A_BAND_KW = 1e-3


def on_timeline(calendar: Floats | Bools, steps: Timeline) -> np.ndarray:
    """The entry of `calendar` in which each of `steps` starts, on the site's clock."""
    quarter_hour = steps.wall_clock_s % DAY_S // QUARTER_HOUR_S
    return np.asarray(calendar[steps.month % 12, weekday_of(steps.day), quarter_hour])


class Rate(NamedTuple):
    """The price of a kWh that is bought or sold, before VAT."""

    spot: float  # the share of the market price
    per_kwh: Floats  # a calendar of what is added to that


class Band(NamedTuple):
    """A fixed charge that is due if the peak is at least `from_kw`, and below the next band."""

    from_kw: float
    charge: float


class DemandCharge(NamedTuple):
    """A charge on the peak of each period.

    The peak is the highest mean power that is bought in an interval within `window`. With several
    `peaks`, it is the mean of that many highest ones on different days, as in Norway.
    """

    window: Bools  # a calendar
    per_kw: float = 0.0
    period: Literal["month", "year"] = "month"
    interval_minutes: int = 15
    peaks: int = 1
    bands: tuple[Band, ...] = ()  # in rising order

    @property
    def months_a_period(self) -> int:
        """How long a period is."""
        return 12 if self.period == "year" else 1

    @property
    def is_all_day(self) -> bool:
        """Whether its window, in the months that it has, is never closed."""
        return bool((self.window == self.window[:, :1, :1]).all())

    @property
    def band_tops_kw(self) -> list[float]:
        """The highest peak that stays below each band."""
        return [band.from_kw - _BELOW_A_BAND_KW for band in self.bands if band.from_kw > 0]

    def peak_kw(self, daily_peaks_kw: Floats) -> float:
        """The peak of a period whose days had these peaks."""
        highest_kw = np.sort(daily_peaks_kw)[-self.peaks :]
        return float(highest_kw.sum() / max(len(highest_kw), 1))

    def of_band(self, peak_kw: float) -> float:
        """The charge of the band in which this peak lies."""
        reached = [band.charge for band in self.bands if peak_kw >= band.from_kw]
        return reached[-1] if reached else 0.0

    def of_peak(self, peak_kw: float) -> float:
        """The charge for a whole period, before VAT."""
        return self.per_kw * peak_kw + self.of_band(peak_kw)

    def free_up_to_kw(self, level_kw: float, daily_peaks_kw: Floats) -> float:
        """The highest power that costs nothing more, once a period with these past days is to
        reach `level_kw` as well."""
        highest_kw = sorted(daily_peaks_kw.tolist(), reverse=True)[: self.peaks]
        if self.per_kw:
            return max([level_kw, *highest_kw[-1:]])
        peak_kw = max(level_kw, sum(highest_kw) / self.peaks)
        next_band_kw = next((b.from_kw for b in self.bands if b.from_kw > peak_kw), math.inf)
        top_kw = next_band_kw - _BELOW_A_BAND_KW
        # If some past days were above the top, the other days that count must make up for them.
        excess_kw = [kw - top_kw for kw in highest_kw if kw >= next_band_kw]
        return float(max(level_kw, top_kw - sum(excess_kw) / (self.peaks - len(excess_kw))))

    def period_of(self, month: Ints) -> Ints:
        """The period in which each month lies. Months are counted from January 1970."""
        return month // self.months_a_period

    def days_of_period(self, month: int) -> range:
        """The days, counted from 1970, of the period in which `month` lies."""
        first_month = month - month % self.months_a_period
        ends = np.array([first_month, first_month + self.months_a_period], "datetime64[M]")
        return range(*ends.astype("datetime64[D]").astype(np.int64).tolist())

    def as_in(self, month: int) -> "DemandCharge":
        """The charge with the window of `month` all year round."""
        return self._replace(window=np.broadcast_to(self.window[month % 12], CALENDAR))


@dataclass(frozen=True, eq=False)
class Tariff:
    """The terms of a site's bill. VAT is added to all but `selling`."""

    source: str
    currency: str
    buying: Rate
    selling: Rate
    demand: tuple[DemandCharge, ...] = ()
    fixed_per_month: float = 0.0
    fixed_per_day: float = 0.0
    vat: float = 0.0
    notes: tuple[str, ...] = ()  # the terms in its file that could not be modelled

    def check_currency(self, prices_currency: str | None) -> None:
        """Refuse prices in another currency."""
        if prices_currency not in (None, self.currency):
            raise InputError(
                f"{self.source}: currency is {self.currency}, but the prices are in "
                f"{prices_currency}. Convert one of them, or correct the unit of the prices."
            )

    @property
    def longest_period_days(self) -> int:
        """How far back a peak can lie that is still to be paid for."""
        return 367 if any(charge.period == "year" for charge in self.demand) else 32

    @property
    def follows_market(self) -> bool:
        """Whether it needs market prices."""
        return bool(self.buying.spot or self.selling.spot)

    @property
    def follows_clock(self) -> bool:
        """Whether any of its terms changes within a week."""
        windows = (charge.window for charge in self.demand)
        calendars = [self.buying.per_kwh, self.selling.per_kwh, *windows]
        return any((calendar != calendar[:, :1, :1]).any() for calendar in calendars)
