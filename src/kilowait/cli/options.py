"""Options that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Option

Json = Annotated[bool, Option("--json", help="Print only the result, as JSON.")]
Seed = Annotated[int, Option(min=0, help="Seed of the simulation.")]
Prices = Annotated[Path, Option(metavar="FILE", help="Real-time prices, history included.")]
ReservePrices = Annotated[
    list[Path] | None, Option(metavar="FILE", help="Regulation prices. Repeat for more files.")
]
DayAhead = Annotated[Path | None, Option(metavar="FILE", help="Day-ahead prices.")]
Forecast = Annotated[
    Path | None, Option(metavar="FILE", help="Your own price forecast, as the model's base.")
]
PublishedAt = Annotated[
    str, Option(metavar="TIME", help="When tomorrow's day-ahead prices come out, in market time.")
]
Model = Annotated[
    str, Option(metavar="NAME", help="The price model: markov, or the paper's normal.")
]
Timezone = Annotated[
    str | None, Option(metavar="ZONE", help="The market's time zone, such as America/Chicago.")
]
Reserve = Annotated[
    str | None,
    Option(
        metavar="PRODUCT",
        help="The reserve sold: none, unreserved, headroom or up-down.",
        show_default="unreserved, given reserve prices",
    ),
]
PriceKnown = Annotated[
    str, Option(metavar="WHEN", help="When a slot's price is known: before, after or day-ahead.")
]
ShortfallPrice = Annotated[
    float | None,
    Option(metavar="PRICE", help="Leave energy undelivered rather than pay more per MWh."),
]
Efficiency = Annotated[
    float, Option(metavar="SHARE", help="The share of the drawn energy that reaches the battery.")
]
