"""The compiled loops for sharing a connection."""

import math
from typing import NamedTuple

import numpy as np

from kilowait._support.arrays import Floats, Ints
from kilowait._support.compiled import kernel, part_of_kernel
from kilowait.site.circuits import Circuits
from kilowait.site.loads import Loads

_NO_LOAD = -1
# A load that one row holds back may leave room in another. Each pass hands out such room.
_PASSES = 4
_NOTHING = 1e-12


@part_of_kernel
def _level(
    count: int, urgency: Floats, rate: Floats, wanted: Floats, capacity: float, given: Floats
) -> None:
    """Share `capacity` among the first `count` loads, so that the most urgent end up level.

    Each unit that a load gets lowers its `urgency` by one over its `rate`.
    """
    total = 0.0
    for load in range(count):
        given[load] = wanted[load]
        total += wanted[load]
    if total <= capacity:
        return
    low, high = math.inf, -math.inf
    for load in range(count):
        if wanted[load] > 0.0:
            low = min(low, urgency[load] - wanted[load] / rate[load])
            high = max(high, urgency[load])
    # The total is piecewise linear in the level, so Newton's method ends on the exact answer.
    level = high - (high - low) * capacity / total
    for _ in range(80):
        total = slope = 0.0
        for load in range(count):
            share = (urgency[load] - level) * rate[load]
            given[load] = min(max(share, 0.0), wanted[load])
            total += given[load]
            slope += rate[load] if 0.0 < share < wanted[load] else 0.0
        if abs(total - capacity) <= 1e-12 * capacity:
            break
        low, high = (level, high) if total > capacity else (low, level)
        newton = level + (total - capacity) / slope
        level = newton if low < newton < high else (low + high) / 2
    if total > capacity:
        for load in range(count):
            given[load] *= capacity / total


class _Claims(NamedTuple):
    """What the first `parts` entries of these arrays want of some rows."""

    parts: int
    load: Ints  # its number in `Circuits.use`; the last there stands for all later ones
    urgency: Floats
    rate: Floats
    wanted: Floats


@part_of_kernel
def _level_in_rows(
    claims: _Claims, capacity: float, use: Floats, spare: Floats, given: Floats, work: Floats
) -> None:
    """`_level`, but also within what each row has to `spare`, which it lowers."""
    count, rate = claims.parts, claims.rate
    urgency, wanted, trial = work[0], work[1], work[2]
    for part in range(count):
        given[part] = 0.0
    for _ in range(_PASSES):
        for part in range(count):
            urgency[part] = claims.urgency[part] - given[part] / rate[part]
            wanted[part] = max(claims.wanted[part] - given[part], 0.0)
            for row in range(len(spare)):
                if spare[row] <= _NOTHING and _use_of(claims, use, part, row) > 0.0:
                    wanted[part] = 0.0
        _level(count, urgency, rate, wanted, max(capacity, 0.0), trial)
        is_cut = False
        for row in range(len(spare)):
            is_cut |= _cut_to_row(claims, use, row, max(spare[row], 0.0), work)
        for part in range(count):
            given[part] += trial[part]
            capacity -= trial[part]
            for row in range(len(spare)):
                spare[row] -= trial[part] * _use_of(claims, use, part, row)
        if not is_cut:
            return


@part_of_kernel
def _cut_to_row(claims: _Claims, use: Floats, row: int, spare: float, work: Floats) -> bool:
    """Lower the trial amounts in `work` until they fit into one row. Returns whether any fell."""
    urgency, trial, row_rate, row_wanted, row_given = work[0], work[2], work[3], work[4], work[5]
    total = 0.0
    for part in range(claims.parts):
        weight = _use_of(claims, use, part, row)
        row_rate[part] = claims.rate[part] * weight if weight > 0.0 else 1.0
        row_wanted[part] = trial[part] * weight
        total += row_wanted[part]
    if total <= spare:
        return False
    _level(claims.parts, urgency, row_rate, row_wanted, spare, row_given)
    for part in range(claims.parts):
        if row_wanted[part] > 0.0:
            trial[part] *= row_given[part] / row_wanted[part]
    return True


