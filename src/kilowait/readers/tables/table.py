"""A table has named columns of text, and remembers which file and row each row came from."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NoReturn, TypedDict

import numpy as np
import polars as pl

from kilowait._support.arrays import Bools
from kilowait._support.errors import InputError
from kilowait.readers.tables.containers import Source, open_all
from kilowait.readers.tables.formats import read_sheets
from kilowait.readers.tables.header import Header, data_rows, find_header, footer_rows, text_above
from kilowait.readers.tables.kinds import KINDS, cell_kind
from kilowait.readers.tables.sheets import Sheet
from kilowait.readers.tables.title_date import with_title_date

PRICE_ROLES = ("start", "end", "price", "location", "reserve")
SESSION_ROLES = (
    *("id", "arrival", "departure", "duration", "energy", "max_kw"),
    *("stated_departure", "user", "wiring", "circuit"),
)

_BLANKS = [
    "", "-", "–", "--", "n/a", "N/A", "n/e", "NA", "na", "#N/A", "null", "NULL", "None", "NaT",
]  # fmt: skip
_SPACES = " \t\n\u00a0\u202f\ufeff\u200b"  # with the non-breaking and the invisible ones
# Under a title like these, a number such as 45688 or 1738346400 is a date.
_TIME_TITLE = (
    "time|date|datum|zeit|start|begin|stop|arriv|depart|epoch|unix|millis|index|end$"
    "|^(ts|to|from|von|bis|column.*)$"
)
_MAX_LISTED = 40
_SAMPLE_SIZE = 30


class NoRowsError(InputError):
    """A source that is in good order, but holds no data."""


class TextOptions(TypedDict, total=False):
    """The keywords that settle what a file leaves open.

    timezone
        The IANA zone of times that have no offset, and of the market's clock.
    date_order
        `dmy`, `mdy` or `ymd`, for dates such as 03/04/2025.
    decimal
        `.` or `,`, for numbers such as 1,234.
    columns
        Column names by role. Prices have `start` or `end`, `price` and `location`. Beside energy
        prices, the price column of regulation is `reserve`. Sessions have `id`, `arrival`,
        `departure` or `duration`, `energy` and `max_kw`.
    """

    timezone: str | None
    date_order: str | None
    decimal: str | None
    columns: Mapping[str, str] | None


def key(name: str) -> str:
    """Return a name without its case, spaces and punctuation. Title patterns match this form.

    >>> key("Energy (kWh)")
    'energykwh'
    """
    return re.sub(r"[\W_]+", "", name.casefold())


def split_words(title: str) -> str:
    """Return a title in lower case, with spaces between its words.

    >>> split_words("HourUTC"), split_words("duration_min")
    ('hour utc', 'duration min')
    """
    return re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=UTC|GMT)(?=[A-Z])|_", " ", title).lower()


def listed(names: Iterable[str]) -> str:
    """Join names for a message. A long list is cut short."""
    all_names = list(names)
    shown = ", ".join(all_names[:_MAX_LISTED])
    if len(all_names) > _MAX_LISTED:
        return f"{shown} and {len(all_names) - _MAX_LISTED:,} more"
    return shown


@dataclass(frozen=True, eq=False)
class Table:
    """The rows of all the sheets that share a header. Blank cells are null."""

    cells: pl.DataFrame
    origins: pl.DataFrame  # for each row, its `sheet` and its `row` number there
    sheet: Sheet  # the first sheet, without its cells
    notes: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.cells)

    @property
    def name(self) -> str:
        """The name of the file, or of the first file if there are several."""
        return self.sheet.name

    def filter(self, wanted: Bools | pl.Series) -> "Table":
        """Return a table with only the rows marked `wanted`."""
        return replace(self, cells=self.cells.filter(wanted), origins=self.origins.filter(wanted))

    def take(self, rows: pl.Series) -> "Table":
        """Return a table with these rows, in this order."""
        return replace(self, cells=self.cells[rows], origins=self.origins[rows])

    def with_columns(self, *columns: pl.Expr | pl.Series) -> "Table":
        """Return a table with these columns added or replaced."""
        return replace(self, cells=self.cells.with_columns(columns))

    def place(self, row: int) -> str:
        """Say where a row stands in its file, such as `prices.csv, row 7`."""
        origin = self.origins.row(row, named=True)
        return f"{origin['sheet']}, row {origin['row']}"

    def refuse(self, wrong: Bools, column: str, remedy: str) -> None:
        """Raise an error about the first row marked `wrong`, if there is one."""
        if not wrong.any():
            return
        row = int(wrong.argmax())
        value = self.cells[column][row]
        shown = "blank" if value is None else repr(value[:60])
        raise InputError(f"{self.place(row)}: {column} is {shown}. {remedy}")

    def find(self, patterns: Iterable[str], among: Iterable[str] | None = None) -> str | None:
        """Return the first column whose `key` fully matches a pattern. Earlier patterns win."""
        names = self.cells.columns if among is None else list(among)
        for pattern in patterns:
            for name in names:
                if re.fullmatch(pattern, key(name)):
                    return name
        return None

    def chosen(self, role: str, options: TextOptions) -> str | None:
        """Return the column that the user named for `role`, or None if they named none."""
        named = options.get("columns") or {}
        unknown_roles = named.keys() - {*PRICE_ROLES, *SESSION_ROLES}
        if unknown_roles:
            roles = listed(PRICE_ROLES + SESSION_ROLES)
            raise InputError(f"--column has no role {min(unknown_roles)!r}. Use one of: {roles}.")
        if role not in named:
            return None
        # A column without a title can be named by its number alone: "3" finds "column 3".
        wanted = re.escape(key(named[role]))
        return self.find([wanted, f"column{wanted}"]) or self.lacks(role, named[role])

    def lacks(self, role: str, name: str = "") -> NoReturn:
        """Raise the error that no column could be found for `role`."""
        fault = f"no column {name!r}" if name else f"no column that is clearly the {role}"
        raise InputError(
            f"{self.name} has {fault}. Its columns are: {listed(self.cells.columns)}. "
            f"Name one with --column {role}=NAME."
        )

    def holding(self, kind: str) -> list[str]:
        """Return the columns that mostly hold a `date`, a `clock` time, a `number` or `text`.

        A column with no values at all is of the kind `blank`.
        """
        return [name for name, held in self._column_kinds.items() if held == kind]

    def sample(self, name: str) -> list[str]:
        """Return some filled cells from all over a column, in lower case."""
        filled = self.cells[name].drop_nulls()
        step = len(filled) // _SAMPLE_SIZE
        if step % 2 == 0:
            step += 1  # an odd step also sees both kinds of row where two alternate
        return [cell.lower() for cell in filled.gather_every(step)]

    @cached_property
    def _column_kinds(self) -> dict[str, str]:
        column_kinds = {}
        for name in self.cells.columns:
            is_time = bool(re.search(_TIME_TITLE, key(name)))
            kinds = [cell_kind(cell, numbers_may_be_dates=is_time) for cell in self.sample(name)]
            column_kinds[name] = max(KINDS, key=kinds.count) if kinds else "blank"
        return column_kinds


def read_tables(source: Source, dated: bool = True) -> list[Table]:
    """Read every table in `source`. Sheets and files with the same header become one table.

    If `dated` is false, a table of numbers with no dates is accepted too.
    """
    groups: dict[tuple[str, ...], list[Table]] = {}
    skipped_notes = []
    name = str(source)[:200]  # for the error below, if the source holds no file at all
    for name, content in open_all(source):
        for sheet in read_sheets(name, content):
            table = _table_in(sheet, must_be_dated=dated)
            if table is not None:
                groups.setdefault(_group_key(table), []).append(table)
            elif len(sheet.cells):
                skipped_notes.append(f"{sheet.name} has no rows with a date, and was left out.")
    if not groups:
        raise NoRowsError(
            f"{name} has no rows with a date and a number. Give a table that has them."
        )
    return [_concatenate(group, skipped_notes) for group in groups.values()]


def _group_key(table: Table) -> tuple[str, ...]:
    """Return what must be the same in two tables for their rows to be read together."""
    sheet = table.sheet
    # The text above the header often holds a date, which differs from file to file.
    about_without_digits = re.sub(r"[\d\s]", "", sheet.about)
    titles = [name.casefold() for name in table.cells.columns]
    return (str(sheet.separator), str(sheet.timezone), about_without_digits, *titles)


def _concatenate(tables: list[Table], skipped_notes: list[str]) -> Table:
    """Join the rows of `tables`, under the titles of the first."""
    first = tables[0]
    notes = [note for table in tables for note in table.notes]
    return Table(
        cells=pl.concat(_renamed(table.cells, first.cells.columns) for table in tables),
        origins=pl.concat(table.origins for table in tables),
        sheet=first.sheet,
        notes=(*skipped_notes, *notes),
    )


def _table_in(sheet: Sheet, *, must_be_dated: bool) -> Table | None:
    """Cut the table out of a sheet. Return None if the sheet has no rows of data."""
    if not sheet.cells.width:
        return None
    cells = _blanks_as_null(sheet.cells)
    notes = sheet.notes

    if sheet.has_titles:
        header = Header(cells.columns, row=None, first_data_row=0)
        is_data = data_rows(cells, header)
    else:
        if must_be_dated:
            cells = with_title_date(sheet._replace(cells=cells)).cells
        found = find_header(cells, must_be_dated=must_be_dated)
        if found is None:
            return None
        header = found
        sheet = sheet._replace(about=f"{sheet.about} {text_above(cells, header)}")
        is_data = data_rows(cells, header)
        footer = footer_rows(cells, is_data)
        if footer:
            is_data[footer] = False
            notes += (
                f"{sheet.name}: rows from {footer[0] + 1} on have no date, and were left out.",
            )

    table = Table(
        cells=_renamed(cells, header.column_names()),
        origins=_origins(sheet.name, len(cells)),
        sheet=sheet._replace(cells=pl.DataFrame()),
        notes=notes,
    ).filter(is_data)
    if sheet.separator and header.row is not None:
        _refuse_long_rows(table, header)
    return _without_empty_columns(table, header) if len(table) else None


def _blanks_as_null(cells: pl.DataFrame) -> pl.DataFrame:
    stripped = pl.all().str.strip_chars(_SPACES)
    return cells.select(pl.when(~stripped.is_in(_BLANKS)).then(stripped).name.keep())


def _renamed(cells: pl.DataFrame, names: list[str]) -> pl.DataFrame:
    return cells.rename(dict(zip(cells.columns, names, strict=True)))


def _origins(sheet_name: str, row_count: int) -> pl.DataFrame:
    """Number the rows from 1, as an editor or a spreadsheet shows them."""
    numbers = pl.DataFrame({"row": np.arange(row_count) + 1})
    return numbers.select(sheet=pl.lit(sheet_name, pl.Categorical), row="row")


def _refuse_long_rows(table: Table, header: Header) -> None:
    """Refuse a CSV row that has cells to the right of the last title."""
    last_titled = max(column for column, title in enumerate(header.titles) if title)
    remedy = "The row is longer than the header. Put quotes around numbers with a comma."
    for name in table.cells.columns[last_titled + 1 :]:
        table.refuse(table.cells[name].is_not_null().to_numpy(), name, remedy)


def _without_empty_columns(table: Table, header: Header) -> Table:
    """Drop the columns that have neither a title nor a value."""
    used = [
        name
        for name, title in zip(table.cells.columns, header.titles, strict=True)
        if title or table.cells[name].count()
    ]
    return replace(table, cells=table.cells[used])
