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
    str, Option(metavar="WHEN", help="Whether a slot's price is known before it or after it.")
]
ShortfallPrice = Annotated[
    float | None,
    Option(metavar="PRICE", help="Leave energy undelivered rather than pay more per MWh."),
]
Efficiency = Annotated[
    float, Option(metavar="SHARE", help="The share of the drawn energy that reaches the battery.")
]
