"""All the price files that a command is given, read together."""

from dataclasses import dataclass
from datetime import time

from kilowait._support import clock
from kilowait._support.errors import InputError, check_keywords, keywords_of, one_of
from kilowait.prices.market import PUBLISHED_AT, Market
from kilowait.prices.products import PriceKnown, Product
from kilowait.prices.series import PriceSeries, ReservePrices
from kilowait.readers.prices import PriceOptions, Prices, Reserve, read_prices, read_reserve_prices
from kilowait.readers.tables.table import TextOptions


class MarketOptions(PriceOptions, total=False):
    """The keywords of `PriceOptions`, and those that describe a market:

    day_ahead, reserve_prices
        Day-ahead energy prices and regulation prices.
    forecast
        Your own forecast of the real-time price, which then replaces `day_ahead` as the base.
    published_at
        When the next day of those three is published. By default 13:30.
    price_known
        When the price that is paid is known: `before` its slot, `after` it, or `day-ahead`.
    """

    day_ahead: Prices | None
    reserve_prices: Reserve | None
    forecast: Prices | None
    published_at: time | str | None
    price_known: str


@dataclass(frozen=True)
class MarketFiles:
    """The series of one market, each still on its own grid."""

    prices: PriceSeries
    day_ahead: PriceSeries | None
    forecast: PriceSeries | None
    reserve: ReservePrices | None
    stated_timezone: str | None
    published_at: time | None
    known: str

    @classmethod
    def read(cls, prices: Prices, options: MarketOptions) -> "MarketFiles":
        """Read whatever is not read yet, and settle whose clock the market follows."""
        check_keywords(options, MarketOptions)
        reading = keywords_of(options, PriceOptions)
        known = one_of(
            "price_known", options.get("price_known", "before"), [*PriceKnown, "day-ahead"]
        )
        series = read_prices(prices, **reading)
        day_ahead, forecast = (
            None if source is None else read_prices(source, **reading)
            for source in (options.get("day_ahead"), options.get("forecast"))
        )
        if known == "day-ahead" and (other := day_ahead or forecast):
            raise InputError(
                f"With --price-known day-ahead, --prices are the day-ahead prices. "
                f"Leave out {other.source}."
            )
        reserve = None
        if (source := options.get("reserve_prices")) is not None:
            reserve = read_reserve_prices(
                source, **keywords_of(options, TextOptions) | {"columns": None}
            )
        ahead = [s for s in (day_ahead, forecast, reserve and reserve.up) if s]
        ahead += [series] * (known == "day-ahead")
        timezone = options.get("timezone") or next(
            (s.timezone for s in (series, *ahead) if s.timezone), None
        )
        if timezone is None and ahead:
            raise InputError(
                "The files do not say whose clock the market follows, so it is unclear when "
                f"{ahead[0].source} was published. Give --timezone, such as America/Chicago."
            )
        published_at = clock.read_time_of_day(
            "published_at", options.get("published_at") or PUBLISHED_AT
        )
        return cls(series, day_ahead, forecast, reserve, timezone, published_at, known)

    @property
    def timezone(self) -> str:
        """The zone of the market's clock."""
        return clock.zone(self.stated_timezone or "UTC").key

    @property
    def price_known(self) -> PriceKnown:
        """Whether a slot's price is known as it begins."""
        return PriceKnown.AFTER if self.known == "after" else PriceKnown.BEFORE

    @property
    def series(self) -> dict[str, PriceSeries]:
        """Those that were given, by what they are."""
        given = {
            "Prices": self.prices,
            "Day-ahead prices": self.day_ahead,
            "Forecast": self.forecast,
            "Reserve prices": self.reserve.up if self.reserve else None,
        }
        return {name: series for name, series in given.items() if series}

    @property
    def notes(self) -> tuple[str, ...]:
        """What the user should know about how the files were read."""
        return tuple(note for series in self.series.values() for note in series.notes)

    def market(self, until_s: int = 0) -> Market:
        """The series on one grid, which reaches at least to `until_s`."""
        return Market.of(
            self.prices,
            day_ahead=self.day_ahead,
            forecast=self.forecast,
            reserve=self.reserve,
            timezone=self.timezone,
            published_at=self.published_at,
            known_ahead=self.known == "day-ahead",
            until_s=until_s,
        )

    def product(self, reserve: str | None) -> Product:
        """The product that `reserve` names, or the default for these files."""
        product = one_of(
            "reserve",
            ("unreserved" if self.reserve else "none") if reserve is None else reserve,
            Product,
        )
        if product is not Product.NONE and self.reserve is None:
            raise InputError(f"Selling {product} reserve needs its prices. Give --reserve-prices.")
        return product
