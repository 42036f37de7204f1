"""The recursion of two-way power, on a grid of needs.

A slot's pieces lie side by side between the edges `x[0] <= 0 <= x[n]`, which count the need that is
met. Their prices `p` rise. Merging them all into the marginal value, and shifting it, gives

    m'(d) = sum over the edges j of  clip(m(d - x[j]), p[j - 1], p[j])  -  sum of all p

where `m` is minus infinity below no need, and infinity past the depth. A *cell* of the grid holds
the mean of `m` over one step. See "Two-way power" in docs/theory.md.
"""

import math
from typing import NamedTuple

import numpy as np

from kilowait._support.arrays import Floats, Ints
from kilowait._support.compiled import kernel, part_of_kernel
from kilowait.policy._kernels import TIE
from kilowait.site.two_way import Losses

ANY_PRICE = 1e18  # it stands for infinity, and can be averaged
SAME_STATE = -1  # in the place of a matrix
_ROUNDING = 1e-9


class Pieces(NamedTuple):
    """What each slot offers at the meter. No piece lies on both sides of 0."""

    edges_kwh: Floats  # [slot, edge]: from the most that is fed back to the most that is drawn
    prices: Floats  # [slot, outcome, piece, state], before losses and wear [per MWh]


class Transitions(NamedTuple):
    """How the state of the prices moves."""

    expectation: Floats  # [matrix, to, from]
    matrix_of: Ints  # [slot]


class Grid(NamedTuple):
    """The needs that a load may have, and what they cost besides energy."""

    step_kwh: float
    most_kwh: Floats  # [slot]: the largest need that may be left after it
    final_price: float  # of what is left after the last slot
    leave_chance: Floats = np.zeros(0)  # [slot]
    leave_price: float = 0.0
    holding_price: Floats = np.zeros((0, 0))  # [slot, cell]: of having that need after the slot


class Cases(NamedTuple):
    """Some decisions, each for one slot whose prices are seen."""

    thresholds: Floats  # [row, cell]
    row: Ints  # [case]
    step_kwh: Floats  # [case]
    most_kwh: Floats  # [case]
    edges_kwh: Floats  # [case, edge]
    prices: Floats  # [case, piece]


@part_of_kernel
def _in_terms_of_need(
    edges_kwh: Floats, prices: Floats, losses: Losses, met_kwh: Floats, bounds: Floats
) -> int:
    """Fill in the pieces that are not empty, from the top down. Returns the first edge in use.

    `bounds[edge]` and `bounds[edge + 1]` become the prices of the pieces below and above an edge.
    None is dearer than the one above it, so that the load never charges and discharges at once.
    """
    edge, states = len(edges_kwh) - 1, prices.shape[1]
    met_kwh[edge] = edges_kwh[edge]
    for state in range(states):
        bounds[edge + 1, state] = ANY_PRICE
    for piece in range(len(prices) - 1, -1, -1):
        if edges_kwh[piece + 1] - edges_kwh[piece] <= _ROUNDING:
            continue
        feeds_back = edges_kwh[piece] < -_ROUNDING
        share, wear = (losses.round_trip, losses.wear) if feeds_back else (1.0, 0.0)
        for state in range(states):
            price = (prices[piece, state] - wear) * share
            bounds[edge, state] = min(price, bounds[edge + 1, state])
        edge -= 1
        met_kwh[edge] = edges_kwh[piece] / share
    for state in range(states):
        bounds[edge, state] = -ANY_PRICE
    return edge


@part_of_kernel
def _add_clipped(
    weight: float, later: Floats, row: int, bounds: Floats, edge: int, before: Floats, cell: int
) -> None:
    if weight > _ROUNDING:
        for state in range(later.shape[1]):
            low, high = bounds[edge, state], bounds[edge + 1, state]
            before[cell, state] += weight * min(max(later[row, state], low), high)


@part_of_kernel
def _add_edge(
    later: Floats,
    shift: float,
    reach: tuple[float, float],
    bounds: Floats,
    edge: int,
    before: Floats,
) -> None:
    """Add one term of the sum. `reach` is the largest need before the slot and after it, in steps.

    The first row of `later` stands for all needs below 0, and the last for all past the reach.
    """
    most_before, most_after = reach
    last_row = len(later) - 1
    for cell in range(math.ceil(most_before - _ROUNDING)):
        width = min(most_before - cell, 1.0)
        start, stop = cell - shift, cell + width - shift
        below, end = math.floor(start + _ROUNDING), min(stop, most_after)
        row, next_row = min(max(below + 1, 0), last_row), min(max(below + 2, 0), last_row)
        _add_clipped((min(below + 1, end) - start) / width, later, row, bounds, edge, before, cell)
        _add_clipped((end - below - 1) / width, later, next_row, bounds, edge, before, cell)
        if edge + 2 < len(bounds):  # charging flat out never ends past the reach
            beyond = (stop - max(start, most_after)) / width
            _add_clipped(beyond, later, last_row, bounds, edge, before, cell)


