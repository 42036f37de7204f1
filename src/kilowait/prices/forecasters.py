"""The forecasts that strategies plan on.

A forecaster issues a price model at each of its `replans`. Until the next one, only the prices
that are observed in each slot are new. A model starts one slot before it is issued, because in some
markets the price of that slot is the latest one that is known.
"""

from abc import ABC, abstractmethod
from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kilowait._support.arrays import Floats, Ints
from kilowait.prices import _kernels
from kilowait.prices.forecast.chains import REMEMBERED_HOURS, Chain
from kilowait.prices.forecast.features import smoothed
from kilowait.prices.market import DailySeries, Market
from kilowait.prices.model import ObservedPrices, PriceModel, Quote, between_states
from kilowait.prices.publication import PriceKnown
from kilowait.prices.walk import WalkForward

_DAYS_TO_GO_BY = 7


class Basis(Enum):
    """What a strategy takes the coming prices to be."""

    DISTRIBUTION = auto()  # the price model, with all its uncertainty
    MEAN = auto()  # the model's mean given the latest price, as if that were certain
    DAY_AHEAD = auto()  # the day-ahead prices, as if they were certain


class Forecast(NamedTuple):
    """A price model, and what is observed in some of its slots."""

    origin: int  # the slot of the market that is slot 0 of the model
    model: PriceModel
    observed: ObservedPrices

    def expected(self, slots: int) -> Quote:
        """The prices of `slots` slots: the first observed slot as seen, the others as expected."""
        now, prices = self.observed.first_slot, self.model.prices
        energy = self.model.mean_energy(now, self.observed.states[0], now + slots)[now:, 0]
        coming = np.s_[now : now + slots, 0, 0]
        expected = np.array([energy, prices.up[coming], prices.down[coming]])
        expected[:, 0] = self.observed.prices.at((0, 0))
        return Quote(*_without_gaps(expected))


class Forecaster(ABC):
    """Gives each slot a forecast that rests only on what is known as that slot starts."""

    replans: Ints

    @abstractmethod
    def forecast(self, slots: range, stop: int) -> Forecast:
        """The forecast up to slot `stop` at least, for `slots` that lie between two replans."""

    def issue_of(self, slot: int) -> int:
        """The last of `replans` up to `slot`."""
        return int(self.replans[self.replans.searchsorted(slot, side="right") - 1])


class DistributionForecaster(Forecaster):
    """The outlooks of the price model."""

    def __init__(self, walk: WalkForward) -> None:
        self.replans = walk.replans
        self._walk = walk
        self._paid = Quote(*_without_gaps(np.array(walk.market.prices))[:, :, None])
        self._latest: dict[range, Forecast] = {}  # several strategies ask for the same

    def forecast(self, slots: range, stop: int) -> Forecast:
        latest = self._latest.get(slots)
        if latest is None or latest.origin + latest.model.slots < stop:
            self._latest = {slots: self._observed_in(slots, stop)}
        return self._latest[slots]

    def _observed_in(self, slots: range, stop: int) -> Forecast:
        issued = self.issue_of(slots.start)
        origin = issued - 1
        model = self._walk.outlook(issued, stop)
        if self._walk.chain is Chain.TRADING and (chain := self._walk.hourly(issued)):
            market = self._walk.market
            remembered = int(REMEMBERED_HOURS / market.slot_hours)
            first_states = self._states(model, origin, range(issued - remembered, slots.stop))
            states = chain.states(market, first_states)[-len(slots) :]
            model = chain.applied_to(model, market, issued)
        else:
            states = self._states(model, origin, slots)
        prices = self._paid.at(np.s_[slots.start : slots.stop])
        first_slot = slots.start - origin
        if self._walk.market.publication.price_known is PriceKnown.AFTER:
            model = model.lagged
            expected = map(between_states, model.prices.energy[first_slot:, 0], states)
            prices = prices._replace(energy=np.array(list(expected))[:, None])
        return Forecast(origin, model, ObservedPrices(first_slot, states[:, None], prices))

    def _states(self, model: PriceModel, origin: int, slots: range) -> Floats:
        """The state that the latest known price points to, in each of `slots`."""
        market = self._walk.market
        first = market.publication.latest_real_time(slots.start)
        # Slots before the outlook began are judged by its first one.
        seen = np.arange(first, first + len(slots))
        rising_prices = model.prices.energy[np.maximum(seen - origin, 0), 0]
        return _kernels.states_of(market.energy[seen], rising_prices)


class MeanForecaster(Forecaster):
    """A new certain forecast in every slot: the mean of the distribution there."""

    def __init__(self, distribution: DistributionForecaster) -> None:
        self.replans = distribution.replans
        self._distribution = distribution

    def forecast(self, slots: range, stop: int) -> Forecast:
        origin, model, observed = self._distribution.forecast(slots, stop)
        means = model.mean_energy(observed.first_slot, observed.states[:, 0], stop - origin)
        reserve_slots = np.s_[: len(means), 0, :1]
        up = model.prices.up[reserve_slots].repeat(len(slots), axis=1)
        down = model.prices.down[reserve_slots].repeat(len(slots), axis=1)
        # Each slot's forecast is one state of the new model, and that slot observes that state.
        certain = PriceModel.certain(model.slot_minutes, Quote(means, up, down))
        own_state = np.arange(float(len(slots)))[:, None]
        return Forecast(origin, certain, observed._replace(states=own_state))


