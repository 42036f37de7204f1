"""Compiled loops for sharing a connection. Time is in slots, and energy in kWh."""

import math

import numpy as np

from kilowait._support.arrays import Floats
from kilowait._support.compiled import kernel


@kernel
def fill(urgency: Floats, rate: Floats, wanted: Floats, room: float, out: Floats) -> None:
    """Share `room` so that the most urgent come down to one level.

    Each unit that a load gets lowers its `urgency` by one over its `rate`.
    """
    total, low, high = 0.0, math.inf, -math.inf
    for load in range(len(wanted)):
        out[load] = wanted[load]
        if wanted[load] > 0.0:
            total += wanted[load]
            low, high = (
                min(low, urgency[load] - wanted[load] / rate[load]),
                max(high, urgency[load]),
            )
    if total <= room:
        return
    # The amount is piecewise linear in the level, so Newton's steps end exactly.
    level = high - (high - low) * room / total
    for _ in range(80):
        total = slope = 0.0
        for load in range(len(wanted)):
            share = (urgency[load] - level) * rate[load]
            out[load] = min(max(share, 0.0), wanted[load])
            total += out[load]
            slope += rate[load] if 0.0 < share < wanted[load] else 0.0
        if abs(total - room) <= 1e-12 * room:
            break
        low, high = (level, high) if total > room else (low, level)
        step = level + (total - room) / slope
        level = step if low < step < high else (low + high) / 2
    if total > room:
        for load in range(len(wanted)):
            out[load] *= room / total


@kernel
def due_now(
    arrival: Floats, departure: Floats, need_kwh: Floats, slot_kwh: Floats, room_kwh: Floats
) -> Floats:
    """What each load cannot leave until after slot 0, if later slots hold only `room_kwh`.

    Slots are filled from the last one back, first for those with the most hours still to place.
    For loads that are all there already, no other order leaves less (docs/theory.md).
    """
    left, count = need_kwh.copy(), len(need_kwh)
    urgency, wanted, given = np.empty(count), np.empty(count), np.empty(count)
    for slot in range(math.ceil(departure.max()) - 1, 0, -1):
        for load in range(count):
            presence = max(min(departure[load], slot + 1.0) - max(arrival[load], slot), 0.0)
            wanted[load] = min(left[load], presence * slot_kwh[load])
            urgency[load] = left[load] / slot_kwh[load] + arrival[load]
        fill(urgency, slot_kwh, wanted, room_kwh[min(slot, len(room_kwh) - 1)], given)
        for load in range(count):
            left[load] -= given[load]
    return left


@kernel
def due_with(
    here: tuple[Floats, ...], coming: tuple[Floats, ...], since: int, room_kwh: Floats
) -> Floats:
    """`due_now` of the loads `here`, leaving room for those `coming`, timed from `since` ago."""
    later = np.flatnonzero(coming[0] - since >= 1)
    return due_now(
        np.append(here[0], coming[0][later] - since),
        np.append(here[1], coming[1][later] - since),
        np.append(here[2], coming[2][later]),
        np.append(here[3], coming[3][later]),
        room_kwh,
    )[: len(here[0])]


@kernel
def serve(claims: Floats, urgency: Floats, rate: Floats, room: float, energy: Floats) -> None:
    """Raise `energy` to each of `claims[rank, load]` in turn, for as long as `room` lasts."""
    wanted, given = np.empty(len(energy)), np.empty(len(energy))
    for claim in claims:
        left = room - energy.sum()
        if left <= 0.0:
            return
        for load in range(len(energy)):
            wanted[load] = max(claim[load] - energy[load], 0.0)
        fill(urgency - energy / rate, rate, wanted, left, given)
        for load in range(len(energy)):
            energy[load] += given[load]
