"""All the connectors of a site, and the power to hold free for those that are not steered."""

import math
from collections.abc import Container, Iterable, Iterator

import numpy as np

from kilowait._support.arrays import Floats
from kilowait.live.config import Config
from kilowait.live.outlet import Outlet, watch_of
from kilowait.live.store import ConnectorKey, ProfileLimit, Session, Store
from kilowait.live.wiring import Wiring


class Outlets:
    """All the connectors of the chargers in the settings."""

    def __init__(
        self, config: Config, store: Store, sessions: Iterable[Session], now_s: float
    ) -> None:
        self.wiring = Wiring(config)
        stored_profiles = store.profiles()
        self._outlets: dict[ConnectorKey, Outlet] = {}
        for (name, connector), share_kw in self.wiring.shares_kw().items():
            profile = stored_profiles.get((name, connector), ProfileLimit(0.0, until_s=0.0))
            charger = config.chargers[name]
            self._outlets[name, connector] = Outlet(
                name=name,
                connector=connector,
                charger=charger,
                wiring=self.wiring,
                share_kw=share_kw,
                watch=watch_of(charger, None),
                heard_s=now_s,
                profile_kw=profile.power_kw,
                until_s=profile.until_s,
            )
        for session in sessions:
            if outlet := self.of(session):
                outlet.session, outlet.watch = session, watch_of(outlet.charger, session)
                outlet.heard_s = session.metered_s or session.arrival_s

    def __iter__(self) -> Iterator[Outlet]:
        return iter(self._outlets.values())

    def get(self, name: str | None, connector: int | None) -> Outlet | None:
        """Return a connector, or None if it is not in the settings."""
        return self._outlets.get((name or "", connector or 0))

    def of(self, session: Session) -> Outlet | None:
        """Return the connector of a session, if it has one."""
        return self.get(session.charger, session.connector) if session.charger else None

    def note(self, sessions: Iterable[Session]) -> None:
        """Update the connectors of sessions that have begun, changed or ended."""
        for session in sessions:
            if outlet := self.of(session):
                outlet.follow(session)

    def beyond_control(
        self, now_s: float, resting: Container[str]
    ) -> tuple[dict[str, float], Floats]:
        """Account for the connectors that are offline, disobey, or let a car start unasked.

        Returns the likely power of each car that is not steered, by session id, and what to hold
        free of each row. A car that is to be started is planned instead, unless it is `resting`.
        """
        likely_kw, held = {}, self.wiring.limits(0.0) * 0
        for outlet in self:
            if outlet.is_steered:
                session = outlet.session
                is_planned = session and session.may_start and session.id not in resting
                if outlet.unasked_kw and not is_planned:
                    held += outlet.unasked_kw * outlet.worst_use
                continue
            held += np.maximum(outlet.held(now_s), outlet.held(math.inf))
            if outlet.session:
                likely_kw[outlet.session.id] = outlet.likely_kw(now_s)
        return likely_kw, held
