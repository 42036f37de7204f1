"""Named columns of text, with the row numbers that their owner sees."""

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
from kilowait.readers.tables.sheets import Sheet, sheets
from kilowait.readers.tables.spelling import CLOCK, DATE

PRICE_ROLES = ("start", "end", "price", "location")
SESSION_ROLES = ("id", "arrival", "departure", "duration", "energy", "max_kw")

_BLANKS = [
    "",
    "-",
    "–",
    "--",
    "n/a",
    "N/A",
    "n/e",
    "NA",
    "na",
    "#N/A",
    "null",
    "NULL",
    "None",
    "NaT",
]
_DATE = re.compile(rf"{DATE}(?:$|[t ,_])|(?:19|20)\d{{6}}(?:t\d{{4}}.*|\d{{4}}|\d{{6}})?$")
_COUNTED_TIME = re.compile(r"1\d{9}(?:\d{3})*(?:\.\d*)?|[3-6]\d{4}(?:[.,]\d+)?")
_CLOCK = re.compile(rf"(?:1899-12-3\d |1900-01-\d\d )?{CLOCK}|\d\d?\s*[-–]\s*\d\d?$")
_NUMBER = re.compile(r"[^\w]{0,3}\d[\d.,'’\s]*(?:e[-+]?\d+)?\s*[^\d]{0,9}")
_TIME_NAME = (
    "time|date|datum|zeit|start|begin|stop|arriv|depart|epoch|unix|index|end$"
    "|^(ts|to|from|von|bis|column.*)$"
)


class TextOptions(TypedDict, total=False):
    """The keywords that settle what a file leaves open.

    timezone
        The IANA zone of times that have no offset, and of the market's clock.
    date_order
        `dmy`, `mdy` or `ymd`, for dates such as 03/04/2025.
    decimal
        `.` or `,`, for numbers such as 1,234.
    columns
        Column names by role. Prices have `start` or `end`, `price` and `location`. Sessions have
        `id`, `arrival`, `departure` or `duration`, `energy` and `max_kw`.
    """

    timezone: str | None
    date_order: str | None
    decimal: str | None
    columns: Mapping[str, str] | None


