"""`kilowait battery`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

import kilowait
from kilowait.cli import options
from kilowait.cli.options import Keywords
from kilowait.cli.two_way_options import ExportLimit


def _the_battery(
    capacity_kwh: Annotated[float, Option(metavar="KWH", help="The most energy that it holds.")],
    max_kw: Annotated[float, Option(metavar="KW", help="The most that it draws or feeds back.")],
    efficiency: Annotated[
        float, Option(metavar="SHARE", help="That of one way. A round trip keeps its square.")
    ] = 0.9,
    wear: Annotated[
        float, Option(metavar="PRICE", help="The cost of each MWh that it feeds back.")
    ] = 10,
    floor_kwh: Annotated[float, Option(metavar="KWH", help="The least energy that it holds.")] = 0,
    sizes: Annotated[
        str,
        Option(
            metavar="KWH:KW,...",
            help="Also try these sizes, such as 50:25,200:100. The power may be left out.",
        ),
    ] = "",
) -> Keywords:
    """Its size and its losses."""
    return locals() | {"sizes": [_size(each, sizes) for each in sizes.split(",") if each.strip()]}


def _its_site(
    reserve: Annotated[
        str | None,
        Option(
            metavar="PRODUCT",
            help="The reserve to sell: none, headroom or up-down. With reserve prices, the default "
            "is headroom.",
            rich_help_panel="The market",
        ),
    ] = None,
    reserve_pay: options.ReservePay = "paper",
    reserve_minutes: Annotated[
        float,
        Option(
            metavar="N",
            help="For how long its energy must be able to deliver the reserve that it offers.",
            rich_help_panel="The market",
        ),
    ] = 30,
    site_limit: options.SiteLimit = None,
    export_limit: ExportLimit = None,
    regulation_signal: options.RegulationSignal = None,
    sessions: Annotated[
        options.Files,
        Option(metavar="FILE", help="The cars behind the same meter.", rich_help_panel="The site"),
    ] = None,
    fleet: Annotated[
        Path | None,
        Option(metavar="FILE", help="A description of those cars.", rich_help_panel="The site"),
    ] = None,
) -> Keywords:
    """What it sells, and what stands beside it."""
    return locals() | {"sessions": sessions or None}


@options.with_groups(
    _the_battery, options.market, options.bill, _its_site, options.price_files, options.text
)
def battery(
    prices: options.PricesUnlessTariff = None,
    policy: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="Run only this policy, beside optimal and hindsight."),
    ] = None,
    model: options.Model = "markov",
    start: Annotated[str | None, Option(metavar="DATE", help="The first day to run.")] = None,
    end: Annotated[str | None, Option(metavar="DATE", help="The last day to run.")] = None,
    out: options.Out = None,
    json: options.Json = False,
    **given: Any,
) -> None:
    """Show what a stationary battery would have earned, alone or behind your meter."""
    from kilowait.report import terminal

    given |= {"policies": policy or None, "model": model, "start": start, "end": end}
    with terminal.working("Running the battery") as progress:
        result = kilowait.battery(prices or None, progress=progress, **given)
    terminal.deliver(result, out, json)


def _size(written: str, all_sizes: str) -> float | tuple[float, float]:
    capacity, has_power, power = written.partition(":")
    try:
        return (float(capacity), float(power)) if has_power else float(capacity)
    except ValueError:
        raise kilowait.InputError(
            f"--sizes is {all_sizes!r}. Write it like 50,200 or like 50:25,200:100."
        ) from None
