"""Options that several commands share.

A *group* is a function whose parameters are options. It returns them as keywords for the library.
"""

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
Files = list[Path] | None

Json = Annotated[bool, Option("--json", help="Print only the result, as JSON.")]
Out = Annotated[
    Path | None, Option(metavar="DIR", help="Write report.html and CSV files into this folder.")
]
Scheduler = Annotated[
    str | None, Option(metavar="ADDRESS", help="Run on the workers of this Dask scheduler.")
]
Seed = Annotated[int, Option(min=0, help="The seed of the simulation's random numbers.")]
Prices = Annotated[
    list[Path],
    Option(
        metavar="FILE",
        help="The prices that you pay, with at least a week of history. "
        "Repeat the option for more files.",
    ),
]
PricesUnlessTariff = Annotated[
    Files,
    Option(
        metavar="FILE",
        help="The market's prices, with at least a week of history. Repeat the option for more "
        "files. A time-of-use tariff needs none.",
    ),
]
Model = Annotated[
    str,
    Option(
        metavar="MODEL",
        help="The price model: markov, the paper's normal, or a file that fit has saved.",
    ),
]


def with_groups(*groups: Callable[..., Keywords]) -> Callable[[Command], Command]:
    """Give a command the options of each group. It receives what they return as `**given`."""
    parameters_of = {group: inspect.signature(group).parameters for group in groups}

    def decorate(command: Command) -> Command:
        @wraps(command)
        def with_options(**values: Any) -> None:
            given: Keywords = {}
            for group, names in parameters_of.items():
                given |= group(**{name: values.pop(name) for name in names})
            command(**values, **given)

        # Typer reads a command's options from its signature.
        *own, _given = inspect.signature(command).parameters.values()
        shared = [parameter for group in parameters_of.values() for parameter in group.values()]
        every = [parameter.replace(kind=parameter.KEYWORD_ONLY) for parameter in own + shared]
        with_options.__signature__ = inspect.Signature(every)  # type: ignore[attr-defined]
        with_options.__annotations__ = {parameter.name: parameter.annotation for parameter in every}
        return with_options

    return decorate


def _market(metavar: str, help: str) -> Any:
    return Option(metavar=metavar, help=help, rich_help_panel="The market")


def _site(metavar: str, help: str) -> Any:
    return Option(metavar=metavar, help=help, rich_help_panel="The site")


def _reserve(metavar: str, help: str) -> Any:
    return Option(metavar=metavar, help=help, rich_help_panel="Selling reserve")


def _drivers(metavar: str, help: str) -> Any:
    return Option(metavar=metavar, help=help, rich_help_panel="The drivers")


def _reading(metavar: str, help: str) -> Any:
    return Option(metavar=metavar, help=help, rich_help_panel="Reading the files")


ReservePay = Annotated[
    str,
    _market(
        "RULE",
        "How reserve is paid. By the paper's rule a symmetric offer earns the mean of the prices "
        "of up and down, and by the market's it earns both. Give paper or market.",
    ),
]
SiteLimit = Annotated[
    str | None, _site("KW", "The limit of the grid connection. It takes the same three forms.")
]
RegulationSignal = Annotated[
    Path | None,
    _site("FILE", "A recorded signal that calls the reserve. 1 means draw less, and -1 more."),
]


def market(
    day_ahead: Annotated[
        Files, _market("FILE", "Day-ahead prices. They improve the forecast a great deal.")
    ] = None,
    reserve_prices: Annotated[
        Files, _market("FILE", "The prices of regulation reserve, if it is to be sold.")
    ] = None,
    forecast: Annotated[
        Files,
        _market(
            "FILE",
            "Your own forecast of the prices: one column, or quantile columns such as q10, q50 "
            "and q90.",
        ),
    ] = None,
    published_at: Annotated[
        str,
        _market(
            "TIME",
            "The time of day when tomorrow's day-ahead prices, reserve prices and forecast are "
            "published.",
        ),
    ] = "13:30",
    price_known: Annotated[
        str,
        _market(
            "WHEN",
            "When you learn the price of a slot: before it starts, after it has ended, or "
            "day-ahead, as on a dynamic tariff.",
        ),
    ] = "before",
) -> Keywords:
    """The prices besides the real-time ones."""
    return {name: given or None for name, given in locals().items()}


