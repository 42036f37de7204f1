"""What a fixed schedule of one car is expected to cost."""

import numpy as np

from kilowait._support.arrays import Floats
from kilowait.billing.bill import Schedule, bill
from kilowait.billing.site_bill import AddedPrices
from kilowait.prices.model import Quote
from kilowait.prices.products import Product
from kilowait.simulate.planning.window import Window
from kilowait.site.loads import EarlyLeaving, Load, Loads
from kilowait.site.two_way import NO_LOSSES, Losses


def chance_of_being_there(window: Window, load: Load) -> Floats:
    """For each slot of the outlook."""
    minutes = window.market.slot_minutes
    leaving = EarlyLeaving.of([load], minutes)
    if leaving is None:
        return np.ones(window.outlook.slots)
    return np.asarray(leaving.still_there(Loads.of([load], minutes))[0])


def at_once(load: Load, cap_kwh: Floats) -> Schedule:
    """Charging at full power until the car is full."""
    drawn_kwh = np.minimum(cap_kwh.cumsum(), load.energy_kwh / load.efficiency)
    nothing = np.zeros(len(cap_kwh))
    return Schedule(np.diff(drawn_kwh, prepend=0), nothing, nothing)


def expected_cost(
    schedule: Schedule,
    is_there: Floats,
    prices: Quote,
    product: Product,
    load: Load,
    added: AddedPrices | None = None,
    losses: Losses = NO_LOSSES,
) -> float:
    """The cost of the energy, and of what the car lacks if it leaves early."""
    expected = Schedule._make(is_there * column for column in schedule)
    undrawn_kwh = load.energy_kwh / load.efficiency - losses.need_met_kwh(expected.energy_kwh).sum()
    costs = bill(
        expected,
        prices,
        product,
        added=added,
        undrawn_kwh=undrawn_kwh,
        shortfall_price=load.shortfall_price,
        wear=losses.wear,
    )
    return float(costs.total)
