"""The records of arrays that the kernels read and write."""

from typing import NamedTuple

import numpy as np

from kilowait._support.arrays import Floats, Ints
from kilowait.prices.model import PriceModel
from kilowait.prices.products import Product

ALL_PIECES = -1


class StageCosts(NamedTuple):
    """What each slot of a price model costs under one reserve product. [per MWh]"""

    piece_prices: Floats  # [slot, piece, outcome, state]
    noise_std: Floats  # [slot]
    idle_pay: Floats  # [slot, state]
    expectation: Floats  # the transitions as [matrix, to, from], which multiplies fastest
    matrix_of: Ints  # [slot]

    @classmethod
    def of(cls, model: PriceModel, product: Product) -> "StageCosts":
        """Split the slots of `model` into the pieces of `product`."""
        idle_pay = product.idle_pay(model.prices)  # [slot, outcome, state]
        mean_idle_pay = idle_pay[:, 0] if idle_pay.shape[1] == 1 else idle_pay.mean(axis=1)
        return cls(
            piece_prices=np.ascontiguousarray(product.piece_prices(model.prices).swapaxes(0, 1)),
            noise_std=model.noise_std,
            idle_pay=np.ascontiguousarray(mean_idle_pay),
            expectation=np.ascontiguousarray(model.transitions.swapaxes(1, 2)),
            matrix_of=model.matrix_of,
        )


class TableSpecs(NamedTuple):
    """All that each of some tables depends on, besides the prices."""

    deadline: Ints
    last_piece: Ints  # the only piece of the last slot that counts, or ALL_PIECES
    shortfall_price: Floats
    blocks: Ints  # the largest need that it must cover
    # As in `EarlyLeaving`. Both are empty if no load may leave early.
    leave_chance: Floats = np.zeros((0, 0))  # [table, slot]
    leave_price: Floats = np.zeros(0)


class TableIndex(NamedTuple):
    """The tables that some loads read.

    A departure inside a slot cuts every block of the need into up to three *stretches*. Each
    stretch follows a table with a whole deadline. See "Cut slots" in docs/theory.md.
    """

    specs: TableSpecs
    table_of: Ints  # [load, stretch], in the order in which the stretches fill a block
    share: Floats  # [load, stretch]: its share of a block; 0 if it is not used


class Tables(NamedTuple):
    """The thresholds of one or more tables, for the slots from `first_slot` on.

    The blocks of all tables are stacked, so that one matrix product serves them all. Only the
    blocks that later slots can still supply are filled in. All others cost the shortfall price.
    """

    specs: TableSpecs
    first_block: Ints  # [table]: where its blocks begin in the stack
    first_slot: int
    thresholds: Floats  # [slot, stacked block, state]
    filled: Ints  # [slot, table]: how many of its blocks are filled in
