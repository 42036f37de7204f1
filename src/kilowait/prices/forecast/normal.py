"""The paper's model: independent normal prices, with a mean and a spread for each hour."""

from typing import Annotated, Literal, NamedTuple, Self

import numpy as np
from pydantic import BaseModel, Field, FiniteFloat

from kilowait._support.arrays import Floats, Ints
from kilowait.prices.forecast.chains import Chain
from kilowait.prices.forecast.outlook import OutlookRows
from kilowait.prices.market import Market
from kilowait.prices.model import PriceModel

_HISTORY_DAYS = 60
ByHour = Annotated[list[FiniteFloat], Field(min_length=24, max_length=24)]


class Normal(BaseModel, frozen=True):
    """The fitted parameters."""

    name: Literal["normal"] = "normal"
    mean: ByHour
    std: ByHour

    @classmethod
    def fit(cls, history: Market) -> Self:
        """Fit to the latest two months of `history`. An hour with no price takes all prices."""
        priced = np.flatnonzero(np.isfinite(history.energy))
        slots = priced[-_HISTORY_DAYS * history.slots_a_day :]
        prices, hours = history.energy[slots], history.hour[slots]
        samples = [prices[hours == hour] if hour in hours else prices for hour in range(24)]
        return cls(mean=[s.mean() for s in samples], std=[s.std() for s in samples])

    def issuer(self, market: Market, issued: range) -> "NormalIssuer":
        """Make ready to issue outlooks in the slots `issued`."""
        return NormalIssuer(market, np.array(self.mean), np.array(self.std))


class NormalIssuer(NamedTuple):
    """A `Normal` model with its market."""

    market: Market
    mean: Floats  # [hour]
    std: Floats  # [hour]

    def outlooks(self, issued: Ints, slots: int, chain: Chain) -> list[PriceModel]:
        """An outlook of `slots` slots for each of `issued`, from what is known as that starts."""
        market = self.market
        rows = OutlookRows.of(market, issued, slots)
        hour, actual = market.hour[rows.target], market.energy[rows.target]
        published = (rows.target < market.published_until[rows.issued]) & np.isfinite(actual)
        known = published & market.publication.pays_day_ahead
        return rows.price_models(
            np.where(known, actual, self.mean[hour])[:, None],
            noise_std=np.where(known, 0, self.std[hour]),
            initial=np.ones(1),
            transitions=np.empty((0, 1, 1)),
            matrix_of=np.zeros(len(hour), np.int64),
        )

    def hourly(self, chain: Chain) -> None:
        """Independent prices have no chain."""
