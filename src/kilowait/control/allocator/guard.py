"""The deadline guard: what must be drawn now, so that every load can still finish."""

import numpy as np

from kilowait._support.arrays import Floats
from kilowait.control.allocator import _kernels
from kilowait.control.observation import Observation
from kilowait.site.loads import Loads

# Arrivals will differ from those expected, so the guard counts on only this share of the capacity.
_GUARDED_SHARE = 0.9
_NOBODY = Loads.of([], slot_minutes=1)
_ONE_EMPTY_DAY = np.zeros(1, np.int64)


def unplaced_kwh(loads: Loads, capacity_kwh: Floats) -> Floats:
    """What each load needs beyond all that the steps after this one can give."""
    return _kernels.due_now(loads, _NOBODY, _ONE_EMPTY_DAY, 0, capacity_kwh)


def due_kwh(observation: Observation) -> Floats:
    """What each load must draw now, so that all who are there can finish."""
    loads = observation.loads
    return _of_those_who_must_finish(loads, unplaced_kwh(loads, observation.capacity_kwh))


def due_with_arrivals_kwh(observation: Observation) -> Floats:
    """The same, leaving room for the loads that came later on each similar day."""
    loads, expected = observation.loads, observation.expected_arrivals()
    capacity_kwh = _GUARDED_SHARE * observation.capacity_kwh
    steps_since = observation.step - expected.step
    most_kwh = _kernels.due_now(loads, expected.loads, expected.day_ends, steps_since, capacity_kwh)
    return _of_those_who_must_finish(loads, most_kwh)


def _of_those_who_must_finish(loads: Loads, amounts_kwh: Floats) -> Floats:
    """A load with a shortfall price need not finish, so it is not guarded."""
    amounts_kwh[np.isfinite(loads.shortfall_price)] = 0
    return amounts_kwh
