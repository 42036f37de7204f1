"""All the price files that a command is given, read together."""

from dataclasses import dataclass

from kilowait._support import clock
from kilowait._support.errors import InputError, one_of
from kilowait.policy.products import Product
from kilowait.prices.market import Market
from kilowait.prices.series import PriceSeries, ReservePrices
from kilowait.readers.prices import Prices, Reserve, read_prices, read_reserve_prices


@dataclass(frozen=True)
class MarketFiles:
    """The series of one market, each still on its own grid."""

    prices: PriceSeries
    reserve: ReservePrices | None
    timezone: str

    @classmethod
    def read(
        cls, prices: Prices, *, reserve_prices: Reserve | None, timezone: str | None
    ) -> "MarketFiles":
        """Read whatever is not read yet, and settle whose clock the market follows."""
        series = read_prices(prices, timezone=timezone)
        reserve = None
        if reserve_prices is not None:
            reserve = read_reserve_prices(reserve_prices, timezone=timezone)
        ahead = [reserve.up] if reserve else []
        timezone = timezone or next((s.timezone for s in (series, *ahead) if s.timezone), None)
        if timezone is None and ahead:
            raise InputError(
                "The files do not say whose clock the market follows, so it is unclear when "
                f"{ahead[0].source} was published. Give --timezone, such as America/Chicago."
            )
        return cls(series, reserve, clock.zone(timezone or "UTC").key)

    @property
    def notes(self) -> tuple[str, ...]:
        """What the user should know about how the files were read."""
        return self.prices.notes + (self.reserve.up.notes if self.reserve else ())

    def market(self, until_s: int = 0) -> Market:
        """The series on one grid, which reaches at least to `until_s`."""
        return Market.of(self.prices, reserve=self.reserve, timezone=self.timezone, until_s=until_s)

    def product(self, reserve: str | None) -> Product:
        """The product that `reserve` names, or the default for these files."""
        product = one_of("reserve", reserve or ("unreserved" if self.reserve else "none"), Product)
        if product is not Product.NONE and self.reserve is None:
            raise InputError(f"Selling {product} reserve needs its prices. Give --reserve-prices.")
        return product
