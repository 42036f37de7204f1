"""Tracks how much power each connector may be drawing, even if it is offline or disobeys.

An outlet is what OCPP 1.6 calls a connector and OCPP 2.0.1 calls an EVSE. It charges one car.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Protocol

from kilowait._support.clock import HOUR_S
from kilowait.live.config import Charger, Config
from kilowait.live.store import ConnectorKey, ProfileLimit, Session, Store
from kilowait.readers.power import read_day_profile

# Two readings that are closer than this do not give a reliable power.
_SHORTEST_READING_INTERVAL_S = 20
# A car may take this long to follow a new profile.
_REACTION_S = 10
# Some meters count in steps of 100 Wh.
_METER_STEP_KWH = 0.1
_ONE_STEP_AT_MOST_KWH = 0.101
# A car that draws less than this has stopped.
_STOPPED_KW = 0.1


class Link(Protocol):
    """The open connection to a charger."""

    async def send_limit(
        self, outlet: "Outlet", power_kw: float, now_s: float, until_s: float
    ) -> bool:
        """Send a charging profile, and return whether the charger accepted it."""


@dataclass(eq=False)
class Outlet:
    """One connector of a charger, with what is known about its profile and its car."""

    name: str  # The name of its charger.
    connector: int
    charger: Charger
    share_kw: float  # The limit that it falls back to when its profile expires.
    session: Session | None = None
    link: Link | None = None  # None while the charger is offline.

    # Its charging profile.
    profile_kw: float = 0.0  # The highest limit that may be in force.
    until_s: float = 0.0  # When the profile expires.
    sent_s: float = -math.inf  # When it was sent. Minus infinity means that a new one is needed.
    awaits_answer: bool = False
    has_fallback: bool = False  # Whether the charger accepted the default profile with the share.

    # What its meter shows.
    measured_kw: float = 0.0
    highest_kw: float = math.inf  # The highest limit since the last reading.
    is_measured: bool = False  # Whether its car has shown how much power it takes.
    idle_s: float = 0.0  # For how long it has drawn nothing although it was allowed to draw.

    # Its faults.
    rejects: bool = False  # It rejected its last profile, or did not answer.
    ignores: bool = False  # It drew more than its profile allows.
    status_fault: str | None = None

    @property
    def key(self) -> ConnectorKey:
        """The charger's name and the connector's number."""
        return self.name, self.connector

    @property
    def session_id(self) -> str | None:
        """The id of its session, or None if no car is plugged in."""
        return self.session.id if self.session else None

    @property
    def disobeys(self) -> bool:
        """Whether profiles fail to limit its power."""
        return self.rejects or self.ignores

    @property
    def needs_profile(self) -> bool:
        """Whether its profile is missing or out of date."""
        return self.sent_s == -math.inf

    @property
    def fault(self) -> str | None:
        """What is wrong with it, as the end of a sentence that begins with its name."""
        if self.link is None:
            return (
                f"is offline. It falls back to {self.share_kw:.1f} kW, which is held free for it."
            )
        if self.disobeys:
            verb = "rejects or does not answer" if self.rejects else "ignores"
            return f"{verb} its profiles. Its full power is held free for it."
        return self.status_fault

    def allowed_kw(self, time_s: float) -> float:
        """The most that it may draw at `time_s`, if it gets no new profile before then."""
        if self.disobeys:
            return 0.0 if self._car_has_finished() else self.charger.max_kw
        return self.profile_kw if time_s < self.until_s else self.share_kw

    def likely_kw(self, now_s: float) -> float:
        """What its car is probably drawing."""
        if self.session is None or self.idle_s:
            return 0.0
        # A slow car uses fewer phases, and so the same share of any limit.
        return self.allowed_kw(now_s) * min(self.session.max_kw / self.charger.max_kw, 1)

    def request_profile(self) -> None:
        """Ask for a new profile, and assume nothing about the limit until the next reading."""
        self.sent_s = -math.inf
        self.highest_kw = math.inf

    def await_answer(self, power_kw: float, now_s: float, until_s: float) -> None:
        """Record that a profile is about to be sent.

        Until the charger answers, the old or the new profile may be in force. The higher counts.
        """
        old_kw = 0 if self.disobeys else self.allowed_kw(now_s)
        self.profile_kw = max(power_kw, old_kw)
        # Below the share, keep the old expiry: if the new profile is lost, the power rises then.
        if self.profile_kw >= self.share_kw:
            self.until_s = until_s
        self.highest_kw = max(self.highest_kw, self.profile_kw)
        self.awaits_answer = True

    def follow(self, session: Session) -> None:
        """Update the connector after one of its sessions has begun, changed or ended."""
        previous = self.session
        previous_id = self.session_id
        is_current = session.id == previous_id
        if previous and is_current and session.metered_s != previous.metered_s:
            self._check_reading(previous, session)

        if session.ended_s is None:
            self.session = session
        elif is_current:
            self.session = None
            self.ignores = False
            # The car's profile ends with its session. The default profile may be at the share.
            self.profile_kw = self.share_kw

        if self.session_id != previous_id:
            self.is_measured = False
            self.idle_s = 0
            self.request_profile()
        elif previous and self.session and _needs_differ(previous, self.session):
            self.request_profile()

    def _car_has_finished(self) -> bool:
        """Whether the meter shows that the car has its energy and has stopped drawing."""
        if self.session is None:
            return False
        has_its_energy = self.session.metered_kwh >= self.session.energy_kwh - _METER_STEP_KWH
        return has_its_energy and self.measured_kw < _STOPPED_KW

    def _check_reading(self, before: Session, after: Session) -> None:
        """Compare the power between two readings with the limit. This may change `after.max_kw`."""
        start_s = before.metered_s or before.arrival_s
        end_s = after.metered_s or 0
        interval_s = end_s - start_s
        if interval_s < _SHORTEST_READING_INTERVAL_S:
            return
        drawn_kwh = after.metered_kwh - before.metered_kwh
        self.measured_kw = drawn_kwh * HOUR_S / interval_s
        # A single step of the meter says little about the power.
        is_coarse = drawn_kwh < _ONE_STEP_AT_MOST_KWH
        meter_error_kw = _METER_STEP_KWH * HOUR_S / interval_s if is_coarse else 0.0
        self._check_obedience(end_s, meter_error_kw)

        had_profile_throughout = not self.needs_profile and self.sent_s <= start_s
        was_free_to_draw = had_profile_throughout and self.profile_kw > 0 and not self.disobeys
        if was_free_to_draw:
            self.is_measured = True
        if self.measured_kw > 0:
            self.idle_s = 0
        elif self.measured_kw == 0 and was_free_to_draw:
            self.idle_s += interval_s

        if not is_coarse:
            after.max_kw = self._car_max_kw(after.max_kw, was_free_to_draw)
        after.max_kw = min(after.max_kw, self.charger.max_kw)

        # An earlier reading was queued by the charger, or taken while the car was still reacting.
        if end_s >= self.sent_s + _REACTION_S:
            self.highest_kw = math.inf if self.needs_profile else self.profile_kw

    def _check_obedience(self, read_at_s: float, meter_error_kw: float) -> None:
        """Decide from the measured power whether the charger ignores its profiles."""
        limit_kw = self.highest_kw
        if read_at_s > self.until_s:
            limit_kw = max(limit_kw, self.share_kw)
        tolerated_kw = 1.1 * limit_kw + 0.5 + meter_error_kw
        if self.measured_kw > tolerated_kw:
            self.ignores = True

        stopped_as_told = self.profile_kw == 0 and self.measured_kw < _STOPPED_KW
        if self.ignores and stopped_as_told:  # It was only slow to obey.
            self.ignores = False
            self.sent_s = -math.inf

    def _car_max_kw(self, assumed_kw: float, was_free_to_draw: bool) -> float:
        """The car's own top power. It is lowered if the car takes clearly less than it may."""
        takes_less_than_allowed = 0.5 < self.measured_kw < 0.8 * self.profile_kw
        if was_free_to_draw and takes_less_than_allowed:
            return self.measured_kw
        return max(assumed_kw, self.measured_kw)


