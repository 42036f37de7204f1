"""What a kWh costs the site in each step, with the fees and the VAT of its tariff."""

from typing import NamedTuple

import numpy as np

from kilowait._support.arrays import Floats
from kilowait.billing.bill import Schedule, bill
from kilowait.prices.market import Market
from kilowait.prices.model import Quote
from kilowait.prices.products import Product
from kilowait.prices.timeline import Timeline
from kilowait.site.meter import StepPrices
from kilowait.site.tariff import Tariff


class PaidPrices(NamedTuple):
    """The price of a kWh in each of the site's steps.

    Demand charges, a solar surplus and reserve belong to the whole site, and are left out.
    """

    steps: Timeline
    fees: StepPrices
    price: Floats  # [step], NaN where it is not known [per MWh]
    currency: str | None

    @classmethod
    def of(
        cls, market: Market, steps: Timeline, tariff: Tariff | None, currency: str | None
    ) -> "PaidPrices":
        """The prices that have come so far."""
        no_fees = StepPrices(share=1.0, fee=np.zeros(1))
        fees = StepPrices.of(tariff.buying, steps, tariff.vat) if tariff else no_fees
        unknown = cls(steps, fees, np.full(steps.slots, np.nan), currency)
        return unknown.with_expected(0, market.energy.repeat(market.slot_s // steps.slot_s))

    def with_expected(self, first_step: int, market_price: Floats) -> "PaidPrices":
        """Where no price is known, go by `market_price`, which begins with `first_step`."""
        step = np.arange(first_step, min(first_step + len(market_price), self.steps.slots))
        price, expected = self.price.copy(), self.fees.at(market_price[: len(step)], step)
        price[step] = np.where(np.isnan(price[step]), expected, price[step])
        return self._replace(price=price)

    def cost_of(self, times_s: Floats, delivered_kwh: Floats) -> float | None:
        """The cost of drawing evenly from each time to the next. None if a price is missing."""
        positions = self.steps.position(times_s)
        edges = np.arange(np.floor(positions[0]), np.ceil(positions[-1]) + 1).astype(np.int64)
        energy_kwh = np.diff(np.interp(edges, positions, delivered_kwh))
        is_drawn = energy_kwh > 1e-9
        step, energy_kwh = edges[:-1][is_drawn], energy_kwh[is_drawn]
        is_kept = ((step >= 0) & (step < self.steps.slots)).all()
        if not is_kept or np.isnan(self.price[step]).any():
            return None
        nothing = np.zeros(len(step))
        schedule, prices = (
            Schedule(energy_kwh, nothing, nothing),
            Quote(self.price[step], nothing, nothing),
        )
        return float(bill(schedule, prices, Product.NONE).cost)
