"""A simulated charger with a car, which speaks OCPP over a real WebSocket."""

import asyncio
import base64
import json
import math
from collections import deque
from contextlib import suppress
from itertools import count
from typing import Any

from websockets.asyncio.client import ClientConnection, connect
from websockets.exceptions import ConnectionClosed
from websockets.typing import Subprotocol

from kilowait.live.config import Charger
from kilowait.live.ocpp.link import seconds, stamp


class SimulatedCharger:
    """It follows its profiles, and queues its messages while offline. Time moves by `advance`."""

    def __init__(self, name: str, charger: Charger, version: str, now_s: float) -> None:
        self.name, self.charger, self.version, self.now_s = name, charger, version, now_s
        self.register_kwh, self.wanted_kwh = 1000.0, 0.0
        self.plugged = False
        self.profiles: dict[str, dict[str, Any]] = {}
        self._transaction: int | str | None = None
        self._queue: deque[tuple[str, float, float]] = deque()
        self._socket: ClientConnection | None = None
        self._listening: asyncio.Task[None] | None = None
        self._answers: asyncio.Queue[list[Any] | None] = asyncio.Queue()
        self._numbers = count(1)

    @property
    def power_kw(self) -> float:
        """What the car draws now."""
        return (
            min(self.allowed_kw, self.charger.max_kw)
            if self.plugged and self.wanted_kwh > 0
            else 0.0
        )

    @property
    def allowed_kw(self) -> float:
        """What its profiles allow now. A transaction's comes before the default."""
        for schedule in filter(None, map(self.profiles.get, ("TxProfile", "TxDefaultProfile"))):
            since_s = self.now_s - seconds(schedule["startSchedule"])
            if 0 <= since_s < schedule.get("duration", math.inf):
                limit = [
                    p["limit"]
                    for p in schedule["chargingSchedulePeriod"]
                    if p["startPeriod"] <= since_s
                ][-1]
                return float(
                    limit
                    * (self.charger.kw_per_amp if schedule["chargingRateUnit"] == "A" else 1e-3)
                )
        return math.inf

    def accepts(self, level: int, schedule: dict[str, Any]) -> bool:
        """Whether it takes a profile."""
        return True

    async def connect(self, address: str) -> None:
        """Connect and boot, and then send what has queued up."""
        secret = f"{self.name}:{self.charger.password.get_secret_value()}"
        self._answers = asyncio.Queue()
        self._socket = await connect(
            f"ws{address.removeprefix('http')}/ocpp/{self.name}",
            subprotocols=[Subprotocol(f"ocpp{self.version}")],
            additional_headers={
                "Authorization": f"Basic {base64.b64encode(secret.encode()).decode()}"
            },
            proxy=None,
            open_timeout=60,
        )
        self._listening = asyncio.create_task(self._listen(self._socket, self._answers))
        old = {"chargePointVendor": "kilowait", "chargePointModel": "simulated"}
        new = {
            "reason": "PowerUp",
            "chargingStation": {"vendorName": "kilowait", "model": "simulated"},
        }
        await self._call("BootNotification", old if self.version == "1.6" else new)
        await self._flush()

    async def disconnect(self) -> None:
        """Drop the connection."""
        if self._socket and self._listening:
            await self._socket.close()
            await self._listening
        self._socket = None

    async def plug_in(self, wanted_kwh: float) -> None:
        """A car arrives that will take this much."""
        self.plugged, self.wanted_kwh = True, wanted_kwh
        await self._tell("Started")

    async def unplug(self) -> None:
        """The car leaves."""
        self.plugged = False
        self.profiles.pop("TxProfile", None)
        await self._tell("Ended")

    async def advance(self, now_s: float) -> None:
        """Charge until `now_s`, and report the meter."""
        drawn_kwh = min(self.power_kw * (now_s - self.now_s) / 3600, self.wanted_kwh)
        self.register_kwh, self.wanted_kwh, self.now_s = (
            self.register_kwh + drawn_kwh,
            self.wanted_kwh - drawn_kwh,
            now_s,
        )
        if self.plugged:
            await self._tell("Updated")

    async def _tell(self, event: str) -> None:
        self._queue.append((event, self.now_s, round(1000 * self.register_kwh)))
        await self._flush()

    async def _flush(self) -> None:
        while (
            self._queue
            and (answer := await self._call(*self._message(*self._queue[0]))) is not None
        ):
            self._transaction = answer.get("transactionId", self._transaction)
            self._queue.popleft()

    def _message(self, event: str, at_s: float, wh: float) -> tuple[str, dict[str, Any]]:
        when = {"timestamp": stamp(at_s)}
        if self.version != "1.6":
            self._transaction = str(int(at_s)) if event == "Started" else self._transaction
            return "TransactionEvent", when | {
                "eventType": event,
                "triggerReason": "MeterValuePeriodic",
                "seqNo": next(self._numbers),
                "transactionInfo": {"transactionId": self._transaction},
                "evse": {"id": 1},
                "meterValue": [when | {"sampledValue": [{"value": wh}]}],
            }
        if event == "Started":
            return "StartTransaction", when | {
                "connectorId": 1,
                "idTag": self.name[:20],
                "meterStart": wh,
            }
        if event == "Ended":
            return "StopTransaction", when | {"transactionId": self._transaction, "meterStop": wh}
        reading = when | {"sampledValue": [{"value": str(wh)}]}
        return "MeterValues", {
            "connectorId": 1,
            "transactionId": self._transaction,
            "meterValue": [reading],
        }

    async def _call(self, action: str, payload: dict[str, Any]) -> dict[str, Any] | None:
        """The answer, or None while it is offline."""
        with suppress(ConnectionClosed):
            if self._socket:
                await self._socket.send(json.dumps([2, str(next(self._numbers)), action, payload]))
                if (answer := await self._answers.get()) and answer[0] != 3:
                    raise RuntimeError(f"{action} was refused: {answer}")
                return dict(answer[2]) if answer else None
        return None

    async def _listen(
        self, socket: ClientConnection, answers: asyncio.Queue[list[Any] | None]
    ) -> None:
        with suppress(ConnectionClosed):
            async for frame in socket:
                if (message := json.loads(frame))[0] != 2:
                    answers.put_nowait(message)
                elif message[2] == "SetChargingProfile":
                    await socket.send(
                        json.dumps([3, message[1], {"status": self._take(message[3])}])
                    )
                else:
                    await socket.send(json.dumps([4, message[1], "NotSupported", "", {}]))
        answers.put_nowait(None)

    def _take(self, request: dict[str, Any]) -> str:
        profile = request.get("csChargingProfiles") or request["chargingProfile"]
        schedule = (
            profile["chargingSchedule"] if self.version == "1.6" else profile["chargingSchedule"][0]
        )
        purpose = profile["chargingProfilePurpose"]
        if not self.accepts(profile["stackLevel"], schedule) or (
            purpose == "TxProfile" and not self.plugged
        ):
            return "Rejected"
        self.profiles[purpose] = schedule
        return "Accepted"
