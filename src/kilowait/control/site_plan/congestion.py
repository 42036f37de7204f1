"""What the site's capacity is worth in each coming slot.

Left alone, all loads would wait for the same cheap hour. So each hour the site plans the loads
that are there together with those that it expects. A slot that this plan fills costs extra in the
thresholds, by what one more unit of capacity would save there.
"""

import math

import numpy as np

from kilowait._support.arrays import Floats
from kilowait.control.arrivals import enlarged, sample_of
from kilowait.control.observation import Observation
from kilowait.control.site_plan.flow import cheapest_flow
from kilowait.prices.forecasters import Forecast
from kilowait.site.loads import Loads

# Prices and arrivals will differ from those expected, so the plan uses only this share of the
# capacity.
_PLANNED_SHARE = 0.85
# A larger fleet is represented by a sample of this size.
_MOST_LOADS = 60


def congestion_prices(observation: Observation, forecast: Forecast) -> Floats:
    """The extra price of each slot, from the current one until the last load has left. [per MWh]"""
    slots, steps_per_slot = observation.slots_ahead, observation.steps_per_slot
    piece_prices = observation.site.product.piece_prices(forecast.expected(slots))
    price = piece_prices.sum(axis=0) / len(piece_prices)

    # The plan is made in hours, which is fine enough and several times faster.
    slots_an_hour = int(60 // forecast.model.slot_minutes)
    steps_an_hour = slots_an_hour * steps_per_slot
    capacity_kwh = observation.site.capacity_kwh(
        observation.slot * steps_per_slot, slots * steps_per_slot
    )
    capacity_kwh[observation.step_in_slot] = observation.capacity_kwh[0]
    capacity_kwh[: observation.step_in_slot] = 0
    hourly_price = _means(price, slots_an_hour)
    hourly_capacity_kwh = _PLANNED_SHARE * steps_an_hour * _means(capacity_kwh, steps_an_hour)
    loads = observation.in_slots(_planned_loads(observation)).in_longer_slots(slots_an_hour)

    worth = float(loads.shortfall_price[0])
    if not math.isfinite(worth):
        # The deadline guard sees to it that loads finish, so the plan need not pay any price.
        worth = hourly_price.max() + np.abs(hourly_price).sum() / len(hourly_price)
    flow = cheapest_flow(loads, hourly_price, hourly_capacity_kwh, worth)
    return flow.congestion.repeat(slots_an_hour)[:slots]


def _planned_loads(observation: Observation) -> Loads:
    """The loads that are there, and the mean of those that came on similar days."""
    here, expected = sample_of(observation.loads, _MOST_LOADS), observation.expected_arrivals()
    if not expected.loads.size:
        return here
    coming = enlarged(sample_of(expected.loads, _MOST_LOADS), 1 / len(expected.day_ends))
    # Of a stay that outlasts the plan, only the share within the plan counts.
    departure = np.minimum(coming.departure, observation.steps_ahead)
    share = (departure - coming.arrival) / (coming.departure - coming.arrival)
    return Loads.joined(
        [here, coming._replace(departure=departure, need_kwh=coming.need_kwh * share)]
    )


def _means(values: Floats, length: int) -> Floats:
    """The mean of each `length` values in a row. The last group may be shorter."""
    group = np.arange(len(values)) // length
    return np.bincount(group, values) / np.bincount(group)
