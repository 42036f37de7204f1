"""The options of power that flows back."""

from typing import Annotated, Any

from typer import Option

from kilowait.cli.options import Keywords

_PANEL = "Feeding back"


def _option(metavar: str, help: str) -> Any:
    return Option(metavar=metavar, help=help, rich_help_panel=_PANEL)


ExportLimit = Annotated[
    float | None, _option("KW", "The most that may flow out through the site's meter.")
]


def two_way_cars(
    two_way: Annotated[
        bool,
        Option("--two-way", help="Let a car feed back while it waits.", rich_help_panel=_PANEL),
    ] = False,
    discharge_kw: Annotated[
        float | None, _option("KW", "The most that a car feeds back. The default is its own power.")
    ] = None,
    depth_kwh: Annotated[
        float | None,
        _option("KWH", "How far below its charge on arrival a car may go. The default is 0."),
    ] = None,
    wear: Annotated[
        float | None, _option("PRICE", "The cost of each MWh that is fed back. The default is 10.")
    ] = None,
    round_trip: Annotated[
        float | None,
        _option(
            "SHARE",
            "The share of the drawn energy that can be fed back. The default is the square of "
            "--efficiency, or else 0.81.",
        ),
    ] = None,
    export_limit: ExportLimit = None,
) -> Keywords:
    """Cars that feed back."""
    return locals()


def cycles(
    battery_kwh: Annotated[
        float | None, _option("KWH", "The size of a usual car, to count cycles. The default is 60.")
    ] = None,
) -> Keywords:
    """What counts the cycles of a fleet."""
    return locals()
