"""The ways in which one fitted model lets errors carry on from slot to slot.

A chain of one step forgets too soon for decisions, so each use has a pace of its own.
docs/model.md says how they were chosen.
"""

from collections.abc import Sequence, Sized
from dataclasses import replace
from enum import Enum, auto
from typing import NamedTuple, Self

import numpy as np
from pydantic import BaseModel, FiniteFloat, NonNegativeFloat, NonNegativeInt

from kilowait._support.arrays import Floats, Ints
from kilowait.prices.forecast.features import recent_mean
from kilowait.prices.market import Market
from kilowait.prices.model import PriceModel, Quote

KNOWN = 1  # in the chain for charging, the matrix that leads on from a price that is known already
_HOURS = 24
# The moves of each hour are pooled with those of its neighbours, and a little with all others.
_NEIGHBOUR_HOURS, _WEIGHT_OF_ANY_HOUR = 1.0, 0.02
# One price may be a brief spike, so trading also goes by the recent mean of the state. Slots of up
# to this length fill that mean with enough prices to make it a second state, the *memory*.
_LONGEST_WITH_MEMORY_MINUTES = 10
_MEMORY_HOURS, _MEMORY_LEVELS = 0.5, (0.1, 0.6, 0.96)  # its half-life, and the quantiles told apart
_PACE_WITH_MEMORY, _PRIOR_MOVES = 0.7, 3
# With longer slots, the state only leans towards that mean, and the chain is slowed more.
_LEAN_HOURS, _LEAN, _PACE_WITH_LEAN = 0.25, 0.35, 0.38
REMEMBERED_HOURS = 2


class Chain(Enum):
    """What an outlook is for."""

    CHARGING = auto()  # slowed much, and the same at every hour
    RANGES = auto()  # as counted, by the hour of the day
    TRADING = auto()  # slowed less, by the hour, and mindful of the recent states


class Moves(BaseModel, frozen=True):
    """How often one state followed another in the history."""

    by_hour: list[list[list[NonNegativeInt]]]  # [hour, from, to]
    by_memory: list[list[list[NonNegativeFloat]]]  # [memory, from, to]
    memories: list[FiniteFloat]  # the recent mean of the state that each of those stands for

    @classmethod
    def counted(cls, history: Market, slots: Ints, state: Ints) -> Self:
        """Those of `state[i]`, which is the state in `slots[i]`."""
        states, is_next = state.max() + 1, np.diff(slots) == 1
        move, hour = (state[:-1] * states + state[1:])[is_next], history.hour[slots[:-1]][is_next]
        by_hour = np.bincount(hour * states**2 + move, minlength=_HOURS * states**2)
        memory = _memory_of(history, state.astype(np.float64))[:-1][is_next]
        # The states of a short history may be all alike, and interpolation needs them apart.
        memories = np.quantile(memory, _MEMORY_LEVELS) + 1e-6 * np.arange(len(_MEMORY_LEVELS))
        by_memory = [
            np.bincount(move, weight, states**2) for weight in _closeness(memory, memories)
        ]
        return cls(
            by_hour=by_hour.reshape(-1, states, states).tolist(),
            by_memory=np.reshape(by_memory, (-1, states, states)).round(3).tolist(),
            memories=memories.tolist(),
        )

    def has_states(self, states: int) -> bool:
        """Whether all its parts are of the right size."""
        matrices: list[Sequence[Sized]] = [*self.by_hour, *self.by_memory]
        rows: list[Sized] = [*matrices, *(row for matrix in matrices for row in matrix)]
        has_all = len(self.by_hour) == _HOURS and len(self.by_memory) == len(self.memories) > 0
        return has_all and all(len(row) == states for row in rows)

    def near_each_hour(self, pace: float = 1) -> Floats:
        """`[hour, from, to]`: the transitions, by default as counted."""
        apart = np.abs(np.subtract.outer(range(_HOURS), range(_HOURS)))
        hours_apart = np.minimum(apart, _HOURS - apart)
        weights = np.exp(-0.5 * (hours_apart / _NEIGHBOUR_HOURS) ** 2) + _WEIGHT_OF_ANY_HOUR
        return slowed(np.tensordot(weights, np.array(self.by_hour), axes=1), pace)

    def with_memory(self, market: Market) -> Floats:
        """`[hour, from, to]` for trading. Each state is followed by its copies for each memory."""
        memories, overall = np.array(self.memories), slowed(np.sum(self.by_hour, axis=0), pace=1)
        by_memory = np.array(self.by_memory) + _PRIOR_MOVES * overall
        # The hour and the memory each change the odds of a move, as if they were independent.
        odds = self.near_each_hour() / np.maximum(overall, 1e-12)
        moving = slowed(odds[:, None] * by_memory, _PACE_WITH_MEMORY)

        kept_share = 0.5 ** (market.slot_hours / _MEMORY_HOURS)
        next_memory = np.add.outer(
            (1 - kept_share) * np.arange(len(overall)), kept_share * memories
        )
        remembering = _closeness(next_memory, memories)  # [to memory, from state, from memory]
        # The state moves from s to t, and meanwhile the memory from m to n, in each hour h.
        joint = np.einsum("hmst,nsm->hsmtn", moving, remembering)
        return np.asarray(joint.reshape(_HOURS, len(overall) * len(memories), -1))


