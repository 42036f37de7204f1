"""The deadline guard: what must be drawn now, so that every load can still finish."""

import numpy as np

from kilowait._support.arrays import Floats
from kilowait.control.allocator import _kernels
from kilowait.control.arrivals import ExpectedArrivals
from kilowait.control.observation import Observation
from kilowait.site.circuits import Circuits
from kilowait.site.drivers import Drivers
from kilowait.site.loads import DUST_KWH, Loads

# The share of a limit that the guard does not count on, times the uncertainty of the needs.
_RESERVED_SHARE = 0.6
# Loads on one phase and on three do not pack perfectly, so the guard never counts on more of a row.
_SURE_SHARE_OF_A_PHASE = 0.85
_NOBODY = Loads.of([], slot_minutes=1)
_ONE_EMPTY_DAY = np.zeros(1, np.int64)


def unplaced_kwh(loads: Loads, capacity_kwh: Floats, circuits: Circuits | None = None) -> Floats:
    """What each load needs beyond all that the steps after this one can give."""
    return np.asarray(
        _kernels.due_now(loads, _NOBODY, _ONE_EMPTY_DAY, 0, capacity_kwh, circuits)[0]
    )


def unplaced_by_day_kwh(
    observation: Observation,
    expected: ExpectedArrivals,
    capacity_kwh: Floats,
    circuits: Circuits | None = None,
) -> Floats:
    """`[day, load]`: the same, leaving room for the loads that came later on each similar day."""
    here, steps_since = observation.loads, observation.step - expected.step
    if circuits:  # those yet to come are taken to be wired like the mean of those who are there
        circuits = circuits._replace(use=np.vstack([circuits.use, circuits.use.mean(axis=0)]))
    return _kernels.due_now(
        here, expected.loads, expected.day_ends, steps_since, capacity_kwh, circuits
    )


def unplaced_on_busier_days_kwh(observation: Observation, capacity_kwh: Floats) -> Floats:
    """`[day, load]`: the same, if those days had been busier."""
    # In each step the site's plan asks for this, and then the allocator does.
    key, known = capacity_kwh.tobytes(), observation.unplaced_by_capacity
    if key not in known:
        expected = observation.expected_arrivals
        busier = expected._replace(loads=expected.busier)
        known[key] = unplaced_by_day_kwh(observation, busier, capacity_kwh)
    return known[key]


def groups_to_guard(loads: Loads, drivers: Drivers) -> list[Loads]:
    """All loads. If only some have priority, those come first, beside others that need nothing."""
    if drivers.has_priority is None or drivers.has_priority.all():
        return [loads]
    first = loads.needing(np.where(drivers.has_priority, loads.need_kwh, 0))
    # The others may fill every moment, and within a step the guard is not exact. So those with
    # priority also aim to finish a step early.
    sooner = np.minimum(loads.departure, np.maximum(np.ceil(loads.departure) - 1, 1))
    return [first, first._replace(departure=sooner), loads]


def rounds_due_kwh(observation: Observation) -> list[Floats]:
    """What each load must draw now so that all can finish, for each of `groups_to_guard`."""
    loads = observation.loads
    if observation.site.is_limited:
        groups = groups_to_guard(loads, observation.drivers)
        rounds_kwh = [
            unplaced_kwh(group, observation.capacity_kwh, observation.circuits) for group in groups
        ]
    else:
        rounds_kwh = [np.maximum(loads.need_kwh - loads.deliverable_kwh(slot=1), 0)]
    return [_of_those_who_must_finish(loads, each) for each in rounds_kwh]


def due_with_arrivals_kwh(observation: Observation, capacity_kwh: Floats) -> Floats:
    """The same within `capacity_kwh`, if today turns out busier than any similar day."""
    if observation.site.is_limited:
        # A cap can be passed and a limit cannot. So a part of it is kept for any kind of surprise.
        sure_share, circuits = 1 - _RESERVED_SHARE * observation.uncertainty, observation.circuits
        circuits = circuits and circuits.times(min(sure_share, _SURE_SHARE_OF_A_PHASE))
        expected = observation.expected_arrivals
        by_day_kwh = unplaced_by_day_kwh(observation, expected, sure_share * capacity_kwh, circuits)
    else:
        by_day_kwh = unplaced_on_busier_days_kwh(observation, capacity_kwh)
    due_kwh = by_day_kwh.max(axis=0)
    shortfall_price = observation.loads.shortfall_price[0]
    plans_ahead = observation.site.meter or observation.drivers.stays
    if plans_ahead and np.isfinite(shortfall_price) and observation.latest_price <= shortfall_price:
        return np.asarray(due_kwh)  # it stays within the cap, so it costs less than a shortfall
    return _of_those_who_must_finish(observation.loads, due_kwh)


def fits_later(observation: Observation, need_kwh: Floats, capacity_kwh: Floats) -> bool:
    """Whether these needs fit into the steps after this one, even on a busier day than usual."""
    # A load that cannot finish anyway must not keep the others from feeding back.
    need_kwh = np.minimum(need_kwh, observation.loads.deliverable_kwh(slot=1))
    supposed = observation.needing(need_kwh)
    supposed.loads = supposed.loads._replace(shortfall_price=np.full(len(need_kwh), np.inf))
    return bool(due_with_arrivals_kwh(supposed, capacity_kwh).sum() <= DUST_KWH)


def _of_those_who_must_finish(loads: Loads, amounts_kwh: Floats) -> Floats:
    """A load with a shortfall price need not finish, so it is not guarded."""
    amounts_kwh[np.isfinite(loads.shortfall_price)] = 0
    return amounts_kwh
