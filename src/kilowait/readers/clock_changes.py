"""Converts the wall times of a price table to Unix times, also where the clocks change."""

import numpy as np
import polars as pl

from kilowait._support.arrays import Bools, Floats, Ints
from kilowait._support.clock import DAY_S
from kilowait._support.errors import InputError
from kilowait.readers.tables import times
from kilowait.readers.tables.table import Table
from kilowait.readers.tables.times import Instants, Stamps

_REPEATED_HOUR_TITLE = "repeatedhourflag|dstflag|repeatedhour"
_ROUNDING = 0.011
_YES = "(?i)^(y|true|1)"


class SkippedTimeError(InputError):
    """Some rows are of the hour that spring skips."""

    def __init__(self, message: str, is_skipped: Bools) -> None:
        super().__init__(message)
        self.is_skipped = is_skipped

    def __reduce__(self) -> tuple[type[InputError], tuple[str]]:
        return InputError, (str(self),)  # Another process needs only the message.


def made_up_rows(prices: Floats, is_skipped: Bools) -> Bools:
    """Mark the rows that a publisher has put in, so that the short day has 24 hours too.

    Their price is zero, or that of a neighbour, or the mean of both. With hours that are named by
    their end, it may be the row before the skipped one.
    """
    before, after = np.append(np.nan, prices[:-1]), np.append(prices[1:], np.nan)
    guesses = np.array([np.zeros(len(prices)), before, after, (before + after) / 2])
    looks_made_up = (np.abs(guesses - prices) < _ROUNDING).any(axis=0)
    if looks_made_up.sum() - is_skipped.sum() > len(prices) / 4:  # Many real prices look so too.
        return np.zeros(len(prices), bool)
    for suspects in (is_skipped, np.append(is_skipped[1:], False)):
        if looks_made_up[suspects].all():
            return suspects
    return np.zeros(len(prices), bool)


def unix_times_s(table: Table, stamps: Stamps, zone: str, *, are_ends: bool) -> Ints:
    """Return one Unix time for each row. A wall time that the clocks skipped is refused."""
    instants = _end_instants(stamps, zone) if are_ends else times.instants(stamps, zone)
    remedy = (
        f"Clocks in {zone} skipped that time. If the file keeps one offset all year, give it as "
        "--timezone: Etc/GMT+6 is six hours behind UTC."
    )
    is_skipped = np.isnan(instants.earlier_s)
    try:
        table.refuse(is_skipped, stamps.column, remedy)
    except InputError as error:
        raise SkippedTimeError(str(error), is_skipped) from None
    in_repeated_hour = instants.earlier_s != instants.later_s
    is_second_pass = _second_pass(table, stamps.wall_s, in_repeated_hour)
    return np.asarray(np.where(is_second_pass, instants.later_s, instants.earlier_s), np.int64)


def _end_instants(ends: Stamps, zone: str) -> Instants:
    """Convert the ends of intervals.

    An interval may end just as the clocks change. Some files write that end by the new clock, and
    others by the old clock, which ran during the interval.
    """
    by_new_clock = times.instants(ends, zone)
    just_before = times.instants(ends._replace(wall_s=ends.wall_s - 1), zone)

    # Only the old clock shows a time that spring skips, or ends autumn's repeated hour twice.
    has_skipped_time = np.isnan(by_new_clock.earlier_s).any()
    was_repeated = just_before.earlier_s != just_before.later_s
    is_unique = by_new_clock.earlier_s == by_new_clock.later_s
    closing_wall_s = ends.wall_s[was_repeated & is_unique]
    closes_twice = len(np.unique(closing_wall_s)) < len(closing_wall_s)
    if not (has_skipped_time or closes_twice):
        return by_new_clock

    no_old_clock = np.isnan(just_before.earlier_s)
    return Instants(
        earlier_s=np.where(no_old_clock, by_new_clock.earlier_s, just_before.earlier_s + 1),
        later_s=np.where(no_old_clock, by_new_clock.later_s, just_before.later_s + 1),
    )


def _second_pass(table: Table, wall_s: Floats, in_repeated_hour: Bools) -> Bools:
    """Mark the rows that belong to the second pass through the hour that autumn repeats.

    A flag column decides if there is one. Otherwise the order of the rows does.
    """
    flag = table.find([_REPEATED_HOUR_TITLE])
    if flag:
        return table.cells[flag].str.contains(_YES).fill_null(False).to_numpy()
    is_second_pass = np.zeros(len(wall_s), bool)
    if not in_repeated_hour.any():
        return is_second_pass

    steps_s = np.diff(wall_s)
    forward_steps = np.count_nonzero(steps_s > 0)
    backward_steps = np.count_nonzero(steps_s < 0)
    is_unsorted = min(forward_steps, backward_steps) > 0.2 * len(steps_s) + 2
    if is_unsorted:
        place = table.place(int(in_repeated_hour.argmax()))
        raise InputError(
            f"{place}: the clocks showed this time twice, and the "
            "rows are in no order that tells which is which. Sort them, or add offsets."
        )
    rows = np.flatnonzero(in_repeated_hour)
    if backward_steps > forward_steps:
        rows = rows[::-1]
    is_second_pass[rows] = _second_pass_by_order(wall_s[rows])
    return is_second_pass


def _second_pass_by_order(wall_s: Floats) -> Bools:
    """Mark the second pass among wall times of repeated hours, which are listed oldest first.

    Of the rows with the same time, the later half is the second pass. A time that occurs only
    once is in the second pass if the clock has already gone back on that day.

    >>> _second_pass_by_order(np.array([0.0, 1800.0, 0.0, 900.0])).tolist()
    [False, False, True, True]
    """
    wall = pl.col("wall")
    day = wall // DAY_S
    occurrence = wall.cum_count().over("wall")
    occurrences = pl.len().over("wall")
    in_later_half = 2 * occurrence > occurrences + 1
    is_behind = wall < wall.cum_max().over(day)
    has_gone_back = is_behind.cum_max().over(day)
    is_second_pass = pl.when(occurrences > 1).then(in_later_half).otherwise(has_gone_back)
    return pl.DataFrame({"wall": wall_s}).select(is_second_pass).to_series().to_numpy()
