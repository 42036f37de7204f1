"""From prices at any times to one price for each interval of a regular grid."""

from typing import NamedTuple

import numpy as np
import polars as pl

from kilowait._support.arrays import Floats, Ints
from kilowait._support.clock import HOUR_S
from kilowait._support.errors import InputError

MAX_FILLED_S = 2 * HOUR_S
MAX_INTERVALS = 20_000_000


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
    minutes = pl.Series("x", np.maximum(np.round(waits_s / 60), 1))
    usual = minutes.quantile(0.5, "lower")
    x = pl.col("x")
    regular = (pl.len().over(x.rle_id()) >= 3) & ((x <= 60) | (x == usual)) | (x == usual)
    known = pl.when(regular).then(x)
    around = minutes.to_frame().select(known.forward_fill().backward_fill())
    resolution_s = 60 * around.to_series().to_numpy().astype(np.int64)
    held_s = np.where(waits_s < 2 * resolution_s - 30, waits_s, resolution_s)
    return np.append(held_s, resolution_s[-1])


def on_grid(start_s: Ints, end_s: Ints, prices: Floats, source: str) -> Grid:
    """Weigh the prices by time, on the finest grid that they use. Of two, the shorter holds."""
    order = np.lexsort((end_s, start_s))
    order = order[np.append(True, np.diff(start_s[order]) > 0)]
    start_s, prices = start_s[order], prices[order]
    step_s = _step_s(end_s[order] - start_s)
    end_s = np.minimum(end_s[order], np.append(start_s[1:], end_s.max()))
    phase_s = 60 * int(np.bincount(start_s % step_s // 60).argmax())
    first_s = int(start_s[0] - (start_s[0] - phase_s) % step_s)
    if (slots := -((first_s - int(end_s.max())) // step_s)) > MAX_INTERVALS:
        raise InputError(
            f"{source} spans more than {MAX_INTERVALS:,} intervals. Look for a mistyped year."
        )
    cuts_s = np.sort(np.concatenate([first_s + step_s * np.arange(slots + 1), start_s, end_s]))
    cuts_s = cuts_s[np.diff(cuts_s, prepend=first_s - 1) > 0]
    row = np.searchsorted(start_s, cuts_s[:-1], side="right") - 1
    share = np.diff(cuts_s) / step_s * ((row >= 0) & (cuts_s[:-1] < end_s[row]))
    slot = (cuts_s[:-1] - first_s) // step_s
    covered = np.bincount(slot, share)
    values = np.bincount(slot, share * prices[row]) / np.where(covered >= 0.5, covered, np.nan)
    priced = np.flatnonzero(np.isfinite(values))
    if not len(priced):
        raise InputError(f"{source} has no prices at regular times. Give one for each interval.")
    return Grid(first_s + step_s * int(priced[0]), step_s, values[priced[0] : priced[-1] + 1])


def _step_s(lengths_s: Ints) -> int:
    minutes, counts = np.unique(np.maximum((lengths_s + 30) // 60, 1), return_counts=True)
    common = (counts >= min(48, len(lengths_s) / 5)) & (60 % minutes == 0) | (
        counts == counts.max()
    )
    # Beside 5-minute prices, shorter ones are extra dispatches, not a resolution.
    if (dispatches := common & (minutes <= 5)).any():
        return 60 * int(minutes[dispatches][counts[dispatches].argmax()])
    return 60 * int(np.gcd.reduce(minutes[common]))


def gaps(values: Floats) -> Ints:
    """`[gap, (first, stop)]`: the runs of NaN."""
    return np.flatnonzero(np.diff(np.isnan(values), prepend=False, append=False)).reshape(-1, 2)


def filled(grid: Grid) -> Grid:
    """Carry the last price through each short gap. That looks at nothing later."""
    first, stop = gaps(grid.values).T
    short = (stop - first) * grid.step_s <= MAX_FILLED_S
    marks = np.zeros(len(grid.values) + 1)
    marks[first[short]], marks[stop[short]] = 1, -1
    carried = pl.Series(grid.values, nan_to_null=True).forward_fill().to_numpy()
    return grid._replace(values=np.where(marks.cumsum()[:-1] > 0, carried, grid.values))
