"""`kilowait plan`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

import kilowait
from kilowait.cli import options


@options.with_groups(options.market, options.terms, options.price_files, options.text)
def plan(
    prices: options.Prices,
    energy_kwh: Annotated[float, Option(metavar="KWH", help="The energy that the car needs.")],
    by: Annotated[str, Option(metavar="TIME", help="When it leaves: 07:00, or a date and time.")],
    max_kw: Annotated[float, Option(metavar="KW", help="The most that it can draw.")],
    now: Annotated[
        str | None, Option(metavar="TIME", help="Plan as of this date and time.")
    ] = None,
    model: Annotated[
        str, Option(metavar="FILE", help="A model saved by fit, or one to fit: markov or normal.")
    ] = "markov",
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
    """For one car: what to do now, up to which price to charge later, and the cost."""
    from kilowait.prices.fitted import MODELS
    from kilowait.report import terminal

    result = kilowait.plan(
        prices,
        energy_kwh=energy_kwh,
        by=by,
        max_kw=max_kw,
        now=now,
        model=model if model in MODELS else kilowait.FittedModel.load(model),
        **given,
    )
    if export_json:
        result.thresholds.save(export_json)
    if export_c:
        result.thresholds.save_c_header(export_c)
    terminal.tell_written(filter(None, [export_json, export_c]))
    terminal.deliver(result, out, json)
