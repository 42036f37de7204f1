"""The thresholds of one two-way load."""

import math
from typing import NamedTuple, Self

import numpy as np

from kilowait._support.arrays import Floats, Ints
from kilowait.policy.two_way import _kernels as kernels
from kilowait.policy.two_way._kernels import ANY_PRICE, SAME_STATE, Grid, Pieces, Transitions
from kilowait.prices.model import PriceModel, between_states
from kilowait.site.loads import EarlyLeaving
from kilowait.site.two_way import Losses

# A load that needs very many slots to fill gets at most this many times the cells asked for.
_MOST_TIMES_THE_CELLS = 4


class TwoWayTable(NamedTuple):
    """What a need that is left after each of some slots is expected to cost. [per MWh]"""

    grid: Grid
    first_slot: int
    thresholds: Floats  # [slot - first_slot, state, cell]

    @classmethod
    def of(
        cls, pieces: Pieces, moves: Transitions, losses: Losses, grid: Grid, slots: range
    ) -> Self:
        """Run the recursion from the end of `grid`, and keep the rows of `slots`."""
        rows = min(slots.stop, len(grid.most_kwh)) - slots.start
        thresholds = np.empty((rows, pieces.prices.shape[-1], cells_of(grid)))
        kernels.fill_table(pieces, moves, losses, grid, slots.start, thresholds)
        return cls(grid, slots.start, thresholds)

    def after(self, slot: int) -> Floats:
        """`[state, cell]`: the thresholds of `slot`."""
        return np.asarray(self.thresholds[slot - self.first_slot])

    def in_state(self, slot: int, state: float) -> Floats:
        """`[cell]`: the same for one state, which may lie between two."""
        return between_states(self.after(slot).T, state)

    def in_states(self, slots: Ints, states: Floats) -> Floats:
        """`[i, cell]`: the same for each of `slots`, with a state of its own."""
        rows, below = slots - self.first_slot, states.astype(np.int64)
        above = np.minimum(below + 1, self.thresholds.shape[1] - 1)
        lower, upper = self.thresholds[rows, below], self.thresholds[rows, above]
        return np.asarray(lower + (states - below)[:, None] * (upper - lower))


def transitions_of(model: PriceModel, steps_per_slot: int = 1) -> Transitions:
    """Those of `model`. If its slots are divided into steps, the state lasts through each slot."""
    matrix_of = np.full((model.slots, steps_per_slot), SAME_STATE)
    if len(model.transitions):
        matrix_of[:, -1] = model.matrix_of
    return Transitions(np.ascontiguousarray(model.transitions), matrix_of.ravel())


def cells_of(grid: Grid) -> int:
    """How many cells cover every need of `grid`."""
    return max(math.ceil(grid.most_kwh.max() / grid.step_kwh - 1e-9), 1)


def step_kwh_for(slot_kwh: float, depth_kwh: float, cells: int) -> float:
    """A step that gives about so many cells. It divides a slot's energy, so charging is exact.

    >>> step_kwh_for(slot_kwh=3, depth_kwh=10, cells=20)
    0.5
    """
    parts = max(round(cells * slot_kwh / max(depth_kwh, slot_kwh)), 1)
    return max(slot_kwh / parts, depth_kwh / (_MOST_TIMES_THE_CELLS * cells))


def grid_of_a_stay(
    cap_kwh: Floats,
    depth_kwh: float,
    step_kwh: float,
    shortfall_price: float,
    leaving: EarlyLeaving | None,
) -> Grid:
    """The grid of a load that can draw `cap_kwh[slot]`, and leaves after the last of them."""
    most_kwh = np.full(len(cap_kwh), float(depth_kwh))
    if math.isinf(shortfall_price):  # it never needs more than the later slots can deliver
        deliverable_later_kwh = np.append(cap_kwh[:0:-1].cumsum()[::-1], 0)
        most_kwh = np.minimum(most_kwh, deliverable_later_kwh)
    grid = Grid(float(step_kwh), most_kwh, final_price=float(min(shortfall_price, ANY_PRICE)))
    if leaving is None or not leaving.chance.any():
        return grid
    chance = np.array(leaving.chance[0, : len(cap_kwh) - 1])
    return grid._replace(leave_chance=chance, leave_price=float(leaving.price[0]))
