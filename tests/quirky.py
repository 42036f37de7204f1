"""A simulated charger with the quirks of real firmware. It shares no code with the service."""

import asyncio
import base64
import json
import math
from collections import deque
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import count

from websockets.asyncio.client import connect
from websockets.exceptions import ConnectionClosed

VOLTS, TOP_LEVEL = 230, 8
# Of each group, a charger has at most one.
QUIRKS = [
    ("needs start", "mid charge"),
    ("stops at zero",),
    ("second plug",),
    ("only L1", "by phase", "from zero", "kWh", "Wh called kWh", "only power", "no meter"),
    ("resets", "stray zero"),
    ("no currents",),
    ("local time", "slow", "fast", "epoch", "garbled"),
    ("goes by its clock",),
    ("loose",),
    ("chatty",),
    ("faulted",),
    ("foreign", "foreign for good"),
    ("no phases", "one period", "watts", "level 0", "no default", "rejects", "ignores"),
    ("deaf until boot",),
    ("mute",),
]
CLOCK_ERRORS_S = {"local time": -6 * 3600, "slow": -3600, "fast": 2700, "epoch": -1_749_500_000}


@dataclass
class Car:
    wanted_kwh: float
    phases: int = 3
    max_amps: float = 16
    drawn_kwh: float = 0.0


