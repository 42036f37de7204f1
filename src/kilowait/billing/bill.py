"""The one function that turns a schedule into money, for backtests, plans and the study."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kilowait._support.arrays import Floats
from kilowait.billing.site_bill import AddedPrices
from kilowait.prices.model import Quote
from kilowait.prices.products import Product
from kilowait.site.commitment import CommitmentTerms
from kilowait.site.meter import KWH_PER_MWH
from kilowait.site.two_way import fed_back_kwh


class Schedule(NamedTuple):
    """What was drawn and offered, slot by slot. Reserve is its power times the hours offered."""

    energy_kwh: Floats
    reserve_up_kwh: Floats
    reserve_down_kwh: Floats

    @classmethod
    def offering_all(
        cls, product: Product, prices: Quote, energy_kwh: Floats, cap_kwh: Floats, need_kwh: Floats
    ) -> "Schedule":
        """Draw `energy_kwh`, and offer all the reserve that `product` allows and `prices` pay."""
        up_kwh, down_kwh = product.offers(prices, energy_kwh, cap_kwh, need_kwh)
        return cls(energy_kwh, up_kwh, down_kwh)


class Bill(NamedTuple):
    """The amounts of each account, in the currency of the prices."""

    energy_cost: Floats
    reserve_revenue: Floats
    shortfall_cost: Floats
    fee_cost: Floats
    demand_cost: Floats
    wear_cost: Floats

    @property
    def cost(self) -> Floats:
        """The money that changes hands, and the wear from feeding back."""
        paid = self.energy_cost + self.fee_cost + self.demand_cost - self.reserve_revenue
        return paid + self.wear_cost

    @property
    def total(self) -> Floats:
        """`cost`, and what the undelivered energy was worth."""
        return self.cost + self.shortfall_cost


def _over_slots(amounts: Floats) -> Floats:
    return np.asarray(amounts.sum(axis=0))


def bill(
    schedule: Schedule,
    prices: Quote,
    product: Product,
    *,
    added: AddedPrices | None = None,
    undrawn_kwh: Floats | float = 0.0,
    shortfall_price: float = math.inf,
    wear: float = 0.0,
    by_account: Callable[[Floats], Floats] = _over_slots,
) -> Bill:
    """Settle `schedule` at the `prices` that came true. Both have the same shape.

    Parameters
    ----------
    added
        Under a tariff, what the energy adds to the site's bill. It replaces the market price.
    undrawn_kwh
        What each account still lacked at the end. Without a `shortfall_price` it costs nothing.
    wear
        The cost of each MWh that is fed back.
    by_account
        Adds up the entries of each account, such as a session. By default the schedule is
        `[slot, account]`.
    """
    up_rate, down_rate = product.rates(prices)
    energy_mwh = schedule.energy_kwh / KWH_PER_MWH
    energy_cost = by_account(schedule.energy_kwh * (added.energy if added else prices.energy))
    revenue = by_account(schedule.reserve_up_kwh * up_rate + schedule.reserve_down_kwh * down_rate)
    nothing = np.zeros_like(energy_cost)
    has_price = math.isfinite(shortfall_price)
    shortfall_cost = nothing + undrawn_kwh * shortfall_price if has_price else nothing
    return Bill(
        energy_cost=energy_cost / KWH_PER_MWH,
        reserve_revenue=revenue / KWH_PER_MWH,
        shortfall_cost=shortfall_cost / KWH_PER_MWH,
        fee_cost=by_account(energy_mwh * added.fees) if added else nothing,
        demand_cost=by_account(energy_mwh * added.demand) if added else nothing,
        wear_cost=wear * by_account(fed_back_kwh(energy_mwh)) if wear else nothing,
    )


def penalty(
    not_held_kwh: Floats, prices: Quote, product: Product, terms: CommitmentTerms
) -> Floats:
    """What each slot costs for committed reserve that was not held, `[slot, (up, down)]`."""
    rates = np.maximum(np.nan_to_num(product.rates(prices)), 0)
    return np.asarray(terms.penalty_per_pay * (not_held_kwh * rates.T).sum(axis=1) / KWH_PER_MWH)
