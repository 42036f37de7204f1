"""The sessions of the last weeks, from which a site expects those yet to come."""

import numpy as np

from kilowait._support.arrays import Floats
from kilowait._support.clock import DAY_S
from kilowait.control.site_plan.past_days import PAST_DAYS
from kilowait.live.store import Store


class PastSessions:
    """Reads them from the store only as often as is needed."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._columns: Floats = np.empty((4, 0))
        self._read_in: object = None
        self._has_news = False

    def note_arrival(self) -> None:
        """Have the last day read again, since the cap on the peak goes by who has come today."""
        self._has_news = True

    def as_of(self, now_s: float, period: object) -> Floats:
        """As `Store.arrivals` returns them. All are read again in each new `period`."""
        if period != self._read_in:
            self._columns = self._store.arrivals(now_s - (PAST_DAYS + 2) * DAY_S)
        elif self._has_news:
            arrival_s, since_s = self._columns[0], now_s - DAY_S
            earlier = self._columns[:, arrival_s < since_s]
            self._columns = np.hstack([earlier, self._store.arrivals(since_s)])
        self._read_in, self._has_news = period, False
        return self._columns