class Outlets:
    """All the connectors of the chargers in the settings."""

    def __init__(self, config: Config, store: Store, sessions: Iterable[Session]) -> None:
        stored_profiles = store.profiles()
        self._outlets: dict[ConnectorKey, Outlet] = {}
        for (name, connector), share_kw in _shares_kw(config).items():
            profile = stored_profiles.get((name, connector), ProfileLimit(0.0, until_s=0.0))
            self._outlets[name, connector] = Outlet(
                name=name,
                connector=connector,
                charger=config.chargers[name],
                share_kw=share_kw,
                profile_kw=profile.power_kw,
                until_s=profile.until_s,
            )
        for session in sessions:
            if outlet := self.get(session.charger, session.connector):
                outlet.session = session

    def __iter__(self) -> Iterator[Outlet]:
        return iter(self._outlets.values())

    def get(self, name: str | None, connector: int | None) -> Outlet | None:
        """Return a connector, or None if it is not in the settings."""
        return self._outlets.get((name or "", connector or 0))

    def note(self, sessions: Iterable[Session]) -> None:
        """Update the connectors of sessions that have begun, changed or ended."""
        for session in sessions:
            if outlet := self.get(session.charger, session.connector):
                outlet.follow(session)

    def beyond_control(self, now_s: float, limited: bool) -> tuple[dict[str, float], float]:
        """Account for the connectors that are offline or disobey.

        Returns the likely power of each of their cars, by session id, and the total power to
        hold free for them. Nothing is held free unless the site is `limited`. [kW]
        """
        likely_kw = {}
        held_kw = 0.0
        for outlet in self:
            if outlet.link is not None and not outlet.disobeys:
                continue
            now_kw = outlet.allowed_kw(now_s)
            after_expiry_kw = outlet.allowed_kw(math.inf)
            if limited:
                held_kw += max(now_kw, after_expiry_kw)
            if outlet.session:
                likely_kw[outlet.session.id] = now_kw
        return likely_kw, held_kw


def _needs_differ(before: Session, after: Session) -> bool:
    """Whether the driver now asks for something else."""
    return (
        before.departure_s != after.departure_s
        or before.energy_kwh != after.energy_kwh
        or before.charge_now != after.charge_now
    )


def _shares_kw(config: Config) -> dict[ConnectorKey, float]:
    """Divide the site's lowest limit equally among the connectors.

    If equal shares would be under 6 A, the first connectors in the settings get 6 A each, and the
    others get nothing.
    """
    keys = [
        (name, connector)
        for name, charger in config.chargers.items()
        for connector in range(1, charger.connectors + 1)
    ]
    left_kw = _lowest_limit_kw(config)
    equal_kw = left_kw / max(len(keys), 1)

    shares_kw = {}
    for name, connector in keys:
        charger = config.chargers[name]
        share_kw = min(max(equal_kw, charger.min_kw), charger.max_kw)
        if share_kw > left_kw + 1e-9:
            share_kw = 0.0
        shares_kw[name, connector] = share_kw
        left_kw -= share_kw
    return shares_kw


def _lowest_limit_kw(config: Config) -> float:
    """The lowest value that the site's limit takes during a day. It is infinite without a limit."""
    limit = config.site.limit_kw or math.inf
    if isinstance(limit, str):
        return float(read_day_profile("limit_kw", limit).kw.min())
    return limit
