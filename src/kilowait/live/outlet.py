"""Tracks how much power each connector may be drawing, even if it is offline or disobeys.

An outlet is what OCPP 1.6 calls a connector and OCPP 2.0.1 calls an EVSE. It charges one car. The
power of its profiles counts all the charger's phases, so it stands for one current on each.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from enum import Enum, auto
from typing import Protocol

from kilowait._support.arrays import Floats
from kilowait.live.config import Charger
from kilowait.live.metering.readings import Reading
from kilowait.live.metering.registers import Registers
from kilowait.live.metering.watch import METER_STEP_KWH, STOPPED_KW, CarWatch, Limit
from kilowait.live.store import ConnectorKey, ProfileLimit, Session
from kilowait.live.wiring import Wiring
from kilowait.site.circuits import read_wiring

# A charger that starts by itself has done so after this long.
_STARTING_S = 120
# A limit by which a connector follows a signal ends this long after it was sent.
OVERLAY_S = 60

_OFFLINE = (
    "is offline. It falls back to {:.1f} kW, which is held free for it. Check its power and its "
    "network."
)
_REJECTS = (
    "rejects or does not answer its profiles. Its full power is held free for it. Turn on its "
    "smart charging, and try kilowait commission."
)
_MAY_HAVE_STOPPED = (
    "seems to have stopped charging without a word. Its full power is held free for it for a few "
    "minutes, until that is sure."
)
_NO_DEFAULT = (
    "takes no default profile, so it is not limited if this service stops. Update its firmware."
)
_IGNORES = (
    "ignores its profiles. Its full power is held free for it. Check its settings, and that its "
    "phases are right in ours."
)
_REFUSES_START = "does not start when it is asked to. Start it with a card, or plug in again."
_REFUSES_SIGNAL = (
    "did not take the regulation signal, so it offers no reserve for half an hour. If that goes "
    "on, update its firmware, or set regulation = false for it."
)
_REFUSES_TO_FEED = (
    "did not take the order to feed back, and is asked again in half an hour. If that goes on, "
    "check that it and its car can, or set two_way = false for it."
)
_CANNOT_FEED = "cannot be told to feed back. Have it speak OCPP 2.1, or set two_way = false for it."
_MAY_NOT_FEED = "has a car that may feed back, but may not itself. If it can, set two_way = true."
_CANNOT_BE_TIMED = (
    "is held to {:.1f} kW until its next car, as its clock is wrong and the start of this charge "
    "is unknown. Set its time."
)
_UNREAD = (
    "sends no usable meter reading, so its car's energy is not counted. Have it send "
    "Energy.Active.Import.Register each minute."
)
_UNAUTHORISED = (
    "has a car that is waiting for authorisation. Present a known card, or set remote_start for "
    "the charger."
)


class Overlays(Protocol):
    """Short-lived limits below the profiles of a charger's connectors."""

    def is_due(self, outlet: "Outlet", power_kw: float | None, now_s: float) -> bool:
        """Whether `hold` would send anything."""

    async def hold(self, outlet: "Outlet", power_kw: float | None, now_s: float) -> None:
        """Hold a connector to `power_kw` for a minute, or with None release it.

        With a negative power, its car feeds back.
        """


class Link(Protocol):
    """The open connection to a charger."""

    regulates: bool  # whether it gets the regulation signal
    feeds_back: bool  # whether it can be told to

    @property
    def is_ready(self) -> bool:
        """Whether the charger has booted, and so takes requests."""

    def can_time(self, outlet: "Outlet") -> bool:
        """Whether a profile for this connector will expire when it should."""

    @property
    def overlays(self) -> "Overlays | None":
        """The way to tell it either, unless it gets neither."""

    async def send_limit(
        self, outlet: "Outlet", power_kw: float, now_s: float, until_s: float
    ) -> bool:
        """Send a charging profile, and return whether the charger accepted it."""


class Fallback(Enum):
    """What a connector does when no profile of a transaction is in force."""

    WAITS_THEN_SHARE = auto()
    SHARE = auto()  # it takes no default profile of two periods
    FULL_POWER = auto()  # it takes no default profile at all


