"""The recursion on a grid of needs, for slots whose pieces are not all of one size.

Energy is counted in what one whole slot can deliver. See "Reserve that is called" in
docs/theory.md.
"""

import math
from typing import NamedTuple

import numpy as np

from kilowait._support.arrays import Bools, Floats, Ints
from kilowait._support.compiled import kernel, part_of_kernel

# The columns of an operating point. MEAN is what the load draws once the calls are counted.
ENERGY, UP, DOWN, MEAN = range(4)
_COLUMNS = 4
_ROUNDING = 1e-9


class Terms(NamedTuple):
    """What the operating points of all loads have in common."""

    parts: int  # into how many steps the grid divides the energy of a slot
    is_symmetric: bool
    may_pass_limit: bool
    is_called: bool
    mean_up: float  # the share of an offer that calls use
    mean_down: float


class Room(NamedTuple):
    """What one load may do in one slot."""

    need: float
    cap: float
    due: float  # what cannot wait
    least: float  # the share of its full power below which its charger is off
    can_offer: bool


class Rooms(NamedTuple):
    """The same for many loads."""

    need: Floats
    cap: Floats
    due: Floats
    least: Floats
    can_offer: Bools


class GridCosts(NamedTuple):
    """What each slot of a price model costs and pays. [per MWh]"""

    energy: Floats  # [slot, outcome, state]
    up_pay: Floats
    down_pay: Floats
    expectation: Floats  # as in `StageCosts`
    matrix_of: Ints


class Stay(NamedTuple):
    """All that a table depends on, besides the prices."""

    departure: float  # in slots
    least: float
    can_regulate: bool
    must_finish: bool
    shortfall_price: float  # finite
    leave_chance: Floats  # [slot]
    leave_price: float


class Steps(NamedTuple):
    """For each load, its best operating points in the order in which a falling price picks them."""

    price_limit: Floats  # [load, step]: infinite for the first, and minus infinity if unused
    points: Floats  # [load, step, column]


@part_of_kernel
def _most_points(terms: Terms) -> int:
    return 2 * (terms.parts + 5)


@part_of_kernel
def _operating_points(terms: Terms, room: Room, points: Floats) -> int:
    """Fill in the points among which the best one lies, and return how many they are.

    Between them the cost is linear: it bends where an offer meets a bound, and where the need that
    is left meets the grid.
    """
    top = min(room.need, room.cap)
    bottom, steady = min(room.due, top), room.least * room.cap
    floor = max(steady, bottom) if terms.is_called else steady
    ceiling = math.inf if terms.may_pass_limit else room.cap
    if terms.is_called or not terms.is_symmetric:
        ceiling = min(ceiling, room.need)
    bends = (bottom, top, floor, (floor + ceiling) / 2)
    to_the_grid = room.need % (1 / terms.parts)
    count = 0
    for candidate in range(len(bends) + terms.parts + 1):
        on_grid = candidate - len(bends)
        energy = bends[candidate] if on_grid < 0 else to_the_grid + on_grid / terms.parts
        is_an_end = candidate < 2  # the first two bends
        if not (is_an_end or bottom + _ROUNDING < energy < top - _ROUNDING):
            continue
        points[count, ENERGY] = points[count, MEAN] = energy
        points[count, UP] = points[count, DOWN] = 0.0
        count += 1
        up, down = max(energy - floor, 0.0), max(ceiling - energy, 0.0)
        if terms.is_symmetric:
            up = down = min(up, down)
        if room.can_offer and energy >= steady - _ROUNDING and up + down > _ROUNDING:
            added = terms.mean_down * min(down, room.cap - energy)
            points[count, ENERGY], points[count, UP], points[count, DOWN] = energy, up, down
            points[count, MEAN] = energy - terms.mean_up * up + added
            count += 1
    return count


@part_of_kernel
def _on_grid(need: float, parts: int, size: int) -> tuple[int, float]:
    """The grid point below `need`, and the weight of the next. Past the end, the line goes on."""
    position = max(need, 0.0) * parts
    below = min(int(position), size - 2)
    return below, position - below


