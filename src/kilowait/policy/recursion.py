"""The recursion behind every threshold, in plain NumPy.

Before slot `t` a load still needs the energy `d`. It sees the state `s` of the prices, and draws
`e` at the cost `g`, which is net of the reserve that it sells. At the deadline `T`, what is left
costs the shortfall price `S`. The least expected cost `V` obeys the Bellman equation

    V[t](d, s) = min over 0 <= e <= min(cap, d) of  g[t](e, s) + E[ V[t+1](d - e, s') | s ]
    V[T](d, s) = S d

`g` is made of *pieces*, each an amount `c` at a price `p`. Kefayati and Baldick prove that `V` is
then convex and piecewise linear in `d` (Theorem 1a). So its slope is all that we need. Let
`m[t](d, s)` be the slope of the expectation above: what one more unit is expected to cost if it is
left for after slot `t`. Going back by one slot takes two steps:

    m(d) <- clip(p, m(d - c), m(d))        for each piece of the slot
    m(d, last state) <- E[ m(d, s) ]       over the slot's state

The load takes from a piece while `p <= m[t](what it would still need)` (Theorem 1b). So `m` is a
table of price thresholds. For independent prices the expectation has a closed form (Theorem 2).

A load may leave early. If it does so at the end of slot `t` with the chance `h`, what it has left
for later costs `S` with that chance. That is one more step, before the slot's pieces are merged:

    m(d) <- h S + (1 - h) m(d)

The compiled kernels do the same work faster, and the tests compare them with this module.
docs/theory.md has the proofs.

References
----------
M. Kefayati and R. Baldick, "Optimal Policies for Simultaneous Energy Consumption and Ancillary
Service Provision for Flexible Loads under Stochastic Prices and No Capacity Reservation
Constraint", 2014. https://arxiv.org/abs/1407.1484
"""

import numpy as np

from kilowait._support.arrays import Floats


def thresholds(
    piece_prices: Floats,
    transitions: Floats,
    blocks: int,
    shortfall_price: float,
    idle_pay: Floats,
    leave_chance: Floats | None = None,
) -> Floats:
    """`m[slot, block, state]`, for a load that leaves after the last slot. [per MWh]

    Parameters
    ----------
    piece_prices
        `[slot, piece, state]`. All pieces have the same size. [per MWh]
    transitions
        `[slot, from, to]`: the probabilities that lead from each slot to the next.
    blocks
        The largest need, counted in *blocks*. A block is as large as a piece.
    shortfall_price
        It must be finite here. A price above all others means that the load must finish.
    idle_pay
        `[slot, state]`: what the first block of the need earns by offering down reserve.
    leave_chance
        `[slot]`: the chance that the load leaves at the end of the slot, if it is still there.

    Examples
    --------
    With later prices of 20 and 50, the first block can wait for 20, and the second for 50.

    >>> prices = np.array([90.0, 20.0, 50.0]).reshape(3, 1, 1)
    >>> thresholds(prices, np.ones((3, 1, 1)), 3, 300, np.zeros((3, 1)))[0, :, 0]
    array([ 20.,  50., 300.])
    """
    slots, _, states = piece_prices.shape
    table = np.full((slots, blocks, states), float(shortfall_price))
    no_need = np.full((1, states), -np.inf)
    for slot in range(slots - 1, 0, -1):
        marginal = table[slot]
        for price in piece_prices[slot]:
            one_block_less = np.vstack([no_need, marginal[:-1]])
            marginal = np.clip(price, one_block_less, marginal)
        marginal[0] -= idle_pay[slot]
        if_it_stays = marginal @ transitions[slot - 1].T
        chance = 0.0 if leave_chance is None else leave_chance[slot - 1]
        table[slot - 1] = chance * shortfall_price + (1 - chance) * if_it_stays
    return table


def blocks_drawn(threshold_by_block: Floats, piece_prices: Floats, need_blocks: float) -> float:
    """What a load draws in a slot: of each piece, the part that will not be cheaper later.

    >>> blocks_drawn(np.array([20.0, 50.0, 300.0]), np.array([40.0]), need_blocks=1.5)
    0.5
    """
    drawn = 0.0
    for price in piece_prices:
        cheaper_later = np.count_nonzero(threshold_by_block < price)
        drawn += float(np.clip(need_blocks - drawn - cheaper_later, 0, 1))
    return drawn
