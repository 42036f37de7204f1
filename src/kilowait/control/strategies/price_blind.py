"""The baselines that look at no price. They do not plan, so they go without the deadline guard."""

import numpy as np

from kilowait._support.arrays import Floats
from kilowait.control.observation import Observation
from kilowait.control.strategy import Request
from kilowait.site.session_slots import SessionSlots


class Immediate:
    """Full power from arrival. On a full site, first come is first served."""

    name = "immediate"

    def request(self, observation: Observation) -> Request:
        wanted_kwh = observation.most_kwh
        taken_by_earlier_kwh = wanted_kwh.cumsum() - wanted_kwh
        spare_kwh = np.maximum(observation.capacity_kwh[0] - taken_by_earlier_kwh, 0)
        return Request(np.minimum(wanted_kwh, spare_kwh) / observation.hours, guard=False)

    @staticmethod
    def alone_kwh(rows: SessionSlots) -> Floats:
        """The energy of each row, on a site with no limit."""
        loads = rows.loads.take(rows.load)
        drawn_before_kwh = np.maximum(rows.slot - loads.arrival, 0) * loads.slot_kwh
        return np.clip(loads.need_kwh - drawn_before_kwh, 0, rows.cap_kwh)


class AverageRate:
    """The steady power that finishes on departure. On a full site, all are cut by one share."""

    name = "average-rate"

    def request(self, observation: Observation) -> Request:
        loads = observation.loads
        hours_left = (loads.departure - loads.arrival) * observation.site.steps.slot_hours
        power_kw = np.minimum(loads.need_kwh / hours_left, observation.max_kw)
        share_that_fits = min(observation.capacity_kwh[0] / (power_kw @ observation.hours), 1)
        return Request(share_that_fits * power_kw, guard=False)

    @staticmethod
    def alone_kwh(rows: SessionSlots) -> Floats:
        """The energy of each row, on a site with no limit."""
        share_of_max = np.minimum(rows.loads.need_kwh / rows.loads.deliverable_kwh(), 1)
        return share_of_max[rows.load] * rows.cap_kwh


class LeastLaxity:
    """Full power. On a full site, the allocator serves those with the least time to spare first."""

    name = "least-laxity"

    def __init__(self, *, guard: bool = False) -> None:
        self._guard = guard

    def request(self, observation: Observation) -> Request:
        return Request(observation.max_kw, guard=self._guard)

    alone_kwh = staticmethod(Immediate.alone_kwh)


PriceBlind = Immediate | AverageRate | LeastLaxity
