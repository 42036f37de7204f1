"""The features that the forecast reads, grouped by when they become known.

A price is taken as `asinh(price / scale)`, which is called its *level*. That is linear around zero
and logarithmic in spikes. Saved models refer to features by name, so a name must keep its meaning.
"""

from functools import cache
from typing import NamedTuple, Self

import numpy as np
import polars as pl

from kilowait._support.arrays import Floats, Ints
from kilowait._support.clock import DAY_S
from kilowait.prices import _kernels
from kilowait.prices.forecast.regression import Columns
from kilowait.prices.market import Market
from kilowait.prices.timeline import WEEK_HOURS

SCALE_SHARE = 0.4  # of the median price
_DAY_MINUTES = 24 * 60


class Scales(NamedTuple):
    """Typical prices. Dividing by them frees the model from any currency or unit."""

    energy: float
    reserve: float

    @classmethod
    def of(cls, market: Market) -> Self:
        """The scales of all the prices in `market`."""
        listed_up = np.zeros(market.slots) if market.reserve is None else market.reserve[0]
        return cls(energy=_scale(market.energy), reserve=_scale(listed_up))


class Features(NamedTuple):
    """Columns with a row for each slot of a market."""

    shift: Floats  # taken off the energy prices first; known two days ahead
    level: Floats  # of the real-time price
    anchor: Floats  # the level of the market's anchor; NaN without one
    ahead: Columns  # known once the slot's day is published
    past: Columns  # known once the slot is over; they describe this time of day
    past_errors: Columns  # the same, for how real time has differed from the anchor

    @classmethod
    def of(cls, market: Market, scales: Scales) -> Self:
        """Work out every column."""
        shift = _shift(market, usual_price=scales.energy / SCALE_SHARE)

        def level_of(prices: Floats) -> Floats:
            return np.arcsinh((prices - shift) / scales.energy)

        level = level_of(market.energy)
        past = {f"level {days} days": daily_mean(market, level, days) for days in (2, 7, 28)}
        past |= _patterns_within_the_hour(market, "level", level)
        past["level lately"] = recent_mean(market, level, 48)
        ahead = _reserve_columns(market, scales)
        if market.anchor is None:
            return cls(shift, level, np.full(len(level), np.nan), ahead, past, past_errors={})

        anchor = level_of(market.anchor)
        ahead |= _anchor_columns(market, anchor)
        if market.forecast is not None and market.day_ahead is not None:
            ahead["second opinion"] = level_of(market.day_ahead) - anchor
        past_errors = _error_columns(market, level - ahead["smooth"])
        return cls(shift, level, anchor, ahead, past, past_errors)


@cache
def calendar() -> Columns:
    """Columns with a row for each hour of the week, from Monday."""
    day, hour = np.divmod(np.arange(WEEK_HOURS), 24)
    weekend = np.where(day >= 5, 1.0, 0.0)
    columns = {f"hour {h}": np.where(hour == h, 1.0, 0.0) for h in range(24)}
    columns |= {f"weekend {name}": wave * weekend for name, wave in waves(60 * hour).items()}
    return columns | {"weekend": weekend}


def waves(minute_of_day: Ints) -> dict[str, Floats]:
    """Sines and cosines with one, two and three periods a day."""
    angle = 2 * np.pi * np.arange(_DAY_MINUTES) / _DAY_MINUTES
    return {
        f"{wave.__name__} {periods}": wave(periods * angle)[minute_of_day]
        for periods in (1, 2, 3)
        for wave in (np.sin, np.cos)
    }


def daily_mean(market: Market, values: Floats, half_life_days: float) -> Floats:
    """The fading mean of `values` at this time of day, up to and including each slot."""
    return _kernels.fading_mean(values, market.slots_a_day, 0.5 ** (1 / half_life_days))


def recent_mean(market: Market, values: Floats, half_life_hours: float) -> Floats:
    """The fading mean of `values`, up to and including each slot."""
    return _kernels.fading_mean(values, 1, 0.5 ** (market.slot_hours / half_life_hours))