def terms(
    reserve: Annotated[
        str | None,
        _market(
            "PRODUCT",
            "The reserve to sell: none, unreserved, headroom or up-down. With reserve prices, "
            "the default is unreserved.",
        ),
    ] = None,
    reserve_pay: ReservePay = "paper",
    shortfall_price: Annotated[
        float | None,
        Option(
            metavar="PRICE", help="Leave energy undelivered rather than pay more than this per MWh."
        ),
    ] = None,
    efficiency: Annotated[
        float,
        Option(metavar="SHARE", help="The share of the drawn energy that reaches the battery."),
    ] = 1.0,
) -> Keywords:
    """The terms on which loads charge."""
    return locals() | {"shortfall_price": math.inf if shortfall_price is None else shortfall_price}


def bill(
    tariff: Annotated[
        Files,
        _site(
            "FILE",
            "The terms of your bill: fees, VAT and demand charges. `kilowait example tariff` "
            "prints such a file. An OpenEI URDB record works too.",
        ),
    ] = None,
    building_load: Annotated[
        str | None,
        _site(
            "KW",
            "The other load behind the meter. Give a number, a day such as 00:00=20,08:00=60, "
            "or a file of times and kW.",
        ),
    ] = None,
    solar: Annotated[
        str | None, _site("KW", "The power of a solar roof. It takes the same three forms.")
    ] = None,
) -> Keywords:
    """What the bill of a site depends on, besides its cars."""
    if tariff and len(tariff) > 1:
        raise kilowait.InputError("--tariff takes one file. Put all the terms into it.")
    return locals() | {"tariff": tariff[0] if tariff else None}


def site(
    site_limit: SiteLimit = None,
    limit_amps: Annotated[
        float | None,
        _site(
            "A", "What the cars may draw on each phase. The sessions' column wiring places them."
        ),
    ] = None,
    volts: Annotated[float, _site("V", "The voltage between a phase and neutral.")] = 230,
    circuits: Annotated[
        str | None,
        _site("NAME=A,...", "The amps of each circuit, such as garage=32,garage/left=16."),
    ] = None,
    sweep_limits: Annotated[
        str,
        _site("KW,KW,...", "Also try each of these limits, to choose the size of a connection."),
    ] = "",
    regulation_signal: RegulationSignal = None,
    min_kw: Annotated[
        float,
        _site("KW", "The least power of a charger that is on. 6 A is 1.38 kW for each phase."),
    ] = 0,
    min_run_minutes: Annotated[
        float, _site("N", "For how many minutes a charger stays on once it has started.")
    ] = 0,
) -> Keywords:
    """A real connection, real calls and real chargers."""
    return locals() | {"sweep_limits": _listed("--sweep-limits", sweep_limits, "40,60,80")}


def reserve(
    commit: Annotated[
        bool,
        Option(
            "--commit",
            help="Sell reserve in hourly amounts that are promised a day ahead.",
            rich_help_panel="Selling reserve",
        ),
    ] = False,
    commit_min_kw: Annotated[
        float | None, _reserve("KW", "The smallest amount for an hour. The default is 100.")
    ] = None,
    commit_share: Annotated[
        float | None,
        _reserve("SHARE", "The share of the pay that an intermediary keeps, such as 0.1."),
    ] = None,
    commit_penalty: Annotated[
        float | None,
        _reserve("N", "Reserve that is not held costs so many times its price. The default is 1."),
    ] = None,
    commit_by: Annotated[
        str | None,
        _reserve("TIME", "When the auction closes on the day before. The default is 10:00."),
    ] = None,
    commit_min_price: Annotated[
        float | None,
        _reserve(
            "PRICE", "The least pay for a MW and an hour. By default it follows the energy price."
        ),
    ] = None,
    response_seconds: Annotated[
        float | None,
        _reserve("N", "The mean delay of the cars that follow the signal. The default is 5."),
    ] = None,
    step_amps: Annotated[
        float | None, _reserve("A", "The step in which their current changes. The default is 1.")
    ] = None,
    silent_share: Annotated[
        float | None,
        _reserve("SHARE", "The share of them that do not answer. The default is 0.05."),
    ] = None,
) -> Keywords:
    """A commitment, and how cars follow a signal."""
    return locals()


