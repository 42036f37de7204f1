"""Reads columns of text as moments in time.

A wall time (`wall_s`) is what a local clock shows, counted in seconds from 1970-01-01 00:00.
Subtracting the clock's UTC offset gives an instant, which is a Unix time.
"""

import re
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import numpy as np
import polars as pl

from kilowait._support import clock
from kilowait._support.arrays import Bools, Floats
from kilowait._support.clock import DAY_S
from kilowait.readers.tables.dates import choose_order, normalised, refuse_swapped_dates
from kilowait.readers.tables.spelling import DATE, read_clock, read_day, read_offset
from kilowait.readers.tables.table import Table, TextOptions, split_words

_ZONES_BY_ABBREVIATION = {
    "utc|gmt": "UTC",
    "cet|cest|mez|mesz": "Europe/Brussels",
    "eet|eest": "Europe/Helsinki",
    "wet": "Europe/Lisbon",
    "ept": "America/New_York",
    "cpt": "America/Chicago",
    "ppt": "America/Los_Angeles",
    "aest": "Australia/Brisbane",
}
_WHOLE_HOUR_OFFSET = r"\b(?:utc|gmt) ?(?P<hours>[+-]\d\d?)(?::?00)?\b"  # utc+1 or gmt -05:00
_TIME_AND_NEXT_WORD = r"\d:\d\d\S*\s*\S+"  # 9:41:07 UTC


class Stamps(NamedTuple):
    """The times in a column as they are written, NaN where blank."""

    column: str
    wall_s: Floats
    offset_s: Floats  # east of UTC, NaN where none is written

    @property
    def naive(self) -> Bools:
        """Marks the times that have no offset, and so need a time zone."""
        return np.isfinite(self.wall_s) & np.isnan(self.offset_s)


class ClockTimes(NamedTuple):
    """The times of day in a column, NaN where blank or unreadable."""

    since_midnight_s: Floats
    offset_s: Floats  # east of UTC, NaN where none is written


class Instants(NamedTuple):
    """The Unix times at which a clock showed some wall times.

    The two differ only in the hour that autumn repeats. Both are NaN in the hour that spring skips.
    """

    earlier_s: Floats
    later_s: Floats


def read_stamps(
    table: Table,
    texts: Sequence[pl.Series],
    options: TextOptions,
    usual_order: str | None = None,
    consecutive: bool = False,
) -> list[Stamps]:
    """Read columns of dates, with or without times. They share one order of day and month.

    If the rows are `consecutive`, the order that keeps them closest together is the true one.
    """
    full_texts = [normalised(text) for text in texts]
    date_texts = [text.str.extract(f"^{DATE}", 0) for text in full_texts]
    readings = [_read_each(dates, read_day, field_count=3) for dates in date_texts]
    first_name = texts[0].name
    refuse_swapped_dates(table, first_name, date_texts[0])
    order = choose_order(table, first_name, np.hstack(readings), options, usual_order, consecutive)

    stamps = []
    for text, full_text, dates, days in zip(texts, full_texts, date_texts, readings, strict=True):
        clocks = read_clocks(_after_date(full_text, dates))
        wall_s = days[order] * DAY_S + clocks.since_midnight_s
        is_unreadable = text.is_not_null().to_numpy() & np.isnan(wall_s)
        remedy = "Write it like 2025-01-31 18:00, with day and month in one order throughout."
        table.refuse(is_unreadable, text.name, remedy)
        stamps.append(Stamps(text.name, wall_s, clocks.offset_s))
    return stamps


def read_clocks(text: pl.Series) -> ClockTimes:
    """Read a column of clock times in lower case."""
    has_milliseconds = text.head(50).str.contains(r"\d[.,]\d{3}").any()
    if has_milliseconds:
        # Keeping only the tenths leaves far fewer distinct texts to read.
        text = text.str.replace(r"([.,]\d)\d\d+", "$1")
    since_midnight_s, offset_s = _read_each(text, read_clock, field_count=2)
    return ClockTimes(since_midnight_s, offset_s)


def clock_text(text: pl.Series) -> pl.Series:
    """Return clock times in lower case, without the date that a workbook puts before them."""
    return (
        text.str.to_lowercase()
        .str.replace(r"^1899-12-3\d ", "")
        .str.replace("^1900-01-01 00", "24")
    )


def join_date_and_time(table: Table, date_column: str, time_column: str) -> pl.Series:
    """Join a column of dates and a column of clock times into one column of text."""
    dates = table.cells[date_column].str.replace(r"[ T]00:00(:00)?$", "")
    return (dates + " " + clock_text(table.cells[time_column])).alias(date_column)