def smoothed(market: Market, values: Floats, hours: float = 0.4) -> Floats:
    """`values` blurred over about `hours`. Days do not mix, because the next may be unpublished."""
    width = hours / market.slot_hours
    reach = int(3 * width)
    bell = np.exp(-0.5 * (np.arange(-reach, reach + 1) / width) ** 2)
    # An empty stretch after each day keeps the bell from reaching the next.
    days_passed = np.cumsum(np.diff(market.day, prepend=market.day[0]) != 0)
    spaced = np.arange(len(values)) + reach * days_passed
    present = np.isfinite(values)
    totals, weights = np.zeros((2, spaced[-1] + 1))
    totals[spaced[present]] = values[present]
    weights[spaced[present]] = 1
    totals, weights = (np.convolve(sums, bell)[reach + spaced] for sums in (totals, weights))
    return np.asarray(totals / np.where(present, weights, np.nan))


def _scale(prices: Floats) -> float:
    sizes = np.abs(prices[np.isfinite(prices) & (prices != 0)])
    return SCALE_SHARE * float(np.median(sizes)) if len(sizes) else 1.0


def _shift(market: Market, usual_price: float) -> Floats:
    """How far the prices of some days ago lay outside the range that the model was fitted in."""
    medians = pl.Series(_of_each_day(market, market.energy, "median"), nan_to_null=True)
    recent = medians.rolling_median(3, min_samples=1).forward_fill().shift(2)
    median = recent.fill_null(usual_price).to_numpy()[market.day - market.day[0]]
    return np.asarray(median - np.clip(median, 0.4 * usual_price, 2 * usual_price))


def _of_each_day(market: Market, values: Floats, statistic: str) -> Floats:
    """The `mean` or the `median` of each day, in order."""
    frame = pl.DataFrame({"day": market.day, "value": values}, nan_to_null=True)
    days = frame.group_by("day").agg(getattr(pl.col("value"), statistic)())
    by_day = np.full(market.day.max() - market.day[0] + 1, np.nan)
    by_day[days["day"].to_numpy() - market.day[0]] = days["value"].to_numpy()
    return by_day


def _reserve_columns(market: Market, scales: Scales) -> dict[str, Floats]:
    if market.reserve is None:
        return {}
    columns = {}
    for way, prices in zip(("up", "down"), market.reserve, strict=True):
        columns[way] = np.arcsinh(prices / scales.reserve)
        columns[f"{way} 7 days"] = daily_mean(market, columns[way], 7)
    return columns


def _anchor_columns(market: Market, anchor: Floats) -> dict[str, Floats]:
    day = market.day - market.day[0]
    smooth = smoothed(market, anchor)
    shape = smooth - _of_each_day(market, anchor, "median")[day]
    time_of_day = waves(market.wall_clock_s % DAY_S // 60)
    return {f"shape {name}": wave * shape for name, wave in time_of_day.items()} | {
        "smooth": smooth,
        "steps": anchor - smooth,
        "bends": smooth - smoothed(market, anchor, 1.5),
        "day mean": _of_each_day(market, anchor, "mean")[day],
        "peak": np.maximum(shape - 0.3, 0),
        "scarcity": np.maximum(smooth - 2, 0),
        "anchor 3 days": daily_mean(market, smooth, 3),
        "anchor 14 days": daily_mean(market, smooth, 14),
    }


def _error_columns(market: Market, error: Floats) -> dict[str, Floats]:
    shape = np.clip(error - recent_mean(market, error, 24), -0.3, 0.3)
    return _patterns_within_the_hour(market, "error", error) | {
        "error 2 days": daily_mean(market, shape, 2),
        "error 14 days": daily_mean(market, shape, 14),
        "error around": daily_mean(market, recent_mean(market, shape, 0.75), 5),
        "error lately": recent_mean(market, np.minimum(error, 0.5), 72),
    }


def _patterns_within_the_hour(market: Market, name: str, values: Floats) -> dict[str, Floats]:
    """Power stations follow hourly schedules, which leaves a pattern in real-time prices."""
    wiggle = np.clip(values - recent_mean(market, values, 0.5), -0.15, 0.15)
    step = np.clip(np.diff(values, prepend=np.nan), -0.1, 0.1)
    return {
        f"{name} wiggle 3 days": daily_mean(market, wiggle, 3),
        f"{name} wiggle 14 days": daily_mean(market, wiggle, 14),
        f"{name} step": daily_mean(market, step, 20),
    }
