"""When each row of a price table holds."""

import re
from typing import NamedTuple

import numpy as np
import polars as pl

from kilowait._support.arrays import Bools, Floats, Ints
from kilowait._support.clock import DAY_S, HOUR_S
from kilowait._support.errors import InputError
from kilowait.readers.layouts import Layout
from kilowait.readers.tables import times
from kilowait.readers.tables.spelling import DATE
from kilowait.readers.tables.table import Table, TextOptions
from kilowait.readers.tables.times import Stamps
from kilowait.readers.time_columns import TimeColumns, TimeOfDay, clock_seconds

_FLAG = "repeatedhourflag|dstflag|repeatedhour"
_RANGE = r"\s+(?:[-–—]|to|bis)\s+"


class Intervals(NamedTuple):
    """Where one side is not stated it is None, and follows from the neighbouring rows."""

    start_s: Ints | None
    end_s: Ints | None
    zone: str  # how the times were placed, for people
    marks: str


def read_intervals(
    table: Table, columns: TimeColumns, layout: Layout, options: TextOptions
) -> Intervals:
    """The interval of each row. The rows are those of one location, in the order of the file."""
    first, ending, settled = (
        columns.start or columns.end or "",
        columns.start is None,
        columns.stated,
    )
    text = table.cells[first]
    table.refuse(text.is_null().to_numpy(), first, "Give every price a time.")
    if layout.timezone and not times.zone_in(first):
        counted = text.head(1).str.contains(r"^1\d{9}").to_numpy()
        table.refuse(
            counted, first, "That count may be of UTC or of local time. Save the dates as text."
        )
    texts = [text, *([table.cells[columns.end]] if columns.start and columns.end else [])]
    if ranged := _halves(text):
        texts, ending, settled = ranged, False, True
    stamps, *ends = times.read_stamps(table, texts, options, layout.date_order, consecutive=True)
    stamps = times.with_zone_column(table, stamps, "von|from|start|")
    named = times.zone_in(columns.clock or "") or layout.timezone or times.zone_above(table)
    zone = times.needed_zone(table, stamps, named or options.get("timezone"))
    placed = times.placement(table, stamps, zone)

    marks = f"{first} and {columns.clock}"
    if columns.clock:
        stamps, ending, settled = TimeOfDay.read(table, columns, stamps, zone, options)
    if columns.end_clock:
        until_s = clock_seconds(table, times.clock_text(table.cells[columns.end_clock]))[0]
        wall_s = stamps.wall_s + (until_s - stamps.wall_s - 1) % DAY_S + 1
        ends = [stamps._replace(column=columns.end_clock, wall_s=wall_s)]
    if not settled:
        ending = _stamps_end(table, stamps._replace(column=columns.clock or first), layout)
    if ending or not columns.clock:
        marks = f"{columns.clock or first} is the {'end' if ending else 'start'} of each interval"
    moments_s = _moments(table, stamps, zone, ending)
    if ending:
        return Intervals(None, moments_s, placed, marks)
    if not ends:
        return Intervals(moments_s, None, placed, marks)
    # Around a clock change an end is written in more ways than one. The shortest reading is true.
    by_zone = times.instants(ends[0], times.zone_in(ends[0].column) or zone) - moments_s
    lengths = np.vstack([by_zone, np.where(ends[0].naive, ends[0].wall_s - stamps.wall_s, np.nan)])
    length = np.where(lengths > 0, lengths, np.inf).min(axis=0)
    table.refuse(np.isinf(length), ends[0].column, "An interval must end after it starts.")
    return Intervals(
        moments_s, moments_s + 60 * np.ceil(length / 60).astype(np.int64), placed, marks
    )


def _halves(text: pl.Series) -> list[pl.Series]:
    """The starts of a column of ranges, and their ends if those have dates."""
    # With no spaces an end looks like an offset, but no zone has three of them.
    endings = text.head(50).str.extract(r" \d\d?:\d\d(-\d\d:\d\d)$").drop_nulls()
    if endings.n_unique() > 2:
        return [text.str.replace(r"-\d\d:\d\d$", "")]
    if not re.search(_RANGE, text[0]):
        return []
    halves = text.str.replace(_RANGE, "\n").str.split_exact("\n", 1).struct.unnest()
    return [
        half.alias(text.name)
        for half in halves[:, : 1 + bool(re.match(DATE, halves[0, 1].lower()))]
    ]


def _stamps_end(table: Table, stamps: Stamps, layout: Layout) -> bool:
    """Whether times under a neutral title end their intervals."""
    wall_s = pl.Series(stamps.wall_s).unique().sort().to_numpy()
    step_s = float(np.median(np.diff(wall_s))) if len(wall_s) > 1 else HOUR_S
    if layout.stamps:
        return layout.stamps == "end" or (layout.stamps != "start" and step_s < HOUR_S)
    if step_s < DAY_S and wall_s[0] % DAY_S == step_s and wall_s[-1] % DAY_S == 0:
        raise InputError(
            f"{table.name}: {stamps.column} runs from just after midnight to midnight, so it may "
            f"mark the end of each interval. Give --column end={stamps.column!r} or "
            f"--column start={stamps.column!r}."
        )
    return False


def _moments(table: Table, stamps: Stamps, zone: str, ending: bool = False) -> Ints:
    earlier, later = moments = times.instants(stamps, zone)
    if ending:
        # An end may be written by the clock that ran during its interval.
        before = times.instants(stamps._replace(wall_s=stamps.wall_s - 1), zone) + 1
        closing = stamps.wall_s[(before[0] != before[1]) & (earlier == later)]
        if np.isnan(earlier).any() or len(np.unique(closing)) < len(closing):
            earlier, later = np.where(np.isnan(before), moments, before)
    remedy = (
        f"Clocks in {zone} skipped that time. If the file keeps one offset all year, give it as "
        "--timezone: Etc/GMT+6 is six hours behind UTC."
    )
    table.refuse(np.isnan(earlier), stamps.column, remedy)
    second = _second_time(table, stamps.wall_s, earlier != later)
    return np.asarray(np.where(second, later, earlier), np.int64)


def _second_time(table: Table, wall_s: Floats, repeated: Bools) -> Bools:
    """Which rows belong to the second pass through the hour that autumn repeats."""
    if flag := table.find([_FLAG]):
        return table.cells[flag].str.contains("(?i)^(y|true|1)").fill_null(False).to_numpy()
    second = np.zeros(len(wall_s), bool)
    if not repeated.any():
        return second
    steps = np.sign(np.diff(wall_s))
    rising = steps.sum() >= 0
    if min((steps > 0).sum(), (steps < 0).sum()) > 0.2 * len(steps) + 2:
        raise InputError(
            f"{table.place(int(repeated.argmax()))}: the clocks showed this time twice, and the "
            "rows are in no order that tells which is which. Sort them, or add offsets."
        )
    rows = np.flatnonzero(repeated)[:: 1 if rising else -1]
    wall = pl.col("wall")
    turn, turns = wall.cum_count().over("wall"), pl.len().over("wall")
    gone_back = (wall < wall.cum_max().over(wall // DAY_S)).cum_max().over(wall // DAY_S)
    verdict = pl.when(turns > 1).then(2 * turn > turns + 1).otherwise(gone_back)
    second[rows] = pl.DataFrame({"wall": wall_s[rows]}).select(verdict).to_series().to_numpy()
    return second
