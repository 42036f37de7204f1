"""What is believed about the prices of the coming slots."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from kilowait._support.arrays import Floats, Ints
from kilowait._support.compiled import kernel
from kilowait._support.errors import InputError


class Quote(NamedTuple):
    """Prices side by side: energy per MWh, and reserve up and down per MW per hour."""

    energy: Floats
    up: Floats
    down: Floats

    def at(self, index: object) -> "Quote":
        """The same index applied to all three prices."""
        return Quote(*(prices[index] for prices in self))  # type: ignore[call-overload]


@dataclass(frozen=True, eq=False)
class PriceModel:
    """A random process for the prices of consecutive slots.

    Build one with a function of `kilowait.models`. Only `slots`, `states` and `slot_minutes` are
    public.

    Notes
    -----
    Every model has one form. A Markov *state* carries all that the past says about the future.
    Within a state the prices take one of several equally likely *outcomes*, and the energy price
    has normal noise on top. A chain has many states and one outcome; samples have one state and
    many outcomes; normal prices have one of each, and noise.
    """

    slot_minutes: float
    prices: Quote  # each [slot, outcome, state]
    noise_std: Floats  # [slot]
    initial: Floats  # [state]
    transitions: Floats  # [matrix, from, to]; with no matrix, the state never changes
    matrix_of: Ints  # [slot]: the matrix that leads from this slot to the next

    @classmethod
    def of_forecasts(cls, slot_minutes: float, forecasts: Quote) -> "PriceModel":
        """Prices taken as certain, `[slot, forecast]`. Each forecast is a state that lasts."""
        slots, states = forecasts.energy.shape
        return cls(
            slot_minutes,
            forecasts.at(np.s_[:, None, :]),
            noise_std=np.zeros(slots),
            initial=np.full(states, 1 / states),
            transitions=np.empty((0, states, states)),
            matrix_of=np.zeros(slots, np.int64),
        )

    @property
    def slots(self) -> int:
        """How many slots the model covers."""
        return len(self.noise_std)

    @property
    def states(self) -> int:
        """How many Markov states it has."""
        return len(self.initial)

    def __repr__(self) -> str:
        return f"PriceModel({self.slots} slots of {self.slot_minutes:g} min, {self.states} states)"

    def state_prices(self, slot: int) -> Quote:
        """The mean prices of each state in `slot`."""
        return Quote(*(prices[slot].mean(axis=0) for prices in self.prices))

    @cached_property
    def chances(self) -> Floats:
        """`[slot, state]`: the chance of each state, seen from the start."""
        chances = np.tile(self.initial, (self.slots, 1))
        if len(self.transitions):
            for slot, matrix in enumerate(self.matrix_of[:-1]):
                chances[slot + 1] = chances[slot] @ self.transitions[matrix]
        return chances

    def given(self, slot: int, price: float) -> "PriceModel":
        """The model from `slot` on, once the energy price of that slot is known.

        The nearest state takes that price and its future. The others stay, so that the slot's
        thresholds still hold at other prices.
        """
        state = self.state_of(slot, (price, None, None))
        prices = Quote(*(np.array(values[slot:]) for values in self.prices))
        prices.energy[0, :, round(state)] = price
        transitions, matrix_of = self.transitions, self.matrix_of[slot:]
        if len(transitions):
            first = transitions[matrix_of[0]].copy()
            first[round(state)] = between_states(first.T, state)
            transitions = np.concatenate([transitions, [first]])
            matrix_of = np.append(len(transitions) - 1, matrix_of[1:])
        noise_std = np.append(0, self.noise_std[slot + 1 :])
        initial = np.eye(self.states)[round(state)]
        return PriceModel(self.slot_minutes, prices, noise_std, initial, transitions, matrix_of)

    def rank(self, slot: int, price: float) -> float:
        """The chance of an energy price below `price`; NaN if there is no doubt about it.

        The states must be steps of a rising price.
        """
        ladder, chances = self.state_prices(slot).energy, self.chances[slot]
        if self.noise_std[slot] > 0:
            return float(chances @ ndtr((price - ladder) / self.noise_std[slot]))
        if np.ptp(ladder) == 0:
            return np.nan
        return float(np.interp(price, ladder, chances.cumsum() - chances / 2))

    def since(self, slot: int) -> "PriceModel":
        """The model from `slot` on, with nothing learnt on the way."""
        return replace(
            self,
            prices=self.prices.at(np.s_[slot:]),
            noise_std=self.noise_std[slot:],
            initial=self.chances[slot],
            matrix_of=self.matrix_of[slot:],
        )

    def until(self, stop: int) -> "PriceModel":
        """The model of the slots before `stop`."""
        prices, noise_std = self.prices.at(np.s_[:stop]), self.noise_std[:stop]
        return replace(self, prices=prices, noise_std=noise_std, matrix_of=self.matrix_of[:stop])

    def mean_energy(self, first_slot: int, states: Floats) -> Floats:
        """`[slot, i]`: the mean energy price, given that `first_slot + i` is in `states[i]`.

        Column `i` means nothing before its own slot.
        """
        given = _spread_over(states, self.states)
        means = np.empty((self.slots, len(states)))
        energy = np.ascontiguousarray(self.prices.energy.mean(axis=1))
        transitions = np.ascontiguousarray(self.transitions)
        _carry_forward(given, first_slot, energy, transitions, self.matrix_of, means)
        return means

    def foreseen(self) -> "PriceModel":
        """The model of someone who learns each price only when its slot is over.

        Its state in a slot is this model's state one slot before, and its prices are what that
        state leads one to expect. The usual recursion on it is exact for deciding blind.
        """
        means = Quote(*(prices.mean(axis=1) for prices in self.prices))
        if not len(self.transitions):
            return replace(PriceModel.of_forecasts(self.slot_minutes, means), initial=self.initial)
        expected = np.empty((3, self.slots, 1, self.states))
        stacked = np.stack(means)
        expected[:, 0, 0] = (stacked[:, 0] @ self.initial)[:, None]
        for matrix in np.unique(self.matrix_of[:-1]):
            slots = 1 + np.flatnonzero(self.matrix_of[:-1] == matrix)
            expected[:, slots, 0] = stacked[:, slots] @ self.transitions[matrix].T
        opening = np.tile(self.initial, (1, self.states, 1))
        return replace(
            self,
            prices=Quote(*expected),
            noise_std=np.zeros(self.slots),
            transitions=np.concatenate([self.transitions, opening]),
            matrix_of=np.append(len(self.transitions), self.matrix_of[:-1]),
        )

    def state_of(self, slot: int, seen: tuple[float, float | None, float | None]) -> float:
        """The state that the prices `seen` in `slot` point to; None stands for one not seen.

        Where the states are steps of a rising energy price, the answer lies between two of them.
        Otherwise it is the nearest.
        """
        if self.states == 1:
            return 0.0
        energy, up, down = states = self.state_prices(slot)
        if (np.diff(energy) > 0).all() and np.ptp(up) == np.ptp(down) == 0:
            return float(np.interp(seen[0], energy, np.arange(self.states)))
        distance = np.where(self.chances[slot] > 0, 0, np.inf)
        for price, of_states in zip(seen, states, strict=True):
            if price is not None and np.ptp(of_states) > 0:
                distance += ((of_states - price) / of_states.std()) ** 2
        nearest = np.flatnonzero(distance == distance.min())
        futures = self.transitions[self.matrix_of[slot], nearest]
        if slot < self.slots - 1 and np.ptp(futures, axis=0).any():
            raise InputError(
                f"In slot {slot} these prices fit each of the states {nearest.tolist()}, which "
                "have different futures. Give the state."
            )
        return float(nearest[0])

    def sample(self, paths: int, rng: np.random.Generator) -> tuple[Ints, Quote]:
        """Simulated states and prices, each `[slot, path]`."""
        states = np.empty((self.slots, paths), np.int64)
        states[0] = rng.choice(self.states, paths, p=self.initial)
        for slot in range(1, self.slots):
            states[slot] = states[slot - 1]
            if len(self.transitions):
                below = self.transitions[self.matrix_of[slot - 1]].cumsum(axis=1)[:, :-1]
                states[slot] = (below[states[slot]] <= rng.random((paths, 1))).sum(axis=1)
        outcomes = rng.integers(self.prices.energy.shape[1], size=states.shape)
        drawn = self.prices.at((np.arange(self.slots)[:, None], outcomes, states))
        noise = self.noise_std[:, None] * rng.standard_normal(states.shape)
        return states, drawn._replace(energy=drawn.energy + noise)


# From what is known as a slot starts, the model of the slots from the one before it up to a stop.
Outlook = Callable[[int, int], PriceModel]


def between_states(values: Floats, state: float) -> Floats:
    """`values[..., state]`, for a state that may lie between two."""
    below, weight = int(state), state % 1
    lower = values[..., below]
    return lower if weight == 0 else lower + weight * (values[..., below + 1] - lower)


def _spread_over(states: Floats, count: int) -> Floats:
    """`[i, state]`: the chances that stand for each of `states`, which may lie between two."""
    return np.asarray(np.maximum(1 - np.abs(np.arange(count) - states[:, None]), 0))


@kernel
def _carry_forward(
    given: Floats,
    first_slot: int,
    energy: Floats,
    transitions: Floats,
    matrix_of: Ints,
    out: Floats,
) -> None:
    chances = given.copy()
    for slot in range(len(energy)):
        if 0 <= slot - first_slot < len(given):
            for state in range(given.shape[1]):
                chances[slot - first_slot, state] = given[slot - first_slot, state]
        np.dot(chances, energy[slot], out[slot])
        if len(transitions):
            chances = np.dot(chances, transitions[matrix_of[slot]])
