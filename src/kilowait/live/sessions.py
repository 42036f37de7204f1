"""The open sessions of a site, and the ways to change them."""

from collections.abc import Callable, Iterable, Iterator, Mapping, ValuesView
from dataclasses import replace
from typing import Any

from kilowait._support.clock import DAY_S
from kilowait._support.errors import InputError
from kilowait.live.faults import Faults
from kilowait.live.store import MAX_STAY_DAYS, Session, Store
from kilowait.live.wiring import Wiring

MAX_SESSIONS = 50_000
_NUMBERED_SINCE_S = 1_700_000_000


class Sessions(Mapping[str, Session]):
    """A change that is asked for is stored before it takes effect. Repeating one does no harm.

    `on_change` hears of each change while this mapping still holds the sessions as they were.
    """

    def __init__(
        self,
        store: Store,
        wiring: Wiring,
        faults: Faults,
        now: Callable[[], float],
        on_change: Callable[[list[Session]], None],
    ) -> None:
        self._store = store
        self._wiring = wiring
        self._faults = faults
        self._now = now
        self._on_change = on_change
        self._open = {session.id: session for session in store.open_sessions()}
        self._unsaved: dict[str, Session] = {}
        self._last_number = store.unused_number()

    def __getitem__(self, id: str) -> Session:
        return self._open[id]

    def __iter__(self) -> Iterator[str]:
        return iter(self._open)

    def __len__(self) -> int:
        return len(self._open)

    def values(self) -> ValuesView[Session]:
        """The open sessions."""
        return self._open.values()

    def find(self, id: str) -> Session | None:
        """A session, ended or not."""
        return self._open.get(id) or self._unsaved.get(id) or self._store.session(id)

    def unused_number(self) -> int:
        """A number for a transaction. It rests on the time, as the last may not be stored."""
        self._last_number = max(self._last_number + 1, int(self._now()) - _NUMBERED_SINCE_S)
        return self._last_number

    def put(self, sessions: list[Session]) -> None:
        """Store new or changed sessions. If that fails, nothing changes."""
        added = sum(s.id not in self._open and not s.ended_s for s in sessions)
        if len(self) + added > MAX_SESSIONS:
            raise InputError(f"There would be over {MAX_SESSIONS:,} open sessions. End some.")
        for session in sessions:
            if not session.arrival_s < session.departure_s <= self._now() + MAX_STAY_DAYS * DAY_S:
                raise InputError(
                    f"The departure of {session.id!r} must come after its arrival, and within "
                    f"{MAX_STAY_DAYS} days from now."
                )
            self._wiring.use_of_session(session)  # It refuses a circuit that is not there.
        self._store.save(sessions)
        self._take_effect(sessions)

    def change(self, session: Session, **changes: Any) -> Session:
        """Store `session` with some fields changed."""
        changed = replace(session, **changes)
        self.put([changed])
        return changed

    def end(self, session: Session) -> Session:
        """The car has left."""
        return session if session.ended_s else self.change(session, ended_s=self._now())

    def record(self, session: Session, **changes: Any) -> Session:
        """Take note of what has happened anyway. If it cannot be stored now, it is stored later."""
        changed = replace(session, **changes)
        self._take_effect([changed])
        self.save_later([changed])
        self.save_the_rest()
        return changed

    def save_later(self, sessions: Iterable[Session]) -> None:
        """Have `save_the_rest` store these too."""
        self._unsaved |= {session.id: session for session in sessions}

    def save_the_rest(self) -> None:
        """Try to store what is not stored yet."""
        with self._faults.despite_failed_writes():
            self._store.save(self._unsaved.values())
            self._unsaved.clear()

    def _take_effect(self, sessions: list[Session]) -> None:
        self._on_change(sessions)
        for session in sessions:
            self._unsaved.pop(session.id, None)
            if session.ended_s is None:
                self._open[session.id] = session
            else:
                self._open.pop(session.id, None)
