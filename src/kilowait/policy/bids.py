"""Bids: the price steps at which loads buy energy and offer reserve."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import polars as pl

from kilowait._support.arrays import Bools, Floats
from kilowait._support.errors import InputError, number
from kilowait.policy._kernels import TIE
from kilowait.policy.fixed_points import price_limits
from kilowait.policy.solver import ReservePrice, Solver
from kilowait.policy.tables import TableIndex
from kilowait.prices.model import Quote
from kilowait.prices.products import PriceKnown
from kilowait.site.loads import DUST_KWH, Loads


@dataclass(frozen=True, eq=False)
class Bid:
    """A demand curve for one slot.

    At an energy price of at most `price[i]` and above `price[i + 1]`, the bidder draws
    `power_kw[i]` and offers that step's reserve. Prices fall from infinity. Powers are means over
    the whole slot, so that bids add up.
    """

    price: Floats
    power_kw: Floats
    reserve_up_kw: Floats
    reserve_down_kw: Floats

    @property
    def frame(self) -> pl.DataFrame:
        """The steps, a row each."""
        return pl.DataFrame(vars(self))

    def at(self, price: float) -> tuple[float, float, float]:
        """The power, up reserve and down reserve if the market clears at `price`. [kW]"""
        step = np.searchsorted(-self.price, TIE - number("price", price), side="right") - 1
        power, up, down = self.power_kw, self.reserve_up_kw, self.reserve_down_kw
        return float(power[step]), float(up[step]), float(down[step])


class Steps(NamedTuple):
    """The parts into which loads divide a slot, each `[load, piece, step]`."""

    kwh: Floats
    worth: Floats

    @classmethod
    def of(cls, loads: Loads, index: TableIndex, slot: int, worth: Floats) -> "Steps":
        """Look up `worth[table, piece, block]` for the need that each piece of `slot` would meet.

        A piece is at most a block long, so it touches the stretches of at most two blocks. The
        last block of `worth` stands for all further ones.
        """
        pieces = np.arange(worth.shape[1])[:, None, None]
        block_kwh = (loads.slot_kwh / len(pieces)).reshape(-1, 1, 1, 1)
        piece_blocks = loads.presence(slot).reshape(-1, 1, 1, 1)
        top = loads.need_kwh.reshape(-1, 1, 1, 1) / block_kwh - pieces * piece_blocks
        bottom = np.maximum(top - piece_blocks, 0)
        block = np.floor(bottom) + np.arange(2)[:, None]
        share = index.share[:, None, None]
        ends = block + share.cumsum(axis=-1)
        kwh = np.maximum(np.minimum(ends, top) - np.maximum(ends - share, bottom), 0) * block_kwh
        column = np.minimum(block, worth.shape[2] - 1).astype(np.int64)
        found = worth[index.table_of[:, None, None], pieces, column]
        return cls(kwh.reshape(len(kwh), len(pieces), 6), found.reshape(len(kwh), len(pieces), 6))

    @classmethod
    def priced(
        cls, solver: Solver, loads: Loads, index: TableIndex, slot: int, reserve: Quote
    ) -> "Steps":
        """The steps, each worth the highest energy price at which it is taken."""
        blocks, tables = (
            max(index.blocks, default=0) + 1,
            solver.prepare(index, range(slot, slot + 1)),
        )
        later = np.reshape([table.row(slot, blocks) for table in tables], (-1, solver.model.states))
        limits = price_limits(solver, slot, later, reserve._replace(energy=np.zeros(())))
        return cls.of(
            loads, index, slot, limits.reshape(solver.product.pieces, -1, blocks).swapaxes(0, 1)
        )

    @property
    def real(self) -> Bools:
        """Which steps are more than rounding."""
        return self.kwh > 1e-3 * DUST_KWH

    @property
    def limits(self) -> Floats:
        """The highest price at which each load draws anything; minus infinity if it is full."""
        return np.asarray(np.where(self.real, self.worth, -np.inf).max(axis=(1, 2)))


def bid(
    solver: Solver,
    loads: Loads,
    index: TableIndex,
    slot: int,
    reserve_price: ReservePrice,
) -> Bid:
    """The sum of the bids of `loads`, from their fixed-point thresholds."""
    if solver.price_known is PriceKnown.AFTER:
        raise InputError(
            "A bid is cleared at the slot's own price, so it needs price_known='before'. "
            "Use decide for a load that cannot see the price."
        )
    product, reserve = solver.product, solver.expected_reserve(slot, reserve_price)
    steps = Steps.priced(solver, loads, index, slot, reserve)

    real = steps.real
    falling, step = np.unique(np.append(-np.inf, -steps.worth[real]), return_inverse=True)
    sold = np.stack(product.rates(reserve)) > 0
    changes = np.column_stack([np.ones(product.pieces), product.reserve_per_energy * sold])
    cap_kwh = loads.presence(slot) * loads.slot_kwh
    idle = (0 * cap_kwh, *product.offers(reserve, 0 * cap_kwh, cap_kwh, loads.need_kwh))
    curves = [
        np.bincount(step, np.append(start.sum(), (steps.kwh * change[:, None])[real])).cumsum()
        for start, change in zip(idle, changes.T, strict=True)
    ]
    return Bid(-falling, *np.maximum(curves, 0) * 60 / solver.model.slot_minutes)
