"""`kilowait demo`."""

from pathlib import Path
from typing import Annotated

from typer import Option

import kilowait
from kilowait.cli import options


def demo(
    seed: options.Seed = 0,
    samples: Annotated[
        Path | None, Option(metavar="DIR", help="Write the simulated input files into this folder.")
    ] = None,
    out: options.Out = None,
    json: options.Json = False,
) -> None:
    """Run a backtest on simulated prices and sessions. It needs no files."""
    from kilowait.report import terminal

    if samples:
        terminal.tell_written(kilowait.sample_data(seed).write(samples))
    with terminal.working("Replaying simulated sessions") as progress:
        result = kilowait.demo(seed, progress=progress)
    terminal.deliver(result, out, json)
