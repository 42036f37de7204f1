"""Prices as they were: one value for each interval of a regular grid."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import polars as pl

from kilowait._support import clock
from kilowait._support.arrays import Floats, Ints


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

    def on_grid(self, start_s: int, step_s: int, slots: int) -> Floats:
        """The time-weighted mean over each slot of another grid; NaN unless it is all covered."""
        tick_s = int(np.gcd.reduce([self.step_s, step_s, start_s - self.start_s]))
        ticks = start_s + tick_s * np.arange(slots * step_s // tick_s)
        index = np.clip((ticks - self.start_s) // self.step_s, -1, len(self.values))
        return np.asarray(np.append(self.values, np.nan)[index].reshape(slots, -1).mean(axis=1))


@dataclass(frozen=True)
class ReservePrices:
    """Regulation prices per MW per hour, for each direction."""

    up: PriceSeries
    down: PriceSeries
