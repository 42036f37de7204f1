"""`kilowait fit`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

import kilowait
from kilowait.cli import options


@options.with_groups(options.market, options.price_files, options.text)
def fit(
    prices: options.Prices,
    out: Annotated[
        Path | None, Option(metavar="FILE", help="Save the model in this JSON file.")
    ] = None,
    model: Annotated[
        str, Option(metavar="NAME", help="The model to fit: markov, or the paper's normal.")
    ] = "markov",
    **given: Any,
) -> None:
    """Fit a price model to your history, check it, and save it."""
    from kilowait.report import terminal

    with terminal.saying_when_compiling():
        fitted = kilowait.fit(prices, model=model, **given)
    if out:
        fitted.save(out)
        terminal.tell_written([out])
    terminal.show_calibration(fitted)
