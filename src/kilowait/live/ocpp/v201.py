"""The messages of OCPP 2.0.1."""

from collections.abc import Sequence
from typing import Any

from ocpp import v201
from ocpp.routing import on
from ocpp.v201 import call, call_result

from kilowait.live.ocpp.link import METER_INTERVAL_S, ChargerLink
from kilowait.live.ocpp.profiles import Profile, Style
from kilowait.live.ocpp.sessions import MeterReading
from kilowait.live.ocpp.wire import ACCEPTED, Payload, is_energy_register, seconds, states_of_charge


class Link201(ChargerLink, v201.ChargePoint):  # type: ignore[misc]
    """The connection to a charger that speaks OCPP 2.0.1. Each EVSE counts as one connector."""

    def profile_request(self, profile: Profile, style: Style) -> object:
        """Build the SetChargingProfile request."""
        schedule = profile.schedule(self.charger, style.unit)
        payload = {
            "id": profile.id,
            "transaction_id": profile.transaction,
            "stack_level": style.stack_level,
            "charging_profile_purpose": profile.purpose,
            "charging_profile_kind": "Absolute",
            "charging_schedule": [{"id": profile.id, **schedule}],
        }
        return call.SetChargingProfile(evse_id=profile.connector, charging_profile=payload)

    def metering_request(self) -> object:
        """Build the request for regular meter readings."""
        setting = {
            "attribute_value": str(METER_INTERVAL_S),
            "component": {"name": "SampledDataCtrlr"},
            "variable": {"name": "TxUpdatedInterval"},
        }
        return call.SetVariables(set_variable_data=[setting])

    @on("NotifyEvent")
    def notify_event(self, **_: Any) -> object:
        """Acknowledge the event, which is not used."""
        return call_result.NotifyEvent()

    @on("SecurityEventNotification")
    def security_event(self, **_: Any) -> object:
        """Acknowledge the event, which is not used."""
        return call_result.SecurityEventNotification()

    @on("StatusNotification")
    def status_notification(
        self, evse_id: int, connector_status: str, timestamp: str, **_: Any
    ) -> object:
        """Record the status of a connector."""
        self.sessions.record_status(evse_id, connector_status, seconds(timestamp))
        return call_result.StatusNotification()

    @on("TransactionEvent")
    def transaction_event(
        self,
        event_type: str,
        timestamp: str,
        transaction_info: Payload,
        evse: Payload | None = None,
        id_token: Payload | None = None,
        meter_value: Sequence[Payload] = (),
        **_: Any,
    ) -> object:
        """Begin, update or end a session."""
        at_s = seconds(timestamp)
        transaction = transaction_info["transaction_id"]
        id_tag = id_token["id_token"] if id_token else None
        readings = _energy_readings(meter_value)
        has_ended = event_type == "Ended"

        # Any event may begin the session: the first one can be lost, or may not name the EVSE.
        session = self.sessions.of_transaction(transaction)
        connector_is_known = bool(evse) or self.charger.connectors == 1
        if session is None and connector_is_known and not has_ended:
            connector = evse["id"] if evse else 1
            session_id = f"{self.id}.{transaction}"
            session = self.sessions.begin(session_id, transaction, connector, id_tag, at_s)
        if session:
            session = self.sessions.identify_driver(session, id_tag)
            session = self.sessions.record_readings(session, readings)
            session = self.sessions.record_state_of_charge(session, states_of_charge(meter_value))
            if has_ended:
                self.controller.end(session, at_s)
        return call_result.TransactionEvent(id_token_info=ACCEPTED if id_token else None)

    @on("MeterValues")
    def meter_values(self, evse_id: int, meter_value: list[Payload], **_: Any) -> object:
        """Record readings for the car at a connector."""
        if session := self.sessions.at_connector(evse_id):
            session = self.sessions.record_readings(session, _energy_readings(meter_value))
            self.sessions.record_state_of_charge(session, states_of_charge(meter_value))
        return call_result.MeterValues()

    @on("NotifyEVChargingNeeds")
    def charging_needs(self, evse_id: int, charging_needs: Payload, **_: Any) -> object:
        """Record the energy and the departure that the car itself reports."""
        session = self.sessions.at_connector(evse_id)
        parameters = (
            charging_needs.get("ac_charging_parameters")
            or charging_needs.get("dc_charging_parameters")
            or {}
        )
        if session is None or "energy_amount" not in parameters:
            return call_result.NotifyEVChargingNeeds(status="Rejected")
        remaining_kwh = parameters["energy_amount"] / 1000
        departure = charging_needs.get("departure_time")
        departure_s = seconds(departure) if departure else None
        session = self.sessions.record_needs(session, remaining_kwh, departure_s)
        self.sessions.record_state_of_charge(session, [parameters.get("state_of_charge", 0)])
        return call_result.NotifyEVChargingNeeds(status="Accepted")


def _energy_readings(meter_values: Sequence[Payload]) -> list[MeterReading]:
    """Pick out the readings of the energy register."""
    return [
        MeterReading(time_s=seconds(meter_value["timestamp"]), register_kwh=_register_kwh(sample))
        for meter_value in meter_values
        for sample in meter_value["sampled_value"]
        if is_energy_register(sample)
    ]


def _register_kwh(sample: Payload) -> float:
    """Convert a sampled value to kWh. It is in Wh unless it says otherwise."""
    unit = sample.get("unit_of_measure", {})
    # The multiplier is a power of ten. It is clipped so that it cannot overflow.
    exponent = min(max(unit.get("multiplier", 0), -9), 9)
    if unit.get("unit") != "kWh":
        exponent -= 3
    return float(sample["value"] * 10.0**exponent)
