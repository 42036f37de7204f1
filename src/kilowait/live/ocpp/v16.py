"""The messages of OCPP 1.6J."""

from typing import Any

from ocpp import v16
from ocpp.exceptions import TypeConstraintViolationError
from ocpp.routing import on
from ocpp.v16 import call, call_result

from kilowait.live.ocpp.link import METER_INTERVAL_S, ChargerLink
from kilowait.live.ocpp.profiles import Profile, Style
from kilowait.live.ocpp.sessions import MeterReading
from kilowait.live.ocpp.wire import ACCEPTED, Payload, is_energy_register, seconds, states_of_charge


class Link16(ChargerLink, v16.ChargePoint):  # type: ignore[misc]
    """The connection to a charger that speaks OCPP 1.6J."""

    def profile_request(self, profile: Profile, style: Style) -> object:
        """Build the SetChargingProfile request."""
        # A transaction id is a number in this version. A default profile has none.
        transaction_id = profile.transaction and int(profile.transaction)
        payload = {
            "charging_profile_id": profile.id,
            "transaction_id": transaction_id,
            "stack_level": style.stack_level,
            "charging_profile_purpose": profile.purpose,
            "charging_profile_kind": "Absolute",
            "charging_schedule": profile.schedule(self.charger, style.unit),
        }
        return call.SetChargingProfile(connector_id=profile.connector, cs_charging_profiles=payload)

    def metering_request(self) -> object:
        """Build the request for regular meter readings."""
        return call.ChangeConfiguration(key="MeterValueSampleInterval", value=str(METER_INTERVAL_S))

    @on("DataTransfer")
    def data_transfer(self, **_: Any) -> object:
        """Decline every vendor extension."""
        return call_result.DataTransfer(status="UnknownVendorId")

    @on("StatusNotification")
    def status_notification(
        self, connector_id: int, status: str, timestamp: str = "", **_: Any
    ) -> object:
        """Record the status of a connector."""
        at_s = seconds(timestamp) if timestamp else self.controller.now()
        self.sessions.record_status(connector_id, status, at_s)
        return call_result.StatusNotification()

    @on("StartTransaction")
    def start_transaction(
        self, connector_id: int, id_tag: str, meter_start: int, timestamp: str, **_: Any
    ) -> object:
        """Begin a session, and give the charger its transaction number."""
        at_s = seconds(timestamp)
        # A repeated message gives the same id, and so it gets the same transaction number.
        session_id = f"{self.id}.{connector_id}.{int(at_s)}.{meter_start}"
        transaction = str(self.controller.store.unused_number())
        session = self.sessions.begin(session_id, transaction, connector_id, id_tag, at_s)
        reading = MeterReading(time_s=at_s, register_kwh=meter_start / 1000)
        self.sessions.record_readings(session, [reading])
        return call_result.StartTransaction(
            transaction_id=int(session.transaction or 0), id_tag_info=ACCEPTED
        )

    @on("MeterValues")
    def meter_values(
        self, connector_id: int, meter_value: list[Payload], transaction_id: int | None = None
    ) -> object:
        """Record readings for the named transaction, or else for the car at the connector."""
        readings = _energy_readings(meter_value)
        session = self.sessions.of_transaction(transaction_id)
        if session is None:
            session = self.sessions.at_connector(connector_id)
        if session:
            session = self.sessions.record_readings(session, readings)
            self.sessions.record_state_of_charge(session, states_of_charge(meter_value))
        return call_result.MeterValues()

    @on("StopTransaction")
    def stop_transaction(
        self, transaction_id: int, meter_stop: int, timestamp: str, **_: Any
    ) -> object:
        """End a session. An unknown one is acknowledged too, or the charger would keep asking."""
        if session := self.sessions.of_transaction(transaction_id):
            at_s = seconds(timestamp)
            reading = MeterReading(time_s=at_s, register_kwh=meter_stop / 1000)
            session = self.sessions.record_readings(session, [reading])
            self.controller.end(session, at_s)
        return call_result.StopTransaction()


def _energy_readings(meter_values: list[Payload]) -> list[MeterReading]:
    """Pick out the readings of the energy register. Signed values are skipped."""
    readings = []
    for meter_value in meter_values:
        for sample in meter_value["sampled_value"]:
            if is_energy_register(sample) and sample.get("format") != "SignedData":
                register_kwh = _register_kwh(sample)
                time_s = seconds(meter_value["timestamp"])
                readings.append(MeterReading(time_s, register_kwh))
    return readings


def _register_kwh(sample: Payload) -> float:
    """Convert a sampled value to kWh. It is in Wh unless it says otherwise."""
    try:
        amount = float(sample["value"])
    except ValueError:
        raise TypeConstraintViolationError("A reading is not a number.") from None
    return amount if sample.get("unit") == "kWh" else amount / 1000
