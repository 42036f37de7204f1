"""Reads the interval of time in which each row of a price table holds."""

import re
from typing import NamedTuple

import numpy as np
import polars as pl

from kilowait._support.arrays import Floats, Ints
from kilowait._support.clock import DAY_S, HOUR_S
from kilowait._support.errors import InputError
from kilowait.readers.clock_changes import unix_times_s
from kilowait.readers.layouts import Layout
from kilowait.readers.tables import times
from kilowait.readers.tables.spelling import DATE
from kilowait.readers.tables.table import Table, TextOptions
from kilowait.readers.tables.times import Stamps
from kilowait.readers.time_columns import TimeColumns
from kilowait.readers.time_of_day import RowTimes, add_time_of_day, read_time_of_day

_MOST_MINUTES = 366 * 24 * 60
_UNIX_TIME = r"^1\d{9}"
_RANGE_SEPARATOR = r"\s+(?:[-–—]|to|bis)\s+"  # as in 31.01.2025 18:00 - 31.01.2025 19:00
_END_OF_TIGHT_RANGE = r" \d\d?:\d\d(-\d\d:\d\d)$"  # as in 31.01.2025 18:00-19:00


class Intervals(NamedTuple):
    """The start and the end of each row, as Unix times.

    A side that the table does not state is None. It follows from the neighbouring rows.
    """

    start_s: Ints | None
    end_s: Ints | None
    zone_description: str  # tells the user which time zone or offsets were used
    column_description: str  # tells the user which columns were used

    @property
    def has_both_sides(self) -> bool:
        """Whether the table states how long its intervals are."""
        return self.start_s is not None and self.end_s is not None


def read_intervals(
    table: Table, columns: TimeColumns, layout: Layout, options: TextOptions
) -> Intervals:
    """Read the interval of each row. The rows must be those of one location, in file order."""
    name = columns.start or columns.end or ""
    row_times, ends = _read_dated_columns(table, name, columns, layout, options)
    zone = _zone(table, row_times.stamps, columns, layout, options)
    zone_description = times.describe_zone(table, row_times.stamps, zone)

    if columns.clock:
        row_times = add_time_of_day(table, columns, row_times.stamps, zone, options)
    stamps = row_times.stamps
    if columns.end_clock:
        ends = _ends_from_clock(table, columns.end_clock, stamps)

    title = columns.clock or name
    are_ends = row_times.are_ends
    if not row_times.side_known:
        are_ends = _are_ends(table, title, stamps, layout)
    unix_s = unix_times_s(table, stamps, zone, are_ends=are_ends)

    if ends is not None and not are_ends:
        length_s: Ints | None = _lengths_s(table, stamps, unix_s, ends, zone)
    else:
        length_s = _stated_lengths_s(table, columns.length, layout)
    if are_ends:
        start_s = None if length_s is None else unix_s - length_s
        return Intervals(start_s, unix_s, zone_description, f"{title} is the end of each interval")
    end_s = None if length_s is None else unix_s + length_s
    if columns.clock:
        return Intervals(unix_s, end_s, zone_description, f"{name} and {columns.clock}")
    return Intervals(unix_s, end_s, zone_description, f"{name} is the start of each interval")


def _read_dated_columns(
    table: Table, name: str, columns: TimeColumns, layout: Layout, options: TextOptions
) -> tuple[RowTimes, Stamps | None]:
    """Read the main time column `name`. Also return the ends, if the table gives both sides."""
    text = table.cells[name]
    table.refuse(text.is_null().to_numpy(), name, "Give every price a time.")
    if layout.timezone and not times.zone_in(name):
        is_unix_time = text.head(1).str.contains(_UNIX_TIME).to_numpy()
        remedy = "That count may be of UTC or of local time. Save the dates as text."
        table.refuse(is_unix_time, name, remedy)

    range_sides = _split_ranges(text)
    if range_sides:
        texts = range_sides
    elif columns.start and columns.end:
        texts = [text, table.cells[columns.end]]
    else:
        texts = [text]
    all_stamps = times.read_stamps(table, texts, options, layout.date_order, consecutive=True)
    stamps = times.with_zone_column(table, all_stamps[0], "von|from|start")
    ends = all_stamps[1] if len(all_stamps) > 1 else None

    if range_sides:
        return RowTimes(stamps, are_ends=False, side_known=True), ends
    return RowTimes(stamps, are_ends=columns.start is None, side_known=columns.side_known), ends


def _split_ranges(text: pl.Series) -> list[pl.Series]:
    """Split a column of ranges into its starts and, if they have dates, its ends.

    The list is empty if the column holds no ranges.
    """
    # In 18:00-19:00 the end looks like a UTC offset, but no zone has three different offsets.
    tight_ends = text.head(50).str.extract(_END_OF_TIGHT_RANGE).drop_nulls()
    if tight_ends.n_unique() > 2:
        return [text.str.replace(r"-\d\d:\d\d$", "")]
    if not re.search(_RANGE_SEPARATOR, text[0]):
        return []
    sides = text.str.replace(_RANGE_SEPARATOR, "\n").str.split_exact("\n", 1).struct.unnest()
    starts, ends = (side.alias(text.name) for side in sides.get_columns())
    ends_have_dates = re.match(DATE, ends[0].lower())
    return [starts, ends] if ends_have_dates else [starts]


