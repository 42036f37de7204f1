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
from kilowait.policy._kernels import TIE, greater, lesser
from kilowait.site.two_way import Losses

ANY_PRICE = 1e18  # it stands for infinity, and can be averaged
FORBIDDEN_ABOVE = 1e12  # what is left of it after any averaging
SAME_STATE = -1  # in the place of a matrix
_ROUNDING = 1e-9


class Pieces(NamedTuple):
    """What each slot offers at the meter. No piece lies on both sides of 0."""

    edges_kwh: Floats  # [slot, edge]: from the most that is fed back to the most that is drawn
    prices: Floats  # [slot, outcome, piece, state], before losses and wear [per MWh]


class Transitions(NamedTuple):
    """How the state of the prices moves."""

    matrices: Floats  # [matrix, from, to]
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
            bounds[edge, state] = lesser(price, bounds[edge + 1, state])
        edge -= 1
        met_kwh[edge] = edges_kwh[piece] / share
    for state in range(states):
        bounds[edge, state] = -ANY_PRICE
    return edge


class _Term(NamedTuple):
    """One term of the sum. Needs are counted in steps."""

    low: Floats  # [state]: the price of the piece below its edge
    high: Floats
    shift: float
    weight: float  # of its outcome
    is_first: bool
    is_last: bool


@part_of_kernel
def _add_whole_cells(later: Floats, term: _Term, first: int, stop: int, before: Floats) -> None:
    """Each of these cells of `before[state, cell]` covers parts of two whole cells of `later`."""
    offset = math.floor(_ROUNDING - term.shift)
    upper_weight = (-term.shift - offset) * term.weight
    lower_weight = term.weight - upper_weight
    _add_clipped(later, first + offset, term, lower_weight, first, stop, before)
    if upper_weight > _ROUNDING:
        _add_clipped(later, first + offset + 1, term, upper_weight, first, stop, before)


@part_of_kernel
def _add_clipped(
    later: Floats, source: int, term: _Term, weight: float, first: int, stop: int, before: Floats
) -> None:
    """Add the cells of `later` from `source` on to those of `before` from `first` on."""
    # An index without a sign needs no check for counting from the end.
    read, write = np.uint64(source), np.uint64(first)
    for state in range(len(before)):
        low, high = term.low[state], term.high[state]
        paid = 0.0 if term.is_first else low
        for cell in range(np.uint64(stop - first)):
            clipped = lesser(greater(later[state, read + cell], low), high)
            before[state, write + cell] += weight * (clipped - paid)


@part_of_kernel
def _add_part(
    later: Floats, source: int, share: float, term: _Term, cell: int, before: Floats
) -> None:
    """Add what a cell of `later` gives to one of `before`. One past the grid is forbidden."""
    if share <= _ROUNDING or source < 0:  # a need below 0 adds just what was paid
        return
    for state in range(len(before)):
        low, high = term.low[state], term.high[state]
        value = (
            lesser(greater(later[state, source], low), high) if source < later.shape[1] else high
        )
        before[state, cell] += term.weight * share * (value - (0.0 if term.is_first else low))


@part_of_kernel
def _add_cut_cell(
    later: Floats, most_after: float, term: _Term, cell: int, width: float, before: Floats
) -> None:
    """The same for a cell that a need of 0 cuts, or the largest need before or after the slot."""
    start, stop = cell - term.shift, cell + width - term.shift
    below, end = math.floor(start + _ROUNDING), min(stop, most_after)
    _add_part(later, below, (min(below + 1, end) - start) / width, term, cell, before)
    _add_part(later, below + 1, (end - below - 1) / width, term, cell, before)
    if not term.is_last:  # charging flat out never leaves more than may be left
        _add_part(
            later, later.shape[1], (stop - max(start, most_after)) / width, term, cell, before
        )


@part_of_kernel
def _add_term(
    later: Floats, most_before: float, most_after: float, term: _Term, before: Floats
) -> None:
    first = max(math.ceil(term.shift - _ROUNDING), 0)
    stop = max(math.floor(min(most_before, most_after + term.shift) + _ROUNDING), 0)
    if first < stop:
        _add_whole_cells(later, term, first, stop, before)
    if 0 < first <= stop:
        _add_cut_cell(later, most_after, term, first - 1, 1.0, before)
    for cell in range(stop, math.ceil(most_before - _ROUNDING)):
        _add_cut_cell(later, most_after, term, cell, min(most_before - cell, 1.0), before)


@part_of_kernel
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
    outcomes, edges = pieces.prices.shape[1], pieces.edges_kwh.shape[1]
    bounds, met_kwh = work[: edges + 1], work[edges + 1]
    most_before, most_after = (
        grid.most_kwh[slot - 1] / grid.step_kwh,
        grid.most_kwh[slot] / grid.step_kwh,
    )
    flat = before.reshape(before.size)
    for entry in range(len(flat)):
        flat[entry] = 0.0
    for outcome in range(outcomes):
        prices = pieces.prices[slot, outcome]
        first = _in_terms_of_need(pieces.edges_kwh[slot], prices, losses, met_kwh, bounds)
        for edge in range(first, edges):
            shift, is_first, is_last = (
                met_kwh[edge] / grid.step_kwh,
                edge == first,
                edge == edges - 1,
            )
            term = _Term(bounds[edge], bounds[edge + 1], shift, 1 / outcomes, is_first, is_last)
            _add_term(later, most_before, most_after, term, before)
    for cell in range(math.ceil(most_before - _ROUNDING), before.shape[1]):
        for state in range(len(before)):
            before[state, cell] = ANY_PRICE


@part_of_kernel
def _weigh_leaving_and_holding(grid: Grid, slot: int, marginal: Floats) -> None:
    states, cells = marginal.shape
    if slot < len(grid.leave_chance):
        chance = grid.leave_chance[slot]
        for state in range(states):
            for cell in range(cells):
                marginal[state, cell] += chance * (grid.leave_price - marginal[state, cell])
    if slot < len(grid.holding_price):
        for state in range(states):
            for cell in range(cells):
                marginal[state, cell] += grid.holding_price[slot, cell]


@kernel
def fill_table(
    pieces: Pieces, moves: Transitions, losses: Losses, grid: Grid, first_slot: int, table: Floats
) -> None:
    """`table[slot - first_slot, state, cell]`: the marginal value of a need left after the slot."""
    (rows, states, cells), edges = table.shape, pieces.edges_kwh.shape[1]
    unkept, before = np.empty((states, cells)), np.empty((states, cells))
    work, last_slot = np.empty((edges + 2, max(states, edges))), len(grid.most_kwh) - 1
    later = table[last_slot - first_slot] if last_slot < first_slot + rows else unkept
    later.fill(grid.final_price)
    _weigh_leaving_and_holding(grid, last_slot, later)
    for slot in range(last_slot - 1, first_slot - 1, -1):
        _add_slot(pieces, losses, grid, slot + 1, later, work, before)
        later = table[slot - first_slot] if slot < first_slot + rows else unkept
        if moves.matrix_of[slot] == SAME_STATE:
            _copy(before, later)
        else:
            np.dot(moves.matrices[moves.matrix_of[slot]], before, later)
        _weigh_leaving_and_holding(grid, slot, later)


@part_of_kernel
def _copy(source: Floats, target: Floats) -> None:
    flat_source, flat_target = source.reshape(source.size), target.reshape(target.size)
    for entry in range(len(flat_source)):
        flat_target[entry] = flat_source[entry]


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
