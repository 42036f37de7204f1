"""The base forecast: the level that a price is likely to have, and how far it may stray."""

from enum import IntEnum
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from pydantic import BaseModel, PositiveFloat

from kilowait._support.arrays import Floats, Ints
from kilowait.prices.forecast import features
from kilowait.prices.forecast.features import WEEK_HOURS, Features, Scales, daily, lately
from kilowait.prices.forecast.regression import Columns, Regression
from kilowait.prices.market import Market

REPLAN_HOURS = 2
# How long a recent error is expected to last.
_FADING_HOURS = 12
# With less history than this, a regression hardly departs from its starting guess.
_DOUBT_DAYS = 0.5
_MOST_ROWS = 16_000


class Reach(IntEnum):
    """What is published about a slot. Each case has regressions of its own."""

    ITS_DAY = 0
    EARLIER_DAY = 1
    NOTHING = 2


class Base(BaseModel, frozen=True):
    """The fitted regressions, one of each kind for each `Reach`."""

    scales: tuple[PositiveFloat, PositiveFloat]
    levels: tuple[Regression, Regression, Regression]
    usual_error: PositiveFloat = 1.0
    drift: Regression = Regression()
    # The logarithm of the size of errors below and above the level.
    spreads: tuple[tuple[Regression, Regression], ...] = ()

    @classmethod
    def fit(cls, history: Market) -> Self:
        """Fit the levels, then how their errors last, and then the size of what is left."""
        known = Features.of(history, scales := Scales.of(history))
        day, doubt = history.slots_a_day, _DOUBT_DAYS * history.slots_a_day
        slots = day + np.flatnonzero(np.isfinite(known.level[day:] + known.level[:-day]))
        # Neighbouring rows repeat each other. An odd step still visits each part of the hour.
        thinning = len(slots) // _MOST_ROWS | 1
        slots, doubt = slots[::thinning], doubt / thinning
        cases = [Rows.in_case(history, slots, reach) for reach in Reach]
        levels = tuple(_fit_level(known, rows, reach, doubt) for reach, rows in enumerate(cases))
        base = cls.model_construct(scales=scales, levels=levels)

        errors = Forecast(base, history, known).errors
        usual = float(np.median(np.abs(errors[slots]))) if len(slots) else 0.0
        base = base.model_copy(update={"usual_error": max(usual, 1e-3)})
        forecast = Forecast(base, history, known)
        if history.anchor is not None and len(slots):
            lead = slots * 7919 % (day // 2)  # every lead up to half a day, spread evenly
            fade = np.exp(-lead * history.slot_hours / _FADING_HOURS)
            recent = {name: x[slots - lead] * fade for name, x in forecast.recent_errors.items()}
            drift = Regression.fit(recent, errors[slots], doubt, rounds=3)
            forecast = Forecast(base := base.model_copy(update={"drift": drift}), history, known)

        spreads = [_fit_spreads(forecast, rows, doubt) for rows in cases]
        fallback = spreads[Reach.NOTHING] or (Regression(constant=np.log(base.usual_error)),) * 2
        filled = tuple(pair or fallback for pair in spreads)
        return cls.model_validate(dict(base) | {"spreads": filled})


class Rows(NamedTuple):
    """Forecasts to make: where each one finds its clues."""

    issued: Ints
    target: Ints
    hour_of_week: Ints
    ahead: Ints  # the target's time of day, on the latest day that is published
    past: Ints  # the same, on the latest day that has seen it
    reach: Ints

    @classmethod
    def of(cls, market: Market, issued: Ints, target: Ints, hour_of_week: Ints) -> Self:
        """The forecasts of `target` as the slots `issued` begin."""
        day = market.slots_a_day
        ahead = market.latest_published(issued, target)
        past = np.maximum(target - (np.maximum(target - issued, 0) // day + 1) * day, 0)
        usable = market.has_ahead[ahead] & (target - ahead <= 7 * day)
        reach = np.where(usable, ahead < target, Reach.NOTHING)
        return cls(issued, target, hour_of_week, ahead, past, reach)

    @classmethod
    def in_hindsight(cls, market: Market, slots: Ints) -> Self:
        """The last forecast of each of `slots` that was in doubt, as plans would have used it."""
        since_replan = market.wall_clock_s[slots] % (REPLAN_HOURS * 3600) // market.slot_s
        ahead = np.maximum(slots - market.slots_a_day * market.known_ahead, 0)
        reach = np.where(market.has_ahead[ahead], int(market.known_ahead), Reach.NOTHING)
        past = np.maximum(slots - market.slots_a_day, 0)
        issued = np.maximum(slots - since_replan, 0)
        return cls(issued, slots, market.hour_of_week[slots], ahead, past, reach)

    @classmethod
    def in_case(cls, market: Market, slots: Ints, reach: Reach) -> Self:
        """Those of `slots` that can teach the regressions of `reach`."""
        back = market.slots_a_day * (reach is Reach.EARLIER_DAY)
        if reach is not Reach.NOTHING:
            slots = slots[market.has_ahead[slots - back]]
        rows = cls.in_hindsight(market, slots)
        return rows._replace(ahead=slots - back, reach=np.full(len(slots), reach))


class Forecast:
    """A `Base` applied to a market. Regressions are sums, so each part is worked out only once."""

    def __init__(self, base: Base, market: Market, known: Features | None = None) -> None:
        self.base, self.market = base, market
        self.known = known = known or Features.of(market, Scales(*base.scales))
        size = len(known.level)
        by_hour = features.calendar()
        self._by_hour = np.array([r.constant + r.part(by_hour, WEEK_HOURS) for r in base.levels])
        self._ahead = np.array([r.part(known.ahead, size) for r in base.levels])
        self._past = np.array(
            [r.part({**known.past, **known.past_errors}, size) for r in base.levels]
        )

    def level(self, rows: Rows) -> Floats:
        """The likely level of each forecast."""
        lead_hours = np.maximum(rows.target - rows.issued, 0) * self.market.slot_hours
        drift = self._drift[rows.issued] * np.exp(-lead_hours / _FADING_HOURS)
        return np.asarray(self._steady(rows) + drift)

    def spreads(self, rows: Rows, level: Floats) -> Floats:
        """`[(below, above), row]`: the size of the errors around `level`."""
        ahead, past, recent = self._spread_parts
        logs = ahead[:, rows.reach, rows.ahead] + past[:, rows.reach, rows.past]
        logs += recent[:, rows.reach, rows.issued]
        logs += np.einsum("rsc,cr->sr", self._level_weights[rows.reach], _of_level(level))
        return np.asarray(np.exp(np.clip(logs, np.log(self.base.usual_error / 8), 0.5)))

    @cached_property
    def errors(self) -> Floats:
        """How each price differed from its level, before any drift."""
        slots = np.arange(len(self.known.level))
        return self.known.level - self._steady(Rows.in_hindsight(self.market, slots))

    @cached_property
    def recent_errors(self) -> Columns:
        """Which way prices have erred before each slot. Spikes are left to the Markov state."""
        errors = np.clip(self.errors, *(1.5 * self.base.usual_error * np.array([-1, 1])))
        return {f"error {n} h": _before(lately(self.market, errors, n)) for n in (2, 24)}

    @cached_property
    def spread_columns(self) -> tuple[Columns, Columns, Columns]:
        """The clues to the size of errors, to be read at `ahead`, `past` and `issued`."""
        market, usual = self.market, self.base.usual_error
        past = features.waves(market.hour / 24)
        recent: dict[str, Floats] = {}
        jumps = np.diff(self.errors, prepend=np.nan)
        for name, values, floor, cap in (("miss", self.errors, 3, 5), ("jump", jumps, 10, 2)):
            size = np.minimum(np.abs(values), cap * usual) + usual / floor
            past[name] = np.log(daily(market, lately(market, size, 0.5), 10))
            recent |= {f"{name} {n} h": np.log(_before(lately(market, size, n))) for n in (2, 24)}
        useful = ("peak", "up", "smooth", "anchor 3 days", "day mean")
        return {name: x for name, x in self.known.ahead.items() if name in useful}, past, recent

    def _steady(self, rows: Rows) -> Floats:
        reach = rows.reach
        parts = self._by_hour[reach, rows.hour_of_week] + self._ahead[reach, rows.ahead]
        return np.asarray(_guess(self.known, rows) + parts + self._past[reach, rows.past])

    @cached_property
    def _drift(self) -> Floats:
        return self.base.drift.part(self.recent_errors, len(self.errors))

    @cached_property
    def _spread_parts(self) -> list[Floats]:
        sides, size = list(zip(*self.base.spreads, strict=True)), len(self.errors)
        return [
            np.array([[regression.part(columns, size) for regression in side] for side in sides])
            for columns in self.spread_columns
        ]

    @cached_property
    def _level_weights(self) -> Floats:
        """`[reach, side, column]`: the part of the spreads that `_of_level` multiplies."""

        def weights(regression: Regression) -> list[float]:
            terms = [regression.terms.get(name, (0, 0)) for name in _LEVEL_COLUMNS]
            constant = regression.constant - sum(mean * weight for mean, weight in terms)
            return [constant, *(weight for _, weight in terms)]

        return np.array([[weights(side) for side in pair] for pair in self.base.spreads])


_LEVEL_COLUMNS = ("level", "high level", "low level")


def _of_level(level: Floats) -> Floats:
    return np.array([level**0, level, np.maximum(level - 1.5, 0), np.maximum(0.7 - level, 0)])


def _guess(known: Features, rows: Rows) -> Floats:
    """Where the regressions start from: the anchor, or else the last week at this time of day."""
    anchor, usual = known.anchor[rows.ahead], known.past["level 7 days"][rows.past]
    guess = np.where((rows.reach == Reach.NOTHING) | np.isnan(anchor), usual, anchor)
    return np.where(np.isnan(guess), np.arcsinh(1 / features.SCALE_SHARE), guess)


def _fit_level(known: Features, rows: Rows, reach: int, doubt: float) -> Regression:
    if len(rows.target) < 8 * doubt:  # four days
        return Regression()
    columns = _at(features.calendar(), rows.hour_of_week) | _at(known.past, rows.past)
    if reach != Reach.NOTHING:
        columns |= _at(known.ahead, rows.ahead) | _at(known.past_errors, rows.past)
    return Regression.fit(columns, known.level[rows.target] - _guess(known, rows), doubt, rounds=4)


def _fit_spreads(forecast: Forecast, rows: Rows, doubt: float) -> tuple[Regression, ...]:
    level = forecast.level(rows)
    errors = forecast.known.level[rows.target] - level
    ahead, past, recent = forecast.spread_columns
    columns = dict(zip(_LEVEL_COLUMNS, _of_level(level)[1:], strict=True))
    columns |= _at(past, rows.past) | _at(recent, rows.issued)
    if (rows.reach != Reach.NOTHING).any():
        columns |= _at(ahead, rows.ahead)
    sizes = np.log(np.abs(errors) + forecast.base.usual_error / 3)
    sides = [np.flatnonzero(errors <= 0), np.flatnonzero(errors >= 0)]
    if min(map(len, sides)) < doubt:
        return ()
    return tuple(Regression.fit(_at(columns, side), sizes[side], doubt) for side in sides)


def _at(columns: Columns, rows: Ints) -> dict[str, Floats]:
    return {name: values[rows] for name, values in columns.items()}


def _before(values: Floats) -> Floats:
    return np.append(np.nan, values[:-1])
