"""Finds the columns of a price table that say when each price holds."""

import re
from typing import NamedTuple

from kilowait._support.errors import InputError
from kilowait.readers.tables import times
from kilowait.readers.tables.dates import only_dates
from kilowait.readers.tables.table import Table, TextOptions, key

# These patterns match titles without their case, spaces and punctuation.
# "Interval Start", "valid_from" or "Datum von"
_START = r".*(start|begin|anfang|d[ée]but|inicio|inizio).*|.*(from|von|fra)(utc|gmt|cet)?|from.*"
# "Hour Ending", "valid_to" or "HE", but not "Calendar day" or "Weekend"
_END = r"(?!.*(calend|weekend)).*(end|stop).*|.*(to|bis|til|until|fin)(utc|gmt|cet)?|he|oprhr"
# "Hour", "Delivery Hour" or "Hour Ending"
_HOUR = (
    r"(delivery|opr|operating|trading)?(hour|hr)s?(ending|end|beginning|starting|start|ofday)?"
    "|he|stunde|hora|heure|ora|uur|"
    "час|시간|時間|时间|intervalending|time"
)
HALF_HOUR_TITLE = "(settlement|trading)period"
# The number of an interval within its day
SLOT_TITLE = (
    "(time|delivery|trading)?(period[eo]?|slot|interval|block)(no|number|id)?|時刻コード|コマ"
)
_LENGTH = "minutes|(duration|length|resolution)(in)?min(ute)?s?"
_ISO_LENGTH = r"pt\d+[mh]"
_WITHIN_HOUR = "(delivery|opr)?interval|quarter|minute"
_NOT_THE_INTERVAL = "publish|created|updated|issued|modified|download|lastchanged"

_ENDS_WITH_OFFSET = r"(z|\d[+-]\d\d:?\d\d)$"  # a cell such as 18:00z or 18:00+01:00


class TimeColumns(NamedTuple):
    """The names of the time columns. At least one of `start` and `end` is set."""

    start: str | None
    end: str | None
    clock: str | None = None  # the time of day or the hour, if `start` or `end` has only dates
    within_hour: str | None = None  # the minute, or the number of the interval within the hour
    end_clock: str | None = None  # the time of day at which the interval ends
    length: str | None = None  # in minutes, or written like PT15M
    side_known: bool = True  # whether a title says if the times are starts or ends

    @classmethod
    def of(cls, table: Table, options: TextOptions) -> "TimeColumns":
        """Find the time columns by their content, and tell them apart by their titles."""
        start = table.chosen("start", options)
        end = table.chosen("end", options)
        chosen = start or end

        with_date = [
            name for name in table.holding("date") if not re.search(_NOT_THE_INTERVAL, key(name))
        ]
        with_time = [name for name in with_date if not only_dates(table, name)]
        # Columns in UTC or with offsets come first, because clock changes cannot confuse them.
        with_time.sort(key=lambda name: not _is_utc_or_has_offsets(table, name))

        if chosen and (chosen in with_time or not with_date):
            return cls(start, end, length=_length_column(table))
        if with_time:
            return _from_full_times(table, with_time)._replace(length=_length_column(table))
        if not with_date:
            table.lacks("start")
        return _from_date_and_clock(table, with_date[0], start, end)

    @property
    def names(self) -> list[str]:
        """The names of all the time columns that the table has."""
        names = (self.start, self.end, self.clock, self.within_hour, self.end_clock, self.length)
        return [name for name in dict.fromkeys(names) if name is not None]


def _length_column(table: Table) -> str | None:
    written_out = (
        name
        for name in table.holding("text")
        if all(re.fullmatch(_ISO_LENGTH, cell) for cell in table.sample(name))
    )
    # A column of the minutes past the hour has zeros, and a duration may be in any unit.
    numbers = [name for name in table.holding("number") if not (table.cells[name] == "0").any()]
    usual = [name for name in numbers if set(table.sample(name)) <= {"5", "15", "30", "60"}]
    return (
        table.find([_LENGTH], numbers) or table.find(["duration"], usual) or next(written_out, None)
    )


def _counts_past_25(table: Table, name: str) -> bool:
    return any(cell.isdecimal() and 25 < int(cell[:4]) <= 300 for cell in table.sample(name))


def _from_full_times(table: Table, candidates: list[str]) -> TimeColumns:
    """Choose the start and the end among columns that hold both a date and a time."""
    start = table.find([_START], candidates)
    end = table.find([_END], candidates)
    if start:
        return TimeColumns(start=start, end=None if end == start else end)
    if end and (len(candidates) == 1 or times.zone_in(end)):
        return TimeColumns(start=None, end=end)
    if len(candidates) > 2:
        table.lacks("start")
    # What is left has a neutral title, such as "Time". Beside an end, it must be the start.
    neutral = next(name for name in candidates if name != end)
    return TimeColumns(start=neutral, end=end, side_known=end is not None)


def _from_date_and_clock(
    table: Table, date: str, chosen_start: str | None, chosen_end: str | None
) -> TimeColumns:
    """Find the time of day that belongs to the column `date`, which holds only dates."""
    clocks = table.holding("clock")
    numbers = table.holding("number")
    chosen = next((name for name in (chosen_start, chosen_end) if name not in (None, date)), None)
    clock = (
        chosen
        or table.find([_START, ".*"], clocks)
        or table.find([SLOT_TITLE], [name for name in numbers if _counts_past_25(table, name)])
        or table.find([_HOUR, HALF_HOUR_TITLE, SLOT_TITLE], numbers)
    )
    if clock is None:
        has_many_rows_a_day = table.cells[date].n_unique() < len(table) / 2
        if has_many_rows_a_day:
            raise InputError(
                f"{table.name}: {date} has no time of day. Give each row a time or an hour."
            )
        return TimeColumns(start=date, end=None)

    within_hour = table.find([_WITHIN_HOUR], [name for name in numbers if name != clock])
    titled_as_end = re.fullmatch(_END, key(clock)) is not None
    titled_as_start = re.fullmatch(_START, key(clock)) is not None
    if clock == chosen_end or (titled_as_end and clock != chosen_start):
        return TimeColumns(start=None, end=date, clock=clock, within_hour=within_hour)
    return TimeColumns(
        start=date,
        end=None,
        clock=clock,
        within_hour=within_hour,
        end_clock=table.find([_END], [name for name in clocks if name != clock]),
        side_known=titled_as_start or clock == chosen_start,
    )


def _is_utc_or_has_offsets(table: Table, name: str) -> bool:
    first_cell = table.sample(name)[0]
    return bool(re.search(_ENDS_WITH_OFFSET, first_cell)) or times.zone_in(name) == "UTC"
