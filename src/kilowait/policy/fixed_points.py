"""The paper's scalar thresholds: the price at which waiting stops being dearer than buying.

In a Markov model a high price also foretells high prices, so the threshold is a fixed point.
"""

import numpy as np

from kilowait._support.arrays import Floats
from kilowait.policy._kernels import TIE
from kilowait.policy.solver import Solver
from kilowait.prices.model import Quote
from kilowait.prices.products import PriceKnown


def price_limits(solver: Solver, slot: int, later: Floats, reserve: Quote) -> Floats:
    """`[piece, need]`: the highest energy price at which each piece of `slot` is worth taking.

    `later[need, state]` is what each unit of need is expected to cost if it waits. Where prices
    are known only after the slot, the limit is on the price of the slot before.
    """
    chances, blind = solver.acted_on.chances[slot], solver.price_known is PriceKnown.AFTER
    reserve_part = solver.product.piece_prices(reserve)
    limits = []
    for price, part in zip(solver.offers.pieces[slot].mean(axis=1), reserve_part, strict=True):
        signal = solver.model.state_prices(max(slot - 1, 0)).energy if blind else price
        order = np.argsort(signal, kind="stable")
        # Past the first and last state, the outlook stays as it is there.
        beyond = (-np.inf, np.inf) if blind else later[:, order[[0, -1]]].T
        limit = _crossing(signal[order], (later - price)[:, order], chances[order], *beyond)
        limits.append(limit if blind else limit - part)
    return np.array(limits)


def is_exact(solver: Solver, slot: int, later: Floats, limits: Floats) -> bool:
    """Whether comparing the energy price with `limits` decides as the full table does."""
    model, lag = solver.acted_on, solver.price_known.lag
    seen = solver.model.prices.energy[max(slot - lag, 0), : model.prices.energy.shape[1]]
    pieces, reached = solver.offers.pieces[slot], model.chances[slot] > 0
    by_table = pieces[:, None] - TIE <= later[:, None]
    by_limit = seen - TIE <= limits[:, :, None, None]
    sells = np.stack(solver.product.rates(model.prices.at(slot)))[..., reached] > 0
    same_offers = (sells == sells[:, :1, :1]).all()
    return bool(same_offers and (by_table == by_limit)[..., reached].all())


def _crossing(
    signal: Floats, gain: Floats, chances: Floats, lowest: Floats | float, highest: Floats | float
) -> Floats:
    """Where the `gain[need, state]` from buying now turns negative, along a rising `signal`.

    If it does so more than once, this is the crossing that wins the most on average.
    """
    gain = np.minimum(gain, 1e12)
    won = np.cumsum(np.pad((gain + TIE) * (chances + 1e-6), ((0, 0), (1, 0))), axis=1)
    buying = len(signal) - won[:, ::-1].argmax(axis=1)
    last, first_not = np.maximum(buying - 1, 0), np.minimum(buying, len(signal) - 1)
    above, below = (gain[np.arange(len(gain)), state] for state in (last, first_not))
    part = np.clip(above / np.maximum(above - below, TIE), 0, 1)
    between = signal[last] + part * (signal[first_not] - signal[last])
    return np.select([buying == 0, buying == len(signal)], [lowest, highest], between)
