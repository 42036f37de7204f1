"""When each price becomes known. Nothing else in the package decides that.

A real-time price is known as its slot starts, or in some markets only when the slot is over.
Day-ahead prices, reserve prices and a user's forecast are published for a whole day at once, at a
fixed time on the day before. On a dynamic tariff the prices that are paid are published that way.
"""

from dataclasses import dataclass
from datetime import time
from enum import StrEnum
from typing import Self

import numpy as np

from kilowait._support.arrays import Ints
from kilowait._support.clock import DAY_S, HOUR_S
from kilowait._support.errors import one_of
from kilowait.prices.timeline import Timeline

PUBLISHED_AT = time(13, 30)


class PriceKnown(StrEnum):
    """Whether the energy price of a slot is known before the slot, or only after it."""

    BEFORE = "before"
    AFTER = "after"

    @property
    def lag(self) -> int:
        """How many slots old the latest known price is."""
        return 1 if self is PriceKnown.AFTER else 0


@dataclass(frozen=True)
class Publication:
    """A market's rules for publishing its prices."""

    price_known: PriceKnown = PriceKnown.BEFORE
    pays_day_ahead: bool = False  # whether the prices that are paid are the day-ahead prices
    published_at: time | None = PUBLISHED_AT  # None if every price at hand is published already

    @classmethod
    def of(cls, price_known: str, published_at: time) -> Self:
        """The rules for a user's `price_known`: `before`, `after` or `day-ahead`."""
        choice = one_of("price_known", price_known, [*PriceKnown, "day-ahead"])
        if choice == "day-ahead":
            return cls(pays_day_ahead=True, published_at=published_at)
        return cls(PriceKnown(choice), published_at=published_at)

    def latest_real_time(self, slot: int) -> int:
        """The last slot whose real-time price is known during `slot`."""
        return slot - self.price_known.lag

    def published_until(self, timeline: Timeline, wall_clock_s: Ints) -> Ints:
        """At each of these local times, the first slot whose day is not yet published."""
        if self.published_at is None:
            return np.full(len(wall_clock_s), timeline.slots)
        at = self.published_at
        publication_s = at.hour * HOUR_S + at.minute * 60 + at.second
        today, time_of_day_s = np.divmod(wall_clock_s, DAY_S)
        last_day = np.where(time_of_day_s >= publication_s, today + 1, today)
        return np.searchsorted(np.maximum.accumulate(timeline.day), last_day, side="right")
