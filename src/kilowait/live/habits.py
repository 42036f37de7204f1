"""The service's departure model, which learns from the sessions that have ended."""

from collections import deque
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from kilowait._support.clock import HOUR_S
from kilowait.control.departures.features import StayFacts
from kilowait.control.departures.model import DepartureModel
from kilowait.control.departures.readiness import RiskController
from kilowait.live.config import Config
from kilowait.live.store import Session, Store
from kilowait.site.drivers import StayForecast

# After a restart, the model is taught again from at most this many sessions.
_MOST_SESSIONS = 50_000


class Arrival(NamedTuple):
    """What the model knows of a session while its car is there."""

    id: str
    arrival_s: float
    stated_departure_s: float
    user: str | None

    @classmethod
    def of(cls, session: Session) -> "Arrival":
        """That of `session`."""
        return cls(session.id, session.arrival_s, session.departure_s, session.user)


class Habits:
    """Sessions are noted on the event loop. All learning happens in the thread that decides."""

    def __init__(self, config: Config, store: Store) -> None:
        self.risk = RiskController("optimal", config.site.readiness)
        self._model = DepartureModel(config.market.timezone)
        self._ended: deque[Session] = deque()
        self._forecasts: dict[Arrival, StayForecast] = {}
        self.note_ended(store.ended_sessions(_MOST_SESSIONS))

    def note_ended(self, sessions: Iterable[Session]) -> None:
        """Keep these to learn from."""
        self._ended.extend(s for s in sessions if s.ended_s and s.ended_s > s.arrival_s)

    def forecast(self, arrivals: list[Arrival]) -> StayForecast:
        """How long these cars will stay. Each keeps the forecast that it got first."""
        self._learn([self._ended.popleft() for _ in range(len(self._ended))])
        new = [arrival for arrival in arrivals if arrival not in self._forecasts]
        if new:
            stays = self._model.forecast(_stays(new))
            self._forecasts |= {each: stays.take(np.array([n])) for n, each in enumerate(new)}
        self._forecasts = {arrival: self._forecasts[arrival] for arrival in arrivals}
        return StayForecast.joined(list(self._forecasts.values()))

    def _learn(self, ended: list[Session]) -> None:
        departure_s = np.array([session.ended_s for session in ended], np.float64)
        self._model.learn(_stays(list(map(Arrival.of, ended))), departure_s)
        for session, left_s in zip(ended, departure_s.tolist(), strict=True):
            # A car that leaves before a time that was set for it is no fault of the model.
            if not session.is_firm:
                flat_out_kwh = session.max_kw * (left_s - session.arrival_s) / HOUR_S
                lacking_kwh = min(session.energy_kwh, flat_out_kwh) - session.delivered_kwh
                self.risk.note_departure(0 if session.is_full else lacking_kwh)


def _stays(arrivals: list[Arrival]) -> StayFacts:
    return StayFacts(
        np.array([each.arrival_s for each in arrivals], np.float64),
        np.array([each.stated_departure_s for each in arrivals], np.float64),
        np.array([each.user for each in arrivals], object),
    )
