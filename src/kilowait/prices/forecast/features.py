"""What the forecast reads, sorted by when it becomes known.

Prices are taken as `asinh(price / scale)`, here called levels: linear around zero, and logarithmic
in spikes. Saved models refer to the columns by name, so a name must keep its meaning.
"""

from typing import NamedTuple, Self

import numpy as np
import polars as pl

from kilowait._support.arrays import Floats, Ints
from kilowait._support.clock import DAY_S
from kilowait._support.compiled import kernel
from kilowait.prices.forecast.regression import Columns
from kilowait.prices.market import Market

WEEK_HOURS = 7 * 24
SCALE_SHARE = 0.4  # of the median price


class Scales(NamedTuple):
    """Typical prices. Dividing by them frees the model from any currency or unit."""

    energy: float
    reserve: float

    @classmethod
    def of(cls, market: Market) -> Self:
        """The scales of all the prices in `market`."""
        sizes = (np.abs(p[np.isfinite(p) & (p != 0)]) for p in (market.energy, market.prices.up))
        return cls(*(SCALE_SHARE * float(np.median(size)) if len(size) else 1.0 for size in sizes))


class Features(NamedTuple):
    """Columns with a row for each slot of a market."""

    shift: Floats  # taken off the energy prices first; known two days ahead
    level: Floats  # the real-time price
    anchor: Floats  # the user's forecast or else the day-ahead price; NaN without either
    ahead: Columns  # known once the slot's day is published
    past: Columns  # known once the slot is over; they speak of this time of day
    past_errors: Columns  # the same, about how real time has differed from the anchor

    @classmethod
    def of(cls, market: Market, scales: Scales) -> Self:
        """Work out every column."""
        shift = _shift(market, scales.energy / SCALE_SHARE)
        level = np.arcsinh((market.energy - shift) / scales.energy)
        past = {f"level {n} days": daily(market, level, n) for n in (2, 7, 28)}
        past |= _wiggles(market, "level", level) | {"level lately": lately(market, level, 48)}
        ahead: dict[str, Floats] = {}
        if market.reserve is not None:
            for name, prices in zip(("up", "down"), market.reserve, strict=True):
                ahead[name] = np.arcsinh(prices / scales.reserve)
                ahead[f"{name} 7 days"] = daily(market, ahead[name], 7)
        if market.anchor is None:
            return cls(shift, level, np.full(len(level), np.nan), ahead, past, {})

        anchor = np.arcsinh((market.anchor - shift) / scales.energy)
        ahead |= _anchor_columns(market, anchor)
        if market.forecast is not None and market.day_ahead is not None:
            ahead["second opinion"] = (
                np.arcsinh((market.day_ahead - shift) / scales.energy) - anchor
            )
        error = level - ahead["smooth"]
        shape = np.clip(error - lately(market, error, 24), -0.3, 0.3)
        past_errors = _wiggles(market, "error", error) | {
            "error 2 days": daily(market, shape, 2),
            "error 14 days": daily(market, shape, 14),
            "error around": daily(market, lately(market, shape, 0.75), 5),
            "error lately": lately(market, np.minimum(error, 0.5), 72),
        }
        return cls(shift, level, anchor, ahead, past, past_errors)


