"""All the prices of one place on one grid of slots, and when each became known."""

from dataclasses import dataclass, replace
from datetime import time
from functools import cached_property
from typing import Any

import numpy as np

from kilowait._support import clock
from kilowait._support.arrays import Bools, Floats, Ints
from kilowait._support.clock import DAY_S, HOUR_S
from kilowait._support.errors import InputError
from kilowait.prices.model import Quote
from kilowait.prices.series import PriceSeries, ReservePrices

PUBLISHED_AT = time(13, 30)
_WEEK_DAYS = np.arange(7)[:, None]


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
    forecast: Floats | None = None
    reserve: Floats | None = None  # [(up, down), slot]
    published_at: time | None = PUBLISHED_AT  # None if all that is there has been published
    known_ahead: bool = False  # the prices that are paid are themselves the day-ahead prices
    currency: str | None = None

    @classmethod
    def of(
        cls,
        prices: PriceSeries,
        *,
        day_ahead: PriceSeries | None = None,
        forecast: PriceSeries | None = None,
        reserve: ReservePrices | None = None,
        timezone: str,
        published_at: time | None = PUBLISHED_AT,
        known_ahead: bool = False,
        until_s: int = 0,
    ) -> "Market":
        """Put everything on the grid of `prices`, extended to the days after `until_s`."""
        if DAY_S % prices.step_s or prices.step_s > HOUR_S:
            raise InputError(
                f"{prices.source} has a price every {prices.minutes:g} minutes. Give prices for "
                "intervals of at most an hour that divide a day, such as 5, 15, 30 or 60 minutes."
            )
        regulation = [reserve.up, reserve.down] if reserve else []
        every = [series for series in (prices, day_ahead, forecast, *regulation) if series]
        priced = {series.currency: series.source for series in every if series.currency}
        if len(priced) > 1:
            which = " and ".join(f"{source} is in {money}" for money, source in priced.items())
            raise InputError(f"{which}. Give all prices in one currency.")
        slots = -((prices.start_s - max(prices.end_s, until_s) - 2 * DAY_S) // prices.step_s)
        grid = (prices.start_s, prices.step_s, slots)
        day_ahead = prices if known_ahead else day_ahead
        return cls(
            prices.start_s,
            prices.step_s,
            timezone,
            energy=prices.on_grid(*grid),
            day_ahead=day_ahead.on_grid(*grid) if day_ahead else None,
            forecast=forecast.on_grid(*grid) if forecast else None,
            reserve=np.stack([series.on_grid(*grid) for series in regulation]) if reserve else None,
            published_at=published_at,
            known_ahead=known_ahead,
            currency=next(iter(priced), None),
        )

    def between(self, start: int, stop: int) -> "Market":
        """Some of the slots, counted anew from `start`."""
        arrays = {
            name: getattr(self, name) for name in ("energy", "day_ahead", "forecast", "reserve")
        }
        cut = {name: x[..., start:stop] for name, x in arrays.items() if x is not None}
        return replace(self, start_s=int(self.time_s(start)), **cut)

    @property
    def slot_hours(self) -> float:
        """The length of a slot."""
        return self.slot_s / HOUR_S

    @property
    def slots_a_day(self) -> int:
        """How many slots a day without a clock change has."""
        return DAY_S // self.slot_s

    @property
    def anchor(self) -> Floats | None:
        """The energy prices that a forecast starts from."""
        return self.day_ahead if self.forecast is None else self.forecast

    def time_s(self, slot: int | Ints) -> Ints:
        """When `slot` starts."""
        return np.asarray(self.start_s + self.slot_s * slot)

    def position(self, time_s: Ints | Floats) -> Floats:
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
    def hour_of_week(self) -> Ints:
        """The local hour of each slot, counted from Monday. 1970 began on a Thursday."""
        return (self.wall_clock_s // HOUR_S + 3 * 24) % (7 * 24)

    @cached_property
    def prices(self) -> Quote:
        """What was really paid in each slot."""
        reserve = np.zeros((2, len(self.energy))) if self.reserve is None else self.reserve
        return Quote(self.energy, *reserve)

    @cached_property
    def published_until(self) -> Ints:
        """For each slot, the first one whose day-ahead prices are still unknown as it starts."""
        if self.published_at is None:
            return np.full(len(self.energy), len(self.energy))
        return self._published_until(np.maximum.accumulate(self.wall_clock_s))

    def as_of(self, time_s: int) -> "Market":
        """The market without the day-ahead prices that are unpublished at this moment."""
        if self.published_at is None:
            return self
        until = self._published_until(clock.wall_clock_s(np.array([time_s]), self.timezone))
        published = np.arange(len(self.energy)) < until
        names = ["day_ahead", "forecast", "reserve", *["energy"] * self.known_ahead]
        arrays = {name: getattr(self, name) for name in names}
        known: dict[str, Any] = {
            n: np.where(published, x, np.nan) for n, x in arrays.items() if x is not None
        }
        return replace(self, published_at=None, **known)

    def _published_until(self, wall_clock_s: Ints) -> Ints:
        at = self.published_at or time()
        day, second = np.divmod(wall_clock_s, DAY_S)
        last_day = day + (second >= at.hour * HOUR_S + at.minute * 60 + at.second)
        return np.searchsorted(np.maximum.accumulate(self.wall_clock_s // DAY_S), last_day, "right")

    @cached_property
    def has_ahead(self) -> Bools:
        """Whether a slot has an anchor; in a market with none, whether it has reserve prices."""
        if self.anchor is None and self.reserve is None:
            return np.zeros(len(self.energy), bool)
        return np.isfinite(self.prices.up if self.anchor is None else self.anchor)

    def latest_published(self, issued: int | Ints, slots: Ints, has: Ints | None = None) -> Ints:
        """`slots`, each moved back by whole days until it is published as `issued` begins.

        `has` is the `ends` of a series that may stop sooner than it should.
        """
        until = (self._ahead_ends if has is None else has)[self.published_until[issued] - 1]
        days = np.maximum((slots - until) // self.slots_a_day + 1, 0)
        return np.asarray(np.maximum(slots - days * self.slots_a_day, 0))

    def extended(self, values: Floats, has: Ints, issued: int, slots: Ints) -> Floats:
        """`values[..., slots]` as far as published. Beyond, the last day blended with its week."""
        latest = self.latest_published(issued, slots, has)
        known = values[..., latest]
        if (unknown := latest < slots).any():
            week = np.sort(
                values[..., np.maximum(latest[unknown] - self.slots_a_day * _WEEK_DAYS, 0)], axis=-2
            )
            known[..., unknown] += np.nan_to_num(week[..., 3, :] - known[..., unknown]) / 2
        return np.where(np.isnan(known), 0, known)

    def with_reserve(self, energy: Floats, issued: int, slots: Ints) -> Quote:
        """`energy[slot, state]` beside the reserve prices expected, as a model's prices."""
        prices = np.zeros((3, len(slots), 1, energy.shape[1]))
        prices[0, :, 0] = energy
        if self.reserve is not None:
            prices[1:] = self.extended(self.reserve, self._reserve_ends, issued, slots)[
                ..., None, None
            ]
        return Quote(*prices)

    @cached_property
    def _ahead_ends(self) -> Ints:
        return ends(self.has_ahead)

    @cached_property
    def _reserve_ends(self) -> Ints:
        return ends(np.isfinite(self.prices.up))


def ends(present: Bools) -> Ints:
    """For each slot, the end of the last one up to it that is `present`."""
    return np.maximum.accumulate(present * np.arange(1, len(present) + 1))