class HourlyChain(NamedTuple):
    """Transitions by the hour, ready to take the place of those for charging."""

    transitions: Floats  # [matrix, from, to]; the last leads on from a known price
    memories: Floats  # as in `Moves`; there is one if the chain has no second state

    @classmethod
    def of(cls, moves: Moves, probabilities: Floats, market: Market, chain: Chain) -> Self:
        """The chain for trading, or the one for ranges."""
        by_hour, memories = moves.near_each_hour(), np.zeros(1)
        if chain is Chain.TRADING and market.slot_minutes <= _LONGEST_WITH_MEMORY_MINUTES:
            by_hour, memories = moves.with_memory(market), np.array(moves.memories)
        elif chain is Chain.TRADING:
            by_hour = moves.near_each_hour(_PACE_WITH_LEAN)
        from_known_price = np.broadcast_to(_spread(probabilities, memories), by_hour[:1].shape)
        return cls(np.concatenate([by_hour, from_known_price]), memories)

    def applied_to(self, outlook: PriceModel, market: Market, issued: int) -> PriceModel:
        """The outlook that was issued in this slot, with this chain."""
        hour = market.hour.take(issued - 1 + np.arange(outlook.slots), mode="clip")
        copies, prices = len(self.memories), outlook.prices
        energy = prices.energy.repeat(copies, axis=-1)
        up, down = (np.broadcast_to(way[..., :1], energy.shape) for way in (prices.up, prices.down))
        return replace(
            outlook,
            prices=Quote(energy, up, down),
            initial=_spread(outlook.initial, self.memories),
            transitions=self.transitions,
            matrix_of=np.where(outlook.matrix_of == KNOWN, _HOURS, hour),
        )

    def states(self, market: Market, first_states: Floats) -> Floats:
        """Its states for trading in consecutive slots, from those that their prices point to."""
        copies = len(self.memories)
        if copies == 1:
            recent = recent_mean(market, first_states, _LEAN_HOURS)
            return first_states + _LEAN * (recent - first_states)
        second = np.interp(_memory_of(market, first_states), self.memories, range(copies))
        return np.asarray(first_states.round() * copies + second)


def _memory_of(market: Market, states: Floats) -> Floats:
    """For each of some consecutive slots, the recent mean of the states before it."""
    return np.append(states[0], recent_mean(market, states, _MEMORY_HOURS)[:-1])


def slowed(moves: Floats | Ints, pace: float) -> Floats:
    """The transitions of these moves, made less likely. A state that was never left stays."""
    staying = np.eye(moves.shape[-1])
    counts = moves + 1e-3 * staying
    return np.asarray(pace * (counts / counts.sum(axis=-1, keepdims=True)) + (1 - pace) * staying)


def _closeness(memory: Floats, memories: Floats) -> Floats:
    """`[memory, ...]`: the weights of `memories` that interpolate each value."""
    return np.array([np.interp(memory, memories, only_one) for only_one in np.eye(len(memories))])


def _spread(probabilities: Floats, memories: Floats) -> Floats:
    """The probability of each state, shared evenly among its copies."""
    return probabilities.repeat(len(memories)) / len(memories)