@kernel
def _add_slot(
    costs: GridCosts, terms: Terms, stay: Stay, slot: int, later: Floats, best: Floats
) -> None:
    """From the cost of each need after `slot`, the expected cost of each need before it."""
    (size, states), outcomes = later.shape, costs.energy.shape[1]
    cap = min(stay.departure - slot, 1.0)
    deliverable_later = stay.departure - slot - cap
    can_offer = stay.can_regulate and (cap == 1.0 or not terms.is_called)
    points, cheapest = np.empty((_most_points(terms), _COLUMNS)), np.empty(states)
    best.fill(0.0)
    for row in range(size):
        need = row / terms.parts
        due = max(need - deliverable_later, 0.0) if stay.must_finish else 0.0
        count = _operating_points(terms, Room(need, cap, due, stay.least, can_offer), points)
        for outcome in range(outcomes):
            price = costs.energy[slot, outcome]
            up_pay, down_pay = costs.up_pay[slot, outcome], costs.down_pay[slot, outcome]
            cheapest.fill(math.inf)
            for point in range(count):
                mean, up, down = points[point, MEAN], points[point, UP], points[point, DOWN]
                below, weight = _on_grid(need - mean, terms.parts, size)
                lower, upper = later[below], later[below + 1]
                for state in range(states):
                    now = price[state] * mean - up_pay[state] * up - down_pay[state] * down
                    afterwards = lower[state] + weight * (upper[state] - lower[state])
                    cheapest[state] = min(cheapest[state], now + afterwards)
            for state in range(states):
                best[row, state] += cheapest[state] / outcomes


@kernel
def fill_table(costs: GridCosts, terms: Terms, stay: Stay, first_slot: int, table: Floats) -> None:
    """`table[slot - first_slot, need, state]`: the expected cost of what is left after the slot."""
    rows, size, states = table.shape
    later, best = np.zeros((size, states)), np.empty((size, states))
    _weigh_leaving(1.0, stay.shortfall_price / terms.parts, later, later)
    last_slot = max(math.ceil(stay.departure) - 1, first_slot)
    for slot in range(max(last_slot, first_slot + rows - 1), first_slot - 1, -1):
        if slot < last_slot:
            _add_slot(costs, terms, stay, slot + 1, later, best)
            if len(costs.expectation):
                np.dot(best, costs.expectation[costs.matrix_of[slot]], later)
            else:
                later, best = best, later
            if slot < len(stay.leave_chance):
                _weigh_leaving(
                    stay.leave_chance[slot], stay.leave_price / terms.parts, later, later
                )
        if slot < first_slot + rows:
            _weigh_leaving(0.0, 0.0, later, table[slot - first_slot])


@part_of_kernel
def _weigh_leaving(chance: float, cost_of_a_step: float, staying: Floats, mean: Floats) -> None:
    """Weigh the cost of `staying` against that of leaving with the need unmet."""
    for row in range(staying.shape[0]):
        for state in range(staying.shape[1]):
            mean[row, state] = chance * cost_of_a_step * row + (1 - chance) * staying[row, state]


@kernel
def best_steps(terms: Terms, rooms: Rooms, later: Floats, up_pay: float, down_pay: float) -> Steps:
    """The lower convex hull of each load's operating points, given `later[load, need]`."""
    loads, most = len(rooms.need), _most_points(terms)
    steps = Steps(np.full((loads, most), -math.inf), np.zeros((loads, most, _COLUMNS)))
    points, other_cost = np.empty((most, _COLUMNS)), np.empty(most)
    for load in range(loads):
        need, cap, due = rooms.need[load], rooms.cap[load], rooms.due[load]
        room = Room(need, cap, due, rooms.least[load], rooms.can_offer[load])
        count = _operating_points(terms, room, points)
        for point in range(count):
            below, weight = _on_grid(need - points[point, MEAN], terms.parts, later.shape[1])
            afterwards = (1 - weight) * later[load, below] + weight * later[load, below + 1]
            pay = up_pay * points[point, UP] + down_pay * points[point, DOWN]
            other_cost[point] = afterwards - pay
        _walk_the_hull(points[:count], other_cost, steps.price_limit[load], steps.points[load])
    return steps


@part_of_kernel
def _walk_the_hull(points: Floats, other_cost: Floats, price_limit: Floats, hull: Floats) -> None:
    """At the price `p`, a point costs `p` times its mean energy, and its `other_cost`."""
    mean = points[:, MEAN]
    chosen, limit = 0, math.inf  # the first point draws least
    for point in range(len(mean)):
        if mean[point] < mean[0] + _ROUNDING and other_cost[point] < other_cost[chosen]:
            chosen = point
    for step in range(len(mean)):
        price_limit[step] = limit
        for column in range(_COLUMNS):
            hull[step, column] = points[chosen, column]
        last, limit = chosen, -math.inf
        for point in range(len(mean)):
            more = mean[point] - mean[last]
            if more > _ROUNDING and (other_cost[last] - other_cost[point]) / more > limit:
                chosen, limit = point, (other_cost[last] - other_cost[point]) / more
        if chosen == last:
            return
