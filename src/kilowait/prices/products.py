"""Reserve products: what each one pays, and what that does to the price of energy."""

from enum import StrEnum
from typing import NamedTuple

import numpy as np

from kilowait._support.arrays import Floats
from kilowait.prices.model import Quote


class UpDown(NamedTuple):
    """A figure for each direction of reserve. Up is drawing less, and down is drawing more."""

    up: float
    down: float


class PayRule(StrEnum):
    """How the prices of up and down reserve become pay. See `Product.pay_factor`."""

    PAPER = "paper"
    MARKET = "market"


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
        """Into how many equal pieces a slot divides. Each piece has its own price."""
        return len(_RESERVE_PER_ENERGY[self])

    @property
    def reserve_per_energy(self) -> Floats:
        """`[piece, (up, down)]`: how the reserve on offer changes with each unit drawn."""
        return np.array(_RESERVE_PER_ENERGY[self])

    @property
    def takes_capacity(self) -> bool:
        """Whether its down reserve must fit within the limits of the charger and the site."""
        return self in (Product.HEADROOM, Product.UP_DOWN)

    def rates(self, quote: Quote) -> tuple[Floats, Floats]:
        """What a unit of up reserve and a unit of down reserve are paid.

        A symmetric unit is paid the mean of the two prices, half of it for each direction.
        """
        if self is Product.UP_DOWN:
            return quote.up, quote.down
        half = np.zeros_like(quote.up) if self is Product.NONE else (quote.up + quote.down) / 4
        return half, half

    @property
    def directions_per_offer(self) -> int:
        """How many directions one offer covers."""
        return 1 if self is Product.UP_DOWN else 2

    def pay_factor(self, rule: PayRule, has_one_price: bool) -> float:
        """The factor on both prices by which `rates` follow `rule`.

        A market with a price for each direction pays both for a symmetric offer. One with a single
        price pays it once for the two directions together.
        """
        if rule is PayRule.PAPER:
            return 1.0
        if self is Product.UP_DOWN:
            return 0.5 if has_one_price else 1.0
        return 1.0 if has_one_price else 2.0

    def piece_prices(self, quote: Quote) -> Floats:
        """`[piece, ...]`: the price of energy, net of the reserve pay that drawing it changes."""
        if self is Product.NONE:
            return quote.energy[None]
        up_pay, down_pay = (np.maximum(rate, 0) for rate in self.rates(quote))
        return np.array(
            [
                quote.energy - more_up * up_pay - more_down * down_pay
                for more_up, more_down in _RESERVE_PER_ENERGY[self]
            ]
        )

    def idle_pay(self, quote: Quote) -> Floats:
        """What a unit of need earns while it waits, by standing ready to draw."""
        return np.maximum(quote.down, 0) if self is Product.UP_DOWN else np.zeros(quote.down.shape)

    def offers(
        self, quote: Quote, drawn: Floats, cap: Floats, need: Floats
    ) -> tuple[Floats, Floats]:
        """The up and down reserve of a load that draws `drawn`. It offers none that is unpaid.

        The three amounts are all in kW or all in kWh, and the offers have the same unit.
        """
        up = np.minimum(drawn, cap - drawn) if self is Product.HEADROOM else drawn
        down = np.minimum(cap, need) - drawn if self is Product.UP_DOWN else up
        up_rate, down_rate = self.rates(quote)
        return (
            np.where(up_rate > 0, np.maximum(up, 0), 0),
            np.where(down_rate > 0, np.maximum(down, 0), 0),
        )


_RESERVE_PER_ENERGY = {
    Product.NONE: [(0.0, 0.0)],
    Product.UNRESERVED: [(1.0, 1.0)],
    Product.HEADROOM: [(1.0, 1.0), (-1.0, -1.0)],
    Product.UP_DOWN: [(1.0, -1.0)],
}
