"""A simulated charger and its car. It speaks OCPP over a real WebSocket."""

import asyncio
import base64
import json
import math
from collections import deque
from contextlib import suppress
from dataclasses import dataclass
from itertools import count
from typing import Any, Literal

from websockets.asyncio.client import ClientConnection, connect
from websockets.exceptions import ConnectionClosed
from websockets.typing import Subprotocol

from kilowait._support.clock import HOUR_S
from kilowait.live.config import Charger
from kilowait.live.ocpp.wire import CALL, CALL_ERROR, CALL_RESULT, seconds, stamp

_OVERLAY = "a TxProfile above another"
_EventType = Literal["Started", "Updated", "Ended"]
# The queue holds whole frames. None means that the connection has closed.
_Answers = asyncio.Queue[list[Any] | None]


@dataclass(frozen=True)
class _Event:
    """A step of a transaction, which the charger has to report."""

    type: _EventType
    time_s: float
    register_wh: int


@dataclass(frozen=True)
class _Request:
    """A message from the charger to the service."""

    action: str
    payload: dict[str, Any]


class SimulatedCharger:
    """A charger with one connector that follows its profiles.

    It queues its messages while it is offline. Its clock moves only when `advance` is called.
    `version` is "1.6", "2.0.1" or "2.1".
    """

    def __init__(self, name: str, charger: Charger, version: str, now_s: float) -> None:
        self.name = name
        self.charger = charger
        self.version = version
        self.now_s = now_s
        self.register_kwh = 1000.0
        self.wanted_kwh = 0.0  # The energy that the car can still take.
        self.plugged = False
        self.profiles: dict[str, dict[str, Any]] = {}  # The schedule for each profile purpose.
        self._levels: dict[str, int] = {}
        self._overlay_id: int | None = None
        self._transaction: int | str | None = None
        self._started_s = now_s
        self._unsent: deque[_Event] = deque()
        self._socket: ClientConnection | None = None
        self._listening: asyncio.Task[None] | None = None
        self._answers: _Answers = asyncio.Queue()
        self._numbers = count(1)

    @property
    def power_kw(self) -> float:
        """The power that the car draws now."""
        if self.plugged and self.wanted_kwh > 0:
            return min(self.allowed_kw, self.charger.max_kw)
        return 0.0

    @property
    def allowed_kw(self) -> float:
        """The limit that is in force now. A transaction's profile overrides the default one."""
        for purpose in (_OVERLAY, "TxProfile", "TxDefaultProfile"):
            schedule = self.profiles.get(purpose)
            if not schedule:
                continue
            elapsed_s = self.now_s - (seconds(schedule.get("startSchedule")) or self._started_s)
            if 0 <= elapsed_s < schedule.get("duration", math.inf):
                return self._scheduled_kw(schedule, elapsed_s)
        return math.inf

    def accepts(self, level: int, schedule: dict[str, Any]) -> bool:
        """Whether it accepts a profile at this stack level. A subclass can be stricter."""
        return True

    async def connect(self, address: str) -> None:
        """Connect to the service at an HTTP address, boot, and send the queued messages."""
        credentials = f"{self.name}:{self.charger.password.get_secret_value()}"
        encoded = base64.b64encode(credentials.encode()).decode()
        self._answers = asyncio.Queue()
        self._socket = await connect(
            f"ws{address.removeprefix('http')}/ocpp/{self.name}",
            subprotocols=[Subprotocol(f"ocpp{self.version}")],
            additional_headers={"Authorization": f"Basic {encoded}"},
            proxy=None,
            open_timeout=60,
        )
        self._listening = asyncio.create_task(self._listen(self._socket, self._answers))
        await self._call(self._boot_request())
        await self._send_queued()

    async def disconnect(self) -> None:
        """Close the connection."""
        if self._socket and self._listening:
            await self._socket.close()
            await self._listening
        self._socket = None

    async def plug_in(self, wanted_kwh: float) -> None:
        """Plug in a car that can take `wanted_kwh`."""
        self.plugged, self._started_s = True, self.now_s
        self.wanted_kwh = wanted_kwh
        await self._report("Started")

    async def unplug(self) -> None:
        """Unplug the car, which also ends its profile."""
        self.plugged = False
        self.profiles.pop("TxProfile", None)
        self.profiles.pop(_OVERLAY, None)
        await self._report("Ended")

    async def advance(self, now_s: float) -> None:
        """Charge until `now_s`, and report the meter."""
        elapsed_s = now_s - self.now_s
        drawn_kwh = min(self.power_kw * elapsed_s / HOUR_S, self.wanted_kwh)
        self.register_kwh += drawn_kwh
        self.wanted_kwh -= drawn_kwh
        self.now_s = now_s
        if self.plugged:
            await self._report("Updated")

    def _scheduled_kw(self, schedule: dict[str, Any], elapsed_s: float) -> float:
        """The limit of the last period that has begun."""
        periods = schedule["chargingSchedulePeriod"]
        begun = [period for period in periods if period["startPeriod"] <= elapsed_s]
        kw_per_unit = self.charger.kw_per_amp if schedule["chargingRateUnit"] == "A" else 1e-3
        return float(begun[-1]["limit"] * kw_per_unit)

    async def _report(self, event_type: _EventType) -> None:
        register_wh = round(1000 * self.register_kwh)
        self._unsent.append(_Event(event_type, self.now_s, register_wh))
        await self._send_queued()

    async def _send_queued(self) -> None:
        """Send the events in order. An event stays in the queue until it has been answered."""
        while self._unsent:
            event = self._unsent[0]
            request = self._request_16(event) if self.version == "1.6" else self._request_201(event)
            answer = await self._call(request)
            if answer is None:
                return
            self._transaction = answer.get("transactionId", self._transaction)
            self._unsent.popleft()

    def _boot_request(self) -> _Request:
        if self.version == "1.6":
            payload = {"chargePointVendor": "kilowait", "chargePointModel": "simulated"}
            return _Request("BootNotification", payload)
        station = {"vendorName": "kilowait", "model": "simulated"}
        return _Request("BootNotification", {"reason": "PowerUp", "chargingStation": station})

    def _request_16(self, event: _Event) -> _Request:
        """Write an event in OCPP 1.6, which has a different message for each type."""
        timestamp = stamp(event.time_s)
        if event.type == "Started":
            start = {
                "timestamp": timestamp,
                "connectorId": 1,
                "idTag": self.name[:20],  # OCPP allows no longer tag.
                "meterStart": event.register_wh,
            }
            return _Request("StartTransaction", start)
        if event.type == "Ended":
            stop = {
                "timestamp": timestamp,
                "transactionId": self._transaction,
                "meterStop": event.register_wh,
            }
            return _Request("StopTransaction", stop)
        reading = {"timestamp": timestamp, "sampledValue": [{"value": str(event.register_wh)}]}
        update = {"connectorId": 1, "transactionId": self._transaction, "meterValue": [reading]}
        return _Request("MeterValues", update)

    def _request_201(self, event: _Event) -> _Request:
        """Write an event in OCPP 2.0.1, where the charger chooses the transaction's id."""
        if event.type == "Started":
            self._transaction = str(int(event.time_s))
        timestamp = stamp(event.time_s)
        reading = {"timestamp": timestamp, "sampledValue": [{"value": event.register_wh}]}
        payload = {
            "timestamp": timestamp,
            "eventType": event.type,
            "triggerReason": "MeterValuePeriodic",
            "seqNo": next(self._numbers),
            "transactionInfo": {"transactionId": self._transaction},
            "evse": {"id": 1},
            "meterValue": [reading],
        }
        return _Request("TransactionEvent", payload)

    async def _call(self, request: _Request) -> dict[str, Any] | None:
        """Send a request and return the answer. Returns None if the charger is offline."""
        if self._socket is None:
            return None
        message_id = str(next(self._numbers))
        try:
            await self._socket.send(json.dumps([CALL, message_id, request.action, request.payload]))
        except ConnectionClosed:
            return None
        answer = await self._answers.get()
        if answer is None:
            return None
        message_type, _, payload, *_ = answer
        if message_type != CALL_RESULT:
            raise RuntimeError(f"{request.action} was refused: {answer}")
        return dict(payload)

    async def _listen(self, socket: ClientConnection, answers: _Answers) -> None:
        """Answer the service's requests and queue its answers, until the connection closes."""
        with suppress(ConnectionClosed):
            async for frame in socket:
                message = json.loads(frame)
                if message[0] == CALL:
                    await socket.send(json.dumps(self._answer(message)))
                else:
                    answers.put_nowait(message)
        answers.put_nowait(None)

    def _answer(self, message: list[Any]) -> list[Any]:
        """Answer a request from the service. Only those for profiles are supported."""
        _, message_id, action, payload = message
        profile_id = payload.get("chargingProfileId", payload.get("id"))
        has_it = profile_id == self._overlay_id and _OVERLAY in self.profiles
        if action == "SetChargingProfile":
            status = self._set_profile(payload)
        elif action == "UpdateDynamicSchedule" and self.version == "2.1":
            status = self._update_overlay(payload["scheduleUpdate"]) if has_it else "Rejected"
        elif action == "ClearChargingProfile" and profile_id is not None:
            status = "Accepted" if has_it and self.profiles.pop(_OVERLAY) else "Unknown"
        else:
            return [CALL_ERROR, message_id, "NotSupported", "", {}]
        return [CALL_RESULT, message_id, {"status": status}]

    def _update_overlay(self, update: dict[str, Any]) -> str:
        """The duration of a dynamic profile counts from its last update."""
        self.profiles[_OVERLAY]["chargingSchedulePeriod"][0] |= update
        self.profiles[_OVERLAY]["startSchedule"] = stamp(self.now_s)
        return "Accepted"

    def _set_profile(self, payload: dict[str, Any]) -> str:
        """Keep a profile if it is acceptable, and return the status for the answer."""
        if self.version == "1.6":
            profile = payload["csChargingProfiles"]
            schedule = profile["chargingSchedule"]
        else:
            profile = payload["chargingProfile"]
            schedule = profile["chargingSchedule"][0]
        purpose = profile["chargingProfilePurpose"]
        lacks_transaction = purpose == "TxProfile" and not self.plugged
        if not self.accepts(profile["stackLevel"], schedule) or lacks_transaction:
            return "Rejected"
        id, level = profile.get("id", profile.get("chargingProfileId")), profile["stackLevel"]
        if purpose == "TxProfile" and purpose in self.profiles and level > self._levels[purpose]:
            purpose, self._overlay_id = _OVERLAY, id
        self.profiles[purpose], self._levels[purpose] = schedule, level
        if profile["chargingProfileKind"] == "Dynamic":
            schedule["startSchedule"] = stamp(self.now_s)
        return "Accepted"
