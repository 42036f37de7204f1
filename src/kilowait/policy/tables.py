"""Computing threshold tables, and charging by them.

A table holds, for each slot, block of need and price state, what a unit of energy is expected to
cost if it is left for later.
"""

import math
from collections.abc import Sequence

import numpy as np

from kilowait._support.arrays import Floats, Ints
from kilowait._support.errors import InputError
from kilowait.policy import _kernels
from kilowait.policy._kernels import ENDINGS_A_SLOT
from kilowait.policy.index import Endings, index_of
from kilowait.policy.records import ALL_PIECES, StageCosts, TableIndex, Tables, TableSpecs
from kilowait.prices.model import ObservedPrices
from kilowait.prices.products import Product
from kilowait.site.loads import EarlyLeaving, Loads

MAX_THRESHOLDS = 250_000_000
MAX_MULTIPLICATIONS = 10**12


class TableStack:
    """The tables of some loads for a few slots, computed together. The loads can come and go."""

    def __init__(
        self, costs: StageCosts, loads: Loads, slots: range, leaving: EarlyLeaving | None = None
    ) -> None:
        self.slots = slots
        self._pieces = costs.piece_prices.shape[1]
        self.first_index = index_of(loads, self._pieces, leaving)  # of the loads it was made for
        specs = self.first_index.specs
        self.tables = compute(costs, specs, slots)
        self._last_deadline = int(specs.deadline.max())
        endings_back = specs.last_piece - ALL_PIECES
        kept = ENDINGS_A_SLOT * specs.deadline - endings_back
        endings = ENDINGS_A_SLOT * self._last_deadline + 1
        self._table_of_ending, self._blocks = np.zeros((2, endings), np.int64)
        self._table_of_ending[kept] = np.arange(len(kept))
        self._blocks[kept] = specs.blocks

    def index(self, loads: Loads) -> TableIndex | None:
        """Where `loads` find their tables, or None if one is missing or too small.

        All loads must have the same shortfall price, as they do on one site, and none may leave
        early.
        """
        if loads.last_departure > self._last_deadline or len(self.tables.specs.leave_price):
            return None
        endings = Endings.of(loads, self._pieces, self._last_deadline)
        if np.count_nonzero(endings.blocks > self._blocks):
            return None
        return TableIndex(
            self.tables.specs, self._table_of_ending[endings.of_stretch], endings.share
        )


def compute(costs: StageCosts, specs: TableSpecs, slots: range) -> Tables:
    """The tables of `specs`, with rows for `slots`."""
    last_slot = int(specs.deadline.max()) - 1
    tables = _unfilled(costs, specs, range(slots.start, min(slots.stop, last_slot)))
    nothing_later = np.zeros(tables.thresholds.shape[1:])
    _kernels.fill_tables(costs, tables, last_slot, nothing_later, np.zeros_like(specs.blocks))
    return tables


def extend_back(costs: StageCosts, later: Tables, first_slot: int) -> Tables:
    """`later` with rows from an earlier slot on. Only the new rows are computed."""
    earlier = _unfilled(costs, later.specs, range(first_slot, later.first_slot))
    _kernels.fill_tables(
        costs, earlier, later.first_slot, later.thresholds[0], later.filled[0].copy()
    )
    return earlier._replace(
        thresholds=np.concatenate([earlier.thresholds, later.thresholds]),
        filled=np.concatenate([earlier.filled, later.filled]),
    )


def _unfilled(costs: StageCosts, specs: TableSpecs, slots: range) -> Tables:
    block_ends = specs.blocks.cumsum()
    shape = (len(slots), int(block_ends[-1]), costs.piece_prices.shape[-1])
    check_size(math.prod(shape), multiplications=math.prod(shape) * shape[-1])
    return Tables(
        specs,
        first_block=block_ends - specs.blocks,
        first_slot=slots.start,
        thresholds=np.empty(shape),
        filled=np.empty((len(slots), len(block_ends)), np.int64),
    )


def check_size(thresholds: int, multiplications: int) -> None:
    """Refuse tables that are too large, before they are computed."""
    if thresholds > MAX_THRESHOLDS or multiplications > MAX_MULTIPLICATIONS:
        raise InputError(
            f"The tables would hold {thresholds:.1e} thresholds and take {multiplications:.1e} "
            f"operations. The limits are {MAX_THRESHOLDS:.1e} and {MAX_MULTIPLICATIONS:.1e}. "
            "Use longer slots, a shorter window, or fewer states or samples."
        )


def rows_of(stacks: Sequence[Tables], slot: int, blocks: int) -> Floats:
    """`[table, block, state]`: what `slot` compares its prices with, padded to `blocks`."""
    rows = []
    for tables in stacks:
        row = slot - tables.first_slot
        for table, first in enumerate(tables.first_block):
            shape = (blocks, tables.thresholds.shape[-1])
            padded = np.full(shape, tables.specs.shortfall_price[table])
            if row < len(tables.filled):
                filled = min(tables.filled[row, table], blocks)
                padded[:filled] = tables.thresholds[row, first : first + filled]
            rows.append(padded)
    return np.array(rows)


def follow(
    stacks: Sequence[Tables],
    index: TableIndex,
    loads: Loads,
    product: Product,
    observed: ObservedPrices,
    row_offset: Ints,
    energy_kwh: Floats,
    may_wait_kwh: Floats | None = None,
) -> Floats:
    """Charge `loads` through the observed slots, and return what each then still needs.

    `stacks` hold the tables of `index`, in its order. What a load draws in slot `t` is added to
    `energy_kwh[row_offset[load] + t, path]`. Need above `may_wait_kwh` is drawn at any price.
    """
    counts, first_slot = _count_cheaper(stacks, index, product, observed), observed.first_slot
    may_wait_kwh = np.full(loads.size, np.inf) if may_wait_kwh is None else may_wait_kwh
    return _kernels.follow(
        loads, index.table_of, index.share, counts, first_slot, row_offset, may_wait_kwh, energy_kwh
    )


def decide(
    stacks: Sequence[Tables],
    index: TableIndex,
    loads: Loads,
    product: Product,
    observed: ObservedPrices,
) -> Floats:
    """`[path, load]`: what each load draws in the one observed slot. [kWh]"""
    counts = _count_cheaper(stacks, index, product, observed)
    energy_kwh = np.zeros((observed.states.shape[1], loads.size))
    _kernels.decide(loads, index.table_of, index.share, counts, observed.first_slot, energy_kwh)
    return energy_kwh


def _count_cheaper(
    stacks: Sequence[Tables], index: TableIndex, product: Product, observed: ObservedPrices
) -> _kernels.Counts:
    """`[table, slot, piece, path]`: how many blocks are expected to be cheaper later."""
    prices = np.ascontiguousarray(product.piece_prices(observed.prices).swapaxes(0, 1))
    counts = np.empty((len(index.specs.deadline), *prices.shape), np.float32)
    done = 0
    for tables in stacks:
        own_counts = counts[done : done + len(tables.first_block)]
        _kernels.count_cheaper(tables, observed.first_slot, observed.states, prices, own_counts)
        done += len(own_counts)
    return counts
