"""The columns of a price table that say when, and the time of day where it has its own."""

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
from kilowait.readers.tables.times import Stamps

_START = r".*(start|begin|anfang).*|.*(from|von|fra)(utc|gmt|cet)?|from.*"
_END = r"(?!.*(calend|weekend)).*(end|stop).*|.*(to|bis|til|until)(utc|gmt|cet)?|he|oprhr"
_NOT_THE_INTERVAL = "publish|created|updated|issued|modified|download|lastchanged"
_HOUR = (
    r"(delivery|opr|operating|trading)?(hour|hr)s?(ending|end|beginning|starting|start|ofday)?"
    "|he|stunde|hora|intervalending|time"
)
_HALF_HOUR = "(settlement|trading)period"


class TimeColumns(NamedTuple):
    """Either side may be missing."""

    start: str | None
    end: str | None
    clock: str | None = None  # where those hold only dates: the time of day, or the hour
    part: str | None = None  # the minute, or the number of the interval within the hour
    end_clock: str | None = None
    stated: bool = True  # whether a title says which side of the interval it marks

    @classmethod
    def of(cls, table: Table, options: TextOptions) -> "TimeColumns":
        """Find them by their content, and tell them apart by their titles."""
        start, end = table.chosen("start", options), table.chosen("end", options)
        dated = [n for n in table.holding("date") if not re.search(_NOT_THE_INTERVAL, key(n))]
        timed = [name for name in dated if not times.only_dates(table, name)]
        timed.sort(key=lambda name: not _carries_its_zone(table, name))
        if (start or end) in timed or ((start or end) and not dated):
            return cls(start, end)
        if timed:
            start, end = table.find([_START], timed), table.find([_END], timed)
            if start or (end and (len(timed) == 1 or times.zone_in(end))):
                return cls(start, None if end == start else end)
            if len(timed) > 2:
                table.lacks("start")
            return cls(next(name for name in timed if name != end), end, stated=bool(end))
        return cls._beside(table, dated[0] if dated else table.lacks("start"), start, end)

    @classmethod
    def _beside(cls, table: Table, day: str, start: str | None, end: str | None) -> "TimeColumns":
        clocks, numbers = table.holding("clock"), table.holding("number")
        named = next((name for name in (start, end) if name not in (None, day)), None)
        clock = (
            named or table.find([_START, ".*"], clocks) or table.find([_HOUR, _HALF_HOUR], numbers)
        )
        if clock is None:
            if table.cells[day].n_unique() < len(table) / 2:
                raise InputError(
                    f"{table.name}: {day} has no time of day. Give each row a time or an hour."
                )
            return cls(day, None)
        part = table.find(["(delivery|opr)?interval|quarter|minute"], numbers)
        if clock == end or (clock != start and re.fullmatch(_END, key(clock))):
            return cls(None, day, clock, part)
        stated = clock == start or bool(re.fullmatch(_START, key(clock)))
        return cls(day, None, clock, part, table.find([_END], set(clocks) - {clock}), stated)


class TimeOfDay(NamedTuple):
    """Dates with their times."""

    stamps: Stamps
    ending: bool  # they end their intervals
    settled: bool  # there is no doubt about that

    @classmethod
    def read(
        cls, table: Table, columns: TimeColumns, days: Stamps, zone: str, options: TextOptions
    ) -> "TimeOfDay":
        """Add `columns.clock` to `days`."""
        name, ending = columns.clock or "", columns.start is None
        midnight_offset_s = days.wall_s - times.instants(days, zone)[0]
        if re.fullmatch(_HALF_HOUR, key(name)):
            wall_s = days.wall_s + 1800 * (_counted(table, name, 1, 50, options) - 1)
            return cls(days._replace(wall_s=wall_s, offset_s=midnight_offset_s), False, True)

        text = times.clock_text(table.cells[name])
        ranged = bool(re.fullmatch(r"[\d:.]+\s*[-–]\s*[\d:.]+", text[0] or ""))
        seconds, offset_s = clock_seconds(
            table, text.str.replace(r"\s*[-–].*", "") if ranged else text
        )
        # A spreadsheet shows 24:00 as 0:00, still under the date that it ends.
        seconds[1:][
            (seconds[1:] == 0)
            & (np.diff(days.wall_s) == 0)
            & (seconds[:-1] >= 23 * HOUR_S)
            & (np.diff(seconds[:2]).sum() >= 0)
        ] = DAY_S
        by_minute = key(columns.part or "") == "minute"
        if not (columns.stated or ranged):
            ending = seconds.max() >= DAY_S or (
                seconds.min() > 0 and bool(columns.part) and not by_minute
            )
        numbered = not (seconds % HOUR_S).any() and (ending or name in table.holding("number"))
        if not (ranged or numbered):
            offset_s = np.where(np.isnan(offset_s), days.offset_s, offset_s)
            return cls(
                days._replace(wall_s=days.wall_s + seconds, offset_s=offset_s),
                ending,
                columns.stated or ending,
            )
        if not (columns.stated or ranged or ending or by_minute or seconds.min() == 0):
            raise InputError(
                f"{table.name}: {name} may count hours from 0 or from 1. "
                f"Give --column start={name!r} or --column end={name!r}."
            )
        seconds += _within_hour_s(table, columns.part, options) - HOUR_S * ending
        stamps = days._replace(wall_s=days.wall_s + seconds)
        # Some markets number a day's hours straight through, so that it has 23 or 25.
        short_day = np.isin(days.wall_s, days.wall_s[np.isnan(times.instants(stamps, zone)[0])])
        if ending and (
            (seconds[short_day].max(initial=0) < 23 * HOUR_S and short_day.any())
            or seconds.max() >= DAY_S
        ):
            stamps = stamps._replace(offset_s=midnight_offset_s)
        return cls(stamps, False, True)


def clock_seconds(table: Table, text: pl.Series) -> Floats:
    """`[(seconds since midnight, offset), row]` of a column of clock times or hours up to 25."""
    text = text.str.replace(r"\*$|\.0$", "")
    if text.str.contains(r"^\d{3,4}$").any():
        text = text.str.zfill(4).str.replace(r"^(\d\d)(\d\d)$", "$1:$2")
    read = times.read_clocks(text.str.replace(r"^25(:00)?$", "24"))
    read[0] += HOUR_S * text.str.contains(r"^25(:00)?$").fill_null(False).to_numpy()
    table.refuse(np.isnan(read[0]), text.name, "Give an hour from 1 to 24, or a time like 18:30.")
    return read


def _within_hour_s(table: Table, name: str | None, options: TextOptions) -> Floats | float:
    if name is None:
        return 0
    if key(name) == "minute":
        return 60 * _counted(table, name, 0, 59, options)
    part = _counted(table, name, 1, 12, options)
    halves = part.max() <= 2 and key(name) == "interval"
    return (part - 1) * (300 if part.max() > 4 else 1800 if halves else 900)


def _counted(table: Table, name: str, least: int, most: int, options: TextOptions) -> Floats:
    values = read_numbers(table, name, options)
    table.refuse(~((values >= least) & (values <= most)), name, f"Give {least} to {most}.")
    return values


def _carries_its_zone(table: Table, name: str) -> bool:
    offset = re.search(r"(z|\d[+-]\d\d:?\d\d)$", table.sample(name)[0])
    return bool(offset) or times.zone_in(name) == "UTC"
