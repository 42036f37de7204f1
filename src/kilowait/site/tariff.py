"""What a site pays its supplier and its grid operator."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from kilowait._support.arrays import Bools, Floats, Ints
from kilowait._support.clock import DAY_S, QUARTER_HOUR_S, weekday_of
from kilowait.prices.timeline import Timeline

# A *calendar* has an entry for each month, day of the week from Monday, and quarter-hour.
CALENDAR = (12, 7, DAY_S // QUARTER_HOUR_S)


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

    def of_peak(self, peak_kw: float) -> float:
        """The charge for a whole period, before VAT."""
        reached = [band.charge for band in self.bands if peak_kw >= band.from_kw]
        return self.per_kw * peak_kw + (reached[-1] if reached else 0.0)

    def period_of(self, month: Ints) -> Ints:
        """The period in which each month lies. Months are counted from January 1970."""
        return month // 12 if self.period == "year" else month


@dataclass(frozen=True, eq=False)
class Tariff:
    """The terms of a site's bill. VAT is added to all but `selling`."""

    currency: str | None
    buying: Rate
    selling: Rate
    demand: tuple[DemandCharge, ...] = ()
    fixed_per_month: float = 0.0
    fixed_per_day: float = 0.0
    vat: float = 0.0
    notes: tuple[str, ...] = ()  # the terms in its file that could not be modelled

    @property
    def follows_market(self) -> bool:
        """Whether it needs market prices."""
        return bool(self.buying.spot or self.selling.spot)
