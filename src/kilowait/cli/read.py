"""`kilowait prices` and `kilowait sessions`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

import kilowait
from kilowait.cli import options

if TYPE_CHECKING:
    import polars as pl

Files = Annotated[
    list[Path], Argument(metavar="FILE...", help="The files, folders or archives to read.")
]
Csv = Annotated[bool, Option("--csv", help="Print the rows as plain CSV.")]


@options.with_groups(options.price_files, options.text)
def prices(files: Files, csv: Csv = False, **given: Any) -> None:
    """Show how a price file is understood, or convert it."""
    read = kilowait.read_prices(files, **given)
    _show(read, read.frame if csv else None)


@options.with_groups(options.session_files, options.text)
def sessions(
    files: Files,
    csv: Csv = False,
    with_drivers: Annotated[
        bool,
        Option("--with-drivers", help="Print CSV, with the columns stated_departure and user too."),
    ] = False,
    **given: Any,
) -> None:
    """Show how a session file is understood, or convert it."""
    read = kilowait.read_sessions(files, **given)
    _show(read, read.frame_with_drivers if with_drivers else read.frame if csv else None)


def _show(read: "kilowait.PriceSeries | kilowait.Sessions", rows: "pl.DataFrame | None") -> None:
    from kilowait.report import terminal

    if rows is None:
        terminal.show_reading(read)
    else:
        terminal.show_csv(rows, read.notes)