def key(name: str) -> str:
    """A name without its case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "", name.casefold())


def listed(names: Iterable[str]) -> str:
    """Choices for a message, cut short if there are many."""
    every = list(names)
    return ", ".join(every[:40]) + (f" and {len(every) - 40:,} more" if every[40:] else "")


@dataclass(frozen=True, eq=False)
class Table:
    """The rows of all the sheets that share a header. Blank cells are null."""

    cells: pl.DataFrame
    origins: pl.DataFrame  # the `sheet` and `row` of each
    sheet: Sheet
    notes: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.cells)

    @property
    def name(self) -> str:
        """The file, or the first of them."""
        return self.sheet.name

    def filter(self, wanted: Bools | pl.Series) -> "Table":
        """Some of the rows."""
        return replace(self, cells=self.cells.filter(wanted), origins=self.origins.filter(wanted))

    def place(self, row: int) -> str:
        """Where a row stands in its file."""
        return "{}, row {}".format(*self.origins.row(row))

    def refuse(self, wrong: Bools, column: str, remedy: str) -> None:
        """Stop at the first row marked `wrong`."""
        if wrong.any():
            value = self.cells[column][row := int(wrong.argmax())]
            shown = "blank" if value is None else repr(value[:60])
            raise InputError(f"{self.place(row)}: {column} is {shown}. {remedy}")

    def find(self, patterns: Iterable[str], among: Iterable[str] | None = None) -> str | None:
        """The column whose `key` fully matches the earliest of `patterns`."""
        names = self.cells.columns if among is None else list(among)
        return next((n for p in patterns for n in names if re.fullmatch(p, key(n))), None)

    def chosen(self, role: str, options: TextOptions) -> str | None:
        """The column that the user named for `role`."""
        named = options.get("columns") or {}
        if unknown := named.keys() - {*PRICE_ROLES, *SESSION_ROLES}:
            roles = listed(PRICE_ROLES + SESSION_ROLES)
            raise InputError(f"--column has no role {min(unknown)!r}. Use one of: {roles}.")
        if role not in named:
            return None
        wanted = key(named[role])
        return self.find([re.escape(wanted), f"column{re.escape(wanted)}"]) or self.lacks(
            role, named[role]
        )

    def lacks(self, role: str, name: str = "") -> NoReturn:
        """Stop, because no column could be found for `role`."""
        fault = f"no column {name!r}" if name else f"no column that is clearly the {role}"
        raise InputError(
            f"{self.name} has {fault}. Its columns are: {listed(self.cells.columns)}. "
            f"Name one with --column {role}=NAME."
        )

    def holding(self, kind: str) -> list[str]:
        """The columns that mostly hold a `date`, a `clock` time, a `number` or `text`."""
        return [name for name, held in self._kinds.items() if held == kind]

    def sample(self, name: str) -> list[str]:
        """Cells from all over a column, in lower case."""
        filled = self.cells[name].drop_nulls()
        return [cell.lower() for cell in filled.gather_every(len(filled) // 30 | 1)]

    @cached_property
    def _kinds(self) -> dict[str, str]:
        kinds = {}
        for name in self.cells.columns:
            timely = bool(re.search(_TIME_NAME, key(name)))
            held = [_kind(cell, timely) for cell in self.sample(name)]
            kinds[name] = max(("date", "clock", "number", "text"), key=held.count) if held else ""
        return kinds


def read_tables(source: Source, dated: bool = True) -> list[Table]:
    """Every table in `source`. Sheets and files with the same header become one.

    Unless it must be `dated`, a table of numbers alone counts too.
    """
    alike: dict[tuple[str, ...], list[Table]] = {}
    name, skipped = str(source)[:200], []
    for name, content in open_all(source):
        for sheet in sheets(name, content):
            if table := _table(sheet, dated):
                alike.setdefault(_likeness(table), []).append(table)
            elif len(sheet.cells):
                skipped.append(f"{sheet.name} has no rows with a date, and was left out.")
    if not alike:
        raise InputError(
            f"{name} has no rows with a date and a number. Give a table that has them."
        )
    return [
        Table(
            pl.concat(
                t.cells.rename(dict(zip(t.cells.columns, first.cells.columns, strict=True)))
                for t in group
            ),
            pl.concat(table.origins for table in group),
            first.sheet,
            (*skipped, *(note for table in group for note in table.notes)),
        )
        for group in alike.values()
        for first in group[:1]
    ]


def _likeness(table: Table) -> tuple[str, ...]:
    """What must be the same for rows to be read together. Dates in a title may differ."""
    sheet, titles = table.sheet, (name.casefold() for name in table.cells.columns)
    return (str(sheet.separator), str(sheet.timezone), re.sub(r"[\d\s]", "", sheet.about), *titles)


def _kind(cell: str, timely: bool) -> str:
    if _CLOCK.match(cell) and not re.match(r"\d\d?[-/.]\d\d?[-/.]", cell):
        return "clock"
    if (_DATE.match(cell) and (timely or not cell.isdecimal())) or (
        timely and _COUNTED_TIME.fullmatch(cell)
    ):
        return "date"
    return "number" if _NUMBER.fullmatch(cell) else "text"


def _table(sheet: Sheet, must_be_dated: bool) -> Table | None:
    if not sheet.cells.width:
        return None
    tidy = pl.all().str.strip_chars(" \t\n\u00a0\u202f\ufeff\u200b")
    cells = sheet.cells.select(pl.when(~tidy.is_in(_BLANKS)).then(tidy).name.keep())
    titles, first, header = list(sheet.cells.columns), 0, None
    if not sheet.named:
        top = [[(cell or "").lower() for cell in row] for row in cells.head(200).rows()]
        kinds = [{_kind(cell, timely=True) for cell in row if cell} for row in top]
        if not must_be_dated:
            kinds = [held | {"date"} if held == {"number"} else held for held in kinds]
        dated = next((n for n, held in enumerate(kinds) if {"date", "number"} <= held), None)
        if (
            dated is None
            and (dated := next((n for n, k in enumerate(kinds) if "date" in k), None)) is None
        ):
            return None
        titles, first, header = _header(cells, kinds, dated)
        above = " ".join(cell for row in cells.head(header or 0).rows() for cell in row if cell)
        sheet = sheet._replace(about=f"{sheet.about} {above}")

    keep = cells.select(pl.any_horizontal(pl.all().is_not_null())).to_series().to_numpy().copy()
    keep[:first] = False
    if header is not None:  # files pasted together repeat it
        same = (pl.nth(n).eq_missing(title) for n, title in enumerate(cells.row(header)))
        keep &= ~cells.select(pl.all_horizontal(same)).to_series().to_numpy()
    rows = np.flatnonzero(keep)
    notes = sheet.notes + (() if sheet.named else _drop_footer(sheet, cells, keep, rows[-20:]))
    names = [title.lstrip("^") or f"column {n}" for n, title in enumerate(titles, 1)]
    names = [f"{name} {n + 1}" if name in names[:n] else name for n, name in enumerate(names)]
    origins = pl.DataFrame({"row": np.arange(len(cells)) + 1}).select(
        sheet=pl.lit(sheet.name, pl.Categorical), row="row"
    )
    table = Table(
        cells.rename(dict(zip(cells.columns, names, strict=True))),
        origins,
        sheet._replace(cells=pl.DataFrame()),
        notes,
    ).filter(keep)

    if sheet.separator and header is not None:
        last = max(n for n, title in enumerate(titles) if title)
        for name in names[last + 1 :]:
            remedy = "The row is longer than the header. Put quotes around numbers with a comma."
            table.refuse(table.cells[name].is_not_null().to_numpy(), name, remedy)
    used = [n for n, title in zip(names, titles, strict=True) if title or table.cells[n].count()]
    return replace(table, cells=table.cells[used]) if len(table) else None


def _header(
    cells: pl.DataFrame, kinds: list[set[str]], dated: int
) -> tuple[list[str], int, int | None]:
    """The titles, the first row of data, and the header's row, if there is one above `dated`."""

    def filled(row: int) -> int:
        return sum(cell is not None for cell in cells.row(row))

    wordy = [
        n for n in range(dated) if filled(n) > 1 and "text" in kinds[n] and "date" not in kinds[n]
    ]
    if not wordy or 2 * filled(wordy[-1]) < filled(dated):
        return (
            [""] * cells.width,
            next(
                n
                for n in range(dated + 1)
                if "date" in kinds[n] and filled(n) >= min(2, filled(dated))
            ),
            None,
        )
    rows = wordy[-1:]
    if (
        rows[0] - 1 in wordy
        and filled(rows[0] - 1) >= filled(dated)
        and _only_units(cells.row(rows[0]))
    ):
        rows.insert(0, rows[0] - 1)
    elif _only_units(cells.row(rows[0] + 1)):
        rows.append(rows[0] + 1)
    titles = [" ".join(filter(None, parts)) for parts in zip(*map(cells.row, rows), strict=True)]
    return titles, rows[-1] + 1, rows[0]


def _only_units(row: tuple[str | None, ...]) -> bool:
    cells = [cell for cell in row if cell]
    short = all(len(cell) < 12 and not re.search(r"\d", cell) for cell in cells)
    return short and any(
        re.fullmatch(r"(?i)\W*(\w+\W?/\s?)?[mk]?wh?\W*|\W?[€$£]\W?", x) for x in cells
    )


def _drop_footer(
    sheet: Sheet, cells: pl.DataFrame, keep: Bools, last_rows: Iterable[int]
) -> tuple[str, ...]:
    """Unmark the totals and remarks below the last row with a date."""
    footer: list[int] = []
    for row in map(int, last_rows):
        dated = any(
            _kind(x.lower(), timely=not footer and len(x) > 8) == "date"
            for x in cells.row(row)
            if x
        )
        begins_in_words = _kind(next(filter(None, cells.row(row))).lower(), False) == "text"
        footer = [*footer, row] if begins_in_words and not dated else []
    keep[footer] = False
    return (
        (f"{sheet.name}: rows from {footer[0] + 1} on have no date, and were left out.",)
        if footer
        else ()
    )
