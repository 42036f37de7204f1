"""A sheet is a grid of text cells. Every file format is first turned into sheets."""

from typing import NamedTuple

import polars as pl

from kilowait._support.errors import InputError

MAX_CELLS = 100_000_000
SHEET = ", sheet "  # It stands between the name of a workbook and that of one of its sheets.


class Sheet(NamedTuple):
    """The cells of one file or worksheet as text, and what else the file says about them."""

    name: str
    cells: pl.DataFrame
    has_titles: bool = False  # if not, the header is still somewhere among the rows
    separator: str | None = None  # only CSV files have one
    about: str = ""  # what the file says outside its table, such as a unit
    timezone: str | None = None
    notes: tuple[str, ...] = ()


def check_size(name: str, cell_count: int) -> None:
    """Refuse a sheet that has too many cells to load."""
    if cell_count > MAX_CELLS:
        raise InputError(f"{name} has more than the limit of {MAX_CELLS:,} cells. Trim it.")
