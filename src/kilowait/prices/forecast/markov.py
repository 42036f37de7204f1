"""The default model: a base forecast, and a Markov chain of the errors around it."""

from typing import Literal, Self

import numpy as np
from pydantic import BaseModel, Field, FiniteFloat, PositiveFloat, model_validator
from scipy.special import ndtr

from kilowait._support.arrays import Floats, Ints
from kilowait.prices.forecast.base import BaseForecast, BaseParameters, SteadyLevel
from kilowait.prices.forecast.cases import Cases, Published
from kilowait.prices.forecast.chains import KNOWN, Chain, HourlyChain, Moves, slowed
from kilowait.prices.forecast.features import Features, Scales
from kilowait.prices.forecast.fitting import fit_base
from kilowait.prices.forecast.outlook import OutlookRows
from kilowait.prices.market import Market
from kilowait.prices.model import PriceModel

# The edges between states are evenly spaced in normal scores. So the tails have many states, and
# the upper tail has the most.
_STATE_EDGES = ndtr(np.linspace(-2.4, 2.7, 19))
# Counted from one slot to the next, errors seem to pass sooner than they do, and a car would wait
# for dips that never come. So the chain is slowed down, and more so with no anchor to return to.
_PACE, _PACE_WITHOUT_ANCHOR = 0.28, 0.13
# A day-ahead price above the likely level shows that the market fears a spike. This share of the
# difference is believed.
_PREMIUM_BELIEVED = 0.3
# The states are counted on forecasts that are an hour old, and older ones err more.
_LEAD_HOURS, _MIDDLE_ERRORS = (1, 2, 4, 8, 24), (0.1, 0.9)
# The features are fading means, which have settled after this long.
_WARM_UP_DAYS = 90


class Markov(BaseModel, frozen=True, populate_by_name=True):
    """The fitted parameters."""

    name: Literal["markov"] = "markov"
    base: BaseParameters
    errors: list[FiniteFloat]  # of each state, counted in spreads
    probabilities: list[FiniteFloat] = Field(
        validation_alias="chances", serialization_alias="chances"
    )
    transition: list[list[FiniteFloat]]
    level_range: tuple[FiniteFloat, FiniteFloat]  # the lowest and highest level ever seen
    # Older files lack the rest.
    moves: Moves | None = None
    # Pairs of hours ahead, and how many times wider errors are there than in the next hour.
    widening: list[tuple[FiniteFloat, PositiveFloat]] = Field([(1, 1)], min_length=1)

    @model_validator(mode="after")
    def _check_sizes(self) -> Self:
        rows, states = [self.errors, self.probabilities, *self.transition], len(self.transition)
        same_states = all(len(row) == states for row in rows)
        same_states &= self.moves is None or self.moves.has_states(states)
        if not (same_states and self.errors and len(self.base.spreads) == len(Published)):
            raise ValueError("its parts differ in size")
        return self

    @classmethod
    def fit(cls, history: Market) -> Self:
        """Fit to all of `history`."""
        forecast = fit_base(history)
        actual = forecast.steady.features.level
        slots = np.flatnonzero(np.isfinite(actual))[history.slots_a_day :]
        cases = forecast.steady.cases.last_forecasts(slots)
        errors = _errors_in_spreads(forecast, cases)

        bins = np.searchsorted(np.quantile(errors, _STATE_EDGES), errors)
        _, state, visits = np.unique(bins, return_inverse=True, return_counts=True)
        pace = _PACE_WITHOUT_ANCHOR if history.anchor is None else _PACE
        moves = Moves.counted(history, slots, state)
        return cls(
            base=forecast.parameters,
            errors=(np.bincount(state, errors) / visits).tolist(),
            probabilities=(visits / len(slots)).tolist(),
            transition=slowed(np.sum(moves.by_hour, axis=0), pace).tolist(),
            level_range=(np.nanmin(actual), np.nanmax(actual)),
            moves=moves,
            widening=_widening(forecast, cases),
        )

    def issuer(self, market: Market, issued: range) -> "MarkovIssuer":
        """Make ready to issue outlooks in the slots `issued`."""
        return MarkovIssuer(self, market, issued)


def _errors_in_spreads(forecast: BaseForecast, cases: Cases) -> Floats:
    level = forecast.level(cases)
    below, above = forecast.spreads(cases, level)
    errors = forecast.steady.features.level[cases.target] - level
    return np.asarray(errors / np.where(errors > 0, above, below))


