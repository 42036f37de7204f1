"""Reserve products: what each one pays, and what that does to the price of energy."""

from enum import StrEnum

import numpy as np

from kilowait._support.arrays import Floats
from kilowait.prices.model import Quote


class PriceKnown(StrEnum):
    """When the price of a slot becomes known."""

    BEFORE = "before"
    AFTER = "after"

    @property
    def lag(self) -> int:
        """How many slots old the latest known price is."""
        return int(self is PriceKnown.AFTER)


class Product(StrEnum):
    """The terms on which a charging load sells regulation reserve.

    With `e` the energy of a slot, `cap` its limit and `d` the need:

    - `none`: it sells no reserve.
    - `unreserved`: up to `e` both ways. Power may pass its limit for seconds, as in the paper.
    - `headroom`: up to `min(e, cap - e)` both ways. The limit is hard.
    - `up-down`: up to `e` up and `min(cap, d) - e` down, each at its own price.
    """

    NONE = "none"
    UNRESERVED = "unreserved"
    HEADROOM = "headroom"
    UP_DOWN = "up-down"

    @property
    def pieces(self) -> int:
        """Into how many equal pieces, each with its own price, a slot divides."""
        return len(_RESERVE_PER_ENERGY[self])

    @property
    def reserve_per_energy(self) -> Floats:
        """`[piece, (up, down)]`: how the reserve on offer changes with each unit drawn."""
        return np.array(_RESERVE_PER_ENERGY[self])

    def rates(self, quote: Quote) -> tuple[Floats, Floats]:
        """What a unit of up and of down reserve is paid.

        A symmetric unit is paid the mean of the two prices, half of it for each direction.
        """
        if self is Product.UP_DOWN:
            return quote.up, quote.down
        half = np.zeros_like(quote.up) if self is Product.NONE else (quote.up + quote.down) / 4
        return half, half

    def revenue(self, quote: Quote, up: Floats, down: Floats) -> Floats:
        """What these offers are paid, in price times energy."""
        up_rate, down_rate = self.rates(quote)
        return up * up_rate + down * down_rate

    def piece_prices(self, quote: Quote) -> Floats:
        """`[piece, ...]`: the price of energy net of the reserve that drawing it wins or loses."""
        if self is Product.NONE:
            return quote.energy[None]
        up, down = (np.maximum(rate, 0) for rate in self.rates(quote))
        return np.array([quote.energy - a * up - b * down for a, b in _RESERVE_PER_ENERGY[self]])

    def idle_pay(self, quote: Quote) -> Floats:
        """What a unit of need earns while it waits, by standing ready to draw."""
        return np.maximum(quote.down, 0) if self is Product.UP_DOWN else np.zeros_like(quote.down)

    def offers(
        self, quote: Quote, energy: Floats, cap: Floats, need: Floats
    ) -> tuple[Floats, Floats]:
        """The up and down reserve that goes with drawing `energy`. None is offered unpaid."""
        up = np.minimum(energy, cap - energy) if self is Product.HEADROOM else energy
        down = np.minimum(cap, need) - energy if self is Product.UP_DOWN else up
        up_rate, down_rate = self.rates(quote)
        return np.maximum(up, 0) * (up_rate > 0), np.maximum(down, 0) * (down_rate > 0)


_RESERVE_PER_ENERGY = {
    Product.NONE: [(0.0, 0.0)],
    Product.UNRESERVED: [(1.0, 1.0)],
    Product.HEADROOM: [(1.0, 1.0), (-1.0, -1.0)],
    Product.UP_DOWN: [(1.0, -1.0)],
}
