"""Makes one table of the several lists of rows that a document may hold."""

from collections.abc import Sequence
from typing import Any

from kilowait.readers.tables.kinds import cell_kind

Row = dict[str, Any]

_LOCATION = "location"


def joined(named_lists: Sequence[tuple[str, list[Row]]]) -> list[Row]:
    """The longest list with times, and all that are like it.

    Lists that continue each other become one. If two give different rows for the same time, they
    are alternatives, and each row gets the name of its list as its location.
    """
    timed = [(name, rows) for name, rows in named_lists if time_field(rows)]
    longest = max((rows for _, rows in timed or named_lists), key=len, default=[])
    alike = [(name, rows) for name, rows in timed if _are_alike(rows, longest)]
    if len(alike) < 2:
        return longest
    if not _are_alternatives([rows for _, rows in alike]):
        return [row for _, rows in alike for row in rows]
    return [
        row | {_LOCATION: f"{name} {row.get(_LOCATION, '')}".strip()}
        for name, rows in alike
        for row in rows
    ]


def time_field(rows: list[Row]) -> str | None:
    """The first field that holds a date in the first and the last row."""
    if not rows:
        return None
    first, last = rows[0], rows[-1]
    return next((key for key in first if holds_times([first[key], last.get(key)])), None)


def holds_times(values: list[Any]) -> bool:
    """Whether the first and the last of `values` are dates or Unix times."""
    cells = [str(value).lower() for value in (values[0], values[-1])]
    return all(cell_kind(cell, numbers_may_be_dates=len(cell) > 9) == "date" for cell in cells)


def _are_alike(rows: list[Row], longest: list[Row]) -> bool:
    fields, usual_fields = rows[0].keys(), longest[0].keys()
    return fields <= usual_fields or fields >= usual_fields or len(rows) == len(longest)


def _are_alternatives(lists: list[list[Row]]) -> bool:
    earlier: dict[tuple[Any, Any], Row] = {}
    for rows in lists:
        field = time_field(rows) or ""
        by_time = {(row.get(field), row.get(_LOCATION)): row for row in rows}
        if any(earlier.get(time, row) != row for time, row in by_time.items()):
            return True
        earlier |= by_time
    return False
