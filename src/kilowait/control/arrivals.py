"""The cars that have yet to arrive, guessed from those that came before."""

import numpy as np

from kilowait.site.loads import Loads

_DAYS_ALIKE = 3


class Arrivals:
    """Looks back whole weeks, or whole days while there is less than a week to look at."""

    def __init__(self, record: Loads, slots_a_day: int) -> None:
        self._record = record.take(np.argsort(record.arrival, kind="stable"))
        self._day = slots_a_day

    def like(self, slot: int, slots: int) -> list[Loads]:
        """For a few like days, who came in the `slots` after `slot`. Time counts from it."""
        arrival, slots = self._record.arrival, min(slots, self._day)
        known = slot - arrival[0] if len(arrival) else 0
        period = 7 * self._day if known >= 7 * self._day else self._day
        days = []
        for then in range(slot - period, slot - (_DAYS_ALIKE + 1) * period, -period):
            if len(arrival) and then + slots > arrival[0]:
                first, stop = np.searchsorted(arrival, [then + 1, then + slots])
                days.append(Loads(*(column[first:stop] for column in self._record)).since(then))
        return days


def joined(parts: list[Loads]) -> Loads:
    """Several sets of loads as one."""
    return Loads(*map(np.concatenate, zip(*parts, strict=True)))


def thinned(loads: Loads, most: int, weight: float = 1.0) -> Loads:
    """At most `most` of `loads`, enlarged to stand for `weight` times all of them."""
    step = max(-(-len(loads.arrival) // most), 1)
    some = loads.take(np.argsort(loads.departure, kind="stable")[step // 2 :: step])
    factor = weight * loads.need_kwh.sum() / max(some.need_kwh.sum(), 1e-9)
    return some._replace(need_kwh=some.need_kwh * factor, slot_kwh=some.slot_kwh * factor)
