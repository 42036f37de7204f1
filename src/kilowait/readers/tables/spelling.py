"""How dates and clock times are written. Each function reads one distinct piece of text."""

import re
from datetime import date
from typing import NamedTuple

from kilowait._support.clock import DAY_S, HOUR_S

_MONTHS = [
    "jan", "feb|fév", "mar|mär|mrz|mrt", "apr|avr", "may|mai|maj|mei", "jun|juin",
    "jul|juil", "aug|aoû", "sep", "oct|okt", "nov", "dec|dez|des|déc",
]  # fmt: skip
_HOURS_EAST = {
    "z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "mez": 1, "cest": 2,
    "mesz": 2, "eet": 2, "eest": 3, "aest": 10, "aedt": 11, "est": -5, "edt": -4, "cst": -6,
    "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7,
}  # fmt: skip
_WEEKDAY = r"(?:[^\W\d]{2,10}\.?,?\s+)?"
_NAME = r"[^\W\d]{3,9}"
DATE = (
    rf"{_WEEKDAY}(?:\d{{1,4}}[-/.] ?\d{{1,2}}[-/.] ?\d{{1,4}}"
    rf"|\d{{1,4}}(?:st|nd|rd|th)?[-/. ]*{_NAME}[-/., ]*\d{{2,4}}"
    rf"|{_NAME}[-/. ]+\d{{1,2}}(?:st|nd|rd|th)?[-/, ]+\d{{2,4}})"
)
CLOCK = r"\d{1,2}(?:[:h]\d\d|\s*[ap]\.?m)"
_CLOCK = re.compile(
    r"(\d{1,2})(?:[:.h](\d\d)(?:[:.](\d\d(?:[.,]\d+)?))?)?\s*(?:([ap])\.?m\.?|uhr)?\s*(.*)"
)
_OFFSET = re.compile(r"(?:utc|gmt)?\s*([+-])(\d{1,2}):?(\d\d)?(?:\s*[\[(]?[a-z][\w/]*[\])]?)?")
_EPOCH = date(1970, 1, 1).toordinal()


class Day(NamedTuple):
    """A date read in each order, as days since 1970. A reading that is no date is None."""

    day_first: int | None
    month_first: int | None
    year_first: int | None = None


def read_day(text: str) -> Day:
    """Read a date in lower case.

    >>> read_day("oct 27, 2024") == read_day("27.10.24") == read_day("2024/10/27")
    True
    >>> read_day("1/2/1970")[:2], read_day("1/13/1970")[:2]
    ((31, 1), (None, 12))
    """
    digits = re.findall(r"\d+", text)
    numbers = [int(group) for group in digits]
    words = reversed(re.findall(_NAME, text))
    month = next((n for w in words for n, m in enumerate(_MONTHS, 1) if re.match(m, w)), None)
    if month and len(digits) == 2:
        year, day = numbers if len(digits[0]) == 4 else numbers[::-1]
        return Day(*[_days(year, month, day)] * 2)
    if len(digits) != 3:
        return Day(None, None)
    first, second, year = numbers
    if len(digits[0]) == 4:
        return Day(*[_days(*numbers)] * 2)
    day_first = _days(year, second, first)
    # No country that writes the month first puts dots between.
    dotted = re.search(r"\d\. ?\d", text)
    year_first = _days(*numbers) if re.fullmatch(r"\d\d-\d\d-\d\d", text) else None
    return Day(day_first, day_first if dotted else _days(year, first, second), year_first)


def read_clock(text: str) -> tuple[int | None, int | None]:
    """Seconds since midnight and seconds east of UTC, each None if it is not to be read.

    >>> read_clock("12:30 am"), read_clock("01:00:00.6-05:00"), read_clock("24:00 (cest)")
    ((1800, None), (3601, -18000), (86400, 7200))
    """
    if not text:
        return 0, None
    if not (found := _CLOCK.fullmatch(text)):
        return None, None
    hour, minute, half, zone = int(found[1]), int(found[2] or 0), found[4], found[5]
    second = int(float((found[3] or "0").replace(",", ".")) + 0.5)
    seconds = (hour % 12 + 12 * (half == "p") if half else hour) * HOUR_S + minute * 60 + second
    offset_s = read_offset(zone)
    if (
        minute > 59
        or second > 60
        or seconds > DAY_S
        or (half and hour > 12)
        or (zone and offset_s is None)
    ):
        return None, None
    return seconds, offset_s


def read_offset(text: str) -> int | None:
    """Seconds east of UTC, from an offset or an abbreviation in lower case."""
    if found := _OFFSET.fullmatch(text):
        return int(f"{found[1]}1") * (int(found[2]) * HOUR_S + int(found[3] or 0) * 60)
    hours = _HOURS_EAST.get(text.strip("() "))
    return None if hours is None else hours * HOUR_S


def _days(year: int, month: int, day: int) -> int | None:
    try:
        given = date(year + 2000 * (year < 100), month, day)
    except (ValueError, OverflowError):
        return None
    return given.toordinal() - _EPOCH if 1970 <= given.year < 2200 else None
