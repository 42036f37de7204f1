"""`kilowait fit`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

import kilowait
from kilowait.cli import options


@options.with_groups(options.market, options.price_files, options.text)
def fit(
    prices: options.Prices,
    out: Annotated[Path | None, Option(metavar="FILE", help="Save the model, as JSON.")] = None,
    model: options.Model = "markov",
    **given: Any,
) -> None:
    """Fit a price model to your history, check it, and save it for `plan`."""
    from kilowait.report import terminal

    fitted = kilowait.fit(prices, model=model, **given)
    if out:
        fitted.save(out)
        terminal.tell_written([out])
    terminal.show_calibration(fitted)
