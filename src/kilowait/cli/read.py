"""`kilowait prices` and `kilowait sessions`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import kilowait
from kilowait.cli import options

Files = Annotated[
    list[Path], Argument(metavar="FILE...", help="The files, folders or archives to read.")
]
Csv = Annotated[bool, Option("--csv", help="Print the rows as plain CSV.")]


@options.with_groups(options.price_files, options.text)
def prices(files: Files, csv: Csv = False, **given: Any) -> None:
    """Show how a price file is understood, or convert it."""
    _show(kilowait.read_prices(files, **given), csv)


@options.with_groups(options.session_files, options.text)
def sessions(files: Files, csv: Csv = False, **given: Any) -> None:
    """Show how a session file is understood, or convert it."""
    _show(kilowait.read_sessions(files, **given), csv)


def _show(read: "kilowait.PriceSeries | kilowait.Sessions", csv: bool) -> None:
    from kilowait.report import terminal

    if csv:
        terminal.show_csv(read.frame, read.notes)
    else:
        terminal.show_reading(read)
