"""`kilowait download`."""

import sys
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import kilowait
from kilowait.cli import options


@options.with_groups(options.price_files, options.text)
def download(
    provider: Annotated[
        str,
        Argument(
            metavar="PROVIDER",
            help="entsoe, energy-charts, awattar, energinet, octopus, tibber, comed, nyiso, ercot "
            "or openadr. Or a URL, which may hold {date}, {start} and {end}.",
        ),
    ],
    area: Annotated[
        str | None, Option(metavar="NAME", help="The zone or region, such as DE-LU or N.Y.C.")
    ] = None,
    start: Annotated[
        str | None, Option(metavar="DATE", help="The first day.", show_default="today")
    ] = None,
    end: Annotated[
        str | None,
        Option(metavar="DATE", help="The last day.", show_default="tomorrow"),
    ] = None,
    market: Annotated[
        str | None, Option(metavar="NAME", help="For nyiso and ercot: day-ahead or real-time.")
    ] = None,
    currency: Annotated[
        str | None, Option(metavar="CODE", help="For energinet: EUR or DKK.")
    ] = None,
    base_url: Annotated[
        str | None, Option(metavar="URL", help="Ask this server, instead of the provider's own.")
    ] = None,
    header: Annotated[
        list[str] | None,
        Option(
            metavar="'NAME: VALUE'",
            help="Send this header to a URL. In it, ${NAME} stands for an environment variable.",
        ),
    ] = None,
    out: Annotated[
        Path | None, Option(metavar="FILE", help="Write the prices into this file.")
    ] = None,
    **given: Any,
) -> None:
    """Fetch prices from a provider, as CSV with the columns start, minutes and price per MWh."""
    from kilowait._support.files import write_csv
    from kilowait.report import terminal

    with terminal.working("Downloading") as progress:
        series = kilowait.download(
            provider,
            area=area,
            start=start,
            end=end,
            market=market,
            currency=currency,
            base_url=base_url,
            headers=dict(map(_name_and_value, header or [])),
            progress=progress,
            **given,
        )
    in_currency = f"in {series.currency} " if series.currency else ""
    notes = [f"The prices are {in_currency}per MWh.", *series.notes]
    if out is None:
        terminal.show_csv(series.frame, notes)
        return
    write_csv(out, series.frame)
    terminal.tell_written([out])
    print(*notes, sep="\n", file=sys.stderr)


def _name_and_value(header: str) -> tuple[str, str]:
    name, colon, value = header.partition(":")
    if not colon:
        raise kilowait.InputError("A --header has no colon. Write it like 'X-Key: ${MY_KEY}'.")
    return name.strip(), value.strip()
