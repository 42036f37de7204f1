"""Turns what a charger reports about its transactions into the controller's sessions."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from kilowait._support import clock
from kilowait.live.config import log
from kilowait.live.controller import Controller
from kilowait.live.outlets import Outlet
from kilowait.live.store import MAX_STAY_DAYS, Session

_LARGEST_REPORTED_NEED_KWH = 1e4


@dataclass(frozen=True, order=True)
class MeterReading:
    """What a meter's energy register showed at one time. Readings sort by time."""

    time_s: float
    register_kwh: float


class ChargerSessions:
    """Begins, updates and ends the sessions of one charger."""

    def __init__(self, name: str, controller: Controller) -> None:
        self._name = name
        self._controller = controller
        self._charger = controller.config.chargers[name]

    def of_transaction(self, transaction: object) -> Session | None:
        """Return the session of a transaction, even if it has ended."""
        stored = self._controller.store.transaction(self._name, str(transaction))
        if stored is None:
            return None
        # An open session is more up to date in memory than in the database.
        return self._controller.sessions.get(stored.id, stored)

    def at_connector(self, connector: int) -> Session | None:
        """Return the session of the car that is plugged in at a connector."""
        outlet = self._outlet(connector)
        return outlet.session if outlet else None

    def begin(
        self, session_id: str, transaction: str, connector: int, id_tag: str | None, at_s: float
    ) -> Session:
        """Start a session with the default needs. A repeated message gets the same session."""
        controller = self._controller
        if known := controller.find(session_id):
            return known
        arrival_s = min(at_s, controller.now())
        outlet = self._outlet(connector)
        if outlet is None:
            controller.report(
                f"{self._name}.{connector}",
                f"{self._name} has a connector {connector} that is not steered. Add it.",
            )
        elif outlet.session and outlet.session.arrival_s <= arrival_s:
            controller.end(outlet.session, arrival_s)  # The previous car must have left.

        session = Session(
            id=session_id,
            arrival_s=arrival_s,
            departure_s=math.nan,  # The settings fill in the needs.
            energy_kwh=math.nan,
            max_kw=self._charger.max_kw,
            charger=self._name,
            connector=connector,
            transaction=transaction,
        )
        session = controller.needs.by_default(controller.needs.identified(session, id_tag))
        if outlet and outlet.session:
            # A later car is at the connector, so this start is an old message from a queue.
            session.ended_s = arrival_s
        controller.put([session])
        log.info("A car plugged in at %s, connector %d", self._name, connector)
        return session

    def identify_driver(self, session: Session, id_tag: str | None) -> Session:
        """Apply a driver's own needs, if the id tag comes after the session has begun."""
        if session.driver or not id_tag:
            return session
        known = self._controller.needs.with_late_tag(session, id_tag)
        return session if known == session else self._controller.change(known)

    def record_needs(
        self, session: Session, remaining_kwh: float, departure_s: float | None
    ) -> Session:
        """Apply the needs that the car itself reports. An unlikely departure is ignored."""
        now_s = self._controller.now()
        remaining_kwh = min(max(remaining_kwh, 0), _LARGEST_REPORTED_NEED_KWH)
        asked: dict[str, object] = {"energy_kwh": session.metered_kwh + remaining_kwh}
        if departure_s and now_s < departure_s <= now_s + MAX_STAY_DAYS * clock.DAY_S:
            asked |= {"departure_s": departure_s, "is_firm": True}
        return self._controller.change(self._controller.needs.as_asked(session, asked))

    def record_state_of_charge(self, session: Session, percents: Iterable[float]) -> Session:
        """Apply the last of the reports. A charger that cannot ask the car often reports 0."""
        likely = [percent for percent in percents if 0 < percent <= 100]
        if not likely or session.ended_s:
            return session
        reported = self._controller.needs.as_reported(session, likely[-1])
        return session if reported is session else self._controller.change(reported)

    def record_readings(self, session: Session, readings: Iterable[MeterReading]) -> Session:
        """Apply meter readings in order of time, and return the updated session."""
        for reading in sorted(readings):
            if math.isfinite(reading.register_kwh):
                session = self._record_reading(session, reading)
        return session

    def record_status(self, connector: int, status: str, at_s: float) -> None:
        """Apply a connector's status."""
        outlet = self._outlet(connector)
        if outlet is None:
            return
        outlet.status_fault = "reports a fault of its own." if status == "Faulted" else None
        # An available connector has no car, even if the message that ended its session was lost.
        if status == "Available" and outlet.session and at_s > outlet.session.arrival_s:
            self._controller.end(outlet.session)

    def _record_reading(self, session: Session, reading: MeterReading) -> Session:
        """Apply one reading. A session counts its energy from its first reading."""
        controller = self._controller
        if session.register_kwh is None:
            session = controller.change(session, register_kwh=reading.register_kwh)
        delivered_kwh = reading.register_kwh - (session.register_kwh or 0)
        credible = session.could_have_drawn(delivered_kwh, controller.now())
        if outlet := self._outlet(session.connector):
            fault = "reports more energy than it can deliver. Check its unit."
            outlet.status_fault = None if credible else fault
        if not credible:
            return session
        return controller.meter(session, delivered_kwh, reading.time_s)

    def _outlet(self, connector: int | None) -> Outlet | None:
        return self._controller.outlets.get(self._name, connector)
