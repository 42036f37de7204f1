"""Time cut into slots of equal length."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kilowait._support import clock
from kilowait._support.arrays import Bools, Floats, Ints
from kilowait._support.clock import DAY_S, HOUR_S

WEEK_HOURS = 7 * 24


@dataclass(frozen=True, eq=False, kw_only=True)
class Timeline:
    """Consecutive slots, numbered from 0, and the time zone whose clock people read."""

    start_s: int
    slot_s: int
    slots: int
    timezone: str

    def divided(self, slot_s: int) -> "Timeline":
        """The same span of time in shorter slots. `slot_s` must divide the present length."""
        slots = self.slots * (self.slot_s // slot_s)
        return Timeline(start_s=self.start_s, slot_s=slot_s, slots=slots, timezone=self.timezone)

    def part(self, span: range) -> "Timeline":
        """Some of the slots, numbered from 0 again."""
        start_s = int(self.time_s(span.start))
        return Timeline(
            start_s=start_s, slot_s=self.slot_s, slots=len(span), timezone=self.timezone
        )

    @property
    def slot_minutes(self) -> float:
        """The length of a slot."""
        return self.slot_s / 60

    @property
    def slot_hours(self) -> float:
        """The length of a slot."""
        return self.slot_s / HOUR_S

    @property
    def slots_a_day(self) -> int:
        """How many slots a day has, unless the clocks change in it."""
        return DAY_S // self.slot_s

    def time_s(self, slot: int | Ints) -> Ints:
        """When `slot` starts."""
        return np.asarray(self.start_s + self.slot_s * slot)

    def position(self, time_s: Ints | Floats) -> Floats:
        """A moment counted in slots. 2.5 is the middle of slot 2."""
        return (time_s - self.start_s) / self.slot_s

    def spell(self, slot: int) -> str:
        """The start of `slot`, as messages show it."""
        return clock.spell(int(self.time_s(slot)), self.timezone)

    @cached_property
    def wall_clock_s(self) -> Ints:
        """What the local clock shows as each slot starts."""
        return clock.wall_clock_s(self.time_s(np.arange(self.slots)), self.timezone)

    @cached_property
    def day(self) -> Ints:
        """The local date of each slot, in days since 1970."""
        return self.wall_clock_s // DAY_S

    @cached_property
    def month(self) -> Ints:
        """The local month of each slot, counted from January 1970."""
        return clock.month_of(self.day)

    @cached_property
    def time_of_day(self) -> Ints:
        """The local time of day of each slot, counted in slots."""
        return self.wall_clock_s % DAY_S // self.slot_s

    @cached_property
    def is_weekend(self) -> Bools:
        """Whether each slot lies on a Saturday or a Sunday."""
        return clock.is_weekend(self.day)

    @cached_property
    def hour(self) -> Ints:
        """The local hour of the day of each slot."""
        return self.wall_clock_s % DAY_S // HOUR_S

    @cached_property
    def hour_of_week(self) -> Ints:
        """The local hour of each slot, counted from the start of Monday."""
        return 24 * clock.weekday_of(self.day) + self.hour
