"""From the energy of a step to the power that each charger holds at this instant.

An allocation keeps the limit on average over the step. Real chargers must keep it at every
moment, and none of them can run below its least power.
"""

import math
from typing import NamedTuple

import numpy as np

from kilowait._support.arrays import Bools, Floats
from kilowait.control.allocator.allocate import Allocation
from kilowait.control.allocator.reserve import ReserveOffer
from kilowait.control.allocator.sharing import Shares, fits, urgency_of
from kilowait.control.observation import Observation
from kilowait.site.circuits import Circuits


class Setpoints(NamedTuple):
    """What each load does from now until the next decision."""

    power_kw: Floats
    reserve: ReserveOffer


def setpoints(allocation: Allocation, observation: Observation) -> Setpoints:
    """The powers for this instant."""
    site = observation.site
    capacity_kw = math.inf if site.capacity_kw is None else site.capacity_kw[observation.step]
    is_here = observation.loads.arrival <= observation.elapsed
    mean_kw = np.where(is_here, allocation.energy_kwh / observation.hours, 0)
    must_run_kw = np.minimum(allocation.must_run_kwh / observation.hours, mean_kw)
    least_kw = allocation.chargers.min_kw
    power_kw = np.where(mean_kw > 1e-6, np.clip(mean_kw, least_kw, observation.max_kw), 0)
    # A cap is for the mean of the step. So one charger may pass it, to run for a part of the step.
    cap_kw = allocation.capacity_kwh / observation.hours_left
    allowed_kw = min(capacity_kw, max(cap_kw, least_kw.max()))
    if not fits(power_kw, allowed_kw, circuits := observation.circuits_in_amps):
        wanted_kw, power_kw = power_kw, np.zeros(len(power_kw))
        for group in _in_order_of_service(observation, must_run_kw):
            spare_kw, asked_kw = max(allowed_kw - power_kw.sum(), 0), np.where(group, wanted_kw, 0)
            left = circuits and circuits._replace(limit=circuits.spare(power_kw)[None])
            shares = Shares(
                spare_kw, asked_kw, urgency_of(observation.loads), observation.max_kw, left
            )
            power_kw += _rationed(shares, asked_kw, must_run_kw, least_kw)

    nothing_kw = np.zeros(len(power_kw))
    offer = allocation.reserve or ReserveOffer(nothing_kw, nothing_kw, nothing_kw)
    # An offer was made around the mean power, so it lapses where the setpoint differs from that.
    offering = is_here & np.isclose(power_kw, mean_kw)
    if not fits(
        (power_kw + offer.deliverable_down_kw * is_here) * (1 - 1e-7), capacity_kw, circuits
    ):
        offer = offer._replace(deliverable_down_kw=nothing_kw)
        offering &= not site.product.takes_capacity
    feeds_back = -mean_kw >= np.maximum(least_kw, 1e-6)
    return Setpoints(np.where(feeds_back, mean_kw, power_kw), offer.only_of(offering))


def trickle_kw(least_kw: Floats, spare_kw: float, circuits: Circuits | None) -> Floats:
    """The least power for as many idle chargers as fit, so that their cars are free to draw."""
    alike = np.ones(len(least_kw))
    shares = Shares(spare_kw, least_kw, urgency=alike, rate=alike, circuits=circuits)
    shares.admit(np.arange(len(least_kw)), least_kw, spare_kw)
    return shares.given


def _in_order_of_service(observation: Observation, must_run_kw: Floats) -> list[Bools]:
    """If only some loads have priority, those of them that must run come before all others."""
    has_priority = observation.drivers.has_priority
    if has_priority is None or has_priority.all():
        return [np.ones(len(must_run_kw), bool)]
    is_first = has_priority & (must_run_kw > 0)
    return [is_first, ~is_first]


def _rationed(shares: Shares, wanted_kw: Floats, must_run_kw: Floats, least_kw: Floats) -> Floats:
    shares.raise_to(np.array([must_run_kw, wanted_kw]))
    # Those left below their least power take turns: first those that must run, then by urgency.
    is_below = (wanted_kw > 0) & (shares.given < least_kw - 1e-9)
    shares.given[is_below] = 0
    queue = np.lexsort((-shares.urgency, must_run_kw <= 0))
    shares.admit(queue[is_below[queue]], least_kw, shares.capacity)
    shares.raise_to(np.where(shares.given > 0, wanted_kw, 0))
    return shares.given
