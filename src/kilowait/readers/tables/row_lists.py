"""Makes one table of the several lists of rows that a document may hold."""

import re
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

from kilowait.readers.tables.kinds import cell_kind

Row = dict[str, Any]

_LOCATION = "location"
_DAY_WORDS = r"(?i)[_ -]?(yesterday|today|tomorrow)[_ -]?"
_NO_PRICES = (
    r"(?i)consum|usage|load|volume|production|co2|carbon|emission|gas"
    r"|average|cheapest|daily|weekly|monthly"
)
_TIME_OF_THE_RECORD = r"(?i)changed|updated|reported|created|modified"


class RowList(NamedTuple):
    """Some rows, and the name under which the document has them."""

    name: str
    rows: list[Row]

    @property
    def by_time(self) -> dict[tuple[Any, Any], Row]:
        """Its rows by their time and their location."""
        field = time_field(self.rows) or ""
        return {(row.get(field), row.get(_LOCATION)): row for row in self.rows}

    @property
    def is_of_something_else(self) -> bool:
        """Whether its name shows that it holds no prices of single intervals."""
        return bool(re.search(_NO_PRICES, self.name))


def joined(lists: Sequence[RowList]) -> list[Row]:
    """The longest list with times, and all that are like it.

    Lists that continue each other become one. If two have rows of their own for the same time,
    they are alternatives, and each row gets the name of its list as its location.
    """
    timed = [each for each in lists if time_field(each.rows)]
    longest = max(timed or lists, key=lambda each: (len(each.rows), not each.is_of_something_else))
    alike = [each for each in timed if _are_alike(each, longest)]
    if len(alike) < 2:
        return longest.rows
    are_of_one_kind = len({each.is_of_something_else for each in alike}) == 1
    if are_of_one_kind and not _overlap(alike):
        return [row for each in alike for row in each.rows]
    return [
        row | {_LOCATION: f"{name} {row.get(_LOCATION, '')}".strip()}
        for name, rows in _with_their_days_joined(alike)
        for row in rows
    ]


def time_field(rows: list[Row]) -> str | None:
    """The first field that holds a date in the first and the last row."""
    if not rows:
        return None
    first, last = rows[0], rows[-1]
    fields = (field for field in first if not re.search(_TIME_OF_THE_RECORD, field))
    return next((field for field in fields if holds_times([first[field], last.get(field)])), None)


def holds_times(values: list[Any]) -> bool:
    """Whether the first and the last of `values` are dates or Unix times."""
    cells = [str(value).lower() for value in (values[0], values[-1])]
    return all(cell_kind(cell, numbers_may_be_dates=len(cell) > 9) == "date" for cell in cells)


def _are_alike(other: RowList, longest: RowList) -> bool:
    if other.is_of_something_else != longest.is_of_something_else:
        return longest.is_of_something_else  # Then the prices must not be lost beside it.
    fields, usual_fields = other.rows[0].keys(), longest.rows[0].keys()
    return fields <= usual_fields or fields >= usual_fields or len(other.rows) == len(longest.rows)


def _overlap(lists: list[RowList]) -> bool:
    """Whether two lists disagree about a time, or have just the same times."""
    by_times = [each.by_time for each in lists]
    if len(set(map(frozenset, by_times))) < len(by_times):
        return True
    earlier: dict[tuple[Any, Any], Row] = {}
    for by_time in by_times:
        if any(earlier.get(time, row) != row for time, row in by_time.items()):
            return True
        earlier |= by_time
    return False


def _with_their_days_joined(lists: list[RowList]) -> list[RowList]:
    """`raw_today` and `raw_tomorrow` are one alternative."""
    by_stem = defaultdict(list)
    for each in lists:
        by_stem[re.sub(_DAY_WORDS, "", each.name)].append(each)
    return [
        RowList("+".join(day.name for day in days), [row for day in days for row in day.rows])
        for days in by_stem.values()
    ]
