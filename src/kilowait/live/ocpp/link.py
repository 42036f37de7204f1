"""What both versions of OCPP share: the connection, transactions, and sending a profile."""

import asyncio
import json
import logging
import math
import re
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from datetime import UTC, datetime, timedelta
from typing import Any, Protocol

from ocpp import messages
from ocpp.charge_point import ChargePoint
from ocpp.exceptions import OCPPError, PropertyConstraintViolationError
from ocpp.routing import on

from kilowait._support import clock
from kilowait.live.config import Needs, log
from kilowait.live.controller import MAX_STAY_DAYS, Controller
from kilowait.live.outlets import Outlet
from kilowait.live.store import Session

HEARTBEAT_S, METER_INTERVAL_S, _ANSWER_S = 300, 60, 20
ACCEPTED = {"status": "Accepted"}
REGISTER = "Energy.Active.Import.Register"
# Chargers accept less than they advertise, so each stack level and unit is tried in turn.
_STYLES = [(1, "A"), (0, "A"), (1, "W"), (0, "W")]

# The library logs whole messages, which hold id tags. Validating in threads only slows it down.
_unheard = logging.Logger("ocpp", logging.CRITICAL + 1)
messages.ASYNC_VALIDATION = False

Payload = Mapping[str, Any]


class Socket(Protocol):
    """The connection, as the library uses it."""

    async def send(self, message: str) -> None:
        """Raises `OSError` once it is closed."""


