"""A random process for the prices of the coming slots."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from kilowait._support.arrays import Floats, Ints
from kilowait._support.errors import InputError
from kilowait.prices import _kernels


class Quote(NamedTuple):
    """Prices side by side: energy per MWh, and reserve up and down per MW per hour."""

    energy: Floats
    up: Floats
    down: Floats

    def at(self, index: Any) -> "Quote":
        """The same index applied to all three prices."""
        return Quote(self.energy[index], self.up[index], self.down[index])


class ObservedPrices(NamedTuple):
    """What a policy learns as each of some consecutive slots starts, on each of several paths."""

    first_slot: int
    states: Floats  # [slot, path]: the state of the price model, which may lie between two
    prices: Quote  # each [slot, path]: the slot's prices, or the expected ones if they come late

    @property
    def slots(self) -> range:
        """The slots that it covers."""
        return range(self.first_slot, self.first_slot + len(self.states))


@dataclass(frozen=True, eq=False)
class PriceModel:
    """A random process for the prices of consecutive slots.

    Build one with a function of `kilowait.models`. Only `slots`, `states` and `slot_minutes` are
    public.

    Notes
    -----
    Every model has one form. A Markov *state* carries all that the past says about the future.
    Within a state the prices take one of several equally likely *outcomes*, and the energy price
    has normal noise on top. A chain has many states and one outcome. Samples have one state and
    many outcomes. Normal prices have one of each, and noise.
    """

    slot_minutes: float
    prices: Quote  # each [slot, outcome, state]
    noise_std: Floats  # [slot]
    initial: Floats  # [state]
    transitions: Floats  # [matrix, from, to]; with no matrix, the state never changes
    matrix_of: Ints  # [slot]: the matrix that leads from this slot to the next

    @classmethod
    def certain(cls, slot_minutes: float, paths: Quote) -> "PriceModel":
        """Prices `[slot, path]` that are taken as certain. Each path is a state that lasts."""
        slots, states = paths.energy.shape
        return cls(
            slot_minutes,
            paths.at(np.s_[:, None, :]),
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
    def probabilities(self) -> Floats:
        """`[slot, state]`: the probability of each state, seen from the start."""
        probabilities = np.tile(self.initial, (self.slots, 1))
        if len(self.transitions):
            for slot, matrix in enumerate(self.matrix_of[:-1]):
                probabilities[slot + 1] = probabilities[slot] @ self.transitions[matrix]
        return probabilities

    @cached_property
    def expected_prices(self) -> Quote:
        """The mean prices of each slot, seen from the start."""
        return Quote(
            *((self.probabilities * each.mean(axis=1)).sum(axis=1) for each in self.prices)
        )

    def given(self, slot: int, price: float) -> "PriceModel":
        """The model from `slot` on, once the energy price of that slot is known.

        The nearest state takes that price and its future. The others stay, so that the slot's
        thresholds still hold at other prices.
        """
        state = self.state_of(slot, price)
        nearest = round(state)
        prices = Quote(*(np.array(values[slot:]) for values in self.prices))
        prices.energy[0, :, nearest] = price
        transitions = self.transitions
        matrix_of = self.matrix_of[slot:]
        if len(transitions):
            first_matrix = transitions[matrix_of[0]].copy()
            first_matrix[nearest] = between_states(first_matrix.T, state)
            transitions = np.concatenate([transitions, [first_matrix]])
            matrix_of = np.append(len(transitions) - 1, matrix_of[1:])
        return PriceModel(
            self.slot_minutes,
            prices,
            noise_std=np.append(0, self.noise_std[slot + 1 :]),
            initial=np.eye(self.states)[nearest],
            transitions=transitions,
            matrix_of=matrix_of,
        )

    def since(self, slot: int) -> "PriceModel":
        """The model from `slot` on, with nothing learnt on the way."""
        return replace(
            self,
            prices=self.prices.at(np.s_[slot:]),
            noise_std=self.noise_std[slot:],
            initial=self.probabilities[slot],
            matrix_of=self.matrix_of[slot:],
        )

    def with_energy(self, energy: Floats) -> "PriceModel":
        """The same process with other energy prices, `[slot, outcome, state]`."""
        return replace(self, prices=self.prices._replace(energy=energy))

    def without_noise(self, outcomes: int) -> "PriceModel":
        """So many equally likely outcomes with the same spread take the place of any noise."""
        if not self.noise_std.any():
            return self
        noise = ndtri((np.arange(outcomes) + 0.5) / outcomes)
        by_outcome = np.tile(noise / noise.std(), self.prices.energy.shape[1])
        energy, up, down = (each.repeat(outcomes, axis=1) for each in self.prices)
        energy = energy + np.outer(self.noise_std, by_outcome)[..., None]
        return replace(self, prices=Quote(energy, up, down), noise_std=np.zeros(self.slots))

    def probability_below(self, slot: int, price: float) -> float:
        """The probability of an energy price below `price`, or NaN if the price is certain.

        The states must be in order of rising price.
        """
        state_prices = self.state_prices(slot).energy
        probabilities = self.probabilities[slot]
        if self.noise_std[slot] > 0:
            return float(probabilities @ ndtr((price - state_prices) / self.noise_std[slot]))
        if np.ptp(state_prices) == 0:
            return np.nan
        return float(np.interp(price, state_prices, middle_levels(probabilities)))

    def mean_energy(self, first_slot: int, states: Floats, stop: int) -> Floats:
        """`[slot, i]`: the mean energy price up to `stop`, if `first_slot + i` is in `states[i]`.

        Column `i` means nothing before its own slot.
        """
        energy = self.prices.energy[:stop]
        return _kernels.conditional_means(
            np.ascontiguousarray(energy[:, 0] if energy.shape[1] == 1 else energy.mean(axis=1)),
            np.ascontiguousarray(self.transitions),
            self.matrix_of,
            first_slot,
            np.ascontiguousarray(states),
        )

    @cached_property
    def lagged(self) -> "PriceModel":
        """The model of someone who learns each price only when its slot is over.

        Its state in a slot is this model's state one slot before, and its prices are the ones that
        are expected from that state. The usual recursion on it is exact for such a person.
        """
        means = Quote(*(prices.mean(axis=1) for prices in self.prices))
        if not len(self.transitions):
            return replace(PriceModel.certain(self.slot_minutes, means), initial=self.initial)
        stacked = np.stack(means)
        expected = np.empty((len(means), self.slots, 1, self.states))
        expected[:, 0, 0] = (stacked[:, 0] @ self.initial)[:, None]
        for matrix in np.unique(self.matrix_of[:-1]):
            slots = 1 + np.flatnonzero(self.matrix_of[:-1] == matrix)
            expected[:, slots, 0] = stacked[:, slots] @ self.transitions[matrix].T
        into_first_state = np.tile(self.initial, (1, self.states, 1))
        return replace(
            self,
            prices=Quote(*expected),
            noise_std=np.zeros(self.slots),
            transitions=np.concatenate([self.transitions, into_first_state]),
            matrix_of=np.append(len(self.transitions), self.matrix_of[:-1]),
        )

    def state_of(
        self, slot: int, energy: float, up: float | None = None, down: float | None = None
    ) -> float:
        """The state that these prices of `slot` point to.

        Where the states are in order of rising energy price, the answer may lie between two of
        them. Otherwise it is the nearest.
        """
        if self.states == 1:
            return 0.0
        states = self.state_prices(slot)
        rising = (np.diff(states.energy) > 0).all()
        if rising and np.ptp(states.up) == np.ptp(states.down) == 0:
            return float(np.interp(energy, states.energy, np.arange(self.states)))
        distance = np.where(self.probabilities[slot] > 0, 0, np.inf)
        for price, of_states in zip((energy, up, down), states, strict=True):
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
                cumulative = self.transitions[self.matrix_of[slot - 1]].cumsum(axis=1)[:, :-1]
                states[slot] = (cumulative[states[slot]] <= rng.random((paths, 1))).sum(axis=1)
        outcomes = rng.integers(self.prices.energy.shape[1], size=states.shape)
        drawn = self.prices.at((np.arange(self.slots)[:, None], outcomes, states))
        noise = self.noise_std[:, None] * rng.standard_normal(states.shape)
        return states, drawn._replace(energy=drawn.energy + noise)


def between_states(values: Floats, state: float) -> Floats:
    """`values[..., state]`, for a state that may lie between two."""
    below, weight = int(state), state % 1
    lower = values[..., below]
    return lower if weight == 0 else lower + weight * (values[..., below + 1] - lower)


def middle_levels(probabilities: Floats) -> Floats:
    """For states in rising order, the level of the quantile in the middle of each.

    >>> middle_levels(np.array([0.2, 0.8]))
    array([0.1, 0.6])
    """
    return np.asarray(probabilities.cumsum() - probabilities / 2)
