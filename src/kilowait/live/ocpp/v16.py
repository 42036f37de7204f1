"""The messages of OCPP 1.6J."""

from kilowait.live.metering.readings import LAST_VALUE, Reading, Register
from kilowait.live.ocpp.link import ChargerLink, Request
from kilowait.live.ocpp.profiles import Form, Profile
from kilowait.live.ocpp.rpc import Handler
from kilowait.live.ocpp.samples import reading_of
from kilowait.live.ocpp.wire import (
    ACCEPTED,
    Payload,
    amount,
    parts,
    printable,
    seconds,
    text,
    whole,
)
from kilowait.live.outlet import Outlet
from kilowait.live.visits import OWN_TAG, UNKNOWN_ID

_ABILITIES = [
    "ChargeProfileMaxStackLevel",
    "ChargingScheduleAllowedChargingRateUnit",
    "ChargingScheduleMaxPeriods",
]
_SETTINGS = {"interval": "MeterValueSampleInterval", "measurands": "MeterValuesSampledData"}
_IN_TRANSACTION = ("Charging", "SuspendedEV", "SuspendedEVSE")
_INVALID = {"status": "Invalid"}


class Link16(ChargerLink):
    """The connection to a charger that speaks OCPP 1.6J."""

    version = "1.6"
    acknowledged = (
        "DiagnosticsStatusNotification",
        "FirmwareStatusNotification",
        "LogStatusNotification",
        "SecurityEventNotification",
        "SignedFirmwareStatusNotification",
    )

    def handlers(self) -> dict[str, Handler]:
        """Those of this version."""
        return {
            "Authorize": self._authorize,
            "StatusNotification": self._status_notification,
            "StartTransaction": self._start_transaction,
            "MeterValues": self._meter_values,
            "StopTransaction": self._stop_transaction,
            "SignCertificate": lambda message: {"status": "Rejected"},
        }

    async def ask_abilities(self) -> list[str]:
        """Read them from the configuration."""
        answer = await self.ask_if_it_can(("GetConfiguration", {"key": _ABILITIES}))
        keys = parts(answer, "configurationKey")
        values = {text(each.get("key")).lower(): text(each.get("value")) for each in keys}
        return [values.get(key.lower(), "") for key in _ABILITIES]

    async def configure(self, setting: str, value: str) -> bool:
        """Change a key of the configuration."""
        request = ("ChangeConfiguration", {"key": _SETTINGS[setting], "value": value})
        answer = await self.ask_briefly(request)
        return answer.get("status") in ("Accepted", "RebootRequired")

    async def ask_whether_it_runs(self, outlet: Outlet) -> None:
        """The connector's status tells that."""
        fields = {"requestedMessage": "StatusNotification", "connectorId": outlet.connector}
        await self.ask_if_it_can(("TriggerMessage", fields))

    def profile_request(self, profile: Profile, form: Form) -> Request:
        """Build SetChargingProfile."""
        fields = {
            "connectorId": profile.connector,
            "csChargingProfiles": self._written(profile, form),
        }
        return "SetChargingProfile", fields

    def clear_request(self, connector: int, purpose: str | None) -> Request:
        """Build ClearChargingProfile."""
        of_purpose = {"chargingProfilePurpose": purpose} if purpose else {}
        return "ClearChargingProfile", {"connectorId": connector, **of_purpose}

    def clear_by_id_request(self, id: int) -> Request:
        """Build ClearChargingProfile."""
        return "ClearChargingProfile", {"id": id}

    def start_request(self, connector: int, profile: tuple[Profile, Form] | None) -> Request:
        """Build RemoteStartTransaction."""
        limit = {"chargingProfile": self._written(*profile)} if profile else {}
        return "RemoteStartTransaction", {"connectorId": connector, "idTag": OWN_TAG, **limit}

    def state_requests(self) -> list[Request]:
        """Meter values carry the id of a transaction that runs."""
        wanted = ("StatusNotification", "MeterValues")
        return [("TriggerMessage", {"requestedMessage": message}) for message in wanted]

    def _written(self, profile: Profile, form: Form) -> Payload:
        # An id is a number in this version. Without one, the profile is for whichever one runs.
        number = amount(profile.transaction)
        return {
            "chargingProfileId": profile.id,
            **({} if number is None else {"transactionId": int(number)}),
            **profile.heading(form),
            "chargingSchedule": profile.schedule(self.charger, form),
        }

    def _authorize(self, message: Payload) -> Payload:
        is_accepted = self.visits.accepts(text(message.get("idTag")), self.outlets)
        return {"idTagInfo": ACCEPTED if is_accepted else _INVALID}

    def _status_notification(self, message: Payload) -> Payload:
        self.note_time_of_status(message.get("timestamp"))
        connector, status = whole(message, "connectorId"), text(message.get("status"))
        outlet, error = self.visits.outlet(connector), printable(message.get("errorCode"))
        if outlet or not connector:
            details = "" if error == "NoError" else error
            self.visits.report_fault(outlet, details if status == "Faulted" else None)
        if outlet and status == "Available":
            self.visits.unplugged(outlet)
        elif outlet and status in ("Preparing", *_IN_TRANSACTION):
            # A status from before the transaction stopped may come after that.
            is_charging = status in _IN_TRANSACTION and not outlet.stopped_transaction
            may_be_waiting = status == "SuspendedEVSE" and self.charger.remote_start
            self.visits.plugged_in(outlet, is_charging=is_charging and not may_be_waiting)
        if outlet:
            self.visits.note_idle(outlet, is_idle=status == "Preparing")
        return {}

    def _start_transaction(self, message: Payload) -> Payload:
        """Give the charger its transaction number. A repeated message gets the same one."""
        outlet, start_wh = (
            self.visits.outlet(whole(message, "connectorId")),
            amount(message.get("meterStart")),
        )
        self.note_time(message.get("timestamp"))
        number = self.controller.sessions.unused_number()
        if outlet is None:
            return {"transactionId": number, "idTagInfo": ACCEPTED}
        stamp_s = seconds(message.get("timestamp")) or 0
        session = self.visits.started(
            outlet,
            str(number),
            message=f"{outlet.connector}.{int(stamp_s)}.{int(start_wh or 0)}",
            start_kwh=None if start_wh is None else start_wh / 1000,
            is_late=self.clock.may_be_queued(stamp_s, self.controller.now()),
        )
        if session.transaction_s is None:
            outlet.late_start_s = stamp_s or None
        is_accepted = self.visits.authorise(outlet, text(message.get("idTag")))
        return {
            "transactionId": int(amount(session.transaction) or number),
            "idTagInfo": ACCEPTED if is_accepted else _INVALID,
        }

    def _meter_values(self, message: Payload) -> Payload:
        number, entries = amount(message.get("transactionId")), parts(message, "meterValue")
        # Some chargers write 0 or -1 where there is no transaction.
        transaction = str(int(number)) if number and 0 < number < 2**63 else None
        self.note_time(entries[-1].get("timestamp") if entries else None)
        outlet = self.visits.of_transaction(self.outlets, transaction) if transaction else None
        if outlet is None:
            connector = whole(message, "connectorId")
            is_only_one = transaction and not connector and len(self.outlets) == 1
            outlet = self.visits.outlet(1 if is_only_one else connector)
            if outlet and transaction:
                self.visits.adopt(outlet, transaction)
        if outlet:
            self.visits.record(outlet, reading_of(message, transaction is not None), transaction)
        return {}

    def _stop_transaction(self, message: Payload) -> Payload:
        """An unknown transaction is acknowledged too, or the charger would keep asking."""
        transaction = str(whole(message, "transactionId"))
        self.note_time(message.get("timestamp"))
        unnamed = [outlet for outlet in self.outlets if outlet.transaction == UNKNOWN_ID]
        outlet = self.visits.of_transaction(self.outlets, transaction)
        if outlet is None and len(unnamed) == 1:
            outlet, transaction = unnamed[0], UNKNOWN_ID
        if outlet:
            if (stop_wh := amount(message.get("meterStop"))) is not None:
                register = Register(context=LAST_VALUE)
                self.visits.record(
                    outlet, Reading(registers_kwh={register: stop_wh / 1000}), transaction
                )
            self.visits.stopped(outlet, transaction, text(message.get("reason")))
        return {}
