"""What a site knows of its drivers: how long they may stay, and what they want first."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kilowait._support.arrays import Bools, Floats, Ints
from kilowait._support.clock import QUARTER_HOUR_S
from kilowait.prices.timeline import Timeline
from kilowait.site.loads import EarlyLeaving


class StayForecast(NamedTuple):
    """How long each of some cars is likely to stay.

    The *hazard* is the rate at which cars leave. A car is still there with the chance
    `exp(-cumulative hazard)`. After its last quarter-hour, the forecast says nothing.
    """

    start_s: Ints  # [car]: of the quarter-hour in which it arrived
    cumulative_hazard: Floats  # [car, quarter-hour]: up to the start of each

    @classmethod
    def joined(cls, parts: Sequence["StayForecast"]) -> "StayForecast":
        """The forecasts of several sets of cars as one."""
        return cls._make(map(np.concatenate, zip(*parts, strict=True)))

    @property
    def end_s(self) -> Ints:
        """How far the forecast of each car reaches."""
        return np.asarray(self.start_s + QUARTER_HOUR_S * self._quarter_hours)

    def take(self, which: Ints | Bools | slice) -> "StayForecast":
        """That of some of the cars."""
        return StayForecast(self.start_s[which], self.cumulative_hazard[which])

    def only_of(self, unsure: Bools) -> "StayForecast":
        """The same, except that the other cars do not leave early."""
        return StayForecast(self.start_s, np.where(unsure[:, None], self.cumulative_hazard, 0))

    def chance_of_leaving(self, times_s: Floats) -> Floats:
        """`[car, i]`: that a car which is there at `times_s[car, i]` leaves before the next."""
        return np.asarray(-np.expm1(-np.diff(self._hazard_until(times_s))))

    def deadline_s(self, full_s: Floats, risk: float) -> Floats:
        """When each car must be full, if it may be caught short with the chance `risk`.

        Flat out, it would be full at `full_s`. If it leaves before that, no plan could have helped.
        So the risk counts from then on. A later deadline is a whole quarter-hour.
        """
        allowed = self._hazard_until(full_s[:, None]) - math.log1p(-risk)
        safe_quarter_hours = np.count_nonzero(self.cumulative_hazard[:, 1:] <= allowed, axis=1)
        return np.asarray(np.maximum(self.start_s + QUARTER_HOUR_S * safe_quarter_hours, full_s))

    @property
    def _quarter_hours(self) -> int:
        return int(self.cumulative_hazard.shape[1] - 1)

    def _hazard_until(self, times_s: Floats) -> Floats:
        position = (times_s - self.start_s[:, None]) / QUARTER_HOUR_S
        position = np.clip(position, 0, self._quarter_hours)
        quarter_hour = np.minimum(position.astype(np.int64), self._quarter_hours - 1)
        car = np.arange(len(self.start_s))[:, None]
        before = self.cumulative_hazard[car, quarter_hour]
        after = self.cumulative_hazard[car, quarter_hour + 1]
        return np.asarray(before + (position - quarter_hour) * (after - before))


class Drivers(NamedTuple):
    """What is known of the driver of each load, besides its need and its deadline.

    By default each driver leaves just at the deadline, and all of the need may wait until then.
    """

    may_wait_kwh: Floats | None = None  # a need above this is drawn at once
    has_priority: Bools | None = None  # on a full site, these deadlines are met before the others
    stays: StayForecast | None = None
    leave_price: float = math.inf  # of the energy that a car leaves early without [per MWh]

    def take(self, which: Ints) -> "Drivers":
        """Those of some of the loads."""
        if self is PUNCTUAL:
            return self
        return Drivers(
            None if self.may_wait_kwh is None else self.may_wait_kwh[which],
            None if self.has_priority is None else self.has_priority[which],
            self.stays and self.stays.take(which),
            self.leave_price,
        )

    def leaving(self, timeline: Timeline, slots: range) -> EarlyLeaving | None:
        """The chances for the recursion in these slots. It is None if nobody may leave early."""
        if self.stays is None or self.leave_price == math.inf:
            return None
        # Cars leave at any time. In the recursion, they leave at the nearest end of a slot.
        middles = np.arange(slots.start + 0.5, slots.stop + 1, dtype=np.float64)
        middles_s = timeline.start_s + timeline.slot_s * middles
        chance = np.minimum(self.stays.chance_of_leaving(middles_s[None]), 0.999)
        return EarlyLeaving(chance, np.full(len(chance), self.leave_price))


PUNCTUAL = Drivers()
