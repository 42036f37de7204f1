"""All the prices of one place, on one timeline."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from kilowait._support import clock
from kilowait._support.arrays import Bools, Floats, Ints
from kilowait._support.clock import DAY_S, HOUR_S
from kilowait._support.errors import InputError
from kilowait.prices.model import Quote
from kilowait.prices.products import PayRule, Product
from kilowait.prices.publication import Publication
from kilowait.prices.series import MarketSeries
from kilowait.prices.timeline import Timeline

_PUBLISHED_A_DAY_AHEAD = ("day_ahead", "forecast", "quantiles", "reserve")
_USUAL_DAYS = 28
_DAYS_BACK = np.arange(7)[:, None]


@dataclass(frozen=True, eq=False, kw_only=True)
class Market(Timeline):
    """Prices for each slot, with NaN where there is none. Slot 0 has the first real-time price.

    The arrays hold the future too. So strategies never get a market, only `KnownPrices`.
    """

    energy: Floats  # the prices that are paid
    day_ahead: Floats | None = None
    forecast: Floats | None = None  # the user's own
    quantiles: Floats | None = None  # [level, slot]: the user's forecast, if it has quantiles
    quantile_levels: tuple[float, ...] = ()
    reserve: Floats | None = None  # [(up, down), slot], as listed
    reserve_factor: float = 1.0  # what the site is paid, as a multiple of those
    publication: Publication = field(default_factory=Publication)
    currency: str | None = None
    has_prices: bool = True  # if not, they are all 0, and a tariff says what energy costs

    @classmethod
    def of(
        cls, series: MarketSeries, timezone: str, publication: Publication, until_s: int = 0
    ) -> "Market":
        """Put all series on the slots of the prices paid, and go on two days past `until_s`."""
        paid = series.paid
        if DAY_S % paid.step_s or paid.step_s > HOUR_S:
            raise InputError(
                f"{paid.source} has a price every {paid.minutes:g} minutes. Give prices for "
                "intervals of at most an hour that divide a day, such as 5, 15, 30 or 60 minutes."
            )
        end_s = max(paid.end_s, until_s) + 2 * DAY_S
        slots = -((paid.start_s - end_s) // paid.step_s)  # rounded up
        grid = (paid.start_s, paid.step_s, slots)
        day_ahead = paid if publication.pays_day_ahead else series.day_ahead
        both_ways = [series.reserve.up, series.reserve.down] if series.reserve else []
        quantiles = [quantile.on_grid(*grid) for quantile in series.quantiles.values()]
        return cls(
            start_s=paid.start_s,
            slot_s=paid.step_s,
            slots=slots,
            timezone=timezone,
            energy=paid.on_grid(*grid),
            day_ahead=day_ahead.on_grid(*grid) if day_ahead else None,
            forecast=series.forecast.on_grid(*grid) if series.forecast else None,
            quantiles=np.stack(quantiles) if quantiles else None,
            quantile_levels=tuple(series.quantiles),
            reserve=np.stack([way.on_grid(*grid) for way in both_ways]) if both_ways else None,
            publication=publication,
            currency=series.currency(),
            has_prices=series.has_prices,
        )

    def between(self, start: int, stop: int) -> "Market":
        """The slots from `start` up to `stop`, numbered from 0 again."""
        arrays = self._arrays("energy", *_PUBLISHED_A_DAY_AHEAD)
        cut: dict[str, Any] = {name: prices[..., start:stop] for name, prices in arrays.items()}
        part = replace(self, start_s=int(self.time_s(start)), slots=len(cut["energy"]), **cut)
        vars(part)["wall_clock_s"] = self.wall_clock_s[start:stop]  # it is slow to work out again
        return part

    def as_of(self, time_s: int) -> "Market":
        """The market without the days that are not yet published at this moment."""
        wall_clock_s = clock.wall_clock_s(np.array([time_s]), self.timezone)
        published = np.arange(self.slots) < self.publication.published_until(self, wall_clock_s)
        arrays = self._arrays(*_PUBLISHED_A_DAY_AHEAD)
        if self.publication.pays_day_ahead:
            arrays["energy"] = self.energy
        known: dict[str, Any] = {
            name: np.where(published, prices, np.nan) for name, prices in arrays.items()
        }
        return replace(self, publication=replace(self.publication, published_at=None), **known)

    @cached_property
    def prices(self) -> Quote:
        """What was really paid in each slot."""
        up, down = np.zeros((2, self.slots)) if self.reserve is None else self.reserve
        return Quote(self.energy, self.reserve_factor * up, self.reserve_factor * down)

    @property
    def has_one_reserve_price(self) -> bool:
        """Whether the prices of up and down reserve are the same wherever both are known."""
        if self.reserve is None:
            return False
        up, down = self.reserve[:, np.isfinite(self.reserve).all(axis=0)]
        return bool((up == down).all())

    def paying(self, product: Product, rule: PayRule, kept_share: float = 1.0) -> "Market":
        """The market of a site that sells `product`, and keeps this share of its pay."""
        factor = kept_share * product.pay_factor(rule, self.has_one_reserve_price)
        return self if factor == self.reserve_factor else replace(self, reserve_factor=factor)

    @property
    def anchor(self) -> Floats | None:
        """The prices that a forecast starts from: the user's forecast, or else the day-ahead."""
        return self.day_ahead if self.forecast is None else self.forecast

    @cached_property
    def published_until(self) -> Ints:
        """As each slot starts, the first slot whose day is not yet published."""
        # When the clocks go back, what was published stays published.
        return self.publication.published_until(self, np.maximum.accumulate(self.wall_clock_s))

    def priced_until(self, slot: int) -> int:
        """The first slot from `slot` on that has no price."""
        return slot + int(np.append(np.isnan(self.energy[slot:]), True).argmax())

    def usual_price(self, slot: int) -> float:
        """The median size of the energy price in the four weeks before `slot`, and at least 1."""
        past = self.energy[max(slot - _USUAL_DAYS * self.slots_a_day, 0) : slot]
        sizes = np.abs(past[np.isfinite(past)])
        return max(float(np.median(sizes)), 1.0) if len(sizes) else 1.0

    def period_of(self, slot: int) -> tuple[int, int]:
        """A value that changes every hour, and with each publication."""
        return slot * self.slot_s // HOUR_S, self.published_until[slot]

    def daily(self, prices: Floats, present: Bools) -> "DailySeries":
        """`prices[..., slot]` as a series that is published a day ahead, where it is `present`."""
        end_of_last_present = np.maximum.accumulate(np.where(present, np.arange(self.slots) + 1, 0))
        known_until = end_of_last_present[self.published_until - 1]
        return DailySeries(prices, known_until, self.slots_a_day)

    def expected_reserve(self, issued: Ints, slots: Ints) -> Floats:
        """`[(up, down), i]`: the reserve prices of `slots[i]`, as expected at `issued[i]`."""
        if self.reserve is None:
            return np.zeros((2, len(slots)))
        return self._daily_reserve.extended(issued, slots)

    @cached_property
    def _daily_reserve(self) -> "DailySeries":
        return self.daily(np.stack([self.prices.up, self.prices.down]), np.isfinite(self.prices.up))

    def _arrays(self, *names: str) -> dict[str, Floats]:
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}


