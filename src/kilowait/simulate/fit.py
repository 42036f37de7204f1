"""Fitting a price model to a user's files."""

from typing import Unpack

from kilowait._support.errors import one_of
from kilowait.prices.fitted import MODELS, FittedModel, fit_and_check
from kilowait.readers.market import MarketFiles, MarketOptions
from kilowait.readers.prices import Prices


def fit(prices: Prices, *, model: str = "markov", **market: Unpack[MarketOptions]) -> FittedModel:
    """Fit a price model to the last year of `prices`.

    `model` is `markov` or `normal`. The other keywords, such as `day_ahead` and `timezone`, are
    described in `MarketOptions`.
    """
    files = MarketFiles.read(prices, market)
    files.model(one_of("model", model, MODELS))
    return fit_and_check(files.market(), model, files.forecast_function)
