"""`kilowait plan`."""

import math
from pathlib import Path
from typing import Annotated

from typer import Option

import kilowait
from kilowait.cli import options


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
    day_ahead: options.DayAhead = None,
    reserve_prices: options.ReservePrices = None,
    forecast: options.Forecast = None,
    published_at: options.PublishedAt = "13:30",
    timezone: options.Timezone = None,
    reserve: options.Reserve = None,
    price_known: options.PriceKnown = "before",
    shortfall_price: options.ShortfallPrice = None,
    efficiency: options.Efficiency = 1.0,
    export_json: Annotated[
        Path | None, Option(metavar="FILE", help="Save the threshold table as JSON.")
    ] = None,
    export_c: Annotated[
        Path | None, Option(metavar="FILE", help="Save the threshold table as a C header.")
    ] = None,
    json: options.Json = False,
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
        day_ahead=day_ahead,
        reserve_prices=reserve_prices or None,
        forecast=forecast,
        published_at=published_at,
        timezone=timezone,
        reserve=reserve,
        price_known=price_known,
        shortfall_price=math.inf if shortfall_price is None else shortfall_price,
        efficiency=efficiency,
    )
    if export_json:
        result.thresholds.save(export_json)
    if export_c:
        result.thresholds.save_c_header(export_c)
    terminal.tell_written(filter(None, [export_json, export_c]))
    if json:
        print(result.to_json())
    else:
        terminal.show_plan(result)
