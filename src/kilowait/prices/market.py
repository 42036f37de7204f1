"""All the prices of one place on one grid of slots, and when each became known."""

from dataclasses import dataclass
from datetime import time
from functools import cached_property

import numpy as np

from kilowait._support import clock
from kilowait._support.arrays import Floats, Ints
from kilowait._support.clock import DAY_S, HOUR_S
from kilowait._support.errors import InputError
from kilowait.prices.model import Quote
from kilowait.prices.series import PriceSeries, ReservePrices

PUBLISHED_AT = time(13, 30)


@dataclass(frozen=True, eq=False)
class Market:
    """Aligned prices, NaN where there are none. Slots count from the first real-time price.

    The arrays hold the future too. Whatever decides in `slot` may read real-time prices up to
    that slot, and the others below `published_until[slot]`.
    """

    start_s: int
    slot_s: int
    timezone: str
    energy: Floats
    day_ahead: Floats | None = None
    reserve: Floats | None = None  # [(up, down), slot]
    published_at: time = PUBLISHED_AT
    currency: str | None = None

    @classmethod
    def of(
        cls,
        prices: PriceSeries,
        *,
        day_ahead: PriceSeries | None = None,
        reserve: ReservePrices | None = None,
        timezone: str,
        published_at: time = PUBLISHED_AT,
        until_s: int = 0,
    ) -> "Market":
        """Put everything on the grid of `prices`, which is extended to `until_s`."""
        if DAY_S % prices.step_s or prices.step_s > HOUR_S:
            raise InputError(
                f"{prices.source} has a price every {prices.minutes:g} minutes. Give prices for "
                "intervals of at most an hour that divide a day, such as 5, 15, 30 or 60 minutes."
            )
        ahead = [s for s in (day_ahead, *((reserve.up, reserve.down) if reserve else ())) if s]
        slots = -((prices.start_s - max(prices.end_s, until_s)) // prices.step_s)
        grid = (prices.start_s, prices.step_s, slots)
        return cls(
            prices.start_s,
            prices.step_s,
            timezone,
            energy=prices.on_grid(*grid),
            day_ahead=day_ahead.on_grid(*grid) if day_ahead else None,
            reserve=np.stack([s.on_grid(*grid) for s in ahead[-2:]]) if reserve else None,
            published_at=published_at,
            currency=next((s.currency for s in (prices, *ahead) if s.currency), None),
        )

    @property
    def slot_hours(self) -> float:
        """The length of a slot."""
        return self.slot_s / HOUR_S

    @property
    def slots_a_day(self) -> int:
        """How many slots a day without a clock change has."""
        return DAY_S // self.slot_s

    def time_s(self, slot: int | Ints) -> Ints:
        """When `slot` starts."""
        return np.asarray(self.start_s + self.slot_s * slot)

    def position(self, time_s: Ints) -> Floats:
        """A moment as a slot and a share of it."""
        return (time_s - self.start_s) / self.slot_s

    def spell(self, slot: int) -> str:
        """The start of `slot`, as messages show it."""
        return clock.spell(int(self.time_s(slot)), self.timezone)

    @cached_property
    def wall_clock_s(self) -> Ints:
        """What the local clock shows as each slot starts."""
        return clock.wall_clock_s(self.time_s(np.arange(len(self.energy))), self.timezone)

    @cached_property
    def hour(self) -> Ints:
        """The local hour of the day of each slot."""
        return self.wall_clock_s % DAY_S // HOUR_S

    @cached_property
    def published_until(self) -> Ints:
        """For each slot, the first one whose day-ahead prices are still unknown as it starts."""
        day, second = np.divmod(self.wall_clock_s, DAY_S)
        tomorrow_is_out = second >= self.published_at.hour * HOUR_S + self.published_at.minute * 60
        last_day = np.maximum.accumulate(day + tomorrow_is_out)
        return np.searchsorted(np.maximum.accumulate(day), last_day, side="right")

    @cached_property
    def prices(self) -> Quote:
        """What was really paid in each slot."""
        reserve = np.zeros((2, len(self.energy))) if self.reserve is None else self.reserve
        return Quote(self.energy, *reserve)
