"""`kilowait plan`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

import kilowait
from kilowait.cli import options
from kilowait.cli.two_way_options import two_way_cars


@options.with_groups(
    options.market, options.terms, options.bill, two_way_cars, options.price_files, options.text
)
def plan(
    energy_kwh: Annotated[float, Option(metavar="KWH", help="The energy that the car needs.")],
    by: Annotated[
        str, Option(metavar="TIME", help="When it leaves, such as 07:00 or 2025-07-02T07:00.")
    ],
    max_kw: Annotated[float, Option(metavar="KW", help="The most power that it can draw.")],
    prices: options.PricesUnlessTariff = None,
    min_kw: Annotated[
        float, Option(metavar="KW", help="The least power at which it can charge.")
    ] = 0.0,
    peak_kw: Annotated[
        float | None,
        Option(metavar="KW", help="Under a demand charge, the site's peak so far in this period."),
    ] = None,
    leave_chance: Annotated[
        str,
        Option(
            metavar="CHANCE",
            help="The chance that the car leaves at the end of a slot, if it is still there. Give "
            "one number, one for each slot, or a day such as 00:00=0,06:00=0.1. It needs "
            "--shortfall-price.",
        ),
    ] = "0",
    now: Annotated[
        str | None, Option(metavar="TIME", help="Plan as if it were this date and time now.")
    ] = None,
    model: options.Model = "markov",
    export_json: Annotated[
        Path | None, Option(metavar="FILE", help="Save the threshold table as JSON.")
    ] = None,
    export_c: Annotated[
        Path | None, Option(metavar="FILE", help="Save the threshold table as a C header.")
    ] = None,
    out: options.Out = None,
    json: options.Json = False,
    **given: Any,
) -> None:
    """Plan one car: what to do now, up to which price to charge later, and the cost."""
    from kilowait.report import terminal

    with terminal.saying_when_compiling():
        result = kilowait.plan(
            prices or None,
            energy_kwh=energy_kwh,
            by=by,
            max_kw=max_kw,
            min_kw=min_kw,
            peak_kw=peak_kw,
            leave_chance=leave_chance,
            now=now,
            model=model,
            **given,
        )
    if export_json or export_c:
        _export(result, export_json, export_c)
    terminal.tell_written(filter(None, [export_json, export_c]))
    terminal.deliver(result, out, json)


def _export(result: "kilowait.Plan", json_file: Path | None, c_file: Path | None) -> None:
    if result.has_limits and result.thresholds is None:
        raise kilowait.InputError("A table of thresholds cannot hold --two-way. Use --json.")
    if result.thresholds is None:
        raise kilowait.InputError(
            "Under this tariff the plan is a schedule of powers, so there are no thresholds to "
            "export. Take the schedule from --json or --out."
        )
    if json_file:
        result.thresholds.save(json_file)
    if c_file:
        result.thresholds.save_c_header(c_file)
