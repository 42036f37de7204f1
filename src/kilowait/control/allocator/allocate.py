"""From what a strategy asks for to what each load draws and offers in one step.

The site's capacity is handed out in this order:

1. what cannot wait, if all loads that are there are to finish, first those with priority;
2. what chargers need to complete their minimum run time;
3. the minimum charge that each driver wants at once;
4. what cannot wait, if as many loads arrive as on similar days;
5. the loads that were told to charge now;
6. what the strategy asks for.

A request with `guard=False` skips 1 and 4. Its `cap_kw` holds from 4 on. Loads that get
nothing may then feed back.
"""

from typing import NamedTuple

import numpy as np

from kilowait._support.arrays import Floats
from kilowait.control.allocator import discharge, guard
from kilowait.control.allocator.least_power import LeastPower
from kilowait.control.allocator.reserve import ReserveOffer, reserve_offer
from kilowait.control.allocator.sharing import Shares, urgency_of
from kilowait.control.observation import Observation
from kilowait.control.strategy import Request
from kilowait.prices.products import Product, UpDown
from kilowait.site.connection import Chargers
from kilowait.site.loads import DUST_KWH


class Allocation(NamedTuple):
    """What each load does in one step."""

    energy_kwh: Floats  # it is negative for a load that feeds back
    must_run_kwh: Floats  # what it cannot leave for later; it may be more than it got
    capacity_kwh: float  # what all of them could have had together
    reserve: ReserveOffer | None  # None if the site sells none
    chargers: Chargers  # as they are when the step ends
    sellable_kw: UpDown = UpDown(0, 0)  # under a commitment, what would be offered without it


def allocate(request: Request, observation: Observation, chargers: Chargers) -> Allocation:
    """Meet `request` as far as the site and its chargers allow."""
    site, loads, most_kwh = observation.site, observation.loads, observation.most_kwh
    shares = Shares(
        observation.capacity_kwh[0],
        most_kwh,
        urgency_of(loads),
        loads.slot_kwh,
        observation.circuits,
    )
    least_power = LeastPower(observation, chargers) if np.count_nonzero(chargers.min_kw) else None
    wanted_kwh = np.multiply(request.power_kw, observation.hours)

    # Reserve calls and minimum run times also need to know what cannot wait.
    needs_deadlines = request.guard or site.has_calls or site.min_run_minutes
    due_kwh = np.zeros(loads.size)
    for round_kwh in guard.rounds_due_kwh(observation) if needs_deadlines else ():
        due_kwh = np.maximum(due_kwh, round_kwh)
        if request.guard:
            # If even this does not fit, each load is left short by the same charging time.
            shares.raise_to(round_kwh, urgency=round_kwh / loads.slot_kwh + loads.arrival)
    if least_power:
        shares.raise_to(least_power.committed_kwh)
    if observation.drivers.may_wait_kwh is not None:
        due_kwh = np.maximum(due_kwh, at_once_kwh := observation.at_once_kwh)
        shares.raise_to(at_once_kwh)
    capped_kwh = observation.capacity_within(request.cap_kw)
    if request.guard and (site.is_limited or request.cap_kw is not None):
        due_kwh = np.maximum(due_kwh, guard.due_with_arrivals_kwh(observation, capped_kwh))
    shares.capacity = max(capped_kwh[0], shares.given.sum())
    if request.guard:
        shares.raise_to(due_kwh)
    if np.count_nonzero(chargers.charge_now):
        shares.raise_to(np.where(chargers.charge_now, most_kwh, 0))
    if request.first_kw is not None:
        shares.raise_to(np.multiply(request.first_kw, observation.hours, order="C"))
    shares.raise_to(wanted_kwh)
    shares.given[shares.given < DUST_KWH / 10] = 0

    must_run_kwh = np.minimum(due_kwh, most_kwh)
    if least_power:
        least_power.take_turns(shares)
        if site.min_run_minutes:
            least_power.complete_runs(shares, must_run_kwh)
        chargers = chargers._replace(on_since=least_power.on_since(shares.given))
    allocation = Allocation(shares.given, must_run_kwh, shares.capacity, None, chargers)
    if site.product is not Product.NONE:
        allocation = _with_reserve(allocation, request, observation, least_power)
    if observation.discharge is None:
        return allocation
    fed_kwh = discharge.fed_kwh(request, observation, shares.given, must_run_kwh)
    return allocation._replace(energy_kwh=shares.given - fed_kwh)


def _with_reserve(
    allocation: Allocation,
    request: Request,
    observation: Observation,
    least_power: LeastPower | None,
) -> Allocation:
    """Add the reserve that chargers can follow, and whose call leaves no load short."""
    energy_kwh, floor_kwh = allocation.energy_kwh, np.zeros(len(observation))
    can_offer = observation.can_offer & np.asarray(request.offers_reserve, bool)
    if least_power:
        floor_kwh = least_power.least_kw * observation.hours
        can_offer &= least_power.is_steady(energy_kwh) | (least_power.least_kw == 0)
    if observation.site.has_calls:
        wanted_kwh = np.multiply(request.power_kw, observation.hours)
        asked_kwh = np.minimum(wanted_kwh, observation.most_kwh).sum()
        is_full = asked_kwh >= observation.capacity_kwh[0] - DUST_KWH
        # What a full site sheds now, it must draw later, at the cost of loads yet to come.
        floor_kwh = energy_kwh if is_full else np.maximum(floor_kwh, allocation.must_run_kwh)
    # A real call could also set a peak, so it keeps to the request's cap.
    capacity_kwh = (
        allocation.capacity_kwh if observation.site.has_calls else observation.capacity_kwh[0]
    )
    offer = reserve_offer(observation, energy_kwh, floor_kwh, can_offer, capacity_kwh)
    if (committed_kw := observation.committed_kw) is None:
        return allocation._replace(reserve=offer)
    offered_kw = offer.mean_kw(observation.hours / observation.hours_left)
    return allocation._replace(
        reserve=offer.trimmed(offered_kw, committed_kw),
        sellable_kw=UpDown(*request.sellable_kw) if request.sellable_kw else offered_kw,
    )
