"""What each connector may be drawing, whether or not it can be reached or obeys."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Protocol

from kilowait._support.clock import HOUR_S
from kilowait.live.config import Charger, Config
from kilowait.live.store import Session, Store
from kilowait.readers.site import read_day_profile


class Link(Protocol):
    """The open connection of a charger."""

    async def limit(self, outlet: "Outlet", kw: float, now_s: float, until_s: float) -> bool:
        """Send a profile, and say whether it was accepted."""


@dataclass(eq=False)
class Outlet:
    """One connector."""

    name: str
    connector: int
    charger: Charger
    share_kw: float  # what it falls back to when its profile expires
    session: Session | None = None
    link: Link | None = None
    kw: float = 0.0  # the most that a profile may be allowing it
    until_s: float = 0.0
    sent_s: float = -math.inf  # when that profile was accepted; minus infinity if one is due
    has_fallback: bool = False
    rejects: bool = False
    ignores: bool = False
    busy: bool = False
    measured_kw: float = 0.0
    highest_kw: float = math.inf  # the most that it was allowed since the last reading
    is_measured: bool = False  # whether its car has shown how much power it takes
    idle_s: float = 0.0  # for how long it has drawn nothing though it was allowed to
    status_fault: str | None = None

    @property
    def disobeys(self) -> bool:
        """Whether profiles have no hold on it."""
        return self.rejects or self.ignores

    def allowed_kw(self, time_s: float) -> float:
        """The most that it may draw at that time, if it hears nothing more."""
        if self.disobeys:
            session = self.session
            done = (
                session
                and session.metered_kwh >= session.energy_kwh - 0.1
                and self.measured_kw < 0.1
            )
            return 0.0 if done else self.charger.max_kw
        return self.kw if time_s < self.until_s else self.share_kw

    @property
    def fault(self) -> str | None:
        """What is wrong with it."""
        if self.link is None:
            return (
                f"is offline. It falls back to {self.share_kw:.1f} kW, which is held free for it."
            )
        if self.disobeys:
            verb = "rejects or does not answer" if self.rejects else "ignores"
            return f"{verb} its profiles. Its full power is held free for it."
        return self.status_fault

    def read(self, before: Session, after: Session) -> None:
        """Check what it drew between two readings against what it was allowed.

        A car that takes less than it is allowed has its `max_kw` lowered to that.
        """
        since_s, at_s = before.metered_s or before.arrival_s, after.metered_s or 0
        if at_s - since_s < 20:
            return
        self.measured_kw = (after.metered_kwh - before.metered_kwh) * HOUR_S / (at_s - since_s)
        most_kw = max(self.highest_kw, self.share_kw if at_s > self.until_s else 0)
        # Some meters count in steps of 100 Wh.
        step_kw = 0.1 * HOUR_S / (at_s - since_s) * (after.metered_kwh - before.metered_kwh < 0.101)
        self.ignores |= self.measured_kw > 1.1 * most_kw + 0.5 + step_kw
        if self.ignores and self.kw == 0 and self.measured_kw < 0.1:  # it was only slow
            self.ignores, self.sent_s = False, -math.inf
        if self.measured_kw > 0:
            self.idle_s = 0
        if self.kw > 0 and not self.disobeys and -math.inf < self.sent_s <= since_s:
            self.is_measured = True
            self.idle_s += (at_s - since_s) * (self.measured_kw == 0)
            if 0.5 < self.measured_kw < 0.8 * self.kw and not step_kw:
                after.max_kw = self.measured_kw
        after.max_kw = min(max(after.max_kw, self.measured_kw * (not step_kw)), self.charger.max_kw)
        if at_s >= self.sent_s + 10:  # else the reading is a replay, or the car was still reacting
            self.highest_kw = self.kw if self.sent_s > -math.inf else math.inf


class Outlets:
    """Every connector that the settings name."""

    def __init__(self, config: Config, store: Store, sessions: Iterable[Session]) -> None:
        self._all, stored, shares_kw = {}, store.profiles(), _shares_kw(config)
        for (name, connector), share_kw in shares_kw.items():
            kw, until_s = stored.get((name, connector), (0.0, 0.0))
            self._all[name, connector] = Outlet(
                name, connector, config.chargers[name], share_kw, kw=kw, until_s=until_s
            )
        for session in sessions:
            if outlet := self.get(session.charger, session.connector):
                outlet.session = session

    def __iter__(self) -> Iterator[Outlet]:
        return iter(self._all.values())

    def get(self, name: str | None, connector: int | None) -> Outlet | None:
        """A connector, if the settings have it."""
        return self._all.get((name or "", connector or 0))

    def note(self, sessions: Iterable[Session]) -> None:
        """Keep up with sessions that have begun, changed or ended."""
        for session in sessions:
            if (outlet := self.get(session.charger, session.connector)) is None:
                continue
            old = outlet.session
            if old and old.id == session.id and session.metered_s != old.metered_s:
                outlet.read(old, session)
            if session.ended_s is None:
                outlet.session = session
            elif old and old.id == session.id:
                # The car's profile has ended with it, and the default may have reached the share.
                outlet.session, outlet.ignores, outlet.kw = None, False, outlet.share_kw
            if _terms(outlet.session)[:1] != _terms(old)[:1]:
                outlet.is_measured, outlet.idle_s = False, 0
            if _terms(outlet.session) != _terms(old):
                outlet.sent_s, outlet.highest_kw = -math.inf, math.inf

    def beyond_control(self, now_s: float, limited: bool) -> tuple[dict[str, float], float]:
        """The likely power of each car that cannot be steered, and all the room to hold free."""
        likely_kw, held_kw = {}, 0.0
        for outlet in self:
            if outlet.link is None or outlet.disobeys:
                held_kw += max(outlet.allowed_kw(now_s), outlet.allowed_kw(math.inf))
                if outlet.session:
                    likely_kw[outlet.session.id] = outlet.allowed_kw(now_s)
        return likely_kw, held_kw * limited


def _terms(session: Session | None) -> tuple[object, ...]:
    return (
        (session.id, session.departure_s, session.energy_kwh, session.charge_now) if session else ()
    )


def _shares_kw(config: Config) -> dict[tuple[str, int], float]:
    """Equal shares of the lowest limit. If those are under 6 A, the first in the file get 6 A."""
    limit = config.site.limit_kw or math.inf
    left_kw = (
        float(read_day_profile("limit_kw", limit)[1].min()) if isinstance(limit, str) else limit
    )
    places = [
        (name, n + 1)
        for name, charger in config.chargers.items()
        for n in range(charger.connectors)
    ]
    equal_kw, shares = left_kw / max(len(places), 1), {}
    for name, connector in places:
        charger = config.chargers[name]
        share_kw = min(max(equal_kw, charger.min_kw), charger.max_kw)
        shares[name, connector] = share_kw if share_kw <= left_kw + 1e-9 else 0.0
        left_kw -= shares[name, connector]
    return shares
