"""The best that a battery could have done."""

import numpy as np

from kilowait.control.battery.reserve import BatteryReserve
from kilowait.control.site_plan.two_way_program import KnownConnection, cheapest_two_way
from kilowait.prices.products import Product
from kilowait.simulate.battery.run import BatteryRun
from kilowait.site.loads import Loads
from kilowait.site.session_slots import SessionSlots
from kilowait.site.two_way import Discharge, fed_back_kwh


def with_hindsight(run: BatteryRun) -> None:
    """Fill in `run` with the best that anyone could have done. Its reserve is never called."""
    setup, battery, site = run.setup, run.battery, run.setup.site
    hours = site.steps.slot_hours
    load = Loads(
        arrival=np.zeros(1),
        departure=np.array([len(setup.steps)], np.float64),
        need_kwh=np.array([battery.depth_kwh]),
        slot_kwh=np.array([battery.max_kw * hours]),
        shortfall_price=np.zeros(1),  # what it holds at the end is worth nothing
    )
    reserve = None
    if site.product is not Product.NONE:
        reserve = BatteryReserve.of(battery, site.product, setup.prices, hours, call_cost=0)
    run.schedule = cheapest_two_way(
        SessionSlots.of(load),
        Discharge(max_kw=np.array([battery.max_kw], np.float64), depth_kwh=load.need_kwh),
        battery.losses,
        KnownConnection.of(site, setup.steps, setup.prices.energy),
        reserve=reserve,
    )
    run.fed_kwh = fed_back_kwh(run.schedule.energy_kwh)