@kernel
def _add_slot(
    pieces: Pieces,
    losses: Losses,
    grid: Grid,
    slot: int,
    later: Floats,
    work: Floats,
    before: Floats,
) -> None:
    """From the marginal values after `slot`, those before it once its state is seen."""
    (cells, states), edges = before.shape, pieces.edges_kwh.shape[1]
    bounds, met_kwh, paid = work[: edges + 1], work[edges + 1], work[edges + 2]
    reach = (grid.most_kwh[slot - 1] / grid.step_kwh, grid.most_kwh[slot] / grid.step_kwh)
    outcomes, used_cells = pieces.prices.shape[1], math.ceil(reach[0] - _ROUNDING)
    before.fill(0.0)
    paid.fill(0.0)
    for outcome in range(outcomes):
        prices = pieces.prices[slot, outcome]
        first = _in_terms_of_need(pieces.edges_kwh[slot], prices, losses, met_kwh, bounds)
        for edge in range(first, edges):
            _add_edge(later, met_kwh[edge] / grid.step_kwh, reach, bounds, edge, before)
        for edge in range(first + 1, edges):
            for state in range(states):
                paid[state] += bounds[edge, state]
    share = 1 / outcomes
    for cell in range(used_cells):
        for state in range(states):
            before[cell, state] = (before[cell, state] - paid[state]) * share
    before[used_cells:cells].fill(ANY_PRICE)


@part_of_kernel
def _weigh_leaving_and_holding(grid: Grid, slot: int, marginal: Floats) -> None:
    chance = grid.leave_chance[slot] if slot < len(grid.leave_chance) else 0.0
    has_holding_price = slot < len(grid.holding_price)
    if chance or has_holding_price:
        for cell in range(len(marginal)):
            added = chance * grid.leave_price
            added += grid.holding_price[slot, cell] if has_holding_price else 0.0
            for state in range(marginal.shape[1]):
                marginal[cell, state] = added + (1 - chance) * marginal[cell, state]


@part_of_kernel
def _copy(source: Floats, target: Floats) -> None:
    for cell in range(source.shape[0]):
        for state in range(source.shape[1]):
            target[cell, state] = source[cell, state]


@kernel
def fill_table(
    pieces: Pieces, moves: Transitions, losses: Losses, grid: Grid, first_slot: int, table: Floats
) -> None:
    """`table[slot - first_slot, cell, state]`: the marginal value of a need left after the slot."""
    rows, cells, states = table.shape
    edges = pieces.edges_kwh.shape[1]
    padded, before = np.empty((cells + 2, states)), np.empty((cells, states))
    work = np.empty((edges + 3, max(states, edges)))
    later = padded[1:-1]
    padded[0].fill(-ANY_PRICE)
    padded[-1].fill(ANY_PRICE)
    later.fill(grid.final_price)
    for slot in range(len(grid.most_kwh) - 1, first_slot - 1, -1):
        _weigh_leaving_and_holding(grid, slot, later)
        if slot < first_slot + rows:
            _copy(later, table[slot - first_slot])
        if slot == first_slot:
            return
        _add_slot(pieces, losses, grid, slot, padded, work, before)
        if moves.matrix_of[slot - 1] == SAME_STATE:
            _copy(before, later)
        else:
            np.dot(before, moves.expectation[moves.matrix_of[slot - 1]], later)


@part_of_kernel
def _cells_below(thresholds: Floats, price: float) -> int:
    """How many of the rising `thresholds` are below `price`."""
    low, high = 0, len(thresholds)
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if thresholds[middle] < price else (low, middle)
    return low


@part_of_kernel
def _best_kwh(
    cases: Cases, case: int, losses: Losses, need_kwh: float, prices: Floats, work: Floats
) -> float:
    """The need to meet: of each piece, the part that will not be cheaper later."""
    edges, thresholds = cases.edges_kwh.shape[1], cases.thresholds[cases.row[case]]
    bounds, met_kwh = work[: edges + 1], work[edges + 1]
    for piece in range(edges - 1):
        prices[piece, 0] = cases.prices[case, piece]
    first = _in_terms_of_need(cases.edges_kwh[case], prices, losses, met_kwh, bounds)
    best_kwh = met_kwh[first]
    for edge in range(first + 1, edges):
        cheaper_later_kwh = cases.step_kwh[case] * _cells_below(thresholds, bounds[edge, 0] - TIE)
        wanted_kwh = need_kwh - min(cheaper_later_kwh, cases.most_kwh[case])
        if wanted_kwh > met_kwh[edge - 1]:
            best_kwh = min(wanted_kwh, met_kwh[edge])
    return float(best_kwh)


@kernel
def each_met_kwh(cases: Cases, losses: Losses, need_kwh: Floats) -> Floats:
    """The need to meet in each case, which has a need of its own."""
    count, edges = cases.edges_kwh.shape
    met_kwh, prices, work = np.empty(count), np.empty((edges - 1, 1)), np.empty((edges + 2, edges))
    for case in range(count):
        met_kwh[case] = _best_kwh(cases, case, losses, need_kwh[case], prices, work)
    return met_kwh


@kernel
def met_in_turn_kwh(cases: Cases, losses: Losses, need_kwh: float) -> Floats:
    """The same for one load that goes through the cases in turn, and begins with this need."""
    count, edges = cases.edges_kwh.shape
    met_kwh, prices, work = np.empty(count), np.empty((edges - 1, 1)), np.empty((edges + 2, edges))
    for case in range(count):
        met_kwh[case] = _best_kwh(cases, case, losses, need_kwh, prices, work)
        need_kwh -= met_kwh[case]
    return met_kwh
