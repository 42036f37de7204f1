"""From prices at any times to one price for each interval of a regular grid."""

import math
from typing import NamedTuple

import numpy as np
import polars as pl

from kilowait._support.arrays import Floats, Ints
from kilowait._support.clock import DAY_S, HOUR_S
from kilowait._support.errors import InputError

Interval = tuple[int, int, float]  # start, end, price

MAX_FILLED_S = 2 * HOUR_S
MAX_INTERVALS = 20_000_000
_FINEST_EXACT_S = 300
_MOST_RATES_A_DAY = 8


class Grid(NamedTuple):
    """Prices on a grid, NaN in gaps."""

    start_s: int
    step_s: int
    values: Floats


def lengths_s(stamps_s: Ints) -> Ints:
    """How long the price at each of some rising, distinct times holds.

    That is until the next one, unless the wait is long for the resolution around it.
    """
    if len(stamps_s) == 1:
        return np.array([HOUR_S])
    waits_s = np.diff(stamps_s)
    rows_a_day = int(np.count_nonzero(stamps_s < stamps_s[0] + DAY_S - HOUR_S))
    if _are_rates_of_a_day(waits_s, rows_a_day):
        return np.append(waits_s, waits_s[-rows_a_day])
    resolution_s = 60 * _resolution_minutes(np.maximum(np.round(waits_s / 60), 1))
    is_gap = waits_s >= 2 * resolution_s - 30
    return np.append(np.where(is_gap, resolution_s, waits_s), resolution_s[-1])


def _are_rates_of_a_day(waits_s: Ints, rows_a_day: int) -> bool:
    """Whether a few long rows, such as a night rate and a day rate, come again each day."""
    if not 2 <= rows_a_day <= min(len(waits_s), _MOST_RATES_A_DAY) or np.median(waits_s) <= HOUR_S:
        return False
    # A change of the clocks may move a time by an hour.
    fills_a_day = abs(waits_s[:rows_a_day].sum() - DAY_S) <= HOUR_S
    repeats = (np.abs(waits_s[rows_a_day:] - waits_s[:-rows_a_day]) <= HOUR_S).all()
    return bool(fills_a_day and repeats)


def _resolution_minutes(waits_minutes: Floats) -> Ints:
    """For each wait, the latest regular one: the usual wait, or a short one three times running."""
    waits = pl.DataFrame({"minutes": waits_minutes})
    minutes = pl.col("minutes")
    is_usual = minutes == minutes.quantile(0.5, "lower")
    repeats = pl.len().over(minutes.rle_id()) >= 3
    regular = pl.when(is_usual | (repeats & (minutes <= 60))).then(minutes)
    latest = waits.select(regular.forward_fill().backward_fill())
    return latest.to_series().to_numpy().astype(np.int64)