def stamp(time_s: float) -> str:
    """A time as OCPP writes it."""
    return datetime.fromtimestamp(time_s, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


def seconds(timestamp: str) -> float:
    """A time from a charger. One without an offset is in UTC."""
    try:
        moment = datetime.fromisoformat(timestamp)
        return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
    except (ValueError, OverflowError):
        raise PropertyConstraintViolationError("A timestamp is not in ISO 8601.") from None


class ChargerLink(ChargePoint, ABC):  # type: ignore[misc]
    """One charger's connection. Subclasses speak a version."""

    def __init__(self, name: str, socket: Socket, controller: Controller) -> None:
        super().__init__(name, socket, response_timeout=_ANSWER_S, logger=_unheard)
        self.controller, self.charger = controller, controller.config.chargers[name]
        self._style, self._awaited = 0, 0

    @abstractmethod
    def profile_call(
        self, outlet: Outlet, transaction: str | None, level: int, schedule: Payload
    ) -> object:
        """SetChargingProfile: for a transaction, or else the connector's default."""

    @abstractmethod
    def metering_call(self) -> object:
        """The request for a reading every minute."""

    async def receive(self, frame: str) -> None:
        """Handle one frame. Whatever is wrong with it, the charger gets a protocol error."""
        id = "-1"
        try:
            kind, given, *rest = parts = json.loads(frame, parse_constant=int)
            id = given if isinstance(given, str) and isinstance(parts, list) else id
            if id is not given or (kind == 2 and not re.fullmatch(r"[A-Za-z0-9]{1,64}", rest[0])):
                raise ValueError("not a frame")
            messages.unpack(frame)
            # The library would keep answers that nobody asked for without end.
            if kind == 2 or (self._awaited and self._response_queue.qsize() < 8):
                await self.route_message(frame)
        except (
            ValueError,
            TypeError,
            LookupError,
            ArithmeticError,
            AttributeError,
            RecursionError,
            OCPPError,
        ):
            log.warning("%s sent a malformed message", self.id)
            await self._send(json.dumps([4, id[:36], "ProtocolError", "Malformed message.", {}]))

    async def ask(self, request: object) -> bool:
        """Whether the charger accepts `request`. Raises `OSError` if it does not answer."""
        self._awaited += 1
        try:
            return bool((await self.call(request, suppress=False)).status == "Accepted")
        except OSError:
            raise
        except Exception:  # an error, an error code of its own, or an answer that is no answer
            return False
        finally:
            self._awaited -= 1

    async def set_up(self) -> None:
        """Ask for readings. A charger that will not is steered all the same."""
        await asyncio.sleep(1)  # it may want to say BootNotification first
        await self.ask(self.metering_call())

    @on("Heartbeat")
    def heartbeat(self, **_: Any) -> object:
        return self._call_result.Heartbeat(stamp(self.controller.now()))

    @on("Authorize")
    def authorize(self, **_: Any) -> object:
        return self._call_result.Authorize(ACCEPTED)

    @on("BootNotification")
    def boot(self, **_: Any) -> object:
        """A charger that has restarted may have lost its profiles."""
        for outlet in self.outlets:
            outlet.sent_s, outlet.has_fallback, outlet.rejects = -math.inf, False, False
        self.controller.changed.set()
        return self._call_result.BootNotification(
            stamp(self.controller.now()), HEARTBEAT_S, "Accepted"
        )

    @property
    def outlets(self) -> list[Outlet]:
        """Its connectors."""
        found = (
            self.controller.outlets.get(self.id, n + 1) for n in range(self.charger.connectors)
        )
        return [outlet for outlet in found if outlet]

    async def send_limit(self, outlet: Outlet, kw: float, now_s: float, until_s: float) -> bool:
        """Allow `kw` until `until_s`, and the outlet's share after that."""
        # Begun a little early, in case the charger's clock is behind.
        start_s, session = int(now_s) - 60, outlet.session
        length_s, limited = int(until_s) - start_s, self.controller.config.site.limit_kw is not None
        if limited and not (session and outlet.has_fallback):
            # A car that plugs in waits for its own profile, unless we have gone silent.
            periods = [(0, 0.0), (length_s, outlet.share_kw)]
            outlet.has_fallback = await self._offer(outlet, None, start_s, periods, {})
            if session is None or not outlet.has_fallback:
                return outlet.has_fallback
        transaction = session.transaction if session else None
        return await self._offer(outlet, transaction, start_s, [(0, kw)], {"duration": length_s})

    async def _offer(
        self,
        outlet: Outlet,
        transaction: str | None,
        start_s: int,
        periods: list[tuple[int, float]],
        more: Payload,
    ) -> bool:
        for attempt in range(len(_STYLES)):
            level, unit = _STYLES[style := (self._style + attempt) % len(_STYLES)]
            per_kw = 1 / self.charger.kw_per_amp if unit == "A" else 1000
            steps = [
                {
                    "start_period": at_s,
                    "limit": math.floor(10 * kw * per_kw + 1e-6) / 10,
                    "number_phases": self.charger.phases,
                }
                for at_s, kw in periods
            ]
            schedule = {
                "start_schedule": stamp(start_s),
                "charging_rate_unit": unit,
                "charging_schedule_period": steps,
                **more,
            }
            if await self.ask(self.profile_call(outlet, transaction, level, schedule)):
                self._style = style
                return True
        return False

    def begin(
        self, id: str, transaction: str, connector: int, id_tag: str | None, at_s: float
    ) -> Session:
        """Start a session with the default needs, unless this message is a repeat."""
        controller = self.controller
        if known := controller.find(id):
            return known
        at_s = min(at_s, controller.now())
        if (outlet := controller.outlets.get(self.id, connector)) is None:
            controller.report(
                f"{self.id}.{connector}",
                f"{self.id} has a connector {connector} that is not steered. Add it.",
            )
        elif outlet.session and outlet.session.arrival_s <= at_s:
            controller.end(outlet.session, at_s)
        session = Session(
            id,
            at_s,
            max_kw=self.charger.max_kw,
            charger=self.id,
            connector=connector,
            transaction=transaction,
            **self.needs(id_tag, at_s),
        )
        # A start that is replayed after a later one belongs to a car that has gone.
        session.ended_s = at_s if outlet and outlet.session else None
        controller.put([session])
        log.info("A car plugged in at %s, connector %d", self.id, connector)
        return session

    def needs(self, id_tag: str | None, at_s: float) -> dict[str, Any]:
        """The driver's defaults, or else the charger's, or else the site's."""
        config = self.controller.config
        tagged = (
            n
            for n, d in config.drivers.items()
            if d.id_tag.get_secret_value().lower() == (id_tag or "").lower()
        )
        name = next(tagged, None)
        own = config.drivers[name] if name else Needs()
        leaves = own.departure or self.charger.departure or config.site.departure
        arrival = clock.moment(max(at_s, 0), config.market.timezone)
        departure = datetime.combine(arrival.date(), leaves, arrival.tzinfo)
        departure += timedelta(days=departure.timestamp() <= at_s)
        energy_kwh = own.energy_kwh or self.charger.energy_kwh or config.site.energy_kwh
        return {"departure_s": departure.timestamp(), "energy_kwh": energy_kwh, "driver": name}

    def reported(self, session: Session, energy_kwh: float, departure_s: float | None) -> None:
        """Take the needs that the car itself reports."""
        now_s = self.controller.now()
        credible = departure_s and now_s < departure_s <= now_s + MAX_STAY_DAYS * clock.DAY_S
        self.controller.change(
            session,
            energy_kwh=session.metered_kwh + min(max(energy_kwh, 0), 1e4),
            departure_s=departure_s if credible else session.departure_s,
        )

    def read(self, session: Session, readings: Iterable[tuple[float, float]]) -> Session:
        """Take `(time, register in kWh)` readings. The first that a session has is its zero."""
        for at_s, register_kwh in sorted(readings):
            if not math.isfinite(register_kwh):
                continue
            if session.register_kwh is None:
                session = self.controller.change(session, register_kwh=register_kwh)
            delivered_kwh = register_kwh - (session.register_kwh or 0)
            credible = session.could_have_drawn(delivered_kwh, self.controller.now())
            if outlet := self.controller.outlets.get(self.id, session.connector):
                outlet.status_fault = (
                    None if credible else "reports more energy than it can deliver. Check its unit."
                )
            if credible:
                session = self.controller.meter(session, delivered_kwh, at_s)
        return session

    def session_of(self, transaction: object) -> Session | None:
        """The session of a transaction, as it stands."""
        stored = self.controller.store.transaction(self.id, str(transaction))
        return stored and self.controller.sessions.get(stored.id, stored)

    def status(self, connector: int, status: str, at_s: float) -> None:
        """A connector that is free has no car, even if the end of its session was lost."""
        if outlet := self.controller.outlets.get(self.id, connector):
            outlet.status_fault = "reports a fault of its own." if status == "Faulted" else None
            if status == "Available" and outlet.session and at_s > outlet.session.arrival_s:
                self.controller.end(outlet.session)
