"""The messages of OCPP 2.0.1. Each EVSE counts as one connector, even if it has several plugs."""

from typing import ClassVar

from kilowait.live.controller import Controller
from kilowait.live.metering.readings import Reading
from kilowait.live.ocpp.link import ChargerLink, Request
from kilowait.live.ocpp.profiles import Form, Profile
from kilowait.live.ocpp.rpc import Handler, Socket
from kilowait.live.ocpp.samples import reading_of
from kilowait.live.ocpp.wire import (
    ACCEPTED,
    Payload,
    UnusableError,
    amount,
    part,
    parts,
    seconds,
    text,
    whole,
)
from kilowait.live.outlet import Outlet
from kilowait.live.visits import OWN_TAG

_ABILITIES = ["ProfileStackLevel", "RateUnit", "PeriodsPerSchedule"]
_SETTINGS = {"interval": "TxUpdatedInterval", "measurands": "TxUpdatedMeasurands"}
LONGEST_TRANSACTION_ID = 36
_MOST_EARLY_TAGS = 100
_INVALID = {"status": "Invalid"}


class Link201(ChargerLink):
    """The connection to a charger that speaks OCPP 2.0.1."""

    version = "2.0.1"
    acknowledged: ClassVar[tuple[str, ...]] = (
        "ClearedChargingLimit",
        "FirmwareStatusNotification",
        "LogStatusNotification",
        "NotifyChargingLimit",
        "NotifyCustomerInformation",
        "NotifyDisplayMessages",
        "NotifyEvent",
        "NotifyMonitoringReport",
        "NotifyReport",
        "PublishFirmwareStatusNotification",
        "ReportChargingProfiles",
        "ReservationStatusUpdate",
        "SecurityEventNotification",
    )

    def __init__(self, name: str, socket: Socket, controller: Controller) -> None:
        super().__init__(name, socket, controller)
        self._faulted: set[tuple[Outlet, int]] = set()
        # By transaction, the id tags that came before the EVSE was named.
        self._early_tags: dict[str, str] = {}

    def handlers(self) -> dict[str, Handler]:
        """Those of this version."""
        return {
            "Authorize": self._authorize,
            "StatusNotification": self._status_notification,
            "TransactionEvent": self._transaction_event,
            "MeterValues": self._meter_values,
            "NotifyEVChargingNeeds": self._charging_needs,
            "NotifyEVChargingSchedule": lambda message: ACCEPTED,
            "SignCertificate": lambda message: {"status": "Rejected"},
            "GetCertificateStatus": lambda message: {"status": "Failed"},
            "Get15118EVCertificate": lambda message: {"status": "Failed", "exiResponse": ""},
        }

    async def ask_abilities(self) -> list[str]:
        """Read them from the device model."""
        wanted = [_variable("SmartChargingCtrlr", name) for name in _ABILITIES]
        answer = await self.ask_if_it_can(("GetVariables", {"getVariableData": wanted}))
        values = {
            text(part(result, "variable").get("name")).lower(): text(result.get("attributeValue"))
            for result in parts(answer, "getVariableResult")
        }
        return [values.get(name.lower(), "") for name in _ABILITIES]

    async def configure(self, setting: str, value: str) -> bool:
        """Set a variable of the device model."""
        data = {"attributeValue": value, **_variable("SampledDataCtrlr", _SETTINGS[setting])}
        answer = await self.ask_briefly(("SetVariables", {"setVariableData": [data]}))
        statuses = [result.get("attributeStatus") for result in parts(answer, "setVariableResult")]
        return "Accepted" in statuses or "RebootRequired" in statuses

    async def ask_whether_it_runs(self, outlet: Outlet) -> None:
        """No status tells that, because it says only whether a car is there."""
        transaction = (outlet.transaction or "")[:LONGEST_TRANSACTION_ID]
        answer = await self.ask_if_it_can(("GetTransactionStatus", {"transactionId": transaction}))
        if answer.get("ongoingIndicator") is False and not answer.get("messagesInQueue"):
            self.visits.note_idle(outlet, is_idle=True)

    def profile_request(self, profile: Profile, form: Form) -> Request:
        """Build SetChargingProfile."""
        fields = {"evseId": profile.connector, "chargingProfile": self._written(profile, form)}
        return "SetChargingProfile", fields

    def clear_request(self, connector: int, purpose: str | None) -> Request:
        """Build ClearChargingProfile."""
        of_purpose = {"chargingProfilePurpose": purpose} if purpose else {}
        return "ClearChargingProfile", {
            "chargingProfileCriteria": {"evseId": connector, **of_purpose}
        }

    def clear_by_id_request(self, id: int) -> Request:
        """Build ClearChargingProfile."""
        return "ClearChargingProfile", {"chargingProfileId": id}

    def start_request(self, connector: int, profile: tuple[Profile, Form] | None) -> Request:
        """Build RequestStartTransaction."""
        return "RequestStartTransaction", {
            "evseId": connector,
            "remoteStartId": self.controller.sessions.unused_number(),
            "idToken": {"idToken": OWN_TAG, "type": "Central"},
            **({"chargingProfile": self._written(*profile)} if profile else {}),
        }

    def state_requests(self) -> list[Request]:
        """An event carries the id of a transaction that runs."""
        return [
            (
                "TriggerMessage",
                {"requestedMessage": "TransactionEvent", "evse": {"id": outlet.connector}},
            )
            for outlet in self.outlets
        ]

    def _written(self, profile: Profile, form: Form) -> Payload:
        transaction = (profile.transaction or "")[:LONGEST_TRANSACTION_ID]
        return {
            "id": profile.id,
            **({"transactionId": transaction} if transaction else {}),
            **profile.heading(form),
            "chargingSchedule": [{"id": profile.id, **profile.schedule(self.charger, form)}],
        }

    def _authorize(self, message: Payload) -> Payload:
        is_accepted = self.visits.accepts(_id_tag(message), self.outlets)
        return {"idTokenInfo": ACCEPTED if is_accepted else _INVALID}

    def _status_notification(self, message: Payload) -> Payload:
        self.note_time_of_status(message.get("timestamp"))
        evse, status = whole(message, "evseId"), text(message.get("connectorStatus"))
        outlet, plug = self.visits.outlet(evse), int(amount(message.get("connectorId")) or 1)
        if outlet is None:
            if not evse:
                self.visits.report_fault(None, "" if status == "Faulted" else None)
            return {}
        self._faulted.discard((outlet, plug))
        if status == "Faulted":
            self._faulted.add((outlet, plug))
        self.visits.report_fault(outlet, "" if any(o is outlet for o, _ in self._faulted) else None)
        in_use = outlet.session.plug if outlet.session else None
        if status == "Occupied":
            self.visits.plugged_in(outlet)
            self._note_plug(outlet, in_use or plug)
        # Another plug of the EVSE may be free. If the one in use is unknown, an event tells.
        is_in_use = plug == in_use or (in_use is None and outlet.transaction is None)
        if status == "Available" and is_in_use:
            self.visits.unplugged(outlet)
        return {}

    def _transaction_event(self, message: Payload) -> Payload:
        """Begin, update or end a transaction."""
        about, kind = part(message, "transactionInfo"), text(message.get("eventType"))
        if not (transaction := text(about.get("transactionId"))):
            raise UnusableError("it has no transactionId")
        if not message.get("offline"):
            self.note_time(message.get("timestamp"))
        reading = reading_of(message, of_transaction=True)
        outlet = self.visits.of_transaction(self.outlets, transaction)
        if outlet is None and kind != "Ended":
            outlet = self._take_on(transaction, message, reading)
        id_tag = _id_tag(message) or self._early_tags.pop(transaction, "")
        is_running = outlet is not None and outlet.transaction == transaction and kind != "Ended"
        if outlet and is_running:
            self._note_plug(outlet, int(amount(part(message, "evse").get("connectorId")) or 0))
        if outlet and is_running and id_tag:
            is_accepted = self.visits.authorise(outlet, id_tag)
        else:
            is_accepted = bool(id_tag) and self.visits.accepts(id_tag, self.outlets)
        if outlet and is_running and not id_tag and about.get("chargingState") == "Charging":
            self.visits.let_in_by_charger(outlet)
        if outlet is None and id_tag and len(self._early_tags) < _MOST_EARLY_TAGS:
            self._early_tags[transaction] = id_tag
        if kind == "Ended":
            self._early_tags.pop(transaction, None)
        if outlet:
            self.visits.record(outlet, reading, transaction)
            if kind == "Ended":
                self.visits.stopped(outlet, transaction, text(about.get("stoppedReason")))
        answer = {"idTokenInfo": ACCEPTED if is_accepted or not id_tag else _INVALID}
        return answer if "idToken" in message else {}

    def _note_plug(self, outlet: Outlet, plug: int) -> None:
        if outlet.session and plug and plug != outlet.session.plug:
            self.controller.sessions.record(outlet.session, plug=plug)

    def _take_on(self, transaction: str, message: Payload, reading: Reading) -> Outlet | None:
        """Any event may begin a transaction: the first can be lost, or may not name the EVSE."""
        evse = int(amount(part(message, "evse").get("id")) or len(self.outlets) == 1)
        outlet = self.visits.outlet(evse)
        if outlet is None:
            return None
        if message.get("eventType") != "Started":
            self.visits.adopt(outlet, transaction)
            return outlet
        stamp_s, now_s = seconds(message.get("timestamp")) or 0, self.controller.now()
        is_late = bool(message.get("offline")) or self.clock.may_be_queued(stamp_s, now_s)
        start_kwh = max(reading.registers_kwh.values(), default=None)
        self.visits.started(outlet, transaction, transaction, start_kwh, is_late)
        if is_late:
            outlet.late_start_s = stamp_s or None
        reading.registers_kwh = {}  # They are the start, which has been taken in.
        state = part(message, "transactionInfo").get("chargingState")
        if state == "EVConnected" and "idToken" not in message:
            self.visits.await_authorisation(outlet)
        return outlet

    def _meter_values(self, message: Payload) -> Payload:
        if outlet := self.visits.outlet(whole(message, "evseId")):
            self.visits.record(outlet, reading_of(message, of_transaction=False))
        return {}

    def _charging_needs(self, message: Payload) -> Payload:
        """Record the energy and the departure that the car itself reports."""
        outlet, needs = self.visits.outlet(whole(message, "evseId")), part(message, "chargingNeeds")
        parameters = part(needs, "acChargingParameters") or part(needs, "dcChargingParameters")
        remaining_wh = amount(parameters.get("energyAmount"))
        if remaining_wh is None:  # A car that can feed back says it so, in OCPP 2.1.
            remaining_wh = amount(part(needs, "v2xChargingParameters").get("evTargetEnergyRequest"))
        if outlet is None or outlet.session is None or remaining_wh is None:
            return {"status": "Rejected"}
        departure_s = seconds(needs.get("departureTime"))
        if departure_s and self.clock.is_wrong:  # The charger works it out by its own clock.
            departure_s -= self.clock.ahead_s
        self.visits.record_needs(outlet.session, remaining_wh / 1000, departure_s)
        self.visits.record(outlet, Reading(soc_percent=amount(parameters.get("stateOfCharge"))))
        return ACCEPTED


def _variable(component: str, name: str) -> Payload:
    return {"component": {"name": component}, "variable": {"name": name}}


def _id_tag(message: Payload) -> str:
    return text(part(message, "idToken").get("idToken"))
