"""The usual way to control a site: in every step, the cheapest plan on one forecast."""

import numpy as np

from kilowait._support.arrays import Floats
from kilowait.control.observation import Observation
from kilowait.control.site_plan.flow import cheapest_flow
from kilowait.control.site_plan.program import cheapest_schedule
from kilowait.control.strategy import Request
from kilowait.prices.forecasters import Basis
from kilowait.prices.model import Quote
from kilowait.prices.products import Product
from kilowait.site.loads import Loads
from kilowait.site.session_slots import SessionSlots


class RollingPlan:
    """Plans the loads that are there on the mean of the price model, and follows the first step.

    This is `certainty-equivalent` under a site limit.
    """

    name = "certainty-equivalent"

    def request(self, observation: Observation) -> Request:
        prices = observation.forecast(Basis.DISTRIBUTION).expected(observation.slots_ahead)
        if observation.steps_per_slot > 1:
            steps = observation.step_in_slot + np.arange(observation.steps_ahead)
            prices = prices.at(steps // observation.steps_per_slot)
        capacity_kwh = observation.capacity_kwh[: observation.steps_ahead]
        energy_kwh = _first_step_kwh(
            observation.loads, prices, capacity_kwh, observation.site.product
        )
        return Request(energy_kwh / observation.hours)


def _first_step_kwh(loads: Loads, prices: Quote, capacity_kwh: Floats, product: Product) -> Floats:
    """The first step of the cheapest plan, by the fastest method that is exact for `product`."""
    if not product.takes_capacity:
        (net_price,) = product.piece_prices(prices)
        worth = float(loads.shortfall_price[0])
        return np.asarray(cheapest_flow(loads, net_price, capacity_kwh, worth).energy_kwh[0])
    if product is Product.HEADROOM:
        halves_kwh = _cheapest_halves(loads, product.piece_prices(prices))
        # The first half of a slot is matched by reserve, and the second half uses that up.
        if (2 * halves_kwh[:, 0].sum(axis=1) <= capacity_kwh).all():
            return np.asarray(halves_kwh[0].sum(axis=0))
    rows = SessionSlots.of(loads)
    return cheapest_schedule(rows, prices, capacity_kwh, product).energy_kwh[rows.first_row]


def _cheapest_halves(loads: Loads, half_prices: Floats) -> Floats:
    """`[slot, half, load]`: what each load would draw of each half of each slot, with no limit."""
    prices = half_prices.T.ravel()
    order = np.argsort(prices, kind="stable")
    half_kwh = loads.cap_kwh(order[:, None] // 2) / 2
    half_kwh[prices[order, None] > loads.shortfall_price] = 0
    from_cheaper_kwh = half_kwh.cumsum(axis=0) - half_kwh
    drawn_kwh = np.empty_like(half_kwh)
    drawn_kwh[order] = np.clip(loads.need_kwh - from_cheaper_kwh, 0, half_kwh)
    return drawn_kwh.reshape(-1, 2, loads.size)
