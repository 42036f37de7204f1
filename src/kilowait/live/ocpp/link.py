"""The exchange of messages with one charger, as far as both versions of OCPP agree on it."""

import asyncio
import json
import logging
import math
import re
from abc import ABC, abstractmethod
from typing import Any, Protocol

from ocpp import messages
from ocpp.charge_point import ChargePoint
from ocpp.exceptions import OCPPError
from ocpp.routing import on

from kilowait.live.config import log
from kilowait.live.controller import Controller
from kilowait.live.ocpp.profiles import STYLES, Period, Profile, Style
from kilowait.live.ocpp.sessions import ChargerSessions
from kilowait.live.ocpp.wire import ACCEPTED, CALL, CALL_ERROR, stamp
from kilowait.live.outlets import Outlet

__all__ = ["METER_INTERVAL_S", "ChargerLink", "stamp"]

METER_INTERVAL_S = 60
_HEARTBEAT_INTERVAL_S = 300
_ANSWER_TIMEOUT_S = 20
# Profiles start this much in the past, in case the charger's clock is behind.
_CLOCK_MARGIN_S = 60
_MAX_QUEUED_ANSWERS = 8
_MAX_MESSAGE_ID_LENGTH = 36
_UNKNOWN_MESSAGE_ID = "-1"
_ACTION_NAME = re.compile(r"[A-Za-z0-9]{1,64}")
# A malformed frame can raise any of these, here or in the ocpp library.
_MALFORMED_FRAME_ERRORS = (
    ValueError,
    TypeError,
    LookupError,
    ArithmeticError,
    AttributeError,
    RecursionError,
    OCPPError,
)

# The library would log whole messages, and those contain id tags.
_silent_log = logging.Logger("ocpp", logging.CRITICAL + 1)
# The library is slower when it validates messages in threads.
messages.ASYNC_VALIDATION = False


class Socket(Protocol):
    """The part of a connection that the ocpp library uses."""

    async def send(self, message: str) -> None:
        """Send one frame. Raises `OSError` if the connection is closed."""


class ChargerLink(ChargePoint, ABC):  # type: ignore[misc]
    """The connection to one charger. There is a subclass for each version of OCPP."""

    def __init__(self, name: str, socket: Socket, controller: Controller) -> None:
        super().__init__(name, socket, response_timeout=_ANSWER_TIMEOUT_S, logger=_silent_log)
        self.controller = controller
        self.charger = controller.config.chargers[name]
        self.sessions = ChargerSessions(name, controller)
        self._accepted_style = 0  # The position in `STYLES` of the style that last worked.
        self._open_requests = 0

    @abstractmethod
    def profile_request(self, profile: Profile, style: Style) -> object:
        """Build the SetChargingProfile request."""

    @abstractmethod
    def metering_request(self) -> object:
        """Build the request for a meter reading every `METER_INTERVAL_S`."""

    @property
    def outlets(self) -> list[Outlet]:
        """The connectors of this charger."""
        connectors = range(1, self.charger.connectors + 1)
        outlets = (self.controller.outlets.get(self.id, connector) for connector in connectors)
        return [outlet for outlet in outlets if outlet]

    async def receive(self, frame: str) -> None:
        """Handle one frame. If it is malformed, the charger gets a protocol error."""
        message_id = _UNKNOWN_MESSAGE_ID
        try:
            # `int` raises an error for NaN and Infinity, which are not valid JSON.
            parts = json.loads(frame, parse_constant=int)
            if not isinstance(parts, list) or not isinstance(parts[1], str):
                raise ValueError("The frame has no message id.")
            message_type, message_id, *content = parts
            is_request = message_type == CALL
            if is_request and not _ACTION_NAME.fullmatch(content[0]):
                raise ValueError("The request has no valid action.")
            messages.unpack(frame)  # This raises an error if the frame has the wrong shape.
            if is_request or self._expects_answer():
                await self.route_message(frame)
        except _MALFORMED_FRAME_ERRORS:
            log.warning("%s sent a malformed message", self.id)
            message_id = message_id[:_MAX_MESSAGE_ID_LENGTH]
            error = [CALL_ERROR, message_id, "ProtocolError", "Malformed message.", {}]
            await self._send(json.dumps(error))

    @on("BootNotification")
    def boot_notification(self, **_: Any) -> object:
        """Accept the charger. It may have lost its profiles, so they are all sent again."""
        for outlet in self.outlets:
            outlet.sent_s = -math.inf
            outlet.has_fallback = False
            outlet.rejects = False
        self.controller.changed.set()
        return self._call_result.BootNotification(
            current_time=stamp(self.controller.now()),
            interval=_HEARTBEAT_INTERVAL_S,
            status="Accepted",
        )

    @on("Heartbeat")
    def heartbeat(self, **_: Any) -> object:
        """Tell the charger the time."""
        return self._call_result.Heartbeat(current_time=stamp(self.controller.now()))

    @on("Authorize")
    def authorize(self, **_: Any) -> object:
        """Accept every id tag."""
        return self._call_result.Authorize(ACCEPTED)

    async def set_up(self) -> None:
        """Ask for regular meter readings. A charger that refuses is still steered."""
        await asyncio.sleep(1)  # Let the charger send its BootNotification first.
        await self._ask(self.metering_request())

    async def send_limit(
        self, outlet: Outlet, power_kw: float, now_s: float, until_s: float
    ) -> bool:
        """Allow `power_kw` until `until_s`, and the connector's share after that.

        Returns whether the charger accepted. Raises `OSError` if it does not answer.
        """
        session = outlet.session
        start_s = int(now_s) - _CLOCK_MARGIN_S
        duration_s = int(until_s) - start_s

        site_is_limited = self.controller.config.site.limit_kw is not None
        if site_is_limited and (session is None or not outlet.has_fallback):
            # A new car waits for its own profile. If the service goes silent, it gets the share.
            wait = Period(offset_s=0, limit_kw=0.0)
            share = Period(offset_s=duration_s, limit_kw=outlet.share_kw)
            fallback = Profile(connector=outlet.connector, start_s=start_s, periods=[wait, share])
            outlet.has_fallback = await self._send_profile(fallback)
            if session is None or not outlet.has_fallback:
                return outlet.has_fallback

        profile = Profile(
            connector=outlet.connector,
            start_s=start_s,
            periods=[Period(offset_s=0, limit_kw=power_kw)],
            transaction=session.transaction if session else None,
            duration_s=duration_s,
        )
        return await self._send_profile(profile)

    async def _send_profile(self, profile: Profile) -> bool:
        """Try each style until the charger accepts one. Begin with the one that last worked."""
        for attempt in range(len(STYLES)):
            position = (self._accepted_style + attempt) % len(STYLES)
            if await self._ask(self.profile_request(profile, STYLES[position])):
                self._accepted_style = position
                return True
        return False

    async def _ask(self, request: object) -> bool:
        """Return whether the charger accepts a request. Raises `OSError` if it does not answer."""
        self._open_requests += 1
        try:
            answer = await self.call(request, suppress=False)
            return bool(answer.status == "Accepted")
        except OSError:
            raise
        except Exception:  # Any error code or invalid answer counts as a rejection.
            return False
        finally:
            self._open_requests -= 1

    def _expects_answer(self) -> bool:
        """Whether to pass an answer on. The library would keep unwanted answers for ever."""
        return self._open_requests > 0 and self._response_queue.qsize() < _MAX_QUEUED_ANSWERS
