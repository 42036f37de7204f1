"""Turns what a charger reports into sessions.

A session is one *visit*. It lasts from plugging in to unplugging, across all its transactions.
Its times are those at which the messages came in, because a charger's clock may be wrong.
"""

from dataclasses import replace
from math import nan

from kilowait._support import clock
from kilowait.live.config import log
from kilowait.live.controller import Controller
from kilowait.live.faults import Incident
from kilowait.live.metering.readings import Reading
from kilowait.live.metering.registers import Registers
from kilowait.live.metering.watch import MEASURING_S
from kilowait.live.outlet import Outlet
from kilowait.live.store import MAX_STAY_DAYS, Session
from kilowait.site.circuits import PHASES

# The id tag of a transaction that the service starts.
OWN_TAG = "kilowait"
UNKNOWN_ID = ""
_LARGEST_REPORTED_NEED_KWH = 1e4
# A charger may report a car as gone before it sends the last readings of its transaction.
_LAST_WORDS_S = 600
_MOST_STRAYS = 2
_QUEUE_S = 60
# After a stop for one of these reasons, charging is not started again.
_ON_PURPOSE = {
    "",
    "Local",
    "Remote",
    "DeAuthorized",
    "UnlockCommand",
    "EmergencyStop",
    "MasterPass",
}


