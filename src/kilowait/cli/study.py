"""`kilowait study`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

import kilowait
from kilowait.cli import options


@options.with_groups(options.price_files, options.session_files, options.text)
def study(
    scenarios: Annotated[int, Option(metavar="N", help="How many days to simulate.")] = 10_000,
    vehicles: Annotated[int, Option(metavar="N", help="How many vehicles come each day.")] = 1000,
    sigma: Annotated[
        list[float] | None,
        Option(
            metavar="S",
            help="A standard deviation of the price, per MWh. Repeat the option for more.",
            show_default="0 to 12",
        ),
    ] = None,
    seed: options.Seed = 0,
    prices: Annotated[
        list[Path] | None, Option(metavar="FILE", help="Take the mean prices from this file.")
    ] = None,
    reserve_prices: Annotated[
        list[Path] | None, Option(metavar="FILE", help="Take the prices of reserve from this file.")
    ] = None,
    reserve_scale: Annotated[
        float, Option(metavar="X", help="Multiply the reserve prices by this.")
    ] = 1.0,
    sessions: Annotated[
        list[Path] | None, Option(metavar="FILE", help="Draw the vehicles from these sessions.")
    ] = None,
    scheduler: options.Scheduler = None,
    out: options.Out = None,
    json: options.Json = False,
    **given: Any,
) -> None:
    """Repeat the paper's numerical study on simulated days. It needs no files."""
    from kilowait.report import terminal
    from kilowait.simulate.study import SIGMAS

    with terminal.working("Simulating") as progress:
        result = kilowait.study(
            scenarios=scenarios,
            vehicles=vehicles,
            sigmas=sigma or SIGMAS,
            seed=seed,
            prices=prices or None,
            reserve_prices=reserve_prices or None,
            reserve_scale=reserve_scale,
            sessions=sessions or None,
            scheduler=scheduler,
            progress=progress,
            **given,
        )
    terminal.deliver(result, out, json)
