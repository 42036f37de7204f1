"""The paper's scalar thresholds: the price at which waiting stops being dearer than buying.

In a Markov model a high price also foretells high prices, so the threshold is a fixed point.
"""

import numpy as np

from kilowait._support.arrays import Floats
from kilowait.policy._kernels import TIE
from kilowait.policy.problem import DecisionProblem
from kilowait.prices.model import Quote, between_states
from kilowait.prices.publication import PriceKnown


def price_limits(problem: DecisionProblem, slot: int, later: Floats, reserve: Quote) -> Floats:
    """`[piece, need]`: the highest energy price at which each piece of `slot` is worth taking.

    `later[need, state]` is what each unit of need is expected to cost if it waits. Where prices
    are known only after the slot, the limit applies to the price of the slot before.
    """
    probabilities = problem.acted_on.probabilities[slot]
    piece_prices = problem.costs.piece_prices[slot].mean(axis=1)
    reserve_parts = problem.product.piece_prices(reserve)
    limits = []
    for price, reserve_part in zip(piece_prices, reserve_parts, strict=True):
        if problem.price_known is PriceKnown.AFTER:
            last_price = problem.model.state_prices(max(slot - 1, 0)).energy
            limits.append(_crossing(last_price, later - price, probabilities, -np.inf, np.inf))
        else:
            # Past the cheapest and the dearest state, the future stays as it is in that state.
            order = np.argsort(price, kind="stable")
            lowest, highest = later[:, order[0]], later[:, order[-1]]
            limit = _crossing(price, later - price, probabilities, lowest, highest)
            limits.append(limit - reserve_part)
    return np.array(limits)


def limits_in_state(
    problem: DecisionProblem, later: Floats, reserve: Quote, state: float
) -> Floats:
    """`[piece, need]`: the limits if the future stayed as in `state`, whatever the price."""
    cost_of_waiting = between_states(np.minimum(later, 1e12), state)
    return np.array([cost_of_waiting - part for part in problem.product.piece_prices(reserve)])


def is_exact(problem: DecisionProblem, slot: int, later: Floats, limits: Floats) -> bool:
    """Whether comparing the energy price with `limits` decides as the full table does."""
    model = problem.acted_on
    outcomes = model.prices.energy.shape[1]
    seen = problem.model.prices.energy[max(slot - problem.price_known.lag, 0), :outcomes]
    reachable = model.probabilities[slot] > 0
    # Both are [piece, need, outcome, state].
    buys_by_table = problem.costs.piece_prices[slot][:, None] - TIE <= later[:, None]
    buys_by_limit = seen - TIE <= limits[:, :, None, None]
    sells = np.stack(problem.product.rates(model.prices.at(slot)))[..., reachable] > 0
    always_sells_alike = (sells == sells[:, :1, :1]).all()
    return bool(always_sells_alike and (buys_by_table == buys_by_limit)[..., reachable].all())


def _crossing(
    price: Floats,
    gain: Floats,
    probabilities: Floats,
    if_never: Floats | float,
    if_always: Floats | float,
) -> Floats:
    """The `price[state]` at which the `gain[need, state]` from buying now turns negative.

    If it does so more than once, this is the crossing that gains the most on average.
    """
    order = np.argsort(price, kind="stable")
    price, gain, states = price[order], np.minimum(gain[:, order], 1e12), len(price)
    # What is gained by buying in just the cheapest 0, 1, 2 and so on states.
    weighted_gain = (gain + TIE) * (probabilities[order] + 1e-6)
    gained = np.cumsum(np.pad(weighted_gain, ((0, 0), (1, 0))), axis=1)
    buying_states = states - gained[:, ::-1].argmax(axis=1)  # on a tie, the most

    last_buying, first_waiting = (
        np.maximum(buying_states - 1, 0),
        np.minimum(buying_states, states - 1),
    )
    needs = np.arange(len(gain))
    gain_before, gain_after = gain[needs, last_buying], gain[needs, first_waiting]
    part = np.clip(gain_before / np.maximum(gain_before - gain_after, TIE), 0, 1)
    between = price[last_buying] + part * (price[first_waiting] - price[last_buying])
    return np.select([buying_states == 0, buying_states == states], [if_never, if_always], between)
