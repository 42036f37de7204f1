"""Fitting a price model to a user's files."""

from kilowait.prices.fitted import FittedModel
from kilowait.readers.market import MarketFiles
from kilowait.readers.prices import Prices, Reserve


def fit(
    prices: Prices, *, reserve_prices: Reserve | None = None, timezone: str | None = None
) -> FittedModel:
    """Fit the price model to the last year of `prices`. The parameters are as for `backtest`."""
    market = MarketFiles.read(prices, reserve_prices=reserve_prices, timezone=timezone).market()
    return FittedModel.fit(market, len(market.energy))
