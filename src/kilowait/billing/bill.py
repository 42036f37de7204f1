"""The one function that turns a schedule into money, for backtests, plans and the study."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kilowait._support.arrays import Floats
from kilowait.prices.model import Quote
from kilowait.prices.products import Product

_KWH_PER_MWH = 1000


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

    @property
    def cost(self) -> Floats:
        """The money that changes hands."""
        return self.energy_cost - self.reserve_revenue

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
    undrawn_kwh: Floats | float = 0.0,
    shortfall_price: float = math.inf,
    by_account: Callable[[Floats], Floats] = _over_slots,
) -> Bill:
    """Settle `schedule` at the `prices` that came true. Both have the same shape.

    Parameters
    ----------
    undrawn_kwh
        What each account still lacked at the end. Without a `shortfall_price` it costs nothing.
    by_account
        Adds up the entries of each account, such as a session. By default the schedule is
        `[slot, account]`.
    """
    up_rate, down_rate = product.rates(prices)
    energy_cost = by_account(schedule.energy_kwh * prices.energy)
    revenue = by_account(schedule.reserve_up_kwh * up_rate + schedule.reserve_down_kwh * down_rate)
    shortfall_cost = np.zeros_like(energy_cost)
    if math.isfinite(shortfall_price):
        shortfall_cost += undrawn_kwh * shortfall_price
    return Bill(
        energy_cost=energy_cost / _KWH_PER_MWH,
        reserve_revenue=revenue / _KWH_PER_MWH,
        shortfall_cost=shortfall_cost / _KWH_PER_MWH,
    )
