"""OCPP 2.0.1."""

from collections.abc import Iterator, Sequence
from typing import Any

from ocpp import v201
from ocpp.routing import on
from ocpp.v201 import call, call_result

from kilowait.live.ocpp.link import (
    ACCEPTED,
    METER_INTERVAL_S,
    REGISTER,
    ChargerLink,
    Payload,
    seconds,
)
from kilowait.live.outlets import Outlet


class Link201(ChargerLink, v201.ChargePoint):  # type: ignore[misc]
    """A 2.0.1 charger. Each of its EVSEs is a connector here."""

    def profile_call(
        self, outlet: Outlet, transaction: str | None, level: int, schedule: Payload
    ) -> object:
        id = 2 * outlet.connector + bool(transaction)
        profile = {
            "id": id,
            "transaction_id": transaction,
            "stack_level": level,
            "charging_profile_purpose": "TxProfile" if transaction else "TxDefaultProfile",
            "charging_profile_kind": "Absolute",
            "charging_schedule": [{"id": id, **schedule}],
        }
        return call.SetChargingProfile(outlet.connector, profile)

    def metering_call(self) -> object:
        setting = {
            "component": {"name": "SampledDataCtrlr"},
            "variable": {"name": "TxUpdatedInterval"},
        }
        return call.SetVariables([{"attribute_value": str(METER_INTERVAL_S), **setting}])

    @on("NotifyEvent")
    def notify_event(self, **_: Any) -> object:
        return call_result.NotifyEvent()

    @on("SecurityEventNotification")
    def security_event(self, **_: Any) -> object:
        return call_result.SecurityEventNotification()

    @on("StatusNotification")
    def status_notification(
        self, evse_id: int, connector_status: str, timestamp: str, **_: Any
    ) -> object:
        self.status(evse_id, connector_status, seconds(timestamp))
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
        at_s, transaction = seconds(timestamp), transaction_info["transaction_id"]
        id_tag, readings = id_token["id_token"] if id_token else None, list(_registers(meter_value))
        # Any event may be the first that names the EVSE, or the first that we hear.
        session = self.session_of(transaction)
        if session is None and (evse or self.charger.connectors == 1) and event_type != "Ended":
            session = self.begin(
                f"{self.id}.{transaction}", transaction, evse["id"] if evse else 1, id_tag, at_s
            )
        if session:
            if not session.driver and (needs := self.needs(id_tag, session.arrival_s))["driver"]:
                session = self.controller.change(session, **needs)
            session = self.read(session, readings)
            if event_type == "Ended":
                self.controller.end(session, at_s)
        return call_result.TransactionEvent(id_token_info=ACCEPTED if id_token else None)

    @on("MeterValues")
    def meter_values(self, evse_id: int, meter_value: list[Payload], **_: Any) -> object:
        if (outlet := self.controller.outlets.get(self.id, evse_id)) and outlet.session:
            self.read(outlet.session, _registers(meter_value))
        return call_result.MeterValues()

    @on("NotifyEVChargingNeeds")
    def charging_needs(self, evse_id: int, charging_needs: Payload, **_: Any) -> object:
        outlet = self.controller.outlets.get(self.id, evse_id)
        given = (
            charging_needs.get("ac_charging_parameters")
            or charging_needs.get("dc_charging_parameters")
            or {}
        )
        if not (outlet and outlet.session and "energy_amount" in given):
            return call_result.NotifyEVChargingNeeds("Rejected")
        leaves = charging_needs.get("departure_time")
        self.reported(
            outlet.session, given["energy_amount"] / 1000, seconds(leaves) if leaves else None
        )
        return call_result.NotifyEVChargingNeeds("Accepted")


def _registers(values: Sequence[Payload]) -> Iterator[tuple[float, float]]:
    for value in values:
        for sample in value["sampled_value"]:
            if sample.get("measurand", REGISTER) == REGISTER and "phase" not in sample:
                unit = sample.get("unit_of_measure", {})
                power = min(max(unit.get("multiplier", 0), -9), 9) - 3 * (unit.get("unit") != "kWh")
                yield seconds(value["timestamp"]), sample["value"] * 10.0**power
