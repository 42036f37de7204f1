"""Finds the header, the rows of data and the footer of a sheet. Rows are counted from 0."""

import re
from typing import NamedTuple

import numpy as np
import polars as pl

from kilowait._support.arrays import Bools
from kilowait.readers.tables.kinds import cell_kind

_MAX_ROWS_ABOVE_DATA = 200
_MAX_FOOTER_ROWS = 20
_LEAST_HOURS = 23
_UNIT = r"(?i)\W*(\w+\W?/\s?)?[mk]?wh?\W*|\W?[€$£]\W?"  # kW, [EUR/MWh] or (€)


class Header(NamedTuple):
    """The titles of a sheet's columns, and where they stand."""

    titles: list[str]  # "" for a column that has none
    row: int | None  # None if no row holds the titles
    first_data_row: int

    def column_names(self) -> list[str]:
        """Return a name for each column. Missing and repeated titles get the column's number.

        >>> Header(["Time", "", "Time"], row=0, first_data_row=1).column_names()
        ['Time', 'column 2', 'Time 3']
        """
        names = []
        earlier_names = set()
        for number, title in enumerate(self.titles, 1):
            # Polars would read a name that begins with ^ as a regular expression.
            name = title.lstrip("^") or f"column {number}"
            names.append(f"{name} {number}" if name in earlier_names else name)
            earlier_names.add(name)
        return names


def find_header(cells: pl.DataFrame, *, must_be_dated: bool) -> Header | None:
    """Find the header above the first row of data. Return None if the sheet has no data."""
    row_kinds = _kinds_by_row(cells, must_be_dated=must_be_dated)
    if (row := _row_of_days(cells, row_kinds)) is not None:
        return _header_from(cells, [row])
    data_row = _first_dated_row(row_kinds)
    if data_row is None:
        return None

    filled = [sum(cell is not None for cell in row) for row in cells.head(data_row + 1).rows()]
    text_rows = [
        row
        for row in range(data_row)
        if filled[row] > 1 and "text" in row_kinds[row] and "date" not in row_kinds[row]
    ]
    # A header has a title for at least half of the columns.
    if text_rows and filled[text_rows[-1]] >= filled[data_row] / 2:
        last = text_rows[-1]
        follows_full_text_row = last - 1 in text_rows and filled[last - 1] >= filled[data_row]
        if follows_full_text_row and _holds_only_units(cells.row(last)):
            return _header_from(cells, [last - 1, last])
        if _holds_only_units(cells.row(last + 1)):
            return _header_from(cells, [last, last + 1])
        return _header_from(cells, [last])

    least_filled = min(2, filled[data_row])
    first_data_row = next(
        row
        for row in range(data_row + 1)
        if "date" in row_kinds[row] and filled[row] >= least_filled
    )
    return Header([""] * cells.width, row=None, first_data_row=first_data_row)


def text_above(cells: pl.DataFrame, header: Header) -> str:
    """Return the text above the header, which often names the unit or the time zone."""
    rows = cells.head(header.row or 0).rows()
    return " ".join(cell for row in rows for cell in row if cell)


def data_rows(cells: pl.DataFrame, header: Header) -> Bools:
    """Mark the rows below the header that are not blank."""
    is_filled = pl.any_horizontal(pl.all().is_not_null())
    is_data = cells.select(is_filled).to_series().to_numpy().copy()
    is_data[: header.first_data_row] = False
    if header.row is not None:
        # Files that were pasted together repeat their header.
        titles = cells.row(header.row)
        same_cells = [pl.nth(column).eq_missing(title) for column, title in enumerate(titles)]
        repeats_header = cells.select(pl.all_horizontal(same_cells)).to_series().to_numpy()
        is_data &= ~repeats_header
    return is_data


def footer_rows(cells: pl.DataFrame, is_data: Bools) -> list[int]:
    """Return the rows at the end that begin with text and have no date, such as totals."""
    footer: list[int] = []
    for row in np.flatnonzero(is_data)[-_MAX_FOOTER_ROWS:].tolist():
        filled = [cell for cell in cells.row(row) if cell]
        # A short number, or one inside the footer, is more likely a total than a Unix time.
        has_date = any(
            cell_kind(cell.lower(), numbers_may_be_dates=len(cell) > 8 and not footer) == "date"
            for cell in filled
        )
        begins_with_text = cell_kind(filled[0].lower(), numbers_may_be_dates=False) == "text"
        if begins_with_text and not has_date:
            footer.append(row)
        else:
            footer = []
    return footer


def _kinds_by_row(cells: pl.DataFrame, *, must_be_dated: bool) -> list[set[str]]:
    """Return the kinds of cell in each row at the top of the sheet."""
    row_kinds = []
    for row in cells.head(_MAX_ROWS_ABOVE_DATA).rows():
        kinds = {cell_kind(cell.lower(), numbers_may_be_dates=True) for cell in row if cell}
        if not must_be_dated and kinds == {"number"}:
            kinds.add("date")  # one of the numbers may be a time in seconds
        row_kinds.append(kinds)
    return row_kinds


def _row_of_days(cells: pl.DataFrame, row_kinds: list[set[str]]) -> int | None:
    """Return the header of a table that has a column for each day, and a row for each hour."""
    dated = [row for row, kinds in enumerate(row_kinds) if "date" in kinds]
    if (
        len(dated) != 1
        or len(row_kinds) - dated[0] < _LEAST_HOURS
        or "number" in row_kinds[dated[0]]
    ):
        return None
    titles = [cell.lower() for cell in cells.row(dated[0])[1:] if cell]
    are_days = all(cell_kind(title, numbers_may_be_dates=False) == "date" for title in titles)
    return dated[0] if len(titles) > 1 and are_days else None


def _first_dated_row(row_kinds: list[set[str]]) -> int | None:
    """Return the first row with a date and a number, or else the first row with a date."""
    for wanted in ({"date", "number"}, {"date"}):
        for row, kinds in enumerate(row_kinds):
            if wanted <= kinds:
                return row
    return None


def _header_from(cells: pl.DataFrame, rows: list[int]) -> Header:
    """Make a header from a row of titles and, if there is one, the row of units below it."""
    columns = zip(*(cells.row(row) for row in rows), strict=True)
    titles = [" ".join(cell for cell in column if cell) for column in columns]
    return Header(titles, row=rows[0], first_data_row=rows[-1] + 1)


def _holds_only_units(row: tuple[str | None, ...]) -> bool:
    """Tell whether a row has only short words, and at least one of them is a unit."""
    cells = [cell for cell in row if cell]
    all_short_words = all(len(cell) < 12 and not re.search(r"\d", cell) for cell in cells)
    return all_short_words and any(re.fullmatch(_UNIT, cell) for cell in cells)