def on_grid(start_s: Ints, end_s: Ints, prices: Floats, source: str) -> Grid:
    """Weigh the prices by time, on the finest grid that they use.

    Where rows overlap, the one that starts later holds. Of two that start together, the shorter.
    """
    order = np.lexsort((-end_s, start_s))
    start_s, end_s, rows = overlay(start_s[order], end_s[order])
    prices = prices[order][rows]
    step_s = _exact_step_s(start_s, end_s) or _usual_step_s(end_s - start_s)

    usual_phase_s = 60 * int(np.bincount(start_s % step_s // 60).argmax())
    first_s = int(start_s[0] - (start_s[0] - usual_phase_s) % step_s)
    slots = math.ceil((int(end_s.max()) - first_s) / step_s)
    if slots > MAX_INTERVALS:
        raise InputError(
            f"{source} spans more than {MAX_INTERVALS:,} intervals. Look for a mistyped year."
        )
    values = _means_by_time(start_s, end_s, prices, first_s + step_s * np.arange(slots + 1))
    priced = np.flatnonzero(np.isfinite(values))
    if not len(priced):
        raise InputError(f"{source} has no prices at regular times. Give one for each interval.")
    return Grid(first_s + step_s * int(priced[0]), step_s, values[priced[0] : priced[-1] + 1])


def overlay(start_s: Ints, end_s: Ints) -> tuple[Ints, Ints, Ints]:
    """Lay each interval over those before it. Return the start, end and row of what still shows.

    >>> [part.tolist() for part in overlay(np.array([0, 2]), np.array([9, 4]))]
    [[0, 2, 4], [2, 4, 9], [0, 1, 0]]
    """
    if (start_s[1:] >= end_s[:-1]).all():
        return start_s, end_s, np.arange(len(start_s))
    edges_s = np.unique(np.concatenate([start_s, end_s]))
    on_top = np.full(len(edges_s), -1)
    spans = zip(
        edges_s.searchsorted(start_s).tolist(), edges_s.searchsorted(end_s).tolist(), strict=True
    )
    for row, (first, stop) in enumerate(spans):
        on_top[first:stop] = row
    changes = np.flatnonzero(np.diff(on_top, prepend=-1))
    firsts, stops = changes[:-1], changes[1:]
    shows = on_top[firsts] >= 0
    return edges_s[firsts[shows]], edges_s[stops[shows]], on_top[firsts[shows]]


def without_overlaps(intervals: list[Interval]) -> list[Interval]:
    """What `overlay` leaves of these intervals, in order of time."""
    if not intervals:
        return []
    start_s, end_s, prices = map(np.array, zip(*intervals, strict=True))
    start_s, end_s, rows = overlay(start_s, end_s)
    return list(zip(start_s.tolist(), end_s.tolist(), prices[rows].tolist(), strict=True))


def _means_by_time(start_s: Ints, end_s: Ints, prices: Floats, edges_s: Ints) -> Floats:
    """The mean price between each two of `edges_s`; NaN where less than half of that is priced."""
    first_s, step_s = edges_s[0], edges_s[1] - edges_s[0]
    # Time is cut into parts that each lie within one row and one slot.
    cuts_s = np.sort(np.concatenate([edges_s, start_s, end_s]))
    cuts_s = cuts_s[np.diff(cuts_s, prepend=first_s - 1) > 0]
    part_start_s = cuts_s[:-1]
    row = np.searchsorted(start_s, part_start_s, side="right") - 1
    slot = (part_start_s - first_s) // step_s
    is_priced = (row >= 0) & (part_start_s < end_s[row])
    share_of_slot = np.where(is_priced, np.diff(cuts_s) / step_s, 0)
    covered = np.bincount(slot, share_of_slot)
    totals = np.bincount(slot, share_of_slot * prices[row])
    return totals / np.where(covered >= 0.5, covered, np.nan)


def _exact_step_s(start_s: Ints, end_s: Ints) -> int | None:
    """The longest step on which every row starts and ends, unless that is too fine to be meant."""
    lengths_s = end_s - start_s
    step_s = int(np.gcd.reduce(np.concatenate([lengths_s, start_s - start_s[0]])))
    if step_s < lengths_s.max():
        step_s = math.gcd(step_s, HOUR_S)
    # A few long rows may start at any minute. Among short rows, an odd minute is a late stamp.
    has_long_rows = np.median(lengths_s) > HOUR_S
    return step_s if step_s % (60 if has_long_rows else _FINEST_EXACT_S) == 0 else None


def _usual_step_s(lengths_s: Ints) -> int:
    """The longest step that divides every common length."""
    minutes, counts = np.unique(np.maximum((lengths_s + 30) // 60, 1), return_counts=True)
    is_frequent = counts >= min(48, len(lengths_s) / 5)
    divides_an_hour = 60 % minutes == 0
    is_common = (is_frequent & divides_an_hour) | (counts == counts.max())
    # Beside 5-minute prices, shorter ones are extra dispatches, not a resolution.
    is_dispatch = is_common & (minutes <= 5)
    if is_dispatch.any():
        return 60 * int(minutes[is_dispatch][counts[is_dispatch].argmax()])
    step_minutes = int(np.gcd.reduce(minutes[is_common]))
    # Long rows of unequal length would be lost in a step as long as the commonest.
    return 60 * (
        math.gcd(step_minutes, 5) if step_minutes > 60 and len(minutes) > 1 else step_minutes
    )


def gaps(values: Floats) -> Ints:
    """`[gap, (first, stop)]`: the runs of NaN."""
    return np.flatnonzero(np.diff(np.isnan(values), prepend=False, append=False)).reshape(-1, 2)


def filled(grid: Grid) -> Grid:
    """Carry the last price through each short gap. That looks at nothing later."""
    first, stop = gaps(grid.values).T
    short = (stop - first) * grid.step_s <= MAX_FILLED_S
    edges = np.zeros(len(grid.values) + 1)
    edges[first[short]], edges[stop[short]] = 1, -1
    in_short_gap = edges.cumsum()[:-1] > 0
    carried = pl.Series(grid.values, nan_to_null=True).forward_fill().to_numpy()
    return grid._replace(values=np.where(in_short_gap, carried, grid.values))
