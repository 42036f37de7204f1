"""An *outlook* is the price model that a fitted model issues at one moment.

Its slot 0 is the slot before the one in which it is issued, because that price is always known.
Outlooks are issued several at a time, which is much faster than one by one.
"""

from typing import NamedTuple, Protocol, Self

import numpy as np

from kilowait._support.arrays import Floats, Ints
from kilowait.prices.forecast.chains import Chain, HourlyChain
from kilowait.prices.market import Market
from kilowait.prices.model import PriceModel, Quote


class Issuer(Protocol):
    """A fitted model, made ready for one stretch of a market."""

    def outlooks(self, issued: Ints, slots: int, chain: Chain) -> list[PriceModel]:
        """An outlook of `slots` slots for each of `issued`, from what is known as that starts."""

    def hourly(self, chain: Chain) -> HourlyChain | None:
        """The transitions of `chain`, or None if the outlooks keep their own."""


class OutlookRows(NamedTuple):
    """A row for each slot of each of several outlooks, one outlook after the other."""

    market: Market
    issued: Ints
    target: Ints
    slots: int  # of each outlook

    @classmethod
    def of(cls, market: Market, issued: Ints, slots: int) -> Self:
        """The rows of outlooks of `slots` slots. Past the market's end, its last slot repeats."""
        target = np.minimum(issued[:, None] - 1 + np.arange(slots), market.slots - 1)
        return cls(market, np.repeat(issued, slots), target.ravel(), slots)

    def price_models(
        self,
        energy: Floats,
        noise_std: Floats,
        initial: Floats,
        transitions: Floats,
        matrix_of: Ints,
    ) -> list[PriceModel]:
        """Cut `energy[row, state]`, `noise_std[row]` and `matrix_of[row]` into the outlooks."""
        energy = energy[:, None, :]
        reserve = self.market.expected_reserve(self.issued, self.target)
        up, down = (np.broadcast_to(way[:, None, None], energy.shape) for way in reserve)
        prices = Quote(energy, up, down)
        minutes = self.market.slot_minutes
        parts = (np.s_[first : first + self.slots] for first in range(0, len(energy), self.slots))
        return [
            PriceModel(
                minutes, prices.at(part), noise_std[part], initial, transitions, matrix_of[part]
            )
            for part in parts
        ]
