"""Fitting a price model to a user's files."""

from typing import Unpack

from kilowait.prices.fitted import FittedModel, fit_and_check
from kilowait.readers.market import MarketFiles, MarketOptions
from kilowait.readers.prices import Prices


def fit(prices: Prices, *, model: str = "markov", **market: Unpack[MarketOptions]) -> FittedModel:
    """Fit a price model to the last year of `prices`. The parameters are as for `backtest`."""
    return fit_and_check(MarketFiles.read(prices, market).market(), model)
