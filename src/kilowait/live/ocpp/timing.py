"""The ways to write a limit that expires, for a charger whose clock may be wrong.

A charger with wrong timestamps may read our times by its wrong clock, or by a right one. Nobody can
tell which. So its profiles count from the start of the transaction if they can, and otherwise they
span both readings. Those may outlast their time, so they allow no more than the share.
"""

from collections.abc import Iterator
from typing import NamedTuple

from kilowait._support.clock import DAY_S
from kilowait.live.ocpp.charger_clock import TOLERATED_S, ChargerClock
from kilowait.live.ocpp.profiles import Period, Profile
from kilowait.live.outlet import Outlet


def began_s_of(outlet: Outlet, clock: ChargerClock) -> float | None:
    """When its transaction began by our clock, if that can be told."""
    if outlet.session and outlet.session.transaction_s is not None:
        return outlet.session.transaction_s
    return None if outlet.late_start_s is None else outlet.late_start_s - clock.ahead_s


class Timing(NamedTuple):
    """From now until the profiles of one round expire."""

    now_s: float
    until_s: float
    valid_s: int  # the longest that any profile lasts
    clock: ChargerClock

    def of_transaction(self, outlet: Outlet, power_kw: float) -> Iterator[Profile]:
        """A limit for the transaction that runs, or else for one that is about to start."""
        periods, transaction = [Period(0, power_kw)], outlet.transaction or ""
        began_s = self.now_s if outlet.transaction is None else began_s_of(outlet, self.clock)
        if not self.clock.is_trusted and began_s is not None:
            yield Profile(outlet.connector, None, periods, transaction, int(self.until_s - began_s))
        start_s = self._start_s(margin_s=2 * TOLERATED_S)
        yield Profile(outlet.connector, start_s, periods, transaction, self._end_s - start_s)

    def waiting_then_share(self, outlet: Outlet) -> Iterator[Profile]:
        """A default by which a new car waits for its own profile, or until all others end."""
        if not self.clock.is_trusted:
            yield Profile(
                outlet.connector, None, [Period(0, 0), Period(self.valid_s, outlet.share_kw)]
            )
        start_s = self._start_s(margin_s=DAY_S)
        periods = [Period(0, 0), Period(self._end_s - start_s, outlet.share_kw)]
        yield Profile(outlet.connector, start_s, periods)

    def share(self, outlet: Outlet) -> Iterator[Profile]:
        """A default of one period."""
        periods = [Period(0, outlet.share_kw)]
        if not self.clock.is_trusted:
            yield Profile(outlet.connector, None, periods)
        yield Profile(outlet.connector, self._start_s(margin_s=DAY_S), periods)

    def _start_s(self, margin_s: float) -> int:
        return int(max(self.now_s + min(self._ahead_s, 0) - margin_s, 0))

    @property
    def _end_s(self) -> int:
        return int(self.until_s + max(self._ahead_s, 0))

    @property
    def _ahead_s(self) -> float:
        return self.clock.ahead_s if self.clock.is_wrong else 0
