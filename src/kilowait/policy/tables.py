"""Threshold tables, and which of them a load reads.

A table holds, for each slot, block of need and price state, what a unit of energy is expected to
cost if it is left for later. Need is counted in blocks, so no charger's power appears in it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kilowait._support.arrays import Floats, Ints
from kilowait.policy import _kernels
from kilowait.policy._kernels import ALL_PIECES
from kilowait.prices.model import PriceModel
from kilowait.prices.products import Product
from kilowait.site.loads import Loads


class TableKey(NamedTuple):
    """All that a table depends on, besides the prices."""

    deadline: int
    last_piece: int  # the only piece of the last slot that counts, or ALL_PIECES
    shortfall_price: float


class Offers(NamedTuple):
    """A price model as the recursion sees it under one reserve product."""

    pieces: Floats  # [slot, piece, outcome, state]
    noise_std: Floats  # [slot]
    idle_pay: Floats  # [slot, state]
    averages: Floats  # the transitions as [matrix, to, from], which multiplies fastest
    matrix_of: Ints

    @classmethod
    def of(cls, model: PriceModel, product: Product) -> "Offers":
        """Split the slots of `model` into the pieces of `product`."""
        idle_pay = product.idle_pay(model.prices)
        return cls(
            np.ascontiguousarray(product.piece_prices(model.prices).swapaxes(0, 1)),
            model.noise_std,
            np.ascontiguousarray(
                idle_pay[:, 0] if idle_pay.shape[1] == 1 else idle_pay.mean(axis=1)
            ),
            np.ascontiguousarray(model.transitions.swapaxes(1, 2)),
            model.matrix_of,
        )


@dataclass(slots=True, eq=False)
class Table:
    """The rows of one deadline, for the slots from `first_slot` on.

    Its last slot has no row, because after it everything costs the shortfall price.
    """

    key: TableKey
    first_slot: int
    rows: Floats  # [slot, block, state]
    row_blocks: Ints  # [slot]: how many blocks of each row are filled in

    @classmethod
    def compute(
        cls, offers: Offers, key: TableKey, slots: range, blocks: int, later: "Table | None" = None
    ) -> "Table":
        """The table for `slots`. Given the `later` rows, only the earlier ones are computed."""
        states = offers.pieces.shape[-1]
        start, m, piece = key.deadline - 1, np.empty((0, states)), key.last_piece
        if later is not None:
            start, m, piece = later.first_slot, later.rows[0, : later.row_blocks[0]], ALL_PIECES
        kept = max(min(slots.stop, start) - slots.start, 0)
        rows, row_blocks = np.empty((kept, blocks, states)), np.empty(kept, np.int64)
        _kernels.fill_rows(
            *offers, key.shortfall_price, start, m, piece, slots.start, rows, row_blocks
        )
        if later is not None:
            rows = np.concatenate([rows, later.rows])
            row_blocks = np.concatenate([row_blocks, later.row_blocks])
        return cls(key, slots.start, rows, row_blocks)

    @property
    def blocks(self) -> int:
        """The largest need that it covers."""
        return int(self.rows.shape[1])

    def reaches(self, stop_slot: int) -> bool:
        """Whether its rows go on for as long as the slots before `stop_slot` need them."""
        return self.first_slot + len(self.rows) >= min(stop_slot, self.key.deadline - 1)

    def row(self, slot: int, blocks: int) -> Floats:
        """`[block, state]`: what `slot` compares its prices with, padded to `blocks`."""
        row = np.full((blocks, self.rows.shape[2]), self.key.shortfall_price)
        if (index := slot - self.first_slot) < len(self.rows):
            filled = min(self.row_blocks[index], blocks)
            row[:filled] = self.rows[index, :filled]
        return row

    def count_cheaper(
        self, slot: int, states: Floats, prices: Floats, out: _kernels.Counts
    ) -> None:
        """Fill `out` with the blocks that beat `prices[slot, piece, path]`, from `slot` on."""
        _kernels.count_cheaper(
            self.rows,
            self.row_blocks,
            slot - self.first_slot,
            self.key.shortfall_price,
            states,
            prices,
            out,
        )


class TableIndex(NamedTuple):
    """The tables that some loads read.

    A departure inside a slot cuts every block of the need into up to three stretches. Each
    stretch follows a table with a whole deadline (docs/theory.md, "Cut slots").
    """

    keys: list[TableKey]
    blocks: list[int]  # for each key, the largest need that its loads have
    table_of: Ints  # [load, stretch], in the order in which the stretches fill a block
    share: Floats  # [load, stretch]: the share of a block; unused stretches have 0

    @classmethod
    def of(cls, loads: Loads, pieces: int) -> "TableIndex":
        """Find the tables for `loads`."""
        count, prices = len(loads.departure), loads.shortfall_price
        index = cls([], [], np.empty((count, 3), np.int64), np.empty((count, 3)))
        groups = [np.arange(count)] if count else []
        if (prices != prices[:1]).any():
            order = np.argsort(prices)
            groups = np.split(order, np.unique(prices[order], return_index=True)[1][1:])
        for group in groups:
            found = _kernels.find_tables(
                group, *loads[:4], pieces, len(index.keys), index.table_of, index.share
            )
            price = float(prices[group[0]])
            for deadline, last_piece, blocks in found.tolist():
                index.keys.append(TableKey(deadline, last_piece, price))
                index.blocks.append(blocks)
        return index
