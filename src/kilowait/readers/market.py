"""The price files and the tariff that a command is given, read together."""

from dataclasses import dataclass, replace
from datetime import time

from kilowait._support import clock
from kilowait._support.errors import InputError, check_keywords, keywords_of, one_of
from kilowait._support.files import PathLike
from kilowait.prices.fitted import FittedModel, named_or_saved
from kilowait.prices.forecast.quantiles import ForecastFunction
from kilowait.prices.market import Market
from kilowait.prices.products import PayRule, Product
from kilowait.prices.publication import PUBLISHED_AT, Publication
from kilowait.prices.series import MarketSeries, PriceSeries
from kilowait.readers.forecast import check_unit, read_forecast
from kilowait.readers.prices import PriceOptions, Prices, Reserve, read_prices, read_reserve_prices
from kilowait.readers.regulation_prices import RegulationOptions
from kilowait.readers.tariffs import read_tariff
from kilowait.site.tariff import Tariff

_MARGIN_S = 32 * clock.DAY_S
_IF_PAID_DAY_AHEAD = (
    "If you pay the day-ahead prices, give them as --prices, and add --price-known day-ahead."
)


class MarketOptions(PriceOptions, total=False):
    """The keywords of `PriceOptions`, and those that describe a market:

    day_ahead, reserve_prices
        Day-ahead energy prices and regulation prices.
    forecast
        Your own forecast of the real-time price: a table with one column of prices, a table with
        quantile columns such as `q10`, `q50` and `q90`, or a function from `KnownPrices` to
        quantiles.
    published_at
        The time of day at which the next day of those three is published. By default 13:30.
    price_known
        When the price that is paid is known: `before` its slot, `after` it, or `day-ahead`.
    """

    day_ahead: Prices | None
    reserve_prices: Reserve | None
    forecast: Prices | ForecastFunction | None
    published_at: time | str | None
    price_known: str


