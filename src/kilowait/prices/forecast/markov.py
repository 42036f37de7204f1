"""The default model: a base forecast, and a Markov chain of the errors around it."""

from typing import Literal, Self

import numpy as np
from pydantic import BaseModel, FiniteFloat, model_validator
from scipy.special import ndtr

from kilowait._support.arrays import Floats
from kilowait.prices.forecast.base import Base, Forecast, Reach, Rows
from kilowait.prices.market import Market
from kilowait.prices.model import Outlook, PriceModel

# Evenly spaced in normal scores, so that the tails are fine, and the upper one the finest.
_STATE_EDGES = ndtr(np.linspace(-2.4, 2.7, 19))
# Counted from one slot to the next, errors seem to pass sooner than they do, and a car would wait
# for dips that never come. So the chain is slowed down, and more so with no anchor to return to.
_PACE, _PACE_WITHOUT_ANCHOR = 0.28, 0.13
# A day-ahead price above the likely level is the market's fear of a spike, and is partly believed.
_PREMIUM_BELIEVED = 0.3
_WARM_UP_DAYS = 90


class Markov(BaseModel, frozen=True):
    """The fitted parameters."""

    name: Literal["markov"] = "markov"
    base: Base
    errors: list[FiniteFloat]  # of each state, in spreads
    chances: list[FiniteFloat]
    transition: list[list[FiniteFloat]]
    level_range: tuple[FiniteFloat, FiniteFloat]

    @model_validator(mode="after")
    def _check_sizes(self) -> Self:
        sizes = {len(self.transition), *map(len, [self.errors, self.chances, *self.transition])}
        if len(sizes) > 1 or not self.errors or len(self.base.spreads) != len(Reach):
            raise ValueError("its parts differ in size")
        return self

    @classmethod
    def fit(cls, history: Market) -> Self:
        """Fit to all of `history`."""
        forecast = Forecast(Base.fit(history), history)
        actual = forecast.known.level
        slots = np.flatnonzero(np.isfinite(actual))[history.slots_a_day :]
        rows = Rows.in_hindsight(history, slots)
        level = forecast.level(rows)
        errors = actual[slots] - level
        errors /= np.where(errors > 0, *forecast.spreads(rows, level)[::-1])

        bins = np.searchsorted(np.quantile(errors, _STATE_EDGES), errors)
        _, state, visits = np.unique(bins, return_inverse=True, return_counts=True)
        counts, adjacent = 1e-3 * np.eye(len(visits)), np.diff(slots) == 1
        np.add.at(counts, (state[:-1][adjacent], state[1:][adjacent]), 1)
        pace = _PACE_WITHOUT_ANCHOR if history.anchor is None else _PACE
        transition = pace * counts / counts.sum(axis=1, keepdims=True)
        return cls(
            base=forecast.base,
            errors=(np.bincount(state, errors) / visits).tolist(),
            chances=(visits / len(slots)).tolist(),
            transition=(transition + (1 - pace) * np.eye(len(visits))).tolist(),
            level_range=(np.nanmin(actual), np.nanmax(actual)),
        )

    def over(self, market: Market, issued: range) -> Outlook:
        """The outlooks of the slots `issued`."""
        first = max(issued.start - _WARM_UP_DAYS * market.slots_a_day, 0)
        window = market.between(first, market.published_until[issued[-1]])
        forecast = Forecast(self.base, window)
        errors, chances = np.array(self.errors), np.array(self.chances)
        transitions = np.array([self.transition, np.tile(chances, (len(chances), 1))])

        def outlook(slot: int, stop: int) -> PriceModel:
            slots = np.arange(slot - 1, stop)
            now = np.full(len(slots), slot - first)
            rows = Rows.of(window, now, slots - first, market.hour_of_week[slots])
            energy = self._ladders(forecast, rows, errors)
            # A known price is the same in every state, and says nothing of the next state.
            known = market.known_ahead & (rows.reach == Reach.ITS_DAY)
            energy[known] = market.energy[slots[known], None]
            return PriceModel(
                market.slot_s / 60,
                market.with_reserve(energy, slot, slots),
                noise_std=np.zeros(len(slots)),
                initial=chances,
                transitions=transitions,
                matrix_of=known.astype(np.int64),
            )

        return outlook

    def _ladders(self, forecast: Forecast, rows: Rows, errors: Floats) -> Floats:
        """`[row, state]`: the price in each state, rising strictly."""
        level = forecast.level(rows)
        below, above = forecast.spreads(rows, level)[:, :, None]
        anchor = np.where(rows.reach == Reach.ITS_DAY, forecast.known.anchor[rows.ahead], level)
        level += _PREMIUM_BELIEVED * np.fmax(anchor - level, 0)
        levels = level[:, None] + errors * np.where(errors > 0, above, below)
        # Markets have caps, which a spread in logarithms would leap over.
        lowest = np.minimum(self.level_range[0], level - 0.5)[:, None]
        highest = np.maximum(self.level_range[1], level + 0.5)[:, None]
        levels = np.clip(levels, lowest, highest) + 1e-9 * np.arange(len(errors))
        shift = forecast.known.shift[np.where(rows.reach == Reach.NOTHING, rows.past, rows.ahead)]
        return np.asarray(shift[:, None] + self.base.scales[0] * np.sinh(levels))