class DailySeries(NamedTuple):
    """A series that is published a day ahead. Its data may stop sooner than it should."""

    prices: Floats  # [..., slot]
    known_until: Ints  # as each slot starts, the first slot for which nothing is known yet
    slots_a_day: int

    def latest_known(self, issued: Ints, slots: Ints) -> Ints:
        """Each of `slots`, moved back by whole days until it is known as `issued` starts."""
        days_too_late = np.maximum((slots - self.known_until[issued]) // self.slots_a_day + 1, 0)
        return np.asarray(np.maximum(slots - days_too_late * self.slots_a_day, 0))

    def extended(self, issued: Ints, slots: Ints) -> Floats:
        """The prices of `slots`, as far as they are known at `issued`.

        A later slot gets the mean of two prices for its time of day: that of the last known day,
        and the median of the last known week.
        """
        latest = self.latest_known(issued, slots)
        prices = self.prices[..., latest]
        unknown = latest < slots
        if unknown.any():
            week = self.prices[..., np.maximum(latest[unknown] - self.slots_a_day * _DAYS_BACK, 0)]
            median = np.sort(week, axis=-2)[..., len(_DAYS_BACK) // 2, :]
            prices[..., unknown] += np.nan_to_num(median - prices[..., unknown]) / 2
        return np.where(np.isnan(prices), 0, prices)
