"""Reads a single date, clock time or UTC offset, in the many ways that people write them.

All the text that comes here is in lower case.
"""

import re
from datetime import date
from typing import NamedTuple

from kilowait._support.clock import DAY_S, HOUR_S

# How the name of each month begins, in several European languages.
_MONTHS = [
    "jan", "feb|fév", "mar|mär|mrz|mrt", "apr|avr", "may|mai|maj|mei", "jun|juin",
    "jul|juil", "aug|aoû", "sep", "oct|okt", "nov", "dec|dez|des|déc",
]  # fmt: skip
_HOURS_EAST_OF_UTC = {
    "z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "mez": 1, "cest": 2,
    "mesz": 2, "eet": 2, "eest": 3, "aest": 10, "aedt": 11, "est": -5, "edt": -4, "cst": -6,
    "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7,
}  # fmt: skip

_WEEKDAY = r"(?:[^\W\d]{2,10}\.?,?\s+)?"  # "mon, " or nothing
_MONTH_NAME = r"[^\W\d]{3,9}"  # any word of 3 to 9 letters
_ORDINAL = r"(?:st|nd|rd|th)?"
_ALL_NUMBERS = r"\d{1,4}[-/.] ?\d{1,2}[-/.] ?\d{1,4}"  # 2025-01-31 or 31.01.25
_NAME_IN_MIDDLE = rf"\d{{1,4}}{_ORDINAL}[-/. ]*{_MONTH_NAME}[-/., ]*\d{{2,4}}"  # 31-jan-2025
_NAME_FIRST = rf"{_MONTH_NAME}[-/. ]+\d{{1,2}}{_ORDINAL}[-/, ]+\d{{2,4}}"  # january 31st, 2025
DATE = rf"{_WEEKDAY}(?:{_ALL_NUMBERS}|{_NAME_IN_MIDDLE}|{_NAME_FIRST})"

CLOCK = r"\d{1,2}(?:[:h]\d\d|\s*[ap]\.?m)"  # the start of 18:30, 18h30 or 6 pm
_CLOCK_PARTS = re.compile(
    r"(?P<hour>\d{1,2})"
    r"(?:[:.h](?P<minute>\d\d)(?:[:.](?P<second>\d\d(?:[.,]\d+)?))?)?"
    r"\s*(?:(?P<am_or_pm>[ap])\.?m\.?|uhr)?"
    r"\s*(?P<zone>.*)"
)
_OFFSET_PARTS = re.compile(
    r"(?:utc|gmt)?\s*(?P<sign>[+-])(?P<hours>\d{1,2}):?(?P<minutes>\d\d)?"
    r"(?:\s*[\[(]?[a-z][\w/]*[\])]?)?"  # a name may follow, as in +01:00[europe/oslo]
)
_EPOCH = date(1970, 1, 1).toordinal()


class Day(NamedTuple):
    """A date read in each order, as days since 1970. A reading that is no date is None."""

    day_first: int | None
    month_first: int | None
    year_first: int | None = None  # only for a year of two digits, as in 25-01-31


class ClockTime(NamedTuple):
    """A time of day, and its UTC offset if one is written. Both are None for unreadable text."""

    since_midnight_s: int | None
    offset_s: int | None


_UNREADABLE = ClockTime(None, None)


def read_day(text: str) -> Day:
    """Read a date. If its order is beyond doubt, `day_first` and `month_first` are the same.

    >>> read_day("oct 27, 2024") == read_day("27.10.24") == read_day("2024/10/27")
    True
    >>> read_day("1/2/1970")
    Day(day_first=31, month_first=1, year_first=None)
    >>> read_day("1/13/1970")
    Day(day_first=None, month_first=12, year_first=None)
    """
    digits = re.findall(r"\d+", text)
    numbers = [int(group) for group in digits]
    month = _named_month(text)
    if month and len(numbers) == 2:
        if len(digits[0]) == 4:
            year, day = numbers
        else:
            day, year = numbers
        days = _days_since_1970(year, month, day)
        return Day(day_first=days, month_first=days)
    if len(numbers) != 3:
        return Day(day_first=None, month_first=None)

    first, second, third = numbers
    if len(digits[0]) == 4:
        days = _days_since_1970(year=first, month=second, day=third)
        return Day(day_first=days, month_first=days)

    day_first = _days_since_1970(year=third, month=second, day=first)
    # No country that writes the month first puts dots between the numbers.
    has_dots = re.search(r"\d\. ?\d", text)
    month_first = day_first if has_dots else _days_since_1970(year=third, month=first, day=second)
    year_first = None
    if re.fullmatch(r"\d\d-\d\d-\d\d", text):
        year_first = _days_since_1970(year=first, month=second, day=third)
    return Day(day_first, month_first, year_first)


def read_clock(text: str) -> ClockTime:
    """Read a time of day. Empty text means midnight.

    >>> read_clock("12:30 am")
    ClockTime(since_midnight_s=1800, offset_s=None)
    >>> read_clock("01:00:00.6-05:00")
    ClockTime(since_midnight_s=3601, offset_s=-18000)
    >>> read_clock("24:00 (cest)")
    ClockTime(since_midnight_s=86400, offset_s=7200)
    """
    if not text:
        return ClockTime(since_midnight_s=0, offset_s=None)
    parts = _CLOCK_PARTS.fullmatch(text.rstrip("*"))  # A star marks the hour that is repeated.
    if not parts:
        return _UNREADABLE

    hour = int(parts["hour"])
    minute = int(parts["minute"] or 0)
    exact_second = float((parts["second"] or "0").replace(",", "."))
    second = int(exact_second + 0.5)
    if parts["am_or_pm"]:
        if hour > 12:
            return _UNREADABLE
        hour %= 12
        if parts["am_or_pm"] == "p":
            hour += 12
    since_midnight_s = hour * HOUR_S + minute * 60 + second
    if minute > 59 or second > 60 or since_midnight_s > DAY_S:
        return _UNREADABLE

    if not parts["zone"]:
        return ClockTime(since_midnight_s, None)
    offset_s = read_offset(parts["zone"])
    return _UNREADABLE if offset_s is None else ClockTime(since_midnight_s, offset_s)


def read_offset(text: str) -> int | None:
    """Read an offset or the abbreviation of a zone, as seconds east of UTC.

    >>> read_offset("-05:30"), read_offset("cet"), read_offset("soon")
    (-19800, 3600, None)
    """
    parts = _OFFSET_PARTS.fullmatch(text)
    if parts:
        size_s = int(parts["hours"]) * HOUR_S + int(parts["minutes"] or 0) * 60
        return -size_s if parts["sign"] == "-" else size_s
    hours = _HOURS_EAST_OF_UTC.get(text.strip("() "))
    return None if hours is None else hours * HOUR_S


def _named_month(text: str) -> int | None:
    """Return the number of the month that `text` names, if it names one."""
    # The last word is tried first, because a weekday can look like a month: mardi, mars.
    for word in reversed(re.findall(_MONTH_NAME, text)):
        for month, beginnings in enumerate(_MONTHS, 1):
            if re.match(beginnings, word):
                return month
    return None


def _days_since_1970(year: int, month: int, day: int) -> int | None:
    """Count the days to a date. Return None unless it is a real date from 1970 to 2199."""
    if year < 100:
        year += 2000
    try:
        given = date(year, month, day)
    except (ValueError, OverflowError):
        return None
    return given.toordinal() - _EPOCH if 1970 <= given.year < 2200 else None