def calendar() -> Columns:
    """Columns with a row for each hour of the week, from Monday."""
    day, hour = np.divmod(np.arange(WEEK_HOURS), 24)
    weekend = {f"weekend {name}": wave * (day > 4) for name, wave in waves(hour / 24).items()}
    return {f"hour {h}": 1.0 * (hour == h) for h in range(24)} | weekend | {"weekend": day // 5.0}


def waves(day_share: Floats) -> dict[str, Floats]:
    """Smooth functions of the time of day."""
    return {
        f"{wave.__name__} {n}": wave(2 * np.pi * n * day_share)
        for n in (1, 2, 3)
        for wave in (np.sin, np.cos)
    }


def daily(market: Market, values: Floats, half_life_days: float) -> Floats:
    """The fading mean of `values` at this time of day, up to and including each slot."""
    return _fading_mean(values, market.slots_a_day, 0.5 ** (1 / half_life_days))


def lately(market: Market, values: Floats, half_life_hours: float) -> Floats:
    """The fading mean of `values`, up to and including each slot."""
    return _fading_mean(values, 1, 0.5 ** (market.slot_hours / half_life_hours))


def smoothed(market: Market, values: Floats, hours: float = 0.4) -> Floats:
    """`values` blurred over about `hours`, but never across midnight, past which may be unknown."""
    width = hours / market.slot_hours
    bell = np.exp(-0.5 * (np.arange(int(3 * width) + 1) / width) ** 2)
    return _blur(values, market.wall_clock_s // DAY_S, bell)


def _shift(market: Market, usual: float) -> Floats:
    """How far recent prices have moved out of the range that the model was fitted in."""
    day = market.wall_clock_s // DAY_S
    days = pl.DataFrame({"day": day, "x": market.energy}, nan_to_null=True).group_by("day").median()
    recent = days.sort("day")["x"].rolling_median(3, min_samples=1).forward_fill().shift(2)
    median = recent.fill_null(usual).to_numpy()[day - day[0]]
    return np.asarray(median - np.clip(median, 0.4 * usual, 2 * usual))


def _anchor_columns(market: Market, anchor: Floats) -> dict[str, Floats]:
    frame = pl.DataFrame({"day": market.wall_clock_s // DAY_S, "x": anchor}, nan_to_null=True)
    mean, median = (
        frame.select(statistic.over("day")).to_series().to_numpy()
        for statistic in (pl.col("x").mean(), pl.col("x").median())
    )
    smooth, day_share = smoothed(market, anchor), market.wall_clock_s % DAY_S / DAY_S
    shape = smooth - median
    return {f"shape {name}": wave * shape for name, wave in waves(day_share).items()} | {
        "smooth": smooth,
        "steps": anchor - smooth,
        "bends": smooth - smoothed(market, anchor, 1.5),
        "day mean": mean,
        "peak": np.maximum(shape - 0.3, 0),
        "scarcity": np.maximum(smooth - 2, 0),
        "anchor 3 days": daily(market, smooth, 3),
        "anchor 14 days": daily(market, smooth, 14),
    }


def _wiggles(market: Market, name: str, values: Floats) -> dict[str, Floats]:
    """Patterns inside the hour, which hourly schedules leave in real-time prices."""
    wiggle = np.clip(values - lately(market, values, 0.5), -0.15, 0.15)
    step = np.clip(np.diff(values, prepend=np.nan), -0.1, 0.1)
    return {
        f"{name} wiggle 3 days": daily(market, wiggle, 3),
        f"{name} wiggle 14 days": daily(market, wiggle, 14),
        f"{name} step": daily(market, step, 20),
    }


@kernel
def _fading_mean(values: Floats, stride: int, keep: float) -> Floats:
    means, total, weight = np.empty(len(values)), np.zeros(stride), np.zeros(stride)
    for slot in range(len(values)):
        lane = slot % stride
        if np.isfinite(values[slot]):
            total[lane] = keep * total[lane] + values[slot]
            weight[lane] = keep * weight[lane] + 1
        means[slot] = total[lane] / weight[lane]
    return means


@kernel
def _blur(values: Floats, day: Ints, bell: Floats) -> Floats:
    blurred = np.full(len(values), np.nan)
    for slot in range(len(values)):
        if np.isnan(values[slot]):
            continue
        total = weight = 0.0
        for near in range(max(slot - len(bell) + 1, 0), min(slot + len(bell), len(values))):
            if day[near] == day[slot] and np.isfinite(values[near]):
                total += bell[abs(near - slot)] * values[near]
                weight += bell[abs(near - slot)]
        blurred[slot] = total / weight
    return blurred