class DayAheadForecaster(Forecaster):
    """The day-ahead prices as published. It never looks at a real-time price."""

    def __init__(self, walk: WalkForward) -> None:
        self.replans = walk.publications
        self._market = walk.market
        self._latest: dict[int, PriceModel] = {}  # by the slot in which it was issued

    def forecast(self, slots: range, stop: int) -> Forecast:
        issued = self.issue_of(slots.start)
        origin = issued - 1
        if issued not in self._latest or self._latest[issued].slots < stop - origin:
            coming = np.arange(origin, min(stop + self._market.slots_a_day, self._market.slots))
            when = np.full(len(coming), issued)
            up, down = self._market.expected_reserve(when, coming)
            prices = Quote(self._prices.extended(when, coming), up, down)
            self._latest = {issued: _certain(self._market, prices)}
        return _as_planned(origin, self._latest[issued], slots)

    @cached_property
    def _prices(self) -> DailySeries:
        market, prices = self._market, self._market.day_ahead
        assert prices is not None
        if not market.publication.pays_day_ahead:
            # Within an hour, the end next to the cheaper neighbour is the better bet.
            prices = prices + 1e-4 * (smoothed(market, prices) - prices)
        return market.daily(prices, np.isfinite(prices))


class PerfectForecaster(Forecaster):
    """The prices that came true. Only `hindsight` may use it, so it is not a `Basis`."""

    def __init__(self, market: Market, first_slot: int) -> None:
        self.replans = np.arange(first_slot, market.slots, market.slots_a_day)
        self._market = market

    def forecast(self, slots: range, stop: int) -> Forecast:
        origin = slots.start - 1
        model = _certain(self._market, self._market.prices.at(np.s_[origin:stop]))
        return _as_planned(origin, model, slots)


class KnownForecaster(Forecaster):
    """The prices that have come so far, as `known_outlook` has them. It needs no history."""

    def __init__(self, market: Market, slot: int) -> None:
        self.replans = np.array([slot])
        self._market = market
        self._model: PriceModel | None = None

    def forecast(self, slots: range, stop: int) -> Forecast:
        origin = int(self.replans[0]) - 1
        if self._model is None or self._model.slots < stop - origin:
            self._model = known_outlook(
                self._market, range(origin, stop + self._market.slots_a_day)
            )
        return _as_planned(origin, self._model, slots)


class NoMarketForecaster(Forecaster):
    """Prices of 0, for a site whose tariff does not follow the market."""

    def __init__(self, market: Market) -> None:
        self.replans = np.arange(1, market.slots, market.slots_a_day)
        self._market = market
        self._latest: dict[int, PriceModel] = {}  # by the slot in which it was issued

    def forecast(self, slots: range, stop: int) -> Forecast:
        issued = self.issue_of(slots.start)
        origin = issued - 1
        if issued not in self._latest or self._latest[issued].slots < stop - origin:
            zeros = np.zeros((3, stop - origin + self._market.slots_a_day))
            self._latest = {issued: _certain(self._market, Quote(*zeros))}
        return _as_planned(origin, self._latest[issued], slots)


def forecasters_of(walk: WalkForward) -> dict[Basis, Forecaster]:
    """A forecaster for each basis."""
    if not walk.market.has_prices:
        return dict.fromkeys(Basis, NoMarketForecaster(walk.market))
    distribution = DistributionForecaster(walk)
    return {
        Basis.DISTRIBUTION: distribution,
        Basis.MEAN: MeanForecaster(distribution),
        Basis.DAY_AHEAD: DayAheadForecaster(walk),
    }


def known_outlook(market: Market, slots: range) -> PriceModel:
    """Take every price in `market` as certain. It must hold only what is known, and not be empty.

    A slot with no price gets that of its time on the last day that has one, or else the highest.
    """
    day = market.slots_a_day
    first = max(slots.start - _DAYS_TO_GO_BY * day, 0)
    prices = np.full((3, slots.stop - first), np.nan)
    held = np.array(market.prices)[:, first : slots.stop]
    prices[:, : held.shape[1]] = held
    for start in range(day, prices.shape[1], day):
        of_day = prices[:, start : start + day]
        day_before = prices[:, start - day : start - day + of_day.shape[1]]
        np.copyto(of_day, day_before, where=np.isnan(of_day))
    energy, up, down = prices[:, slots.start - first :]
    return _certain(market, Quote(np.nan_to_num(energy, nan=np.nanmax(market.energy)), up, down))


def _certain(market: Market, prices: Quote) -> PriceModel:
    one_path = Quote(*_without_gaps(np.array(prices))[:, :, None])
    return PriceModel.certain(market.slot_minutes, one_path)


def _as_planned(origin: int, model: PriceModel, slots: range) -> Forecast:
    """The forecast of someone who takes the prices of `slots` to be just what `model` says."""
    prices = model.prices.at(np.s_[slots.start - origin : slots.stop - origin, 0])
    observed = ObservedPrices(slots.start - origin, np.zeros((len(slots), 1)), prices)
    return Forecast(origin, model, observed)


def _without_gaps(prices: Floats) -> Floats:
    """Prices are missing only where no load is plugged in, so any number will do there."""
    return np.where(np.isnan(prices), 0.0, prices)