def drivers(
    departures: Annotated[
        str,
        _drivers(
            "KIND",
            "What the site knows of when a car will leave: the known time, the time that its "
            "driver stated, or what it has learned from earlier sessions.",
        ),
    ] = "known",
    readiness: Annotated[
        float | None,
        _drivers(
            "N",
            "With learned departures, be ready for so many departures in 100. The default is 98, "
            "unless you give a shortfall price.",
        ),
    ] = None,
    sweep_readiness: Annotated[
        str | None,
        _drivers(
            "N,N,...",
            "Also try each of these, for a chart of saving against readiness. With learned "
            "departures and --out, the default is 90,95,98,99.5.",
        ),
    ] = None,
    min_kwh: Annotated[
        float, _drivers("KWH", "Give each car this much at once, whatever the price.")
    ] = 0,
) -> Keywords:
    """When cars leave, and what their drivers want."""
    given = locals() | {"sweep_readiness": None}
    if sweep_readiness is not None:
        given["sweep_readiness"] = _listed("--sweep-readiness", sweep_readiness, "90,95,98")
    return given


def text(
    timezone: Annotated[
        str | None,
        _reading("ZONE", "The zone of the market's clock, such as America/Chicago or UTC."),
    ] = None,
    column: Annotated[
        list[str] | None,
        _reading(
            "ROLE=NAME",
            "Say which column has a role. Prices have the roles start, end, price and location, "
            "and the price of regulation is reserve. "
            "Sessions have id, arrival, departure, duration, energy, max_kw, "
            "stated_departure, user, wiring and circuit.",
        ),
    ] = None,
    date_order: Annotated[
        str | None, _reading("ORDER", "How to read a date like 03/04/2025: dmy or mdy.")
    ] = None,
    decimal: Annotated[
        str | None, _reading("MARK", "The decimal mark, which is a point or a comma.")
    ] = None,
) -> Keywords:
    """What any file may leave open."""
    columns = dict(map(_role_and_name, column or []))
    return {"timezone": timezone, "columns": columns, "date_order": date_order, "decimal": decimal}


def price_files(
    location: Annotated[
        str | None, _reading("NAME", "The zone, node or column to read, if a file has several.")
    ] = None,
    unit: Annotated[
        str | None, _reading("UNIT", "The unit of the prices, such as EUR/MWh, USD/kWh or ct/kWh.")
    ] = None,
) -> Keywords:
    """What a price file may leave open."""
    return locals()


def session_files(
    max_kw: Annotated[
        float | None, _reading("KW", "The charging power of sessions that do not state one.")
    ] = None,
    energy_unit: Annotated[
        str | None, _reading("UNIT", "The unit of the sessions' energy: kWh or Wh.")
    ] = None,
    duration_unit: Annotated[
        str | None, _reading("UNIT", "The unit of their durations: hours, minutes or seconds.")
    ] = None,
    strict: Annotated[
        bool,
        Option(
            "--strict",
            help="Stop at a session that cannot be used, instead of leaving it out.",
            rich_help_panel="Reading the files",
        ),
    ] = False,
) -> Keywords:
    """What a session file may leave open."""
    return locals()


def _listed(option: str, listed: str, example: str) -> list[float]:
    try:
        return [float(each) for each in listed.split(",") if each]
    except ValueError:
        raise kilowait.InputError(f"{option} is {listed!r}. Write it like {example}.") from None


def _role_and_name(pair: str) -> tuple[str, str]:
    role, equals, name = pair.partition("=")
    if not equals:
        raise kilowait.InputError(f"--column is {pair!r}. Write it like --column price=LMP.")
    return role, name
