"""Adds the time of day to the dates of a price table, where it has a column of its own.

That column may hold clock times (18:30), ranges (18 - 19), numbered hours (1 to 24) or numbered
slots (1 to 48, 96 or 288).
"""

import re
from typing import NamedTuple

import numpy as np
import polars as pl

from kilowait._support.arrays import Floats
from kilowait._support.clock import DAY_S, HOUR_S
from kilowait._support.errors import InputError
from kilowait.readers.tables import times
from kilowait.readers.tables.numbers import read_numbers
from kilowait.readers.tables.table import Table, TextOptions, key
from kilowait.readers.tables.times import ClockTimes, Stamps
from kilowait.readers.time_columns import HALF_HOUR_TITLE, SLOT_TITLE, TimeColumns

_RANGE = r"[\d:.]+\s*[-–]\s*[\d:.]+"  # 18 - 19 or 18:00-18:15
_END_OF_RANGE = r"\s*[-–].*"
_HOUR_25 = r"^25(:00)?$"
_SLOT_LENGTHS_S = (HOUR_S, 1800, 900, 300)


class RowTimes(NamedTuple):
    """One time for each row, and which side of the row's interval it marks."""

    stamps: Stamps
    are_ends: bool
    side_known: bool  # if not, `are_ends` is only a guess


def add_time_of_day(
    table: Table, columns: TimeColumns, days: Stamps, zone: str, options: TextOptions
) -> RowTimes:
    """Add the column `columns.clock` to `days`. Numbered hours are turned into their starts."""
    name = columns.clock or ""
    if _numbers_slots(table, name, options):
        starts = _slot_starts(table, name, days, zone, options)
        return RowTimes(starts, are_ends=False, side_known=True)

    text = times.clock_text(table.cells[name])
    is_range = bool(re.fullmatch(_RANGE, text[0] or ""))
    clocks = read_time_of_day(table, text.str.replace(_END_OF_RANGE, "") if is_range else text)
    seconds = _with_hour_24(clocks.since_midnight_s, days)

    _refuse_a_day_past_midnight(table, name, seconds, days)
    side_known = columns.side_known or is_range
    are_ends = columns.start is None if side_known else _look_like_ends(seconds, columns)
    whole_hours = not (seconds % HOUR_S).any()
    are_numbered_hours = whole_hours and (are_ends or name in table.holding("number"))
    if not (is_range or are_numbered_hours):
        offset_s = np.where(np.isnan(clocks.offset_s), days.offset_s, clocks.offset_s)
        stamps = days._replace(wall_s=days.wall_s + seconds, offset_s=offset_s)
        return RowTimes(stamps, are_ends, side_known=side_known or are_ends)

    counts_from_zero = _has_minutes(columns) or seconds.min() == 0
    if not (side_known or are_ends or counts_from_zero):
        raise InputError(
            f"{table.name}: {name} may count hours from 0 or from 1. "
            f"Give --column start={name!r} or --column end={name!r}."
        )
    seconds = seconds + _within_hour_s(table, columns.within_hour, options)
    if are_ends:
        starts = _hour_ending_starts(days, seconds - HOUR_S, zone)
    else:
        starts = days._replace(wall_s=days.wall_s + seconds)
    return RowTimes(starts, are_ends=False, side_known=True)


def read_time_of_day(table: Table, text: pl.Series) -> ClockTimes:
    """Read a column of clock times, or of hours up to 25. Every row must have one."""
    text = text.str.replace(r"(\d)(?:[*xab]|\.0)$", "$1")  # 2*, 2x and 2.0 are all hour 2
    if text.str.contains(r"^\d{3,4}$").any():  # 930 is 09:30
        text = text.str.zfill(4).str.replace(r"^(\d\d)(\d\d)$", "$1:$2")

    # The long day in autumn has an hour 25, which is not a clock time.
    is_hour_25 = text.str.contains(_HOUR_25).fill_null(False).to_numpy()
    clocks = times.read_clocks(text.str.replace(_HOUR_25, "24"))
    seconds = np.where(is_hour_25, 25 * HOUR_S, clocks.since_midnight_s)
    table.refuse(np.isnan(seconds), text.name, "Give an hour from 1 to 24, or a time like 18:30.")
    return clocks._replace(since_midnight_s=seconds)


def _numbers_slots(table: Table, name: str, options: TextOptions) -> bool:
    """Whether column `name` numbers the slots of a day. Plain hours have rules of their own."""
    if re.fullmatch(HALF_HOUR_TITLE, key(name)):
        return True
    if not table.cells[name].str.contains(r"^\d{1,3}(\.0)?$").all():
        return False
    highest = np.nanmax(read_numbers(table, name, options), initial=0)
    return bool(
        re.fullmatch(SLOT_TITLE, key(name)) or _slot_lengths_s(np.array([highest])) < HOUR_S
    )


def _slot_lengths_s(counts: Floats) -> Floats:
    """How long a slot is on days with so many, or NaN. A day may be an hour longer or shorter."""
    fits = [np.abs(counts * slot_s - DAY_S) <= HOUR_S for slot_s in _SLOT_LENGTHS_S]
    return np.select(fits, _SLOT_LENGTHS_S, default=np.nan)


