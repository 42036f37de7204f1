"""The reserve of the site: the signal that calls it, and what has been promised."""

import math
from collections.abc import Callable, Mapping

import numpy as np

from kilowait._support.clock import DAY_S, HOUR_S, QUARTER_HOUR_S
from kilowait.control.calls import PastCalls
from kilowait.control.commitments import DAYS_BACK, Awards, Commitments, quarters_of_hour
from kilowait.live.config import Config
from kilowait.live.faults import Faults
from kilowait.live.store import Store
from kilowait.prices.products import UpDown

# A signal holds until the next one, and at most for this long.
SIGNAL_HOLDS_S = 60
# A decision tells what the fleet could have sold for at most this long after it.
_DECISION_HOLDS_S = QUARTER_HOUR_S
_KEPT_S = (DAYS_BACK + 2) * DAY_S
_NOTABLE_SHARE = 0.05


class SignalLog:
    """The latest value of the regulation signal, and the mean calls of all so far."""

    def __init__(self) -> None:
        self.calls = PastCalls()
        self.on_signal: Callable[[], None] = lambda: None
        self._value, self._came_s = 0.0, -math.inf

    def take(self, value: float, now_s: float) -> None:
        """A new value has come."""
        if math.isfinite(self._came_s):
            held_s = min(max(now_s - self._came_s, 0), SIGNAL_HOLDS_S)
            self.calls.add(np.array([self._value]), held_s)
        self._value, self._came_s = value, now_s
        self.on_signal()

    def value(self, now_s: float) -> float:
        """It is 0 once the signal has stopped coming."""
        return self._value if abs(now_s - self._came_s) <= SIGNAL_HOLDS_S else 0.0


class CommitmentLog:
    """Keeps the site's `Commitments` in its database."""

    def __init__(self, config: Config, store: Store, faults: Faults) -> None:
        assert config.commitment_terms is not None
        self.commitments = Commitments(config.commitment_terms, config.market.timezone)
        for start_s, sellable_kwh in store.reserve("sellable").items():
            self.commitments.sellable_kwh[start_s] = np.array(sellable_kwh)
        self.commitments.awarded_kw = store.reserve("awards")
        self._store = store
        self._faults = faults
        self._noted_s, self._sellable_kw = -math.inf, UpDown(0, 0)

    def awards(self, now_s: float) -> Awards:
        """A copy, which another thread may read."""
        open_from_s = self.commitments.start_s(self.commitments.next_day(now_s))
        return Awards(dict(self.commitments.awarded_kw), open_from_s)

    def award(self, by_hour_kw: Mapping[int, UpDown], now_s: float) -> int:
        """Store the amounts of these hours, and return how many were new or changed."""
        known = self.commitments.awarded_kw
        changed = {start_s: kw for start_s, kw in by_hour_kw.items() if known.get(start_s) != kw}
        rows = {each: kw for start_s, kw in changed.items() for each in quarters_of_hour(start_s)}
        self._store.save_reserve("awards", rows, oldest_s=now_s - _KEPT_S)
        self.commitments.awarded_kw = self._store.reserve("awards")
        return len(changed)

    def note(self, sellable_kw: UpDown, offered_kw: UpDown, now_s: float) -> None:
        """Take in a decision. What the last one could have sold has held until now."""
        if 0 < now_s - self._noted_s <= _DECISION_HOLDS_S:
            self.commitments.note(self._noted_s, now_s, self._sellable_kw)
        if (
            math.isfinite(self._noted_s)
            and now_s // QUARTER_HOUR_S != self._noted_s // QUARTER_HOUR_S
        ):
            self._save_the_last_hour(now_s)
        self._noted_s, self._sellable_kw = now_s, sellable_kw
        self._faults.report("commitment", self._fault(offered_kw, now_s))

    def _save_the_last_hour(self, now_s: float) -> None:
        sellable_kwh, oldest_s = self.commitments.sellable_kwh, now_s - _KEPT_S
        for start_s in [each for each in sellable_kwh if each < oldest_s]:
            del sellable_kwh[start_s]
        since_s = self._noted_s - HOUR_S
        rows = {
            each: UpDown(*kwh.tolist()) for each, kwh in sellable_kwh.items() if each >= since_s
        }
        with self._faults.despite_failed_writes():
            self._store.save_reserve("sellable", rows, oldest_s)

    def _fault(self, offered_kw: UpDown, now_s: float) -> str | None:
        quarter_s = int(now_s - now_s % QUARTER_HOUR_S)
        awarded_kw = self.commitments.awarded_kw.get(quarter_s, UpDown(0, 0))
        if (np.array(offered_kw) >= (1 - _NOTABLE_SHARE) * np.array(awarded_kw)).all():
            return None
        return (
            f"The cars hold less reserve than the {awarded_kw.up:g} kW up and {awarded_kw.down:g} "
            "kW down that were awarded for this hour. GET /v1/bid has what they hold. Tell your "
            "market."
        )
