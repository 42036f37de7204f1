"""The decision problem that all loads share: a price model, a product, and when prices are seen."""

from typing import Self

import numpy as np

from kilowait._support.arrays import Ints
from kilowait._support.errors import InputError, number, numbers, one_of
from kilowait.policy.index import index_of
from kilowait.policy.records import StageCosts, TableIndex
from kilowait.prices.model import ObservedPrices, PriceModel, Quote, between_states
from kilowait.prices.products import Product
from kilowait.prices.publication import PriceKnown
from kilowait.site.loads import EarlyLeaving, Loads

ReservePrice = float | tuple[float, float] | None


class DecisionProblem:
    """All that thresholds depend on, besides the loads.

    Attributes
    ----------
    model
        The prices that come true.
    acted_on
        The prices on which a load decides. They lag by a slot if prices are known only after it.
    """

    def __init__(
        self, model: PriceModel, product: Product, price_known: PriceKnown = PriceKnown.BEFORE
    ) -> None:
        self.model = model
        self.product = product
        self.price_known = price_known
        self.acted_on = model if price_known is PriceKnown.BEFORE else model.lagged
        self.costs = StageCosts.of(self.acted_on, product)

    @classmethod
    def checked(cls, prices: PriceModel, reserve: str, price_known: str) -> Self:
        """The problem that a user's arguments state."""
        if not isinstance(prices, PriceModel):
            raise InputError("prices is not a price model. Build one with kilowait.models.")
        product = one_of("reserve", reserve, Product)
        return cls(prices, product, one_of("price_known", price_known, PriceKnown))

    def index(self, loads: Loads, leaving: EarlyLeaving | None = None) -> TableIndex:
        """The tables that `loads` read."""
        last_departure, minutes = loads.last_departure, self.model.slot_minutes
        if last_departure > self.model.slots:
            raise InputError(
                f"A load leaves after {last_departure * minutes:g} minutes, but the prices cover "
                f"{self.model.slots * minutes:g}. Give prices up to its departure."
            )
        return index_of(loads, self.product.pieces, leaving)

    def observe(
        self, slot: int, price: float | None, reserve_price: ReservePrice, state: float | None
    ) -> ObservedPrices:
        """Place the latest prices in the model, and fill in what it expects of those not given.

        The latest prices are those of `slot`, or of the slot before if they are known only after.
        """
        self.check_slot(slot)
        comes_late = self.price_known is PriceKnown.AFTER
        up, down = _up_and_down(reserve_price)
        energy = None if price is None else number("price", price)
        if state is not None:
            state = number("state", state, at_least=0, at_most=self.model.states - 1)
        elif comes_late and (slot == 0 or self.model.states == 1):
            state = 0.0
        elif energy is None:
            raise InputError("Neither price nor state is given. Give the latest energy price.")
        else:
            state = self.model.state_of(slot - self.price_known.lag, energy, up, down)

        expected = between_states(np.stack(self.acted_on.state_prices(slot)), state)
        seen = (None, None, None) if comes_late else (energy, up, down)
        prices = [
            mean if given is None else given for given, mean in zip(seen, expected, strict=True)
        ]
        return ObservedPrices(slot, np.full((1, 1), state), Quote(*np.reshape(prices, (3, 1, 1))))

    def observe_paths(self, states: Ints, prices: Quote) -> ObservedPrices:
        """What is observed along whole simulated paths, `[slot, path]`."""
        if self.price_known is PriceKnown.AFTER:
            states = np.roll(states, 1, axis=0)
            states[0] = 0
            prices = self.acted_on.prices.at((np.arange(len(states))[:, None], 0, states))
        return ObservedPrices(0, states.astype(np.float64), prices)

    def expected_reserve(self, slot: int, reserve_price: ReservePrice = None) -> Quote:
        """The reserve prices of `slot`, given or else expected, beside an energy price of 0."""
        up, down = _up_and_down(reserve_price)
        if reserve_price is None:
            by_state = self.acted_on.state_prices(slot)
            up, down = np.stack([by_state.up, by_state.down]) @ self.acted_on.probabilities[slot]
        return Quote(np.zeros(()), np.array(up), np.array(down))

    def check_slot(self, slot: int) -> None:
        """Refuse a slot that the model does not cover."""
        if not isinstance(slot, int | np.integer) or not 0 <= slot < self.model.slots:
            raise InputError(
                f"slot is {slot!r}. Give a whole number from 0 to {self.model.slots - 1}."
            )


def _up_and_down(reserve_price: ReservePrice) -> tuple[float | None, float | None]:
    if reserve_price is None:
        return None, None
    up, down = np.broadcast_to(numbers("reserve_price", reserve_price, (), (2,)), 2)
    return float(up), float(down)
