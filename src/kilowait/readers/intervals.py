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
from kilowait.readers.tables.numbers import read_numbers
from kilowait.readers.tables.spelling import DATE, read_offset
from kilowait.readers.tables.table import Table, TextOptions, key
from kilowait.readers.tables.times import Stamps

_START = r".*(start|begin|anfang).*|.*(from|von|fra)(utc|gmt|cet)?|from.*"
_END = r"(?!.*(calend|weekend)).*(end|stop).*|.*(to|bis|til|until)(utc|gmt|cet)?|he"
_NOT_THE_INTERVAL = "publish|created|updated|issued|modified|download|lastchanged"
_HOUR = (
    r"(delivery|opr|operating|trading)?(hour|hr)s?(ending|end|beginning|starting|start|ofday)?"
    "|he|stunde|hora"
)
_FLAG = "repeatedhourflag|dstflag|repeatedhour"
_RANGE = r"\s+(?:[-–—]|to|bis)\s+"


class Intervals(NamedTuple):
    """Where one side is not stated it is None, and follows from the neighbouring rows."""

    start_s: Ints | None
    end_s: Ints | None
    zone: str  # how the times were placed, for people
    marks: str


class TimeColumns(NamedTuple):
    """The columns that say when."""

    start: str | None
    end: str | None
    clock: str | None = None  # where `start` holds only dates: the time of day, or the hour
    part: str | None = None  # the number of the interval within the hour
    stated: bool = True  # whether a title says which side of the interval it marks

    @classmethod
    def of(cls, table: Table, options: TextOptions) -> "TimeColumns":
        """Find them by their content, and tell them apart by their titles."""
        start, end = table.chosen("start", options), table.chosen("end", options)
        dated = [
            name for name in table.holding("date") if not re.search(_NOT_THE_INTERVAL, key(name))
        ]
        timed = [name for name in dated if not times.only_dates(table, name)]
        # Times that carry their zone come first.
        timed.sort(
            key=lambda n: (
                not (
                    times.zone_in(n) == "UTC"
                    or re.search(r"(z|\d[+-]\d\d:?\d\d)$", table.sample(n)[0])
                )
            )
        )
        if (start or end) in timed or ((start or end) and not dated):
            return cls(start, end)
        if timed:
            start, end = table.find([_START], timed), table.find([_END], timed)
            if start or (end and len(timed) == 1) or (end and times.zone_in(end)):
                return cls(start, None if end == start else end)
            if len(timed) > 2:
                table.lacks("start")
            return cls(next(n for n in timed if n != end), end, stated=bool(end))
        if not dated:
            table.lacks("start")
        clocks, numbers = table.holding("clock"), table.holding("number")
        named = next((name for name in (start, end) if name and name not in dated), None)
        clock = named or table.find([_START, ".*"], clocks) or table.find([_HOUR], numbers)
        if clock is None:
            if table.cells[dated[0]].n_unique() < len(table) / 2:
                raise InputError(
                    f"{table.name}: {dated[0]} has no time of day. Give each row a time or an hour."
                )
            return cls(dated[0], None)
        part = table.find(["(delivery|opr)?interval|quarter"], numbers)
        ending = clock == end or (clock != start and bool(re.fullmatch(_END, key(clock))))
        stated = ending or clock == start or bool(re.fullmatch(_START, key(clock)))
        start, end = (None, dated[0]) if ending else (dated[0], None)
        return cls(start, end, clock, part, stated)


