"""`kilowait fit`."""

from pathlib import Path
from typing import Annotated

from typer import Option

import kilowait
from kilowait.cli import options


def fit(
    prices: options.Prices,
    out: Annotated[Path, Option(metavar="FILE", help="Where to save the model, as JSON.")],
    day_ahead: options.DayAhead = None,
    reserve_prices: options.ReservePrices = None,
    forecast: options.Forecast = None,
    published_at: options.PublishedAt = "13:30",
    timezone: options.Timezone = None,
    price_known: options.PriceKnown = "before",
    model: options.Model = "markov",
) -> None:
    """Fit a price model to your history, check it, and save it for `plan`."""
    from kilowait.report import terminal

    fitted = kilowait.fit(
        prices,
        model=model,
        price_known=price_known,
        day_ahead=day_ahead,
        reserve_prices=reserve_prices or None,
        forecast=forecast,
        published_at=published_at,
        timezone=timezone,
    )
    fitted.save(out)
    terminal.show_calibration(fitted)
    terminal.tell_written([out])
