"""Which loads are plugged in and still need energy, as time moves on."""

from bisect import bisect_left

import numpy as np

from kilowait._support.arrays import Ints
from kilowait.site.loads import DUST_KWH, Loads


class Waiting:
    """Follows a fleet forward in time. The caller lowers `need_kwh` as the loads charge.

    A load is done with once its need is down to `least_need_kwh`.
    """

    def __init__(self, loads: Loads, least_need_kwh: float = DUST_KWH) -> None:
        self._least_need_kwh = least_need_kwh
        self.need_kwh = loads.need_kwh.copy()
        self._loads = loads.needing(self.need_kwh)
        self._deadline = loads.deadline
        self._by_arrival = np.argsort(loads.arrival, kind="stable")
        self._arrivals = loads.arrival[self._by_arrival].tolist()
        self._arrived = 0
        self._here = self._by_arrival[:0]

    def during(self, start: int, stop: int) -> Ints:
        """The loads that need energy in the slots from `start` up to `stop`, in order of arrival.

        While the loads stay the same, so does the array of them.
        """
        here, arrived = self._here, bisect_left(self._arrivals, stop, lo=self._arrived)
        if arrived > self._arrived:
            here = np.concatenate([here, self._by_arrival[self._arrived : arrived]])
        stays = (self._deadline[here] > start) & (self.need_kwh[here] > self._least_need_kwh)
        if np.count_nonzero(stays) < len(here):
            here = here[stays]
        self._here, self._arrived = here, arrived
        return here

    def loads(self, which: Ints) -> Loads:
        """Some of the loads, with what they still need."""
        return self._loads.take(which)