class QuirkyCharger:
    """It has one connector. `wiring` gives the site's phases, from 0, on its own L1, L2 and L3."""

    def __init__(self, name, version, now_s, quirks=(), wiring=(0, 1, 2), max_amps=16):
        self.name, self.is_16, self.now_s = name, version == "1.6", now_s
        self.quirks, self.wiring, self.max_amps = set(quirks), wiring, max_amps
        self.car = self.transaction = self.send = self._starting = None
        self.register_kwh, self.zero_kwh, self.began_s = 1234.5, 0.0, now_s
        self.profiles, self.received, self.errors, self.id_tag = [], [], [], "04A2B3C4"
        self.has_booted = False
        self._queue, self._answers, self._numbers = deque(), {}, count(1)
        self._flushing, self._tasks = asyncio.Lock(), set()
        if self.quirks & {"foreign", "foreign for good"}:
            periods = [{"startPeriod": 0, "limit": 32}]
            schedule = {"chargingRateUnit": "A", "chargingSchedulePeriod": periods}
            self.profiles.append((999, "TxDefaultProfile", TOP_LEVEL, "Relative", schedule))

    # What it draws.

    @property
    def limit_amps(self):
        """What its profiles allow. It is None if no profile is in force."""
        for purpose in ("TxProfile", "TxDefaultProfile"):
            by_level = sorted((p for p in self.profiles if p[1] == purpose), key=lambda p: -p[2])
            for *_, kind, schedule in by_level:
                if (amps := self._scheduled_amps(kind, schedule)) is not None:
                    return amps
        return None

    @property
    def amps(self):
        """The current on each phase that its car uses."""
        if self.transaction is None or self.car.wanted_kwh - self.car.drawn_kwh < 1e-9:
            return 0.0
        limit = math.inf if "ignores" in self.quirks or self.limit_amps is None else self.limit_amps
        return min(limit, self.max_amps, self.car.max_amps) if limit >= 6 else 0.0

    @property
    def phases(self):
        return self.wiring[: self.car.phases] if self.car else ()

    @property
    def site_amps(self):
        amps = self.amps
        return [amps * (phase in self.phases) for phase in range(3)]

    @property
    def power_kw(self):
        return sum(self.site_amps) * VOLTS / 1000

    def _scheduled_amps(self, kind, schedule):
        if kind == "Relative":
            elapsed_s = self.now_s - self.began_s if self.transaction else 0
        else:
            error_s = self._clock_error_s * ("goes by its clock" in self.quirks)
            start_s = datetime.fromisoformat(schedule["startSchedule"]).timestamp()
            elapsed_s = self.now_s + error_s - start_s
        if not 0 <= elapsed_s < schedule.get("duration", math.inf):
            return None
        *_, period = (
            p for p in schedule["chargingSchedulePeriod"] if p["startPeriod"] <= elapsed_s
        )
        is_amps = schedule["chargingRateUnit"] == "A"
        return period["limit"] / (1 if is_amps else VOLTS * len(self.wiring))

    # What happens to it.

    async def plug_in(self, car):
        self.car = car
        if "mid charge" in self.quirks and self.send is None and not self.has_booted:
            self.transaction, self.began_s = ("77" if not self.is_16 else 77), self.now_s - 3600
            self.zero_kwh = self.register_kwh - 4
            return
        await self._status("Preparing")
        if "needs start" not in self.quirks:
            await self.start()

    async def start(self, id_tag=None):
        self.transaction = number = f"t{next(self._numbers)}"
        self.began_s, self.zero_kwh = self.now_s, self.register_kwh
        if self.is_16:
            start_wh = 0 if "from zero" in self.quirks else round(1000 * self.register_kwh)
            fields = {"connectorId": 1, "idTag": id_tag or self.id_tag, "meterStart": start_wh}
            self._queue.append(("StartTransaction", fields | {"timestamp": self.stamp}, number))
        else:
            self._event("Started", idToken={"idToken": id_tag or self.id_tag, "type": "ISO14443"})
        await self._flush()
        await self._status("Charging")

    async def stop(self, reason, **extra):
        if self.is_16:
            stop_wh = round(
                1000 * (self.register_kwh - self.zero_kwh * ("from zero" in self.quirks))
            )
            fields = {"meterStop": stop_wh, "timestamp": self.stamp, "reason": reason}
            self._queue.append(("StopTransaction", fields | extra, self.transaction))
        else:
            self._event("Ended", reason, **extra)
        self.transaction = None
        self.profiles = [profile for profile in self.profiles if profile[1] != "TxProfile"]
        await self._flush()
        if reason != "EVDisconnected":
            await self._status("Preparing")

    async def unplug(self):
        if self.transaction is not None:
            await self.stop("EVDisconnected")
        self.car = None
        await self._status("Available")

    def reset_register(self):
        self.register_kwh = self.zero_kwh = 0.0

    async def advance(self, now_s):
        if self.car:
            room_kwh = self.car.wanted_kwh - self.car.drawn_kwh
            drawn_kwh = min(self.power_kw * (now_s - self.now_s) / 3600, room_kwh)
            self.car.drawn_kwh += drawn_kwh
            self.register_kwh += drawn_kwh
        self.now_s = now_s
        if self.transaction is not None:
            await self._report_meter()
            if "stops at zero" in self.quirks and self.limit_amps == 0:
                await self.stop("Other")
        elif self.send:
            await self.call("Heartbeat", {})

    # What it says.

    @property
    def _clock_error_s(self):
        return sum(error_s for quirk, error_s in CLOCK_ERRORS_S.items() if quirk in self.quirks)

    @property
    def stamp(self):
        shown = datetime.fromtimestamp(self.now_s + self._clock_error_s, UTC)
        if "garbled" in self.quirks:
            return f"{shown:%d/%m/%y %H.%M.%S}"
        return f"{shown:%Y-%m-%dT%H:%M:%S}" + "Z" * ("local time" not in self.quirks)

    def sample(self, value, measurand=None, unit=None, **fields):
        if unit:
            fields |= {"unit": unit} if self.is_16 else {"unitOfMeasure": {"unit": unit}}
        value = round(float(value), 3)
        return (
            {"value": str(value) if self.is_16 else value}
            | fields
            | ({"measurand": measurand} if measurand else {})
        )

    def samples(self):
        wh = round(1000 * (self.register_kwh - self.zero_kwh * ("from zero" in self.quirks)))
        used = range(self.car.phases if len(self.wiring) > 1 else 1)
        forms = {
            "only L1": [self.sample(wh, phase="L1")],
            "by phase": [self.sample(wh / len(used), phase=f"L{n + 1}-N") for n in used],
            "kWh": [self.sample(wh / 1000, unit="kWh")],
            "Wh called kWh": [self.sample(wh, unit="kWh")],
            "only power": [self.sample(1000 * self.power_kw, "Power.Active.Import", "W")],
            "no meter": [],
        }
        samples = next((forms[q] for q in self.quirks if q in forms), [self.sample(wh)])
        if "stray zero" in self.quirks and self.now_s // 240 % 4 == 0 and samples:
            samples = (
                [self.sample(0, context="Transaction.Begin"), *samples]
                if self.now_s // 240 % 8
                else [self.sample(0)]
            )
        if not self.quirks & {"no currents", "no meter"}:
            for number, phase in enumerate(self.wiring, start=1):
                samples.append(
                    self.sample(self.site_amps[phase], "Current.Import", "A", phase=f"L{number}")
                )
        if "loose" in self.quirks:
            samples.append(self.sample(50, "Frequency", "Hz", vendorNote="x" * 90))
        return [{"timestamp": self.stamp, "sampledValue": samples}]

    def _event(self, kind, reason=None, **fields):
        about = {"transactionId": self.transaction} | ({"stoppedReason": reason} if reason else {})
        fields |= {"eventType": kind, "timestamp": self.stamp, "seqNo": next(self._numbers)}
        fields |= {"triggerReason": "Trigger", "transactionInfo": about}
        fields.setdefault("meterValue", self.samples())
        self._queue.append(
            ("TransactionEvent", fields | {"evse": {"id": 1, "connectorId": 1}}, None)
        )

    async def report_event(self, kind, **fields):
        self._event(kind, **fields)
        await self._flush()

    async def _report_meter(self):
        if self.is_16:
            self._queue.append(
                ("MeterValues", {"connectorId": 1, "meterValue": self.samples()}, self.transaction)
            )
        else:
            self._event("Updated")
        await self._flush()
        if "from zero" in self.quirks and self.now_s // 60 % 15 == 0:
            lifetime = self.sample(1000 * (self.register_kwh - 1200), context="Sample.Clock")
            where = "connectorId" if self.is_16 else "evseId"
            await self.call(
                "MeterValues",
                {where: 1, "meterValue": [{"timestamp": self.stamp, "sampledValue": [lifetime]}]},
            )

    async def _status(self, status, connector=1):
        if self.is_16:
            error = "GroundFailure" if status == "Faulted" else "NoError"
            fields = {"connectorId": connector, "status": status, "errorCode": error}
            fields["timestamp"] = self.stamp
            await self.call(
                "StatusNotification",
                fields | ({"info": "i" * 80} if "loose" in self.quirks else {}),
            )
            return
        status = status if status in ("Available", "Faulted") else "Occupied"
        plugs = [(1, status), (2, "Available")][: 1 + ("second plug" in self.quirks)]
        for plug, its_status in plugs if connector else [(0, status)]:
            fields = {"evseId": connector, "connectorId": plug, "connectorStatus": its_status}
            await self.call("StatusNotification", fields | {"timestamp": self.stamp})

    async def _flush(self):
        """A message stays in the queue until it has been answered."""
        async with self._flushing:
            while self._queue:
                action, fields, transaction = self._queue[0]
                has_id = transaction is not None and action != "StartTransaction"
                answer = await self.call(
                    action, fields | ({"transactionId": transaction} if has_id else {})
                )
                if answer is None:
                    return
                self._queue.popleft()
                if action == "StartTransaction":
                    given = answer["transactionId"]
                    self._queue = deque(
                        (a, f, given if t == transaction else t) for a, f, t in self._queue
                    )
                    self.transaction = (
                        given if self.transaction == transaction else self.transaction
                    )

    async def call(self, action, fields):
        """The answer, or None while it is offline."""
        if self.send is None:
            return None
        message_id = str(next(self._numbers))
        answer = self._answers[message_id] = asyncio.Future()
        fields = fields | ({"vendorExtra": 1} if "loose" in self.quirks else {})
        with suppress(ConnectionClosed):
            await self.send(json.dumps([2, message_id, action, fields]))
            return await answer
        return None

    async def greet(self):
        """It boots only on its first connection."""
        if not self.has_booted:
            serial = {
                "serialNumber" if not self.is_16 else "chargePointSerialNumber": "s"
                * (26 if "loose" in self.quirks else 9)
            }
            names = {"chargePointVendor": "Quirk", "chargePointModel": "One"} | serial
            station = {
                "reason": "PowerUp",
                "chargingStation": {"vendorName": "Quirk", "model": "One"} | serial,
            }
            self.has_booted = True
            await self.call("BootNotification", names if self.is_16 else station)
        await self._flush()
        if "chatty" in self.quirks:
            await self.call("FirmwareStatusNotification", {"status": "Idle"})
            await self.call("DataTransfer", {"vendorId": "Quirk"})
        if "faulted" in self.quirks:
            await self._status("Faulted", connector=0)
        await self._status(
            "Available" if not self.car else "Preparing" if self.transaction is None else "Charging"
        )

    # What it is told.

    async def receive(self, frame):
        kind, message_id, *content = json.loads(frame)
        if kind != 2:
            self.errors += content[:1] if kind == 4 else []
            self._answers.pop(message_id).set_result(content[0] if kind == 3 else {})
            return
        action, fields = content
        self.received.append((action, fields))
        is_deaf = "deaf until boot" in self.quirks and not self.has_booted
        is_optional = action not in (
            "SetChargingProfile",
            "RemoteStartTransaction",
            "RequestStartTransaction",
        )
        if is_deaf or ("mute" in self.quirks and is_optional and not self.profiles_are_foreign):
            return
        answer = self._answer(action, fields)
        await self.send(
            json.dumps(
                [4, message_id, "NotSupported", "", {}]
                if answer is None
                else [3, message_id, answer]
            )
        )

    @property
    def profiles_are_foreign(self):
        return bool(self.quirks & {"foreign", "foreign for good"})

    def _answer(self, action, fields):
        abilities = {
            "ChargeProfileMaxStackLevel" if self.is_16 else "ProfileStackLevel": str(TOP_LEVEL),
            "ChargingScheduleMaxPeriods" if self.is_16 else "PeriodsPerSchedule": "24",
        }
        match action:
            case "GetConfiguration":
                return {"configurationKey": [{"key": k, "value": v} for k, v in abilities.items()]}
            case "GetVariables":
                results = [
                    {"variable": {"name": k}, "attributeValue": v} for k, v in abilities.items()
                ]
                return {"getVariableResult": results}
            case "GetTransactionStatus":
                is_ongoing = fields["transactionId"] == self.transaction
                return {"ongoingIndicator": is_ongoing, "messagesInQueue": bool(self._queue)}
            case "SetChargingProfile":
                return {
                    "status": self._set(
                        fields.get("csChargingProfiles") or fields["chargingProfile"]
                    )
                }
            case "ClearChargingProfile" if "foreign for good" not in self.quirks:
                wanted = fields.get("chargingProfileCriteria", fields)
                if wanted.get("connectorId", wanted.get("evseId")) != 0:
                    purpose = wanted.get("chargingProfilePurpose")
                    self.profiles = [p for p in self.profiles if purpose not in (p[1], None)]
                return {"status": "Accepted"}
            case "RemoteStartTransaction" | "RequestStartTransaction":
                if self.car is None or self.transaction is not None:
                    return {"status": "Rejected"}
                tag = fields.get("idTag") or fields["idToken"]["idToken"]
                self._starting = self._soon(self.start(tag))
                return {"status": "Accepted"}
        return None

    def _set(self, profile):
        (schedule,) = [profile["chargingSchedule"]] if self.is_16 else profile["chargingSchedule"]
        purpose, level = profile["chargingProfilePurpose"], profile["stackLevel"]
        periods, is_default = schedule["chargingSchedulePeriod"], purpose == "TxDefaultProfile"
        refusals = {
            "rejects": True,
            "no phases": "numberPhases" in periods[0],
            "one period": len(periods) > 1,
            "watts": schedule["chargingRateUnit"] != "W",
            "level 0": level > 0 and "foreign for good" not in self.quirks,
            "no default": is_default,
        }
        named = profile.get("transactionId", self.transaction if self.is_16 else "missing")
        is_astray = not is_default and (self.transaction is None or named != self.transaction)
        if level > TOP_LEVEL or is_astray or any(refusals.get(quirk) for quirk in self.quirks):
            return "Rejected"
        id = profile.get("chargingProfileId", profile.get("id"))
        others = [each for each in self.profiles if each[0] != id and each[1:3] != (purpose, level)]
        self.profiles = [*others, (id, purpose, level, profile["chargingProfileKind"], schedule)]
        return "Accepted"

    def _soon(self, work):
        self._tasks.add(task := asyncio.create_task(work))
        task.add_done_callback(self._tasks.discard)
        return task

    async def settled(self):
        if self._starting:
            await self._starting

    # Its connection.

    async def connect(self, address, password, greets=True, **options):
        key = password if isinstance(password, bytes) else password.encode()
        secret = base64.b64encode(f"{self.name}:".encode() + key).decode()
        self.socket = await connect(
            f"ws{address.removeprefix('http')}/ocpp/{self.name}",
            subprotocols=["ocpp1.6" if self.is_16 else "ocpp2.0.1"],
            additional_headers={"Authorization": f"Basic {secret}"} if password else {},
            proxy=None,
            **options,
        )
        self.send = self.socket.send
        self._soon(self._listen(self.socket))
        if greets:
            await self.greet()

    async def _listen(self, socket):
        with suppress(ConnectionClosed):
            async for frame in socket:
                await self.receive(frame)
        if self.socket is socket:
            self.go_offline()

    def go_offline(self):
        self.send = None
        while self._answers:
            self._answers.popitem()[1].set_result(None)

    async def disconnect(self):
        await self.socket.close()
        self.go_offline()
