"""Fitting the regressions of the base forecast to a history of prices."""

import numpy as np

from kilowait._support.arrays import Floats, Ints
from kilowait.prices.forecast.base import (
    FADING_HOURS,
    BaseForecast,
    BaseParameters,
    SpreadFeatures,
    SteadyLevel,
    first_guess,
    level_features,
)
from kilowait.prices.forecast.cases import CaseMaker, Cases, Published
from kilowait.prices.forecast.features import Features, Scales, calendar
from kilowait.prices.forecast.regression import Columns, Regression
from kilowait.prices.market import Market

# The ridge penalty, as days of history. With less than this, the first guess is hardly corrected.
_PENALTY_DAYS = 0.5
_LEAST_DAYS_FOR_A_LEVEL = 4
_MOST_CASES = 16_000
_LARGE_PRIME = 7919


def fit_base(history: Market) -> BaseForecast:
    """Fit the levels, then how their errors carry on, and then the size of what is left."""
    scales = Scales.of(history)
    features = Features.of(history, scales)
    slots, penalty = _training_slots(history, features)
    maker = CaseMaker(history)
    training = {published: maker.for_training(slots, published) for published in Published}
    its_day, earlier_day, nothing = (
        _fit_level(features, cases, published, penalty) for published, cases in training.items()
    )
    levels = (its_day, earlier_day, nothing)
    steady = SteadyLevel(levels, history, features)

    median_error = float(np.median(np.abs(steady.errors[slots]))) if len(slots) else 0.0
    usual_error = max(median_error, 1e-3)
    drift = _fit_drift(steady, slots, usual_error, penalty)
    parameters = BaseParameters(scales=scales, levels=levels, usual_error=usual_error, drift=drift)

    forecast = BaseForecast(parameters, steady)
    of_spread = steady.spread_features(usual_error)
    spreads = [_fit_spreads(forecast, of_spread, cases, penalty) for cases in training.values()]
    usual_spread = Regression(constant=np.log(usual_error))
    fallback = spreads[Published.NOTHING] or (usual_spread, usual_spread)
    complete = tuple(pair or fallback for pair in spreads)
    return BaseForecast(parameters.model_copy(update={"spreads": complete}), steady)


def _training_slots(history: Market, features: Features) -> tuple[Ints, float]:
    """The slots to learn from, and the ridge penalty in rows of that sample."""
    day = history.slots_a_day
    priced = np.isfinite(features.level)
    slots = day + np.flatnonzero(priced[day:] & priced[:-day])
    # Neighbouring slots repeat each other. An odd stride still visits each part of the hour.
    stride = len(slots) // _MOST_CASES | 1
    return slots[::stride], _PENALTY_DAYS * day / stride


def _fit_level(
    features: Features, cases: Cases, published: Published, penalty: float
) -> Regression:
    rows_a_day = penalty / _PENALTY_DAYS
    if len(cases.target) < _LEAST_DAYS_FOR_A_LEVEL * rows_a_day:
        return Regression()
    columns = _at(calendar(), cases.hour_of_week) | _at(features.past, cases.past)
    if published is not Published.NOTHING:
        columns |= _at(features.ahead, cases.ahead) | _at(features.past_errors, cases.past)
    correction = features.level[cases.target] - first_guess(features, cases)
    return Regression.fit(columns, correction, penalty, rounds=4)


def _fit_drift(steady: SteadyLevel, slots: Ints, usual_error: float, penalty: float) -> Regression:
    history = steady.market
    if history.anchor is None or not len(slots):
        return Regression()
    # Every lead up to half a day, spread evenly over the slots.
    lead = slots * _LARGE_PRIME % (history.slots_a_day // 2)
    fade = np.exp(-lead * history.slot_hours / FADING_HOURS)
    recent_errors = steady.recent_errors(usual_error)
    faded = {name: errors[slots - lead] * fade for name, errors in recent_errors.items()}
    return Regression.fit(faded, steady.errors[slots], penalty, rounds=3)


def _fit_spreads(
    forecast: BaseForecast, of_spread: SpreadFeatures, cases: Cases, penalty: float
) -> tuple[Regression, Regression] | None:
    """The regressions for errors below and above the level, or None with too few of either."""
    level = forecast.level(cases)
    errors = forecast.steady.features.level[cases.target] - level
    sides = [np.flatnonzero(errors <= 0), np.flatnonzero(errors >= 0)]
    if min(map(len, sides)) < penalty:
        return None
    columns = level_features(level)
    columns |= _at(of_spread.past, cases.past) | _at(of_spread.issued, cases.issued)
    if (cases.published != Published.NOTHING).any():
        columns |= _at(of_spread.ahead, cases.ahead)
    log_sizes = np.log(np.abs(errors) + forecast.parameters.usual_error / 3)
    below, above = (Regression.fit(_at(columns, side), log_sizes[side], penalty) for side in sides)
    return below, above


def _at(columns: Columns, rows: Ints) -> dict[str, Floats]:
    return {name: values[rows] for name, values in columns.items()}