def _zone(
    table: Table, stamps: Stamps, columns: TimeColumns, layout: Layout, options: TextOptions
) -> str:
    """Choose the zone of `stamps`. What the file or its publisher says comes before the option."""
    zone = (
        times.zone_in(columns.clock or "")
        or layout.timezone
        or times.zone_above(table)
        or options.get("timezone")
    )
    return times.needed_zone(table, stamps, zone)


def _ends_from_clock(table: Table, name: str, starts: Stamps) -> Stamps:
    """Return the first time after each start at which the clock shows the time in column `name`."""
    clocks = read_time_of_day(table, times.clock_text(table.cells[name]))
    length_s = (clocks.since_midnight_s - starts.wall_s) % DAY_S
    length_s = np.where(length_s == 0, DAY_S, length_s)
    return starts._replace(column=name, wall_s=starts.wall_s + length_s)


def _are_ends(table: Table, title: str, stamps: Stamps, layout: Layout) -> bool:
    """Decide whether times under a neutral title, such as "Time", end their intervals."""
    wall_s = pl.Series(stamps.wall_s).unique().sort().to_numpy()
    step_s = float(np.median(np.diff(wall_s))) if len(wall_s) > 1 else HOUR_S
    if layout.stamps == "end below an hour":
        return step_s < HOUR_S
    if layout.stamps:
        return layout.stamps == "end"

    begins_one_step_after_midnight = step_s < DAY_S and wall_s[0] % DAY_S == step_s
    stops_at_midnight = wall_s[-1] % DAY_S == 0
    if begins_one_step_after_midnight and stops_at_midnight:
        raise InputError(
            f"{table.name}: {title} runs from just after midnight to midnight, so it may "
            f"mark the end of each interval. Give --column end={title!r} or "
            f"--column start={title!r}."
        )
    return False


def _stated_lengths_s(table: Table, name: str | None, layout: Layout) -> Ints | None:
    """Return the lengths in column `name`, or else the one that the publisher always has."""
    if name is None:
        return np.full(len(table), 60 * layout.minutes) if layout.minutes else None
    text = table.cells[name].str.to_lowercase()
    count = text.str.strip_chars("ptmh").cast(pl.Float64, strict=False).to_numpy()
    minutes = count * np.where(text.str.ends_with("h").fill_null(False), 60, 1)
    table.refuse(
        ~((minutes >= 1) & (minutes <= _MOST_MINUTES)), name, "Give its length in minutes."
    )
    return np.asarray(60 * np.round(minutes), np.int64)


def _until_next_start_s(start_s: Ints) -> Ints:
    """The length of a row that has no end. The last one is trusted for a day."""
    starts_s = np.unique(start_s)
    following_s = np.append(starts_s[1:], starts_s[-1] + DAY_S)
    return np.asarray(following_s[starts_s.searchsorted(start_s)] - start_s)


def _refuse_one_time_in_two_zones(
    table: Table, start_name: str, end_name: str, start_s: Ints, length_s: Floats
) -> None:
    """Two such columns look like intervals of one length, each of which overlaps the next."""
    waits_s = np.diff(np.unique(start_s))
    have_one_length = np.ptp(length_s) <= HOUR_S  # Only one of the zones may change its clocks.
    if len(waits_s) > 1 and have_one_length and np.mean(waits_s < length_s.min() - 60) > 0.5:
        raise InputError(
            f"{table.name}: from {start_name} to {end_name}, each interval would overlap the next. "
            "If they show one time in two zones, name just one of them, with --column start=NAME "
            "or --column end=NAME."
        )


def _lengths_s(table: Table, starts: Stamps, start_s: Ints, ends: Stamps, zone: str) -> Ints:
    """Return the length of each interval, rounded up to whole minutes.

    Around a clock change, an end can be read in several ways. The shortest reading is the true one.
    """
    end_instants = times.instants(ends, times.zone_in(ends.column) or zone)
    by_wall_clock_s = np.where(ends.naive, ends.wall_s - starts.wall_s, np.nan)
    readings_s = np.vstack(
        [end_instants.earlier_s - start_s, end_instants.later_s - start_s, by_wall_clock_s]
    )
    length_s = np.where(readings_s > 0, readings_s, np.inf).min(axis=0)
    length_s = np.where(np.isnan(ends.wall_s), _until_next_start_s(start_s), length_s)
    table.refuse(np.isinf(length_s), ends.column, "An interval must end after it starts.")
    _refuse_one_time_in_two_zones(table, starts.column, ends.column, start_s, length_s)
    return np.asarray(60 * np.ceil(length_s / 60), np.int64)
