"""The usual way to control a site: in every step, the cheapest plan on one forecast."""

import numpy as np

from kilowait._support.arrays import Floats
from kilowait.control.observation import Observation
from kilowait.control.site_plan.flow import cheapest_flow
from kilowait.control.site_plan.peak_targets import PeakTargets
from kilowait.control.site_plan.program import ReserveSale, cheapest_schedule
from kilowait.control.site_plan.supply import Supply
from kilowait.control.strategy import Request
from kilowait.prices.forecasters import Basis
from kilowait.prices.products import Product
from kilowait.site.loads import Loads
from kilowait.site.session_slots import SessionSlots


class RollingPlan:
    """Plans the loads that are there on the mean of the price model, and follows the first step.

    This is `certainty-equivalent` under a site limit or a tariff, unless reserve is really called.
    """

    name = "certainty-equivalent"

    def __init__(self) -> None:
        self._peaks = PeakTargets()

    def request(self, observation: Observation) -> Request:
        cap_kw = self._peaks.cap_kw(observation)
        prices = observation.forecast(Basis.DISTRIBUTION).expected(observation.slots_ahead)
        supply = observation.supply(prices.energy, observation.capacity_within(cap_kw))
        steps = observation.step_in_slot + np.arange(observation.steps_ahead)
        sale = ReserveSale(observation.site.product, prices.at(steps // observation.steps_per_slot))
        energy_kwh = _first_step_kwh(observation.loads, supply, sale)
        return Request(energy_kwh / observation.hours, cap_kw=cap_kw)


def _first_step_kwh(loads: Loads, supply: Supply, sale: ReserveSale) -> Floats:
    """The first step of the cheapest plan, by the fastest method that is exact for the product."""
    product, prices = sale.product, sale.prices._replace(energy=supply.price)
    if not product.takes_capacity:
        (net_price,) = product.piece_prices(prices)
        net_supply = supply.cheaper_by(supply.price - net_price)
        worth = float(loads.shortfall_price[0])
        return np.asarray(cheapest_flow(loads, net_supply, worth).energy_kwh[0])
    if product is Product.HEADROOM and supply.surplus is None:
        halves_kwh = _cheapest_halves(loads, product.piece_prices(prices))
        # The first half of a slot is matched by reserve, and the second half uses that up.
        if (2 * halves_kwh[:, 0].sum(axis=1) <= supply.capacity_kwh).all():
            return np.asarray(halves_kwh[0].sum(axis=0))
    rows = SessionSlots.of(loads)
    return cheapest_schedule(rows, supply, sale).energy_kwh[rows.first_row]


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