@part_of_kernel
def _use_of(claims: _Claims, use: Floats, part: int, row: int) -> float:
    return use[min(claims.load[part], len(use) - 1), row]  # type: ignore[no-any-return]


@kernel
def raise_to(
    rounds: Floats,
    most: Floats,
    urgency: Floats,
    rate: Floats,
    capacity: float,
    circuits: Circuits | None,
    given: Floats,
) -> None:
    """Raise `given[load]` to each of `rounds[round, load]` in turn, while `capacity` lasts.

    No load gets more than its `most`. The amounts are all in kWh, or all in kW.
    """
    count = len(given)
    wanted, added, urgency_left = np.zeros(count), np.zeros(count), np.zeros(count)
    for number in range(len(rounds)):
        spare = capacity
        for load in range(count):
            spare -= given[load]
            wanted[load] = max(min(rounds[number, load], most[load]) - given[load], 0.0)
            urgency_left[load] = urgency[load] - given[load] / rate[load]
        if spare <= 0.0:
            return
        if circuits is None:
            _level(count, urgency_left, rate, wanted, spare, added)
        else:
            row_spare = circuits.limit[0].copy()
            for load in range(count):
                for row in range(len(row_spare)):
                    row_spare[row] -= given[load] * circuits.use[load, row]
            claims = _Claims(count, np.arange(count), urgency_left, rate, wanted)
            _level_in_rows(claims, spare, circuits.use, row_spare, added, np.empty((6, count)))
        for load in range(count):
            given[load] += added[load]


class _Fleet(NamedTuple):
    """The working arrays of `due_now`. They hold the loads that are there, then those to come."""

    arrival: Floats
    departure: Floats
    left_kwh: Floats  # not yet placed in any step
    slot_kwh: Floats
    # A linked list for each step, of the loads whose last step it is.
    first_to_leave: Ints  # [step]
    next_to_leave: Ints
    # Only the loads that are plugged in and not yet placed take part in a step. They are few.
    taking_part: Ints
    urgency: Floats  # this and the rest are in the order of `taking_part`
    rate: Floats
    wanted_kwh: Floats
    given_kwh: Floats
    # These are for `_level_in_rows`.
    row_spare: Floats
    work: Floats


@kernel
def due_now(
    here: Loads,
    coming: Loads,
    day_ends: Ints,
    coming_since: int,
    capacity_kwh: Floats,
    circuits: Circuits | None,
) -> Floats:
    """`[day, load]`: what those `here` cannot leave until after step 0, given `capacity_kwh`.

    `coming` holds the arrivals of several possible days, each up to its entry of `day_ends`. Their
    times count from `coming_since` steps ago. The last load of `circuits` stands for all of them.
    """
    present, size = len(here.need_kwh), len(here.need_kwh) + len(coming.need_kwh)
    steps = max(_steps_until_gone(here.departure), _steps_until_gone(coming.departure))
    amounts, lists = np.empty((14, size)), np.empty((2, size), np.int64)
    rows = 0
    if circuits is not None:
        rows = circuits.limit.shape[1]
    fleet = _Fleet(
        arrival=amounts[0],
        departure=amounts[1],
        left_kwh=amounts[2],
        slot_kwh=amounts[3],
        first_to_leave=np.empty(steps, np.int64),
        next_to_leave=lists[0],
        taking_part=lists[1],
        urgency=amounts[4],
        rate=amounts[5],
        wanted_kwh=amounts[6],
        given_kwh=amounts[7],
        row_spare=np.empty(rows),
        work=amounts[8:],
    )
    due_kwh, day_start = np.zeros((len(day_ends), present)), 0
    for day, day_end in enumerate(day_ends):
        for step in range(steps):
            fleet.first_to_leave[step] = _NO_LOAD
        for load in range(present):
            _enter(fleet, load, here, load, 0)
        count = present
        for load in range(day_start, day_end):
            if coming.arrival[load] - coming_since >= 1:
                _enter(fleet, count, coming, load, coming_since)
                count += 1
        _place_backward(fleet, present, capacity_kwh, circuits)
        for load in range(present):
            due_kwh[day, load] = max(fleet.left_kwh[load], 0.0)
        day_start = day_end
    return due_kwh