@dataclass(eq=False)
class Outlet:
    """One connector of a charger, with what is known about its profile and its car."""

    name: str  # The name of its charger.
    connector: int
    charger: Charger
    wiring: Wiring
    share_kw: float  # The limit that it falls back to when its profile expires.
    watch: CarWatch
    session: Session | None = None
    last_session: Session | None = None
    stopped_transaction: str | None = None  # The last one that ended while its car stayed.
    late_start_s: float | None = None  # By its own clock, if the news of the start was queued.
    cleared_session: str | None = None  # The last one that was rid of others' profiles.
    was_asked_to_start: bool = False
    idle_since_s: float | None = None  # Since when it denies a transaction that we think runs.
    registers: Registers | None = None  # Those of the last transaction.
    link: Link | None = None  # None while the charger is offline.
    heard_s: float = -math.inf  # When its charger last spoke.

    # Its charging profile.
    profile_kw: float = 0.0  # The highest limit that may be in force.
    until_s: float = 0.0  # When the profile expires.
    sent_s: float = -math.inf  # When it was sent. Minus infinity means that a new one is needed.
    changed_s: float = math.inf  # When the limit last changed. Infinity means that it is unknown.
    highest_kw: float = math.inf  # The highest limit since the last reading.
    awaits_answer: bool = False
    fallback: Fallback = Fallback.WAITS_THEN_SHARE
    has_fallback: bool = False  # Whether its default profile has been sent.
    overlay_kw: float | None = None  # The lower limit by which it follows a signal, if it has one.
    overlay_s: float = -math.inf  # When it was last sent such a limit.
    paused_s: float = -math.inf  # When that was last too low to charge at.

    # Its faults.
    rejects: bool = False  # It rejected its last profile, or did not answer.
    refuses_start: bool = False
    refuses_signal: bool = False  # Or an order to feed back, which goes the same way.
    status_fault: str | None = None

    def __post_init__(self) -> None:
        self.worst_use = self.wiring.use_of_charger(self.charger)
        self._use_by_phases: dict[tuple[int, ...] | None, Floats] = {None: self.worst_use}

    @property
    def key(self) -> ConnectorKey:
        """The charger's name and the connector's number."""
        return self.name, self.connector

    @property
    def label(self) -> str:
        """What messages call it."""
        has_several = self.charger.connectors > 1
        return f"{self.name}, connector {self.connector}," if has_several else self.name

    @property
    def session_id(self) -> str | None:
        """The id of its session, or None if no car is plugged in."""
        return self.session.id if self.session else None

    @property
    def transaction(self) -> str | None:
        """Its id. It is None if none runs, and empty if one runs whose id is not known."""
        return self.session.transaction if self.session else None

    @property
    def disobeys(self) -> bool:
        """Whether profiles fail to limit its power."""
        return self.rejects or self.watch.ignores

    @property
    def is_steered(self) -> bool:
        """Whether it can be reached, and obeys."""
        return self.link is not None and self.link.is_ready and not self.disobeys

    @property
    def can_regulate(self) -> bool:
        """Whether it can follow a signal now. Without a meter, nobody would know that it does."""
        is_ready = self.is_steered and self.transaction is not None and not self.refuses_signal
        is_known = not (self.watch.is_new or self.watch.is_unread)
        return is_ready and is_known and self.link is not None and self.link.regulates

    @property
    def can_feed_back(self) -> bool:
        """Whether its car can be told to feed back now."""
        is_ready = self.is_steered and bool(self.transaction) and not self.refuses_signal
        return (
            is_ready and not self.watch.is_unread and self.link is not None and self.link.feeds_back
        )

    def feeding_kw(self, now_s: float) -> float:
        """What it has been told to feed back, if that still holds."""
        return max(-(self.overlay_kw or 0), 0) if now_s - self.overlay_s < OVERLAY_S else 0.0

    @property
    def needs_profile(self) -> bool:
        """Whether its profile is missing or out of date."""
        return self.sent_s == -math.inf

    @property
    def use(self) -> Floats:
        """What a kW of its car's profile takes of each of the site's rows."""
        phases = self.watch.phases if self.transaction is not None else None
        if phases not in self._use_by_phases:
            self._use_by_phases[phases] = self.wiring.use_of_charger(self.charger, phases)
        return self._use_by_phases[phases]

    @property
    def fallback_kw(self) -> float:
        """What it may draw after its profile has expired."""
        return self.charger.max_kw if self.fallback is Fallback.FULL_POWER else self.share_kw

    @property
    def most_kw(self) -> float:
        """The highest limit that it may be given."""
        if self.link is None or self.link.can_time(self):
            return self.charger.max_kw
        return max(self.share_kw, self.charger.min_kw)

    def fault(self, now_s: float) -> str | None:
        """All that is wrong with it, in sentences."""
        return " ".join(f"{self.label} {words}" for words in self._faults(now_s)) or None

    def _faults(self, now_s: float) -> Iterator[str]:
        if self.link is None:
            yield _OFFLINE.format(self.fallback_kw)
            return
        car = self.session
        if self.rejects:
            yield _REJECTS if self.idle_since_s is None else _MAY_HAVE_STOPPED
        elif self.fallback is Fallback.FULL_POWER:
            yield _NO_DEFAULT
        if self.watch.ignores:
            yield _IGNORES
        if self.status_fault:
            yield self.status_fault
        if self.refuses_start:
            yield _REFUSES_START
        if self.refuses_signal:
            yield _REFUSES_TO_FEED if car and car.discharge_kw else _REFUSES_SIGNAL
        if self.charger.two_way and not self.link.feeds_back:
            yield _CANNOT_FEED
        elif car and car.discharge_kw and not self.charger.two_way:
            yield _MAY_NOT_FEED
        if self.most_kw < self.charger.max_kw:
            yield _CANNOT_BE_TIMED.format(self.most_kw)
        if self.watch.is_unread:
            yield _UNREAD
        if car and car.awaits_driver and now_s - car.arrival_s >= _STARTING_S:
            yield _UNAUTHORISED

    def allowed_kw(self, time_s: float) -> float:
        """The most that it may draw at `time_s`, if it gets no new profile before then."""
        if self.disobeys:
            return 0.0 if self._car_has_finished() else self.charger.max_kw
        if time_s >= self.until_s:
            return self.fallback_kw
        return max(self.profile_kw, self.unasked_kw)

    @property
    def unasked_kw(self) -> float:
        """What a car may draw as soon as a transaction starts, before it gets its own profile."""
        waits = self.transaction is not None or self.fallback is Fallback.WAITS_THEN_SHARE
        return 0.0 if waits else self.fallback_kw

    def held(self, time_s: float) -> Floats:
        """What `allowed_kw` takes of each row. In a fallback, another car may be there."""
        is_same_car = self.link is not None and (self.disobeys or time_s < self.until_s)
        return self.allowed_kw(time_s) * (self.use if is_same_car else self.worst_use)

    def likely_kw(self, now_s: float) -> float:
        """What its car is probably drawing."""
        if feeding_kw := self.feeding_kw(now_s):
            return -feeding_kw
        if self.transaction is None or self.watch.idle_s:
            return 0.0
        limit_kw = self.allowed_kw(now_s)
        if self.overlay_kw is not None and now_s - self.overlay_s < OVERLAY_S:
            limit_kw = min(limit_kw, self.overlay_kw)
        return min(limit_kw * self.watch.share_drawn, self.watch.max_kw)

    def request_profile(self) -> None:
        """Ask for a new profile at once."""
        self.sent_s = -math.inf

    def forget_profile(self) -> None:
        """Ask for a new profile, and judge no reading by the old one."""
        self.request_profile()
        self.highest_kw = self.changed_s = math.inf

    def unconfirmed(self, power_kw: float, now_s: float, until_s: float) -> ProfileLimit:
        """Until the charger answers, the old or the new profile may hold. The higher counts."""
        higher_kw = max(power_kw, 0 if self.disobeys else self.allowed_kw(now_s))
        # Below the share, keep the old expiry: if the new profile is lost, the power rises then.
        return ProfileLimit(higher_kw, until_s if higher_kw >= self.fallback_kw else self.until_s)

    def await_answer(self, power_kw: float, now_s: float, until_s: float) -> None:
        """Record that a profile is about to be sent."""
        if self.disobeys or power_kw != self.allowed_kw(now_s):
            self.changed_s = math.inf
        self.profile_kw, self.until_s = self.unconfirmed(power_kw, now_s, until_s)
        self.highest_kw = max(self.highest_kw, self.profile_kw)
        self.awaits_answer = True

    def confirm(self, power_kw: float, sent_s: float, until_s: float) -> None:
        """The charger has accepted. Only from here on does a lower limit free any power."""
        self.profile_kw, self.until_s = power_kw, until_s
        self.changed_s = min(self.changed_s, sent_s)

    def follow(self, session: Session) -> None:
        """Update the connector after one of its sessions has begun, changed or ended."""
        previous, transaction = self.session, self.transaction
        if session.ended_s is None:
            self.session = session
        elif session.id == self.session_id:
            self.session = None
        if self.session_id != (previous.id if previous else None):
            self.watch = watch_of(self.charger, self.session)
            self.refuses_start = self.was_asked_to_start = False
            self.stopped_transaction = None
            self.forget_profile()
        elif previous and self.session and _needs_differ(previous, self.session):
            self.request_profile()
        if self.transaction != transaction:
            # A profile ends with its transaction. The default one may be at the share by now.
            self.profile_kw = max(self.profile_kw, self.fallback_kw)
            self.refuses_start, self.late_start_s = False, None
            self.refuses_signal, self.overlay_kw = False, None
            if self.idle_since_s is not None:  # It was right to refuse a profile for the old one.
                self.rejects, self.idle_since_s = False, None
            self.forget_profile()
            if self.session and self.session.transaction_s is not None:
                self.highest_kw = self.profile_kw  # It has only just begun.

    def read(self, reading: Reading, delivered_kwh: float | None, now_s: float) -> None:
        """Compare a reading of its car with the profile."""
        after_expiry_kw = self.fallback_kw if now_s > self.until_s else 0
        limit = Limit(
            now_kw=self.profile_kw if now_s <= self.until_s else self.fallback_kw,
            highest_kw=max(self.highest_kw, after_expiry_kw),
            since_s=math.inf if self.rejects or after_expiry_kw else self.changed_s,
            called_until_s=self.overlay_s + OVERLAY_S,
            paused_until_s=self.paused_s + OVERLAY_S,
        )
        ignored = self.watch.ignores
        if self.watch.read(reading, delivered_kwh, limit, now_s):
            self.highest_kw = self.profile_kw
        if ignored and not self.watch.ignores:
            self.request_profile()

    def _car_has_finished(self) -> bool:
        """Whether the meter shows that the car has its energy and has stopped drawing."""
        if self.session is None or self.link is None:
            return False
        has_its_energy = self.session.metered_kwh >= self.session.whole_kwh - METER_STEP_KWH
        return has_its_energy and self.watch.measured_kw < STOPPED_KW


def watch_of(charger: Charger, session: Session | None) -> CarWatch:
    """A new watch, with what an earlier one had learned of the session's car."""
    if session is None:
        return CarWatch(charger, charger.max_kw)
    seen = read_wiring("wiring", session.wiring) if session.wiring else ()
    phases = tuple(phase for phase in seen if phase < charger.phase_count) or None
    has_drawn = session.metered_kwh > 3 * METER_STEP_KWH
    return CarWatch(charger, min(session.max_kw, charger.max_kw), phases, is_measured=has_drawn)


def _needs_differ(before: Session, after: Session) -> bool:
    """Whether the driver now asks for something else."""
    return (
        before.departure_s != after.departure_s
        or before.energy_kwh != after.energy_kwh
        or before.charge_now != after.charge_now
        or before.may_start != after.may_start
    )
