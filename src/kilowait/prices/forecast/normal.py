"""The paper's model: independent normal prices, with a mean and a spread for each hour."""

from typing import Annotated, Literal, Self

import numpy as np
from pydantic import BaseModel, Field, FiniteFloat

from kilowait.prices.market import Market
from kilowait.prices.model import Outlook, PriceModel

_DAYS = 60
ByHour = Annotated[list[FiniteFloat], Field(min_length=24, max_length=24)]


class Normal(BaseModel, frozen=True):
    """The fitted parameters."""

    name: Literal["normal"] = "normal"
    mean: ByHour
    std: ByHour

    @classmethod
    def fit(cls, history: Market) -> Self:
        """Fit to the latest two months of `history`."""
        slots = np.flatnonzero(np.isfinite(history.energy))[-_DAYS * history.slots_a_day :]
        prices, hour = history.energy[slots], history.hour[slots]
        samples = [prices[hour == h] if h in hour else prices for h in range(24)]
        return cls(mean=[x.mean() for x in samples], std=[x.std() for x in samples])

    def over(self, market: Market, issued: range) -> Outlook:
        """The outlooks of the slots `issued`."""

        def outlook(slot: int, stop: int) -> PriceModel:
            slots = np.arange(slot - 1, stop)
            mean, std = np.array([self.mean, self.std])[:, market.hour[slots]]
            known = (slots < market.published_until[slot]) & np.isfinite(market.energy[slots])
            known &= market.known_ahead
            mean[known], std[known] = market.energy[slots[known]], 0
            prices = market.with_reserve(mean[:, None], slot, slots)
            matrix_of = np.zeros(len(slots), np.int64)
            return PriceModel(
                market.slot_s / 60, prices, std, np.ones(1), np.empty((0, 1, 1)), matrix_of
            )

        return outlook