def _widening(forecast: BaseForecast, cases: Cases) -> list[tuple[float, float]]:
    """For each lead, how much wider the errors of these cases are if they are issued so early."""
    market = forecast.steady.market
    hourly = Cases(*(column[:: market.slots_a_day // 24] for column in cases))
    widths = []
    for hours in _LEAD_HOURS:
        issued = np.maximum(hourly.target - hours * market.slots_a_day // 24, 0)
        errors = _errors_in_spreads(forecast, hourly._replace(issued=issued))
        widths.append(max(float(np.ptp(np.quantile(errors, _MIDDLE_ERRORS))), 1e-9))
    ratios = np.maximum(np.array(widths) / widths[0], 1)
    return list(zip(_LEAD_HOURS, ratios.round(3).tolist(), strict=True))


class MarkovIssuer:
    """A `Markov` model with the features of one stretch of a market."""

    def __init__(self, model: Markov, market: Market, issued: range) -> None:
        self._model = model
        self._market = market
        self._first_slot = max(issued.start - _WARM_UP_DAYS * market.slots_a_day, 0)
        window = market.between(self._first_slot, market.published_until[issued[-1]])
        self._scales = Scales(*model.base.scales)
        steady = SteadyLevel(model.base.levels, window, Features.of(window, self._scales))
        self._forecast = BaseForecast(model.base, steady)
        self._probabilities = np.array(model.probabilities)
        # A price that is known already says nothing about the next state.
        from_known_price = np.tile(self._probabilities, (len(model.errors), 1))
        self._transitions = np.array([model.transition, from_known_price])
        self._hourly: dict[Chain, HourlyChain] = {}

    def outlooks(self, issued: Ints, slots: int, chain: Chain) -> list[PriceModel]:
        """An outlook of `slots` slots for each of `issued`, from what is known as that starts."""
        market = self._market
        rows = OutlookRows.of(market, issued, slots)
        cases = self._forecast.steady.cases.forecasts(
            issued=rows.issued - self._first_slot,
            target=rows.target - self._first_slot,
            hour_of_week=market.hour_of_week[rows.target],
        )
        energy = self._state_prices(cases, is_widened=chain is not Chain.CHARGING)
        known = (cases.published == Published.ITS_DAY) & market.publication.pays_day_ahead
        energy[known] = market.energy[rows.target[known], None]
        return rows.price_models(
            energy,
            noise_std=np.zeros(len(energy)),
            initial=self._probabilities,
            transitions=self._transitions,
            matrix_of=np.where(known, KNOWN, 0),
        )

    def hourly(self, chain: Chain) -> HourlyChain | None:
        """The transitions of `chain`, or None if the outlooks keep their own."""
        moves = self._model.moves
        if chain is Chain.CHARGING or moves is None:
            return None
        if chain not in self._hourly:
            self._hourly[chain] = HourlyChain.of(moves, self._probabilities, self._market, chain)
        return self._hourly[chain]

    def _state_prices(self, cases: Cases, is_widened: bool) -> Floats:
        """`[case, state]`: the price in each state, rising strictly."""
        features, errors = self._forecast.steady.features, np.array(self._model.errors)
        level = self._forecast.level(cases)
        spreads = self._forecast.spreads(cases, level)
        if is_widened:
            known_leads, widening = np.transpose(self._model.widening)
            lead_hours = (cases.target - cases.issued) * self._market.slot_hours
            spreads *= np.interp(lead_hours, known_leads, widening)
        anchor = np.where(cases.published == Published.ITS_DAY, features.anchor[cases.ahead], level)
        level += _PREMIUM_BELIEVED * np.fmax(anchor - level, 0)

        # These arrays are `[state, case]`, and large. So they are changed in place.
        by_state = np.column_stack([np.ones(len(errors)), np.fmin(errors, 0), np.fmax(errors, 0)])
        levels = by_state @ np.array([level, *spreads])
        # Markets cap their prices, and a spread in logarithms would leap over the cap.
        lowest_seen, highest_seen = self._model.level_range
        np.maximum(levels, np.minimum(lowest_seen, level - 0.5), out=levels)
        np.minimum(levels, np.maximum(highest_seen, level + 0.5), out=levels)
        levels += 1e-9 * np.arange(len(errors))[:, None]
        prices = np.sinh(levels, out=levels)
        prices *= self._scales.energy
        latest = np.where(cases.published == Published.NOTHING, cases.past, cases.ahead)
        prices += features.shift[latest]
        return np.ascontiguousarray(prices.T)