class Visits:
    """Begins, updates and ends the sessions of one charger."""

    def __init__(self, name: str, controller: Controller) -> None:
        self._name = name
        self._controller = controller
        self._reports_status: set[Outlet] = set()
        # Where this connection has told of the transaction: the messages since that named another.
        self._strays: dict[Outlet, int] = {}
        self._doubted: dict[Outlet, str] = {}

    def outlet(self, connector: int) -> Outlet | None:
        """A connector of the charger. One that the settings lack is reported."""
        outlet = self._controller.outlets.get(self._name, connector)
        if outlet is None and connector:
            self._controller.faults.report(
                f"{self._name} connectors",
                f"{self._name} has a connector {connector} that is not steered. Add it.",
            )
        return outlet

    def accepts(self, id_tag: str, outlets: list[Outlet]) -> bool:
        """Whether this id tag may charge at one of these connectors. A refusal is reported."""
        is_ours = id_tag == OWN_TAG and any(outlet.was_asked_to_start for outlet in outlets)
        is_open = not self._controller.config.site.known_tags_only
        if is_open or is_ours or self._controller.needs.driver_with(id_tag):
            return True
        words = f"{self._name} was shown an unknown card. To let it charge, add its driver."
        self._controller.faults.count(Incident.UNKNOWN_TAG, self._name, words)
        return False

    def report_fault(self, outlet: Outlet | None, details: str | None) -> None:
        """A connector, or the charger as a whole, reports a fault of its own or the end of one."""
        fault = None
        if details is not None:
            fault = f"reports a fault of its own{details and f' ({details})'}. See its display."
        if outlet:
            outlet.status_fault = fault
            self._controller.changed.set()
        else:
            self._controller.faults.report(
                f"{self._name} status", fault and f"{self._name} {fault}"
            )

    def plugged_in(self, outlet: Outlet, *, is_charging: bool = False) -> None:
        """A status says that a car is there, or even that a transaction runs."""
        self._reports_status.add(outlet)
        session = outlet.session or self._begin(outlet)
        if is_charging and session.transaction is None:
            self._run(outlet, session, UNKNOWN_ID, start_kwh=None)

    def doubt_transactions(self, outlets: list[Outlet]) -> None:
        """After a boot or an absence, a transaction may have ended without a word."""
        self._doubted = {each: each.transaction for each in outlets if each.transaction}
        for outlet in outlets:
            outlet.idle_since_s = None

    def note_idle(self, outlet: Outlet, is_idle: bool) -> None:
        """A status says whether the connector has a car but no transaction."""
        if not (is_idle and self.is_doubted(outlet)):
            outlet.idle_since_s = None
        elif outlet.idle_since_s is None:
            outlet.idle_since_s = self._controller.now()

    def is_doubted(self, outlet: Outlet) -> bool:
        """Whether its transaction is one that began before this connection."""
        return outlet.transaction is not None and self._doubted.get(outlet) == outlet.transaction

    def end_lost_transactions(self) -> None:
        """End the doubted ones whose connectors are idle, once no queued news can come."""
        now_s = self._controller.now()
        for outlet, transaction in self._doubted.items():
            if now_s - (outlet.idle_since_s or now_s) >= _QUEUE_S:
                self.stopped(outlet, transaction, "PowerLoss")

    def unplugged(self, outlet: Outlet) -> None:
        """The car has left. That holds even if the end of its transaction was lost."""
        self._reports_status.discard(outlet)
        if outlet.session:
            outlet.last_session = self._controller.sessions.record(
                outlet.session, ended_s=self._controller.now(), assumed_kwh=0
            )

    def started(
        self, outlet: Outlet, transaction: str, message: str, start_kwh: float | None, is_late: bool
    ) -> Session:
        """A transaction has begun. `message` is the same if the charger repeats itself."""
        for known in (outlet.session, self._just_ended(outlet)):
            if known and known.start_message == message and known.transaction is not None:
                return known
        if outlet.transaction:  # Its end was lost, so this may well be another car.
            self.unplugged(outlet)
        session = outlet.session or self._begin(outlet, message)
        began_s = None if is_late else self._controller.now()
        session = replace(session, start_message=message, transaction_s=began_s)
        return self._run(outlet, session, transaction, start_kwh)

    def of_transaction(self, outlets: list[Outlet], transaction: str) -> Outlet | None:
        """The connector whose transaction this is, or was a moment ago."""
        for outlet in outlets:
            sessions = (outlet.session, self._just_ended(outlet))
            known = [session.transaction for session in sessions if session]
            if transaction in (*known, outlet.session and outlet.stopped_transaction):
                return outlet
        return None

    def adopt(self, outlet: Outlet, transaction: str) -> None:
        """A transaction runs that began without the service, unless the message is a stray."""
        if outlet.transaction and self._strays.get(outlet, _MOST_STRAYS) < _MOST_STRAYS:
            self._strays[outlet] += 1
            words = f"{outlet.label} sent a reading of another transaction, which is not counted."
            self._controller.faults.count(Incident.ODD_READING, self._name, words)
            return
        if outlet.transaction:
            self.unplugged(outlet)
        log.info("Adopted a transaction at %s", outlet.label.rstrip(","))
        session = outlet.session or self._begin(outlet, transaction)
        self._run(outlet, replace(session, transaction_s=None), transaction, start_kwh=None)

    def stopped(self, outlet: Outlet, transaction: str, reason: str) -> None:
        """A transaction has ended. Its car may still be there."""
        session = outlet.session
        if session is None or session.transaction not in (transaction, UNKNOWN_ID):
            return
        is_on_purpose = reason in _ON_PURPOSE
        # Of a charger that reports no status, nothing more would tell that the car has left.
        if reason == "EVDisconnected" or (is_on_purpose and outlet not in self._reports_status):
            self.unplugged(outlet)
            return
        outlet.stopped_transaction = transaction
        may_start = session.is_authorised and not is_on_purpose
        self._controller.sessions.record(
            session, transaction=None, transaction_s=None, may_start=may_start
        )

    def authorise(self, outlet: Outlet, id_tag: str) -> bool:
        """Apply the id tag of a transaction, and return whether it is accepted."""
        session, is_accepted = outlet.session, self.accepts(id_tag, [outlet])
        if session is None:
            return is_accepted
        known = session
        if id_tag and id_tag != OWN_TAG and not session.driver:
            known = self._controller.needs.with_tag(session, id_tag)
        was_let_in = bool(session.driver) or outlet.was_asked_to_start
        known = replace(known, is_authorised=is_accepted or was_let_in, may_start=False)
        if known != session:
            self._controller.sessions.record(known)
        return is_accepted

    def let_in_by_charger(self, outlet: Outlet) -> None:
        """It charges with no id tag, so the charger itself has let it in."""
        session = outlet.session
        has_shown_no_tag = session and session.user == f"charger {self._name}"
        if session and has_shown_no_tag and not session.is_authorised:
            self._controller.sessions.record(session, is_authorised=True, may_start=False)

    def await_authorisation(self, outlet: Outlet) -> None:
        """A transaction has begun with the cable, and nobody has been let in yet."""
        if outlet.session:
            may_start = outlet.charger.remote_start
            self._controller.sessions.record(
                outlet.session, is_authorised=False, may_start=may_start
            )

    def record_needs(
        self, session: Session, remaining_kwh: float, departure_s: float | None
    ) -> None:
        """Apply the needs that the car itself reports. An unlikely departure is ignored."""
        now_s = self._controller.now()
        remaining_kwh = min(max(remaining_kwh, 0), _LARGEST_REPORTED_NEED_KWH)
        asked: dict[str, object] = {
            "energy_kwh": max(session.metered_kwh - session.refill_kwh + remaining_kwh, 0)
        }
        if departure_s and now_s < departure_s <= now_s + MAX_STAY_DAYS * clock.DAY_S:
            asked |= {"departure_s": departure_s, "is_firm": True}
        self._controller.sessions.record(
            self._controller.needs.as_asked(session, asked), is_own_need=True
        )

    def record(self, outlet: Outlet, reading: Reading, transaction: str | None = None) -> None:
        """Apply a reading of a transaction, or else of the car that is at the connector."""
        controller, now_s = self._controller, self._controller.now()
        if reading.exported_kwh is not None and outlet.feeding_kw(now_s):
            controller.catch_up()
        before, ended = outlet.session, self._just_ended(outlet)
        is_of_this_one = transaction == outlet.transaction
        if transaction and is_of_this_one:
            self._strays[outlet] = 0
            if now_s - (outlet.idle_since_s or now_s) >= _QUEUE_S / 2:
                outlet.idle_since_s = None  # It runs, whatever its status says.
        if ended and ended.transaction == transaction and not is_of_this_one:
            if before is None and outlet.registers and outlet.registers.read(reading, now_s):
                metered = controller.metered(ended, outlet.registers.delivered_kwh)
                outlet.last_session = controller.sessions.record(metered)
            return
        if before is None or transaction not in (None, before.transaction):
            return
        session = (
            self._with_energy(outlet, before, reading) if before.transaction is not None else before
        )
        if reading.exported_kwh is not None:
            session = controller.feeding.as_metered(session, outlet, reading.exported_kwh)
        if controller.battery and controller.battery.outlet is outlet:
            controller.battery.take_reading(reading)
        # A charger that cannot ask the car often reports 0.
        if reading.soc_percent and 0 < reading.soc_percent <= 100:
            session = controller.needs.as_reported(session, reading.soc_percent)
        if session != before:
            controller.sessions.record(session)

    def _with_energy(self, outlet: Outlet, session: Session, reading: Reading) -> Session:
        controller, now_s, watch = self._controller, self._controller.now(), outlet.watch
        registers = outlet.registers = outlet.registers or _resumed(outlet, session)
        is_telling, ignored = registers.read(reading, now_s), watch.ignores
        outlet.read(reading, registers.delivered_kwh if is_telling else None, now_s)
        if registers.oddity:
            words = f"{outlet.label} {registers.oddity} Check its meter."
            controller.faults.count(Incident.ODD_READING, self._name, words)
            registers.oddity = None
        if reading.has_unreadable_energy and not is_telling:
            watch.unread_s = max(watch.unread_s, MEASURING_S)
        if watch.ignores != ignored or not is_telling:
            controller.changed.set()
        if is_telling:
            session = controller.metered(session, registers.delivered_kwh)
        wiring = "".join(PHASES[phase] for phase in watch.phases or ()) or None
        return replace(session, register_kwh=registers.zero_kwh, max_kw=watch.max_kw, wiring=wiring)

    def _begin(self, outlet: Outlet, label: str | None = None) -> Session:
        """Begin a session with the needs of the settings."""
        controller, now_s = self._controller, self._controller.now()
        id = plain_id = f"{self._name}.{label or f'{outlet.connector}.{int(now_s)}'}"
        for number in range(2, 1000):
            if controller.sessions.find(id) is None:
                break
            id = f"{plain_id}.{int(now_s)}.{number}"
        session = Session(
            id=id,
            arrival_s=now_s,
            departure_s=nan,  # The settings fill in the needs.
            energy_kwh=nan,
            max_kw=outlet.charger.max_kw,
            charger=self._name,
            connector=outlet.connector,
            user=f"charger {self._name}",
            may_start=outlet.charger.remote_start,
        )
        log.info("A car plugged in at %s, connector %d", self._name, outlet.connector)
        return controller.sessions.record(controller.needs.by_default(session))

    def _run(
        self, outlet: Outlet, session: Session, transaction: str, start_kwh: float | None
    ) -> Session:
        now_s, drawn_kwh = self._controller.now(), session.metered_kwh
        # What it drew before the service heard of it, it may have drawn since the last contact.
        since_s = now_s if session.transaction_s else min(outlet.heard_s, now_s)
        outlet.registers = Registers(outlet.charger.max_kw, drawn_kwh, start_kwh, since_s)
        session = self._controller.sessions.record(
            session,
            transaction=transaction,
            register_kwh=outlet.registers.zero_kwh,
            may_start=False,
            is_authorised=True,
        )
        self._strays[outlet] = 0
        is_known = start_kwh is not None and session.transaction_s
        outlet.watch.restart(now_s if is_known else None, drawn_kwh)
        return session

    def _just_ended(self, outlet: Outlet) -> Session | None:
        last = outlet.last_session
        is_recent = last and self._controller.now() - (last.ended_s or 0) < _LAST_WORDS_S
        return last if is_recent else None


def _resumed(outlet: Outlet, session: Session) -> Registers:
    """The registers of a transaction that began before the service was restarted."""
    zero_kwh, drawn_kwh = session.register_kwh, session.metered_kwh
    last_kwh = None if zero_kwh is None else zero_kwh + drawn_kwh
    return Registers(
        outlet.charger.max_kw, drawn_kwh, last_kwh, session.metered_s or session.arrival_s
    )
