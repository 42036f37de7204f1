"""What the site's capacity is worth in each coming slot.

Left alone, all loads would wait for the same cheap hour. So the site plans the loads
that are there together with those that it expects. A slot that this plan fills costs extra in the
thresholds, by what one more unit of capacity would save there.
"""

import math
from typing import NamedTuple

import numpy as np

from kilowait._support.arrays import Floats
from kilowait.control.arrivals import enlarged, sample_of
from kilowait.control.observation import Observation
from kilowait.control.site_plan.flow import cheapest_flow
from kilowait.control.site_plan.program import SOONER_IS_BETTER
from kilowait.prices.forecasters import Forecast
from kilowait.prices.model import PriceModel
from kilowait.site.loads import Loads

# A larger fleet is represented by a sample of this size.
_MOST_LOADS = 60
# The plan leaves this much of the capacity free, times the uncertainty of the needs.
_RESERVED_SHARE = 0.75


class Congestion(NamedTuple):
    """What energy costs extra in each slot from `first_slot` on, until the last load has left."""

    first_slot: int
    price: Floats  # it is negative where a solar surplus is left over [per MWh]

    def added_to(self, model: PriceModel, origin: int) -> PriceModel:
        """`model` with these prices on top. It starts in the slot `origin`, earlier or later."""
        first = self.first_slot - origin
        extra = self.price[max(-first, 0) : model.slots - first, None, None]
        start, energy = max(first, 0), model.prices.energy.copy()
        energy[start : start + len(extra)] += extra
        return model.with_energy(energy)


def congestion(
    observation: Observation, forecast: Forecast, capacity_kwh: Floats
) -> Congestion | None:
    """Plan the loads that are there and those that are expected. None if that adds no price."""
    slots, steps_per_slot = observation.slots_ahead, observation.steps_per_slot
    expected = forecast.expected(slots)
    supply = observation.supply(
        expected.energy, capacity_kwh * (1 - _RESERVED_SHARE * observation.uncertainty)
    )
    piece_prices = observation.site.product.piece_prices(expected)
    reserve_pay = expected.energy - piece_prices.sum(axis=0) / len(piece_prices)

    # The plan is made in hours, which is fine enough and several times faster.
    slots_an_hour = max(int(60 // forecast.model.slot_minutes), 1)
    slot = (observation.step_in_slot + np.arange(observation.steps_ahead)) // steps_per_slot
    hourly = supply.cheaper_by(reserve_pay[slot]).pooled(slot // slots_an_hour)
    loads = observation.in_slots(_planned_loads(observation)).in_longer_slots(slots_an_hour)

    worth = float(loads.shortfall_price[0])
    if not math.isfinite(worth):
        # The deadline guard sees to it that loads finish, so the plan need not pay any price.
        worth = hourly.price.max() + np.abs(hourly.price).sum() / len(hourly.price) + 1
    marginal_price = cheapest_flow(loads, hourly, worth).marginal_price
    extra = marginal_price - (hourly.price + SOONER_IS_BETTER * np.arange(len(hourly.price)))
    if not np.count_nonzero(extra):
        return None
    return Congestion(observation.slot, extra.repeat(slots_an_hour)[:slots])


def _planned_loads(observation: Observation) -> Loads:
    """The loads that are there, and the mean of those that came on similar days."""
    here, expected = sample_of(observation.loads, _MOST_LOADS), observation.expected_arrivals
    if not expected.loads.size:
        return here
    coming = enlarged(sample_of(expected.loads, _MOST_LOADS), 1 / len(expected.day_ends))
    coming = coming.since(observation.step - expected.step)
    coming = coming.take((coming.arrival >= 1) & (coming.arrival < observation.steps_ahead))
    # Of a stay that outlasts the plan, only the share within the plan counts.
    departure = np.minimum(coming.departure, observation.steps_ahead)
    share = (departure - coming.arrival) / (coming.departure - coming.arrival)
    return Loads.joined(
        [here, coming._replace(departure=departure, need_kwh=coming.need_kwh * share)]
    )
