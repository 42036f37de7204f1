"""Tells whether a cell holds a date, a clock time, a number or text."""

import re

from kilowait.readers.tables.spelling import CLOCK, DATE

KINDS = ("date", "clock", "number", "text")

# 20250131, 202501311800 or 20250131t1800
_COMPACT_DATE = r"(?:19|20)\d{6}(?:t\d{4}.*|\d{4}|\d{6})?$"
_DATE = re.compile(rf"{DATE}(?:$|[t ,_])|{_COMPACT_DATE}")
_DAY_AND_MONTH = re.compile(r"\d\d?[-/.]\d\d?[-/.]")  # the start of 31.01.2025

_UNIX_TIME = r"1\d{9}(?:\d{3})*(?:\.\d*)?"  # 1738346400, or the same in ms, µs or ns
_SPREADSHEET_DAYS = r"[3-6]\d{4}(?:[.,]\d+)?"  # 45688.75
_COUNTED_TIME = re.compile(f"{_UNIX_TIME}|{_SPREADSHEET_DAYS}")

_WORKBOOK_DAY_ZERO = r"(?:1899-12-3\d |1900-01-\d\d )"  # a workbook puts this before a clock time
_HOUR_RANGE = r"\d\d?\s*[-–]\s*\d\d?$"  # 01 - 02
_CLOCK = re.compile(f"{_WORKBOOK_DAY_ZERO}?{CLOCK}|{_HOUR_RANGE}")

# A number may have a sign or currency before it and a unit after it: -$1,234.5 or 12,5 kwh.
_NUMBER = re.compile(r"[^\w]{0,3}\d[\d.,'’\s]*(?:e[-+]?\d+)?\s*[^\d]{0,9}")


def cell_kind(cell: str, *, numbers_may_be_dates: bool) -> str:
    """Return which of `KINDS` a cell in lower case holds.

    >>> cell_kind("45688", numbers_may_be_dates=True)
    'date'
    >>> cell_kind("45688", numbers_may_be_dates=False)
    'number'
    """
    if _CLOCK.match(cell) and not _DAY_AND_MONTH.match(cell):
        return "clock"
    if _DATE.match(cell) and (numbers_may_be_dates or not cell.isdecimal()):
        return "date"
    if numbers_may_be_dates and _COUNTED_TIME.fullmatch(cell):
        return "date"
    if _NUMBER.fullmatch(cell):
        return "number"
    return "text"