@dataclass(frozen=True)
class MarketFiles:
    """What was read about one market."""

    series: MarketSeries
    forecast_function: ForecastFunction | None
    stated_timezone: str | None  # by the user, or by a file
    publication: Publication
    tariff: Tariff | None = None
    product: Product = Product.NONE  # the reserve that is sold
    pay_rule: PayRule = PayRule.PAPER

    @classmethod
    def read(
        cls, prices: Prices | None, options: MarketOptions, tariff: PathLike | None = None
    ) -> "MarketFiles":
        """Read whatever is not read yet, and settle whose clock the market follows.

        Without `prices`, the result covers no time until `spanning` is called.
        """
        check_keywords(options, MarketOptions)
        files = cls._of_no_market(options) if prices is None else cls._of_prices(prices, options)
        if tariff is None:
            if prices is None:
                raise InputError("There are no prices. Give --prices, --tariff, or both.")
            return files
        terms = read_tariff(tariff, files.series.currency())
        if prices is None and terms.follows_market:
            raise InputError(f"{tariff} follows the market, as its key spot says. Give --prices.")
        if files.stated_timezone is None and terms.follows_clock:
            raise InputError(
                f"It is unclear whose clock {tariff} follows. "
                "Give --timezone, such as America/Chicago."
            )
        return replace(files, tariff=terms)

    @classmethod
    def _of_no_market(cls, options: MarketOptions) -> "MarketFiles":
        for name in ("day_ahead", "reserve_prices", "forecast", "location", "unit"):
            if options.get(name) is not None:
                option = "--" + name.replace("_", "-")
                remedy = (
                    _IF_PAID_DAY_AHEAD if name == "day_ahead" else "Give those, or leave it out."
                )
                raise InputError(f"{option} goes with --prices. {remedy}")
        series = MarketSeries(PriceSeries.of_zeros(0, 0), has_prices=False)
        return cls(series, None, options.get("timezone"), Publication())

    @classmethod
    def _of_prices(cls, prices: Prices, options: MarketOptions) -> "MarketFiles":
        published_at = clock.read_time_of_day(
            "published_at", options.get("published_at") or PUBLISHED_AT
        )
        publication = Publication.of(options.get("price_known", "before"), published_at)
        forecast = options.get("forecast")
        function = forecast if callable(forecast) else None
        series = _read_series(prices, options | {"forecast": None} if function else options)

        others = series.day_ahead or series.forecast
        if publication.pays_day_ahead and others:
            raise InputError(
                f"With --price-known day-ahead, --prices are the day-ahead prices. "
                f"Leave out {others.source}."
            )
        return cls(series, function, _timezone(series, publication, options), publication)

    @property
    def timezone(self) -> str:
        """The zone of the market's clock."""
        return clock.zone(self.stated_timezone or "UTC").key

    @property
    def notes(self) -> tuple[str, ...]:
        """What the user should know about how the files were read."""
        notes = [note for series in self.series.by_title.values() for note in series.notes]
        if self.tariff:
            notes += self.tariff.notes
            if self.series.has_prices and not self.tariff.follows_market:
                notes.append(
                    f"{self.tariff.source} does not follow the market, so the energy prices in "
                    f"{self.series.paid.source} are not billed."
                )
        return tuple(notes)

    def spanning(self, from_s: float, until_s: float) -> "MarketFiles":
        """If there are no prices, a market for these times. A month around them is billed too."""
        if self.series.has_prices:
            return self
        zeros = PriceSeries.of_zeros(from_s - _MARGIN_S, until_s + _MARGIN_S)
        return replace(self, series=replace(self.series, paid=zeros))

    def market(self, until_s: int = 0) -> Market:
        """The series on one timeline, which reaches at least to `until_s`."""
        market = Market.of(self.series, self.timezone, self.publication, until_s)
        market = market.paying(self.product, self.pay_rule)
        return replace(market, currency=self.tariff.currency) if self.tariff else market

    def selling(self, reserve: str | None, reserve_pay: str) -> "MarketFiles":
        """The same for a site that sells the product `reserve`, or the default for these files."""
        rule = one_of("reserve_pay", reserve_pay, PayRule)
        if reserve is None:
            reserve = Product.UNRESERVED if self.series.reserve else Product.NONE
        product = one_of("reserve", reserve, Product)
        if self.series.reserve is None:
            if product is not Product.NONE:
                raise InputError(
                    f"Selling {product} reserve needs its prices. Give --reserve-prices."
                )
            if rule is not PayRule.PAPER:
                raise InputError("--reserve-pay is for selling reserve. Give --reserve-prices too.")
        return replace(self, product=product, pay_rule=rule)

    def model(self, given: PathLike | FittedModel) -> str | FittedModel:
        """A user's `model`, if it suits the forecast in these files."""
        model = given if isinstance(given, FittedModel) else named_or_saved(given)
        name = model.name if isinstance(model, FittedModel) else model
        if name != "markov" and (self.series.quantiles or self.forecast_function):
            raise InputError(
                "A forecast of quantiles needs the markov model, which says how errors carry on "
                "from slot to slot. Leave out --model."
            )
        return model


def _read_series(prices: Prices, options: MarketOptions) -> MarketSeries:
    price_options = keywords_of(options, PriceOptions)
    day_ahead, forecast = options.get("day_ahead"), options.get("forecast")
    reserve = options.get("reserve_prices")
    # The user's other column titles are those of the energy prices.
    column = (options.get("columns") or {}).get("reserve")
    reserve_options = keywords_of(options, RegulationOptions)
    reserve_options["columns"] = {"price": column} if column else None
    paid = read_prices(prices, **price_options)
    point_forecast, quantiles = (
        (None, {}) if forecast is None else read_forecast(forecast, **price_options)
    )
    if point_forecast:
        check_unit(point_forecast, paid)
    return MarketSeries(
        paid=paid,
        day_ahead=None if day_ahead is None else read_prices(day_ahead, **price_options),
        forecast=point_forecast,
        quantiles=quantiles,
        reserve=None if reserve is None else read_reserve_prices(reserve, **reserve_options),
    )


def _timezone(series: MarketSeries, publication: Publication, options: MarketOptions) -> str | None:
    """The zone that the user or a file states. It is needed to tell when a day is published."""
    every = list(series.by_title.values())
    stated = [options.get("timezone"), *(each.timezone for each in every)]
    timezone = next(filter(None, stated), None)
    published_by_day = every[1:] or (every if publication.pays_day_ahead else [])
    if timezone is None and published_by_day:
        raise InputError(
            "The files do not say whose clock the market follows, so it is unclear when "
            f"{published_by_day[0].source} was published. Give --timezone, such as America/Chicago."
        )
    return timezone
