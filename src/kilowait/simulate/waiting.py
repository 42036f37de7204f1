"""Which loads are plugged in and still need energy, as time moves on."""

from bisect import bisect_left
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from kilowait._support.arrays import Floats, Ints
from kilowait.site.loads import DUST_KWH, Loads


def waiting_loads(loads: Loads, need_kwh: Floats, starts: Ints) -> Iterator[tuple[range, Ints]]:
    """The slots from each of `starts` to the next, with the loads that need energy in them.

    The loads are in order of arrival. The caller lowers `need_kwh` as they charge. A period in
    which no load waits is left out. While the loads stay the same, so does the array of them.
    """
    by_arrival = np.argsort(loads.arrival, kind="stable")
    arrivals, deadline = loads.arrival[by_arrival].tolist(), loads.deadline
    end = int(deadline.max())
    edges = [*starts[starts < end].tolist(), end]
    waiting, arrived = by_arrival[:0], 0
    for start, stop in pairwise(edges):
        arrived_by_stop = bisect_left(arrivals, stop, lo=arrived)
        if arrived_by_stop > arrived:
            waiting = np.concatenate([waiting, by_arrival[arrived:arrived_by_stop]])
            arrived = arrived_by_stop
        stays = (deadline[waiting] > start) & (need_kwh[waiting] > DUST_KWH)
        if np.count_nonzero(stays) < len(waiting):
            waiting = waiting[stays]
        if len(waiting):
            yield range(start, stop), waiting
