"""`kilowait backtest`."""

import math
from pathlib import Path
from typing import Annotated

from typer import Option

import kilowait
from kilowait.cli import options


def backtest(
    prices: options.Prices,
    sessions: Annotated[Path, Option(metavar="FILE", help="Charging sessions.")],
    day_ahead: options.DayAhead = None,
    reserve_prices: options.ReservePrices = None,
    forecast: options.Forecast = None,
    published_at: options.PublishedAt = "13:30",
    timezone: options.Timezone = None,
    reserve: options.Reserve = None,
    price_known: options.PriceKnown = "before",
    model: options.Model = "markov",
    shortfall_price: options.ShortfallPrice = None,
    efficiency: options.Efficiency = 1.0,
    start: Annotated[str | None, Option(metavar="DATE", help="The first day to replay.")] = None,
    end: Annotated[str | None, Option(metavar="DATE", help="The last day to replay.")] = None,
    json: options.Json = False,
) -> None:
    """What each way of charging would have cost on your own history."""
    from kilowait.report import terminal

    with terminal.progress_bar("Replaying the sessions") as progress:
        result = kilowait.backtest(
            prices,
            sessions,
            day_ahead=day_ahead,
            reserve_prices=reserve_prices or None,
            forecast=forecast,
            published_at=published_at,
            timezone=timezone,
            reserve=reserve,
            price_known=price_known,
            shortfall_price=math.inf if shortfall_price is None else shortfall_price,
            model=model,
            efficiency=efficiency,
            start=start,
            end=end,
            progress=progress,
        )
    if json:
        print(result.to_json())
    else:
        terminal.show_backtest(result)