@part_of_kernel
def _steps_until_gone(departure: Floats) -> int:
    latest = 1.0
    for time in departure:
        latest = max(latest, time)
    return math.ceil(latest)


@part_of_kernel
def _enter(fleet: _Fleet, place: int, loads: Loads, load: int, since: int) -> None:
    fleet.arrival[place] = loads.arrival[load] - since
    fleet.departure[place] = loads.departure[load] - since
    fleet.left_kwh[place] = loads.need_kwh[load]
    fleet.slot_kwh[place] = loads.slot_kwh[load]
    last_step = max(math.ceil(fleet.departure[place]) - 1, 0)
    fleet.next_to_leave[place] = fleet.first_to_leave[last_step]
    fleet.first_to_leave[last_step] = place


@part_of_kernel
def _place_backward(
    fleet: _Fleet, present: int, capacity_kwh: Floats, circuits: Circuits | None
) -> None:
    """Fill the steps from the last one back, until the first `present` loads are placed.

    A full step goes to those with the most charging time still to place. For loads that are all
    there already, no other order leaves less, unless there are circuits. docs/theory.md has the
    proof.
    """
    parts, unplaced = 0, present
    for step in range(len(fleet.first_to_leave) - 1, 0, -1):
        load = fleet.first_to_leave[step]
        while load != _NO_LOAD:
            fleet.taking_part[parts] = load
            parts += 1
            load = fleet.next_to_leave[load]
        _give(fleet, parts, step, capacity_kwh[min(step, len(capacity_kwh) - 1)], circuits)
        staying = 0
        for part in range(parts):
            load = fleet.taking_part[part]
            fleet.left_kwh[load] -= fleet.given_kwh[part]
            if fleet.left_kwh[load] > 0.0 and fleet.arrival[load] < step:
                fleet.taking_part[staying] = load
                staying += 1
            elif load < present:
                unplaced -= 1
        parts = staying
        if unplaced == 0:
            return


@part_of_kernel
def _give(
    fleet: _Fleet, parts: int, step: int, capacity_kwh: float, circuits: Circuits | None
) -> None:
    """Fill in `given_kwh` for one step."""
    total_kwh = 0.0
    for part in range(parts):
        load = fleet.taking_part[part]
        presence = min(fleet.departure[load], step + 1.0) - max(fleet.arrival[load], float(step))
        fleet.given_kwh[part] = min(fleet.left_kwh[load], presence * fleet.slot_kwh[load])
        total_kwh += fleet.given_kwh[part]
    if circuits is None and total_kwh <= capacity_kwh:
        return
    for part in range(parts):
        load = fleet.taking_part[part]
        fleet.wanted_kwh[part] = fleet.given_kwh[part]
        fleet.rate[part] = fleet.slot_kwh[load]
        fleet.urgency[part] = fleet.left_kwh[load] / fleet.slot_kwh[load] + fleet.arrival[load]
    if circuits is None:
        _level(parts, fleet.urgency, fleet.rate, fleet.wanted_kwh, capacity_kwh, fleet.given_kwh)
    else:
        spare = fleet.row_spare
        for row in range(len(spare)):
            spare[row] = circuits.limit[min(step, len(circuits.limit) - 1), row]
        claims = _Claims(parts, fleet.taking_part, fleet.urgency, fleet.rate, fleet.wanted_kwh)
        _level_in_rows(claims, capacity_kwh, circuits.use, spare, fleet.given_kwh, fleet.work)
