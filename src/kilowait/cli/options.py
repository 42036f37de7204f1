"""Options that several commands share."""

import inspect
import math
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

from typer import Option

import kilowait

Command = Callable[..., None]
Keywords = dict[str, Any]

Json = Annotated[bool, Option("--json", help="Print only the result, as JSON.")]
Out = Annotated[Path | None, Option(metavar="DIR", help="Write report.html and CSV files here.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Run on this Dask scheduler.")]
Seed = Annotated[int, Option(min=0, help="Seed of the simulation.")]
Prices = Annotated[
    list[Path], Option(metavar="FILE", help="Real-time prices, history included. Repeat for more.")
]
Model = Annotated[
    str, Option(metavar="NAME", help="The price model: markov, or the paper's normal.")
]


def with_groups(*groups: Callable[..., Keywords]) -> Callable[[Command], Command]:
    """Give a command the options of each group. It receives what they return as `**options`."""

    def decorate(command: Command) -> Command:
        taken = {group: inspect.signature(group).parameters for group in groups}

        @wraps(command)
        def with_options(**given: Any) -> None:
            options: Keywords = {}
            for group, names in taken.items():
                options |= group(**{name: given.pop(name) for name in names})
            command(**given, **options)

        *own, _ = inspect.signature(command).parameters.values()
        shared = [parameter for group in taken.values() for parameter in group.values()]
        every = [parameter.replace(kind=parameter.KEYWORD_ONLY) for parameter in own + shared]
        with_options.__signature__ = inspect.Signature(every)  # type: ignore[attr-defined]
        with_options.__annotations__ = {parameter.name: parameter.annotation for parameter in every}
        return with_options

    return decorate


def _market(metavar: str, help: str) -> Any:
    return Option(metavar=metavar, help=help, rich_help_panel="The market")


def _reading(metavar: str, help: str) -> Any:
    return Option(metavar=metavar, help=help, rich_help_panel="Reading the files")


def market(
    day_ahead: Annotated[list[Path] | None, _market("FILE", "Day-ahead prices.")] = None,
    reserve_prices: Annotated[list[Path] | None, _market("FILE", "Regulation prices.")] = None,
    forecast: Annotated[
        list[Path] | None, _market("FILE", "Your own forecast, as the base.")
    ] = None,
    published_at: Annotated[str, _market("TIME", "When tomorrow's of those come out.")] = "13:30",
    price_known: Annotated[
        str, _market("WHEN", "before a slot, after it, or day-ahead.")
    ] = "before",
) -> Keywords:
    """The prices besides the real-time ones."""
    return {name: given or None for name, given in locals().items()}


def terms(
    reserve: Annotated[
        str | None,
        _market(
            "PRODUCT", "none, unreserved (the default with reserve prices), headroom or up-down."
        ),
    ] = None,
    shortfall_price: Annotated[
        float | None,
        Option(metavar="PRICE", help="Leave energy undelivered rather than pay more per MWh."),
    ] = None,
    efficiency: Annotated[
        float,
        Option(metavar="SHARE", help="The share of the drawn energy that reaches the battery."),
    ] = 1.0,
) -> Keywords:
    """The terms on which loads charge."""
    return locals() | {"shortfall_price": math.inf if shortfall_price is None else shortfall_price}


def _site(metavar: str, help: str) -> Any:
    return Option(metavar=metavar, help=help, rich_help_panel="The site")


def site(
    site_limit: Annotated[
        str | None, _site("KW", "A number, a day like 00:00=80,17:00=40, or a file.")
    ] = None,
    building_load: Annotated[
        str | None, _site("KW", "Other load behind the limit, in the same forms.")
    ] = None,
    sweep_limits: Annotated[
        str, _site("KW,KW,...", "Also try these limits, to size a connection.")
    ] = "",
    regulation_signal: Annotated[
        Path | None, _site("FILE", "Calls on the reserve, from -1 to 1.")
    ] = None,
    min_kw: Annotated[float, _site("KW", "A charger's least power: 6 A is 1.38 kW a phase.")] = 0,
    min_run_minutes: Annotated[float, _site("N", "How long a charger stays on once started.")] = 0,
) -> Keywords:
    """A real connection, real calls and real chargers."""
    given = dict(locals())
    try:
        return given | {"sweep_limits": [float(kw) for kw in sweep_limits.split(",") if kw]}
    except ValueError:
        raise kilowait.InputError(
            f"--sweep-limits is {sweep_limits!r}. Write it like 40,60,80."
        ) from None


def text(
    timezone: Annotated[str | None, _reading("ZONE", "Such as America/Chicago or UTC.")] = None,
    column: Annotated[
        list[str] | None,
        _reading(
            "ROLE=NAME",
            "Name a column: start, end, price, location; "
            "id, arrival, departure, duration, energy, max_kw.",
        ),
    ] = None,
    date_order: Annotated[str | None, _reading("ORDER", "dmy or mdy, for 03/04/2025.")] = None,
    decimal: Annotated[str | None, _reading("MARK", "The decimal mark: . or ,")] = None,
) -> Keywords:
    """What any file may leave open."""
    if unpaired := [pair for pair in column or [] if "=" not in pair]:
        raise kilowait.InputError(f"--column is {unpaired[0]!r}. Write it like --column price=LMP.")
    columns = dict(pair.split("=", 1) for pair in column or [])
    return {"timezone": timezone, "columns": columns, "date_order": date_order, "decimal": decimal}


def price_files(
    location: Annotated[str | None, _reading("NAME", "The zone, node or column to read.")] = None,
    unit: Annotated[str | None, _reading("U", "Such as EUR/MWh, USD/kWh or ct/kWh.")] = None,
) -> Keywords:
    """What a price file may leave open."""
    return locals()


def session_files(
    max_kw: Annotated[float | None, _reading("KW", "The power, where sessions have none.")] = None,
    energy_unit: Annotated[str | None, _reading("U", "kWh or Wh.")] = None,
    duration_unit: Annotated[str | None, _reading("U", "hours, minutes or seconds.")] = None,
    strict: Annotated[
        bool,
        Option("--strict", help="Refuse unusable sessions.", rich_help_panel="Reading the files"),
    ] = False,
) -> Keywords:
    """What a session file may leave open."""
    return locals()
