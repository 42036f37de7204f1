"""The base forecast: the level that a price is likely to have, and how far it may stray."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from pydantic import BaseModel, PositiveFloat

from kilowait._support.arrays import Floats, Ints
from kilowait.prices.forecast.cases import CaseMaker, Cases, Published
from kilowait.prices.forecast.features import (
    SCALE_SHARE,
    Features,
    calendar,
    daily_mean,
    recent_mean,
    waves,
)
from kilowait.prices.forecast.regression import Columns, Regression
from kilowait.prices.market import Market
from kilowait.prices.timeline import WEEK_HOURS

# A recent error is expected to fade over about this time.
FADING_HOURS = 12
_AHEAD_FEATURES_OF_SPREAD = ("peak", "up", "smooth", "anchor 3 days", "day mean")
_WIDEST_LOG_SPREAD = 0.5


class BaseParameters(BaseModel, frozen=True):
    """The fitted regressions. `levels` and `spreads` have an entry for each `Published`."""

    scales: tuple[PositiveFloat, PositiveFloat]  # energy, reserve
    levels: tuple[Regression, Regression, Regression]
    usual_error: PositiveFloat = 1.0
    drift: Regression = Regression()  # how recent errors carry on
    # The logarithm of the size of errors, below the level and above it.
    spreads: tuple[tuple[Regression, Regression], ...] = ()


class SpreadFeatures(NamedTuple):
    """What tells the size of errors. Each group is read at the slot of `Cases` of the same name."""

    ahead: Columns
    past: Columns
    issued: Columns


class SteadyLevel:
    """The likely level of a price, before recent errors are taken into account.

    A regression is a sum, so each group of features is weighed once for the whole market. A
    forecast then only looks up three numbers and adds them.
    """

    def __init__(self, levels: tuple[Regression, ...], market: Market, features: Features) -> None:
        self.market = market
        self.features = features
        self.cases = CaseMaker(market)
        past = {**features.past, **features.past_errors}
        self._by_hour = np.array([r.constant + r.effect_of(calendar(), WEEK_HOURS) for r in levels])
        self._by_ahead = np.array([r.effect_of(features.ahead, market.slots) for r in levels])
        self._by_past = np.array([r.effect_of(past, market.slots) for r in levels])

    def of(self, cases: Cases) -> Floats:
        """The level of each case."""
        by_hour = _looked_up(self._by_hour, cases.published, cases.hour_of_week)
        by_ahead = _looked_up(self._by_ahead, cases.published, cases.ahead)
        by_past = _looked_up(self._by_past, cases.published, cases.past)
        return np.asarray(first_guess(self.features, cases) + (by_hour + by_ahead) + by_past)

    @cached_property
    def errors(self) -> Floats:
        """How far each price turned out above its last forecast."""
        every_slot = np.arange(self.market.slots)
        return self.features.level - self.of(self.cases.last_forecasts(every_slot))

    def recent_errors(self, usual_error: float) -> Columns:
        """Which way prices have erred before each slot. Spikes are left to the Markov state."""
        errors = np.clip(self.errors, -1.5 * usual_error, 1.5 * usual_error)
        return {
            f"error {hours} h": _one_slot_later(recent_mean(self.market, errors, hours))
            for hours in (2, 24)
        }

    def spread_features(self, usual_error: float) -> SpreadFeatures:
        """The features of the size of errors."""
        market = self.market
        jumps = np.diff(self.errors, prepend=np.nan)
        # Each size has a cap against spikes, and a floor that keeps its logarithm finite.
        sizes = {
            "miss": np.minimum(np.abs(self.errors), 5 * usual_error) + usual_error / 3,
            "jump": np.minimum(np.abs(jumps), 2 * usual_error) + usual_error / 10,
        }
        past = waves(60 * market.hour)
        issued = {}
        for name, size in sizes.items():
            past[name] = np.log(daily_mean(market, recent_mean(market, size, 0.5), 10))
            for hours in (2, 24):
                recent = _one_slot_later(recent_mean(market, size, hours))
                issued[f"{name} {hours} h"] = np.log(recent)
        ahead = {
            name: column
            for name, column in self.features.ahead.items()
            if name in _AHEAD_FEATURES_OF_SPREAD
        }
        return SpreadFeatures(ahead, past, issued)


class BaseForecast:
    """`BaseParameters` applied to a market."""

    def __init__(self, parameters: BaseParameters, steady: SteadyLevel) -> None:
        self.parameters = parameters
        self.steady = steady
        recent_errors = steady.recent_errors(parameters.usual_error)
        self._drift = parameters.drift.effect_of(recent_errors, steady.market.slots)

    def level(self, cases: Cases) -> Floats:
        """The likely level of each case."""
        lead_hours = np.maximum(cases.target - cases.issued, 0) * self.steady.market.slot_hours
        drift = self._drift[cases.issued] * np.exp(-lead_hours / FADING_HOURS)
        return np.asarray(self.steady.of(cases) + drift)

    def spreads(self, cases: Cases, level: Floats) -> Floats:
        """`[(below, above), case]`: the size of the errors around `level`."""
        effects = self._spread_effects
        logs = _looked_up(effects["ahead"], cases.published, cases.ahead)
        logs += _looked_up(effects["past"], cases.published, cases.past)
        logs += _looked_up(effects["issued"], cases.published, cases.issued)
        of_level = level_features(level)
        for published in np.flatnonzero(np.bincount(cases.published)):
            which = cases.published == published
            for side, regression in enumerate(self.parameters.spreads[published]):
                effect = regression.constant + regression.effect_of(of_level, len(level))
                logs[side] += np.where(which, effect, 0)
        narrowest = np.log(self.parameters.usual_error / 8)
        return np.asarray(np.exp(np.clip(logs, narrowest, _WIDEST_LOG_SPREAD)))

    @cached_property
    def _spread_effects(self) -> dict[str, Floats]:
        """For each group of `SpreadFeatures`, its effect `[side, published, slot]`."""
        slots = self.steady.market.slots
        groups = self.steady.spread_features(self.parameters.usual_error)._asdict()
        sides = list(zip(*self.parameters.spreads, strict=True))
        return {
            group: np.array([[r.effect_of(columns, slots) for r in side] for side in sides])
            for group, columns in groups.items()
        }


def level_features(level: Floats) -> dict[str, Floats]:
    """Errors are larger where the level itself is very high or very low."""
    return {
        "level": level,
        "high level": np.maximum(level - 1.5, 0),
        "low level": np.maximum(0.7 - level, 0),
    }


def first_guess(features: Features, cases: Cases) -> Floats:
    """What the regressions correct: the anchor, or else the last week at this time of day."""
    anchor = features.anchor[cases.ahead]
    last_week = features.past["level 7 days"][cases.past]
    no_anchor = (cases.published == Published.NOTHING) | np.isnan(anchor)
    guess = np.where(no_anchor, last_week, anchor)
    median_level = np.arcsinh(1 / SCALE_SHARE)
    return np.where(np.isnan(guess), median_level, guess)


def _looked_up(effects: Floats, published: Ints, slots: Ints) -> Floats:
    """`effects[..., published, slots]`, several times faster than with that index."""
    *leading, _, length = effects.shape
    return np.asarray(effects.reshape(*leading, -1).take(published * length + slots, axis=-1))


def _one_slot_later(values: Floats) -> Floats:
    """A slot's price may not be known as it starts, so it counts from the next slot on."""
    return np.append(np.nan, values[:-1])
