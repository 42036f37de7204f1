"""`kilowait fit`."""

from pathlib import Path
from typing import Annotated

from typer import Option

import kilowait
from kilowait.cli import options


def fit(
    prices: options.Prices,
    out: Annotated[Path, Option(metavar="FILE", help="Where to save the model, as JSON.")],
    reserve_prices: options.ReservePrices = None,
    timezone: options.Timezone = None,
) -> None:
    """Fit a price model to your history, and save it for `plan`."""
    from kilowait.report import terminal

    kilowait.fit(prices, reserve_prices=reserve_prices or None, timezone=timezone).save(out)
    terminal.tell_written([out])
