"""Prices as they were: one value for each interval of a regular grid."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl

from kilowait._support import clock
from kilowait._support.arrays import Floats, Ints
from kilowait._support.errors import InputError
from kilowait._support.notebook import html_table


@dataclass(frozen=True, eq=False)
class PriceSeries:
    """Prices per MWh, as `read_prices` returns them.

    Only `frame`, `minutes`, `timezone`, `currency` and `notes` are public.
    """

    start_s: int
    step_s: int
    values: Floats  # NaN in gaps
    source: str = "prices"
    timezone: str | None = None
    currency: str | None = None
    notes: tuple[str, ...] = ()
    about: Mapping[str, str] = field(default_factory=dict)  # how the file was understood
    has_guessed_step: bool = False  # A lone row with no end does not show its length.

    @classmethod
    def of_zeros(cls, from_s: float, until_s: float) -> "PriceSeries":
        """What stands in for the market under a tariff that does not follow it."""
        start_s = int(from_s // clock.DAY_S) * clock.DAY_S
        quarter_hours = math.ceil((until_s - start_s) / clock.QUARTER_HOUR_S)
        return cls(start_s, clock.QUARTER_HOUR_S, np.zeros(quarter_hours), source="the tariff")

    @property
    def minutes(self) -> float:
        """The length of an interval."""
        return self.step_s / 60

    @property
    def end_s(self) -> int:
        """When the last interval ends."""
        return self.start_s + self.step_s * len(self.values)

    @property
    def starts_s(self) -> Ints:
        """When each interval starts."""
        return self.start_s + self.step_s * np.arange(len(self.values))

    @property
    def frame(self) -> pl.DataFrame:
        """The columns `start`, `minutes` and `price`. Gaps have no rows."""
        columns = {
            "start": clock.datetimes(self.starts_s, self.timezone or "UTC"),
            "minutes": np.full(len(self.values), self.step_s // 60),
            "price": self.values,
        }
        return pl.DataFrame(columns).filter(pl.col("price").is_not_nan())

    def __repr__(self) -> str:
        return f"PriceSeries({self.source}: {len(self.values):,} of {self.minutes:g} min)"

    def _repr_html_(self) -> str:
        return html_table(repr(self), self.frame)

    def between(self, from_s: float, until_s: float) -> "PriceSeries | None":
        """The intervals that lie at least partly in this time, if any of them has a price."""
        starts_s = self.starts_s
        is_within = (starts_s + self.step_s > from_s) & (starts_s < until_s)
        kept = np.flatnonzero(is_within & np.isfinite(self.values))
        if not len(kept):
            return None
        values = self.values[kept[0] : kept[-1] + 1]
        return replace(self, start_s=int(starts_s[kept[0]]), values=values)

    def on_grid(self, start_s: int, step_s: int, slots: int) -> Floats:
        """The mean price over each slot of another grid, or NaN if part of the slot has none."""
        # A tick is so short that it lies within one interval of each grid.
        tick_s = int(np.gcd.reduce([self.step_s, step_s, start_s - self.start_s]))
        ticks = start_s + tick_s * np.arange(slots * step_s // tick_s)
        interval = (ticks - self.start_s) // self.step_s
        inside = (interval >= 0) & (interval < len(self.values))
        prices = np.where(inside, self.values.take(interval, mode="clip"), np.nan)
        return np.asarray(prices.reshape(slots, -1).mean(axis=1))


@dataclass(frozen=True)
class ReservePrices:
    """Regulation prices per MW per hour, for each direction."""

    up: PriceSeries
    down: PriceSeries


@dataclass(frozen=True)
class MarketSeries:
    """The series of one market, each still on its own grid."""

    paid: PriceSeries
    day_ahead: PriceSeries | None = None
    forecast: PriceSeries | None = None
    quantiles: Mapping[float, PriceSeries] = field(default_factory=dict)  # by rising level
    reserve: ReservePrices | None = None
    has_prices: bool = True  # if not, `paid` is 0 throughout, and a tariff says all

    @property
    def by_title(self) -> dict[str, PriceSeries]:
        """The series that were given, under the titles that a report shows."""
        titled = {
            "Prices": self.paid if self.has_prices else None,
            "Day-ahead prices": self.day_ahead,
            "Forecast": self.forecast,
            "Reserve prices": self.reserve.up if self.reserve else None,
        }
        return {title: series for title, series in titled.items() if series}

    def currency(self) -> str | None:
        """The one currency that they name, if any does."""
        every = [*self.by_title.values(), *([self.reserve.down] if self.reserve else [])]
        source_of = {series.currency: series.source for series in every if series.currency}
        if len(source_of) > 1:
            which = " and ".join(f"{source} is in {money}" for money, source in source_of.items())
            raise InputError(f"{which}. Give all prices in one currency.")
        return next(iter(source_of), None)
