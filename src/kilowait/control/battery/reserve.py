"""The reserve of a battery: what its power leaves free, as far as its energy can back that."""

from typing import NamedTuple, Self

import numpy as np

from kilowait._support.arrays import Floats
from kilowait.control.two_way_supply import TwoWaySupply
from kilowait.prices.model import Quote
from kilowait.prices.products import Product
from kilowait.site.two_way import Battery


class BatteryReserve(NamedTuple):
    """The terms on which it sells reserve in some steps."""

    battery: Battery
    is_symmetric: bool
    hours: float  # for which it must be able to deliver
    up_pay: Floats  # [step]; it is 0 where an offer would not pay
    down_pay: Floats

    @classmethod
    def of(
        cls, battery: Battery, product: Product, prices: Quote, step_hours: float, call_cost: float
    ) -> Self:
        """`call_cost` is the wear and the loss from calls on a MW of up reserve in an hour."""
        up_pay, down_pay = np.nan_to_num(product.rates(prices))
        up_pay = up_pay - call_cost
        is_symmetric = product is not Product.UP_DOWN
        if is_symmetric:
            up_pay = down_pay = (up_pay + down_pay) / 2
        hours = max(battery.reserve_minutes / 60, step_hours)
        return cls(battery, is_symmetric, hours, np.maximum(up_pay, 0), np.maximum(down_pay, 0))

    def added_to(self, supply: TwoWaySupply) -> TwoWaySupply:
        """`supply` net of the pay that each piece wins or gives up."""
        if not self.is_symmetric:
            return supply._replace(fee=supply.fee + (self.down_pay - self.up_pay)[:, None])
        # Power in either direction takes from the same offer.
        pay = self.up_pay + self.down_pay
        return supply.with_spread(drawing=pay, feeding=pay)

    def holding_price(self, needs_kwh: Floats, step_hours: float) -> Floats:
        """`[step, cell]`: the pay that each further unit of need loses, between `needs_kwh`."""
        backed_kw = np.minimum(self._backed_kw(needs_kwh, needs_kwh), self.battery.max_kw)
        if self.is_symmetric:
            backed_kw[:] = backed_kw.min(axis=0)
        gained_per_kwh = np.diff(backed_kw) * step_hours / np.diff(needs_kwh)
        return np.asarray(-np.column_stack([self.up_pay, self.down_pay]) @ gained_per_kwh)

    def offers_kw(self, free_kw: Floats, needs_kwh: Floats) -> Floats:
        """`[(up, down), step]`. `needs_kwh` holds the need before the steps, and after each."""
        before_kwh, after_kwh = needs_kwh[:-1], needs_kwh[1:]
        backed_kw = self._backed_kw(
            np.maximum(before_kwh, after_kwh), np.minimum(before_kwh, after_kwh)
        )
        offers_kw = np.maximum(np.minimum(free_kw, backed_kw), 0)
        if self.is_symmetric:
            offers_kw[:] = offers_kw.min(axis=0)
        return np.where(np.array([self.up_pay, self.down_pay]) > 0, offers_kw, 0)

    def _backed_kw(self, highest_need_kwh: Floats, lowest_need_kwh: Floats) -> Floats:
        battery = self.battery
        deliverable_kwh = (battery.depth_kwh - highest_need_kwh) * battery.losses.round_trip
        return np.array([deliverable_kwh, lowest_need_kwh]) / self.hours
