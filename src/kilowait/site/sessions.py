"""Charging sessions as they were recorded."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl

from kilowait._support import clock
from kilowait._support.arrays import Bools, Floats, Ints
from kilowait._support.notebook import html_table
from kilowait.prices.timeline import Timeline
from kilowait.site.loads import Loads


@dataclass(frozen=True, eq=False)
class Sessions:
    """Charging sessions, as `read_sessions` returns them.

    Only `frame`, `frame_with_drivers`, `timezone`, `notes` and `len()` are public.
    """

    ids: pl.Series
    arrival_s: Ints
    departure_s: Ints
    energy_kwh: Floats
    max_kw: Floats
    origins: pl.Series  # the file and row of each, for messages
    source: str = "sessions"
    timezone: str | None = None
    notes: tuple[str, ...] = ()
    about: Mapping[str, str] = field(default_factory=dict)  # how the file was understood
    from_fleet: bool = False  # whether they were simulated from a fleet file
    stated_departure_s: Floats | None = None  # NaN where the driver stated none
    fault_of_statements: str | None = None  # why they could not be read
    users: pl.Series | None = None
    places: pl.DataFrame | None = None  # the `circuit` and the `wiring` of each, as text
    taken_from: Ints | None = None  # if these are only some of those read, their numbers there

    def __len__(self) -> int:
        return len(self.ids)

    def __repr__(self) -> str:
        return f"Sessions({self.source}: {len(self):,})"

    def _repr_html_(self) -> str:
        return html_table(repr(self), self.frame)

    @property
    def numbers(self) -> Ints:
        """The number of each among all the sessions that were read."""
        return np.arange(len(self)) if self.taken_from is None else self.taken_from

    @property
    def frame(self) -> pl.DataFrame:
        """The columns `id`, `arrival`, `departure`, `energy_kwh` and `max_kw`."""
        return pl.DataFrame(
            {
                "id": self.ids,
                "arrival": clock.datetimes(self.arrival_s, self.timezone or "UTC"),
                "departure": clock.datetimes(self.departure_s, self.timezone or "UTC"),
                "energy_kwh": self.energy_kwh,
                "max_kw": self.max_kw,
            }
        )

    @property
    def frame_with_drivers(self) -> pl.DataFrame:
        """`frame`, and after it `stated_departure` and `user` if the sessions have them."""
        frame = self.frame
        if self.stated_departure_s is not None:
            stated_s = pl.Series(self.stated_departure_s, nan_to_null=True).cast(pl.Int64)
            stated = clock.datetimes(stated_s, self.timezone or "UTC")
            frame = frame.with_columns(stated_departure=stated)
        return frame if self.users is None else frame.with_columns(user=self.users)

    def without(self, unwanted: Bools, reason: str) -> "Sessions":
        """Leave out the sessions marked `unwanted`, and note why."""
        if not unwanted.any():
            return self
        first = self.origins[int(unwanted.argmax())]
        note = f"Sessions left out, {reason}: {unwanted.sum():,} (the first is {first})."
        return replace(self.take(~unwanted), notes=(*self.notes, note))

    def take(self, kept: Bools) -> "Sessions":
        """Some of the sessions."""
        stated_s = self.stated_departure_s
        return replace(
            self,
            ids=self.ids.filter(kept),
            arrival_s=self.arrival_s[kept],
            departure_s=self.departure_s[kept],
            energy_kwh=self.energy_kwh[kept],
            max_kw=self.max_kw[kept],
            origins=self.origins.filter(kept),
            stated_departure_s=None if stated_s is None else stated_s[kept],
            users=None if self.users is None else self.users.filter(kept),
            places=None if self.places is None else self.places.filter(kept),
            taken_from=self.numbers[kept],
        )

    def loads(
        self, timeline: Timeline, shortfall_price: float = math.inf, efficiency: float = 1.0
    ) -> Loads:
        """The sessions in the slots of `timeline`."""
        return Loads(
            arrival=timeline.position(self.arrival_s),
            departure=timeline.position(self.departure_s),
            need_kwh=self.energy_kwh / efficiency,
            slot_kwh=self.max_kw * timeline.slot_hours,
            shortfall_price=np.full(len(self), shortfall_price),
        )