def zone_in(title: str) -> str | None:
    """Return the time zone that a title names, if it names one.

    >>> zone_in("MTU (CET/CEST)"), zone_in("HourUTC"), zone_in("Time (UTC+1)"), zone_in("West")
    ('Europe/Brussels', 'UTC', 'Etc/GMT-1', None)
    """
    words = split_words(title)
    # Only UTC and GMT count as a zone when they are the first word.
    is_utc_first = bool(re.match(r"(utc|gmt)\b", words))
    named_zones = [
        zone
        for abbreviations, zone in _ZONES_BY_ABBREVIATION.items()
        if re.search(rf".\b({abbreviations})\b", f" {words}" if is_utc_first else words)
    ]
    offset = re.search(_WHOLE_HOUR_OFFSET, words)
    if offset and len(named_zones) == 1:
        hours_east = int(offset["hours"])
        if abs(hours_east) <= 12:
            return f"Etc/GMT{-hours_east:+d}"  # these names count hours to the west
    if words.startswith("utc"):
        return "UTC"
    return named_zones[-1] if named_zones else None


def zone_above(table: Table) -> str | None:
    """Return the time zone that the text above a table names, if it names one."""
    # In "Downloaded at 9:41 UTC", the zone says nothing about the table.
    about = re.sub(_TIME_AND_NEXT_WORD, "", table.sheet.about)
    return zone_in(" " + about)


def with_zone_column(table: Table, stamps: Stamps, side_words: str) -> Stamps:
    """Take the missing offsets of `stamps` from a column of time zones, if the table has one.

    Its title may begin or end with one of `side_words`: "start|from" finds "Start Time Zone".
    """
    name = table.find([f"({side_words})?(timezone|zeitzone|tz|utcoffset)({side_words})?"])
    if name is None or not stamps.naive.any():
        return stamps
    offset_s = stamps.offset_s.copy()
    for zone_text in table.cells[name].drop_nulls().unique():
        rows = stamps.naive & table.cells[name].eq_missing(zone_text).to_numpy()
        stated_offset_s = read_offset(zone_text.lower())
        if stated_offset_s is not None:
            offset_s[rows] = stated_offset_s
        elif "/" in zone_text:  # such as Europe/Oslo
            offset_s[rows] = offsets_s(stamps, clock.zone(zone_text).key)[rows]
    return stamps._replace(offset_s=offset_s)


def describe_zone(table: Table, stamps: Stamps, zone: str) -> str:
    """Tell the user which time zone or offsets were used for `stamps`."""
    if stamps.naive.any():
        return zone
    is_unix_time = table.sample(stamps.column)[0].isdecimal()
    return "counted from 1970 in UTC" if is_unix_time else "as written, with their offsets"


def needed_zone(table: Table, stamps: Stamps, zone: str | None) -> str:
    """Return the zone in the column's title, or else `zone`.

    If there is neither, every time must have its own offset.
    """
    zone = zone_in(stamps.column) or zone
    if zone is None:
        remedy = (
            "It has no time zone. Give --timezone, such as Europe/Oslo, America/Chicago or UTC."
        )
        table.refuse(stamps.naive, stamps.column, remedy)
    return clock.zone(zone or "UTC").key


def instants(stamps: Stamps, zone: str) -> Instants:
    """Convert `stamps` to Unix times. Those without an offset are wall times in `zone`."""
    naive = stamps.naive
    wall = pl.Series(stamps.wall_s[naive].astype(np.int64) * 1000).cast(pl.Datetime("ms"))

    def convert(ambiguous: Literal["earliest", "latest"]) -> Floats:
        unix_s = stamps.wall_s - stamps.offset_s
        zoned = wall.dt.replace_time_zone(zone, ambiguous=ambiguous, non_existent="null")
        unix_s[naive] = zoned.dt.epoch("s").to_numpy()
        return unix_s

    return Instants(earlier_s=convert("earliest"), later_s=convert("latest"))


def offsets_s(stamps: Stamps, zone: str) -> Floats:
    """Return the UTC offset at each of `stamps`. In a repeated hour, it is the first one."""
    return stamps.wall_s - instants(stamps, zone).earlier_s


def _after_date(text: pl.Series, dates: pl.Series) -> pl.Series:
    """Return what follows the date in each cell, without a joining "t", "at" or comma."""
    rest = text.to_frame().select(pl.first().str.strip_prefix(pl.lit(dates))).to_series()
    return rest.str.strip_chars_start("at ,_")


def _read_each(
    text: pl.Series, read: Callable[[str], tuple[int | None, ...]], field_count: int
) -> Floats:
    """Apply `read` to every cell, and return an array `[field, row]` with NaN for None.

    Each distinct text is read only once, because dates and clock times repeat a lot.
    """
    distinct = text.drop_nulls().unique()
    results = [read(cell) for cell in distinct]
    results.append((None,) * field_count)  # blank cells point at this last one
    positions = text.cast(pl.Enum(distinct)).to_physical().cast(pl.Int64).fill_null(-1)
    by_row = np.array(results, np.float64)[positions.to_numpy()]
    return np.asarray(by_row.T)