def read_intervals(
    table: Table, columns: TimeColumns, layout: Layout, options: TextOptions
) -> Intervals:
    """The interval of each row. The rows are those of one location, in the order of the file."""
    first, ending = columns.start or columns.end, columns.start is None
    assert first is not None
    text = table.cells[first]
    table.refuse(text.is_null().to_numpy(), first, "Give every price a time.")
    texts = [text, *([table.cells[columns.end]] if columns.start and columns.end else [])]
    if re.search(_RANGE, text[0]):
        halves = text.str.replace(_RANGE, "\n").str.split_exact("\n", 1).struct.unnest()
        whole = re.match(DATE, halves[0, 1].lower())
        texts = [half.alias(first) for half in halves[:, : 1 + bool(whole)]]
        columns, ending = columns._replace(stated=True), False
    stamps, *ends = times.read_stamps(table, texts, options, layout.date_order, consecutive=True)
    stamps = _with_zone_column(table, stamps)
    zone = times.needed_zone(
        table,
        stamps,
        times.zone_in(columns.clock or "")
        or times.zone_in(table.sheet.about)
        or layout.timezone
        or options.get("timezone"),
    )
    placed = zone if stamps.naive.any() else "as written, with their offsets"

    if columns.clock:
        stamps, ending, hourly = _with_time_of_day(table, columns, stamps, zone, options)
        if hourly:
            return Intervals(
                _moments(table, stamps, zone), None, placed, f"{first} and {columns.clock}"
            )
    if not columns.stated and not ending:
        ending = _stamps_end(table, stamps, layout)
    moments_s = _moments(table, stamps, zone, ending)
    marks = f"{columns.clock or first} is the {'end' if ending else 'start'} of each interval"
    if ending:
        return Intervals(None, moments_s, placed, marks)
    if not ends:
        return Intervals(moments_s, None, placed, marks)
    # Around a clock change an end is written in more ways than one. The shortest reading is true.
    lengths = np.vstack(
        [
            times.instants(ends[0], times.zone_in(ends[0].column) or zone) - moments_s,
            np.where(stamps.naive, ends[0].wall_s - stamps.wall_s, np.nan),
        ]
    )
    length = np.where(lengths > 0, lengths, np.inf).min(axis=0)
    table.refuse(np.isinf(length), ends[0].column, "An interval must end after it starts.")
    return Intervals(
        moments_s, moments_s + 60 * np.ceil(length / 60).astype(np.int64), placed, marks
    )


def _with_zone_column(table: Table, stamps: Stamps) -> Stamps:
    if name := table.find(["timezone|tz|utcoffset"]):
        written = table.cells[name].str.to_lowercase().fill_null("")
        offsets = {text: read_offset(text) for text in written.unique()}
        stated_s = written.replace_strict(offsets, return_dtype=pl.Float64).to_numpy()
        return stamps._replace(offset_s=np.where(stamps.naive, stated_s, stamps.offset_s))
    return stamps


def _with_time_of_day(
    table: Table, columns: TimeColumns, days: Stamps, zone: str, options: TextOptions
) -> tuple[Stamps, bool, bool]:
    """The stamps, whether they end intervals, and whether they are the starts of numbered hours."""
    assert columns.clock is not None
    text, ending = times.clock_text(table.cells[columns.clock]), columns.start is None
    ranged = bool(re.fullmatch(r"[\d:.]+\s*[-–]\s*[\d:.]+", text[0] or ""))
    text = text.str.replace(r"\s*[-–].*" if ranged else r"\*$|\.0$", "")
    seconds, offset_s = times.read_clocks(text.str.replace(r"^25(:00)?$", "24"))
    seconds += HOUR_S * text.str.contains(r"^25(:00)?$").fill_null(False).to_numpy()
    table.refuse(
        np.isnan(seconds), columns.clock, "Give an hour from 1 to 24, or a time like 18:30."
    )
    whole_hours = not (seconds % HOUR_S).any()
    if not (columns.stated or ranged):
        ending = seconds.max() >= DAY_S or (seconds.min() > 0 and bool(columns.part))
    if not (ranged or (whole_hours and (ending or columns.clock in table.holding("number")))):
        return days._replace(wall_s=days.wall_s + seconds, offset_s=offset_s), ending, False
    if not (columns.stated or ranged or ending or seconds.min() == 0):
        raise InputError(
            f"{table.name}: {columns.clock} may count hours from 0 or from 1. "
            f"Give --column start={columns.clock!r} or --column end={columns.clock!r}."
        )
    seconds -= HOUR_S * ending
    if columns.part:
        part = read_numbers(table, columns.part, options)
        table.refuse(
            ~((part >= 1) & (part <= 12)), columns.part, "Number an hour's intervals from 1."
        )
        seconds += (
            (part - 1)
            * HOUR_S
            / (
                12
                if part.max() > 4
                else 4
                if part.max() > 2 or table.find(["deliveryinterval"])
                else 2
            )
        )
    stamps = days._replace(wall_s=days.wall_s + seconds)
    # Some markets number a day's hours straight through, so that it has 23 or 25.
    skipped = np.isnan(times.instants(stamps, zone)[0])
    short_day = (
        skipped.any() and seconds[np.isin(days.wall_s, days.wall_s[skipped])].max() < 23 * HOUR_S
    )
    if ending and (short_day or seconds.max() >= DAY_S):
        stamps = stamps._replace(offset_s=days.wall_s - times.instants(days, zone)[0])
    return stamps, False, True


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
