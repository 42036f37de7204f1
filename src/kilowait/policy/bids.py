"""Bids: the price steps at which loads buy energy and offer reserve."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import polars as pl

from kilowait._support.arrays import Bools, Floats
from kilowait._support.errors import InputError, number
from kilowait._support.notebook import html_table
from kilowait.policy._kernels import TIE
from kilowait.policy.fixed_points import limits_in_state, price_limits
from kilowait.policy.problem import DecisionProblem, ReservePrice
from kilowait.policy.records import TableIndex, Tables
from kilowait.policy.tables import rows_of
from kilowait.prices.model import Quote
from kilowait.prices.publication import PriceKnown
from kilowait.site.loads import DUST_KWH, Loads


@dataclass(frozen=True, eq=False)
class Bid:
    """A demand curve for one slot.

    At an energy price of at most `price[i]` and above `price[i + 1]`, the bidder draws
    `power_kw[i]` and offers that step's reserve. Prices fall from infinity. Powers are means over
    the whole slot, so that bids add up. A negative power is fed back.
    """

    price: Floats
    power_kw: Floats
    reserve_up_kw: Floats
    reserve_down_kw: Floats

    @property
    def frame(self) -> pl.DataFrame:
        """The steps, a row each."""
        return pl.DataFrame(vars(self))

    def _repr_html_(self) -> str:
        return html_table("Bid", self.frame)

    def at(self, price: float) -> tuple[float, float, float]:
        """The power, up reserve and down reserve if the market clears at `price`. [kW]"""
        step = np.searchsorted(-self.price, TIE - number("price", price), side="right") - 1
        power, up, down = self.power_kw, self.reserve_up_kw, self.reserve_down_kw
        return float(power[step]), float(up[step]), float(down[step])


class BidParts(NamedTuple):
    """The parts into which loads divide one slot, each `[load, piece, part]`."""

    energy_kwh: Floats
    price_limit: Floats  # the highest energy price at which the part is taken

    @classmethod
    def of(
        cls,
        problem: DecisionProblem,
        stacks: Sequence[Tables],
        index: TableIndex,
        loads: Loads,
        slot: int,
        reserve: Quote,
        state: float | None = None,
    ) -> "BidParts":
        """The parts of `slot`, at these reserve prices. With a `state`, the outlook is fixed."""
        # One block more than any load needs, which stands for all further ones.
        blocks = int(index.specs.blocks.max(initial=0)) + 1
        later = rows_of(stacks, slot, blocks).reshape(-1, problem.model.states)
        reserve = reserve._replace(energy=np.zeros(()))
        if state is None:
            limits = price_limits(problem, slot, later, reserve)
        else:
            limits = limits_in_state(problem, later, reserve, state)
        by_table = limits.reshape(problem.product.pieces, -1, blocks).swapaxes(0, 1)
        return _look_up(by_table, index, loads, slot)

    @property
    def is_real(self) -> Bools:
        """Which parts are more than a rounding error."""
        return self.energy_kwh > 1e-3 * DUST_KWH

    @property
    def highest_limit(self) -> Floats:
        """The highest price at which each load draws anything, or minus infinity if it is full."""
        return np.asarray(np.where(self.is_real, self.price_limit, -np.inf).max(axis=(1, 2)))


def _look_up(limits: Floats, index: TableIndex, loads: Loads, slot: int) -> BidParts:
    """Find `limits[table, piece, block]` for the span of need that each piece of `slot` would meet.

    A piece is at most a block long, so it touches the stretches of at most two blocks. All arrays
    here are `[load, piece, block touched, stretch]`, and count need in blocks.
    """
    _, pieces, blocks = limits.shape
    piece = np.arange(pieces)[:, None, None]
    block_kwh = (loads.slot_kwh / pieces).reshape(-1, 1, 1, 1)
    piece_length = loads.presence(slot).reshape(-1, 1, 1, 1)
    piece_top = loads.need_kwh.reshape(-1, 1, 1, 1) / block_kwh - piece * piece_length
    piece_bottom = np.maximum(piece_top - piece_length, 0)

    block = np.floor(piece_bottom) + np.arange(2)[:, None]
    stretch_length = index.share[:, None, None]
    stretch_top = block + stretch_length.cumsum(axis=-1)
    stretch_bottom = stretch_top - stretch_length
    overlap = np.minimum(stretch_top, piece_top) - np.maximum(stretch_bottom, piece_bottom)

    kept_block = np.minimum(block, blocks - 1).astype(np.int64)
    price_limit = limits[index.table_of[:, None, None], piece, kept_block]
    shape = (loads.size, pieces, 2 * index.share.shape[1])
    return BidParts((np.maximum(overlap, 0) * block_kwh).reshape(shape), price_limit.reshape(shape))


def check_can_bid(problem: DecisionProblem) -> None:
    """Refuse a bid where the price comes too late."""
    if problem.price_known is PriceKnown.AFTER:
        raise InputError(
            "A bid is cleared at the slot's own price, so it needs price_known='before'. "
            "Use decide for a load that cannot see the price."
        )


def demand_curve(least_kwh: float, limits: Floats, parts_kwh: Floats, slot_hours: float) -> Bid:
    """A bid without reserve. It takes `least_kwh` at any price, and each part up to its limit."""
    is_real = parts_kwh > 1e-3 * DUST_KWH
    negated_prices, step = np.unique(np.append(-np.inf, -limits[is_real]), return_inverse=True)
    power_kw = np.bincount(step, np.append(least_kwh, parts_kwh[is_real])).cumsum() / slot_hours
    return Bid(-negated_prices, power_kw.round(12), *np.zeros((2, len(power_kw))))


def sum_of(bids: Sequence[Bid]) -> Bid:
    """The sum of bids that offer no reserve."""
    limits = np.concatenate([each.price for each in bids])
    changes_kw = np.concatenate([np.diff(each.power_kw, prepend=0) for each in bids])
    is_first = np.isposinf(limits)
    least_kw = float(changes_kw[is_first].sum())
    return demand_curve(least_kw, limits[~is_first], changes_kw[~is_first], slot_hours=1)


def bid(
    problem: DecisionProblem,
    stacks: Sequence[Tables],
    index: TableIndex,
    loads: Loads,
    slot: int,
    reserve_price: ReservePrice,
) -> Bid:
    """The sum of the bids of `loads`, from their fixed-point thresholds."""
    check_can_bid(problem)
    product, reserve = problem.product, problem.expected_reserve(slot, reserve_price)
    parts = BidParts.of(problem, stacks, index, loads, slot, reserve)
    real = parts.is_real
    # The curve begins at an infinite price, and has a step at each limit below that.
    negated_prices, step = np.unique(
        np.append(-np.inf, -parts.price_limit[real]), return_inverse=True
    )

    def curve_kw(while_idle_kwh: Floats, change_by_piece: Floats) -> Floats:
        changes_kwh = (parts.energy_kwh * change_by_piece[:, None])[real]
        total_kwh = np.bincount(step, np.append(while_idle_kwh.sum(), changes_kwh)).cumsum()
        return np.asarray(np.maximum(total_kwh, 0) * 60 / problem.model.slot_minutes)

    nothing_kwh = np.zeros(loads.size)
    idle_up_kwh, idle_down_kwh = product.offers(
        reserve, nothing_kwh, loads.cap_kwh(slot), loads.need_kwh
    )
    is_paid = np.stack(product.rates(reserve)) > 0
    up_change, down_change = np.where(is_paid, product.reserve_per_energy, 0).T
    return Bid(
        price=-negated_prices,
        power_kw=curve_kw(nothing_kwh, np.ones(product.pieces)),
        reserve_up_kw=curve_kw(idle_up_kwh, up_change),
        reserve_down_kw=curve_kw(idle_down_kwh, down_change),
    )