def _slot_starts(table: Table, name: str, days: Stamps, zone: str, options: TextOptions) -> Stamps:
    """Read slots that are numbered from midnight. A day's last number shows their length."""
    numbers = _read_between(table, name, 0, 300, options)
    slots_before = numbers if 0 in numbers else numbers - 1
    if re.fullmatch(HALF_HOUR_TITLE, key(name)):
        table.refuse(numbers > 50, name, "Give 1 to 50.")
        wall_s = days.wall_s + 1800 * slots_before
        return days._replace(wall_s=wall_s, offset_s=times.offsets_s(days, zone))

    dates, day_of_row = np.unique(days.wall_s, return_inverse=True)
    counts = np.zeros(len(dates))
    np.maximum.at(counts, day_of_row, slots_before + 1)
    lengths_s = _slot_lengths_s(counts)
    if np.isnan(lengths_s).all():
        raise InputError(
            f"{table.name}: {name} counts to {counts.max():g}, which does not show how long each "
            "is. Give at least one whole day."
        )
    # A market may change to shorter slots. So fewer slots than before mean a part of a day.
    lengths_s = np.fmin.accumulate(lengths_s)
    lengths_s = np.nan_to_num(lengths_s, nan=np.nanmax(lengths_s))
    # If a day has the usual number, its slots follow the clock. Otherwise they count straight on.
    follows_clock = (counts * lengths_s == DAY_S)[day_of_row]
    return days._replace(
        wall_s=days.wall_s + lengths_s[day_of_row] * slots_before,
        offset_s=np.where(follows_clock, days.offset_s, times.offsets_s(days, zone)),
    )


def _with_hour_24(seconds: Floats, days: Stamps) -> Floats:
    """Restore 24:00, which a spreadsheet shows as 0:00 under the date that it ends."""
    runs_forward = len(seconds) > 1 and seconds[1] >= seconds[0]
    if not runs_forward:
        return seconds
    same_date_as_previous = np.diff(days.wall_s) == 0
    previous_is_last_hour = seconds[:-1] >= 23 * HOUR_S
    follows_last_hour = np.append(False, same_date_as_previous & previous_is_last_hour)
    return np.where(follows_last_hour & (seconds == 0), DAY_S, seconds)


def _refuse_a_day_past_midnight(table: Table, name: str, seconds: Floats, days: Stamps) -> None:
    """Rows that run from 23:00 to 22:00 under one date cannot all be of that date."""
    steps_s = np.diff(seconds)
    wraps = steps_s < -DAY_S / 2
    is_one_day = len(seconds) > 2 and np.ptp(days.wall_s) == 0
    if is_one_day and wraps.sum() == 1 and (steps_s[~wraps] > 0).all() and seconds[-1] < seconds[0]:
        table.refuse(np.append(False, wraps), name, "It is past midnight. Give each row its date.")


def _look_like_ends(seconds: Floats, columns: TimeColumns) -> bool:
    """Guess from the values whether times under a neutral title end their intervals."""
    if seconds.max() >= DAY_S:
        return True
    # Where the intervals within an hour are numbered from 1, the hours usually are too.
    has_numbered_intervals = bool(columns.within_hour) and not _has_minutes(columns)
    return has_numbered_intervals and bool(seconds.min() > 0)


def _has_minutes(columns: TimeColumns) -> bool:
    return key(columns.within_hour or "") == "minute"


def _hour_ending_starts(days: Stamps, start_s: Floats, zone: str) -> Stamps:
    """Place intervals whose hours were numbered by their end. `start_s` counts from midnight.

    Some markets number the hours straight through a clock change, from 1 to 23 or 25. Such hours
    are not clock times, so the offset at midnight holds for the whole day.
    """
    starts = days._replace(wall_s=days.wall_s + start_s)
    is_skipped_time = np.isnan(times.instants(starts, zone).earlier_s)
    on_short_day = np.isin(days.wall_s, days.wall_s[is_skipped_time])
    counts_to_23 = on_short_day.any() and start_s[on_short_day].max() < 23 * HOUR_S
    counts_to_25 = start_s.max() >= DAY_S
    if counts_to_23 or counts_to_25:
        return starts._replace(offset_s=times.offsets_s(days, zone))
    # Others name the hour after the change by its end on the new clock: 1 is followed by 3.
    lacks_hour_before = ~np.isin(starts.wall_s - HOUR_S, starts.wall_s)
    began_an_hour_before = is_skipped_time & lacks_hour_before
    return starts._replace(wall_s=starts.wall_s - np.where(began_an_hour_before, HOUR_S, 0))


def _within_hour_s(table: Table, name: str | None, options: TextOptions) -> Floats | float:
    """Return how long after the full hour each interval starts."""
    if name is None:
        return 0
    if key(name) == "minute":
        return 60 * _read_between(table, name, 0, 59, options)
    interval = _read_between(table, name, 1, 12, options)
    if interval.max() > 4:
        length_minutes = 5
    elif interval.max() <= 2 and key(name) == "interval":
        length_minutes = 30
    else:
        length_minutes = 15
    return (interval - 1) * (60 * length_minutes)


def _read_between(table: Table, name: str, least: int, most: int, options: TextOptions) -> Floats:
    """Read a column in which every row must have a number from `least` to `most`."""
    values = read_numbers(table, name, options)
    in_range = (values >= least) & (values <= most)
    table.refuse(~in_range, name, f"Give {least} to {most}.")
    return values
