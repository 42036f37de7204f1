"""OCPP 1.6J."""

from collections.abc import Iterator
from typing import Any

from ocpp import v16
from ocpp.exceptions import TypeConstraintViolationError
from ocpp.routing import on
from ocpp.v16 import call, call_result

from kilowait.live.ocpp.link import (
    ACCEPTED,
    METER_INTERVAL_S,
    REGISTER,
    ChargerLink,
    Payload,
    seconds,
)
from kilowait.live.outlets import Outlet


class Link16(ChargerLink, v16.ChargePoint):  # type: ignore[misc]
    """A 1.6 charger."""

    def profile_call(
        self, outlet: Outlet, transaction: str | None, level: int, schedule: Payload
    ) -> object:
        profile = {
            "charging_profile_id": 2 * outlet.connector + bool(transaction),
            "transaction_id": transaction and int(transaction),
            "stack_level": level,
            "charging_profile_purpose": "TxProfile" if transaction else "TxDefaultProfile",
            "charging_profile_kind": "Absolute",
            "charging_schedule": schedule,
        }
        return call.SetChargingProfile(outlet.connector, profile)

    def metering_call(self) -> object:
        return call.ChangeConfiguration("MeterValueSampleInterval", str(METER_INTERVAL_S))

    @on("DataTransfer")
    def data_transfer(self, **_: Any) -> object:
        return call_result.DataTransfer("UnknownVendorId")

    @on("StatusNotification")
    def status_notification(
        self, connector_id: int, status: str, timestamp: str = "", **_: Any
    ) -> object:
        self.status(
            connector_id, status, seconds(timestamp) if timestamp else self.controller.now()
        )
        return call_result.StatusNotification()

    @on("StartTransaction")
    def start_transaction(
        self, connector_id: int, id_tag: str, meter_start: int, timestamp: str, **_: Any
    ) -> object:
        at_s, number = seconds(timestamp), self.controller.store.unused_number()
        # The same facts give the same id, so a repeated start gets the same number.
        id = f"{self.id}.{connector_id}.{int(at_s)}.{meter_start}"
        session = self.begin(id, str(number), connector_id, id_tag, at_s)
        self.read(session, [(at_s, meter_start / 1000)])
        return call_result.StartTransaction(int(session.transaction or 0), ACCEPTED)

    @on("MeterValues")
    def meter_values(
        self, connector_id: int, meter_value: list[Payload], transaction_id: int | None = None
    ) -> object:
        outlet, readings = (
            self.controller.outlets.get(self.id, connector_id),
            list(_registers(meter_value)),
        )
        if session := self.session_of(transaction_id) or (outlet and outlet.session):
            self.read(session, readings)
        return call_result.MeterValues()

    @on("StopTransaction")
    def stop_transaction(
        self, transaction_id: int, meter_stop: int, timestamp: str, **_: Any
    ) -> object:
        # An unknown stop is acknowledged too, or the charger would repeat it for ever.
        if session := self.session_of(transaction_id):
            at_s = seconds(timestamp)
            self.controller.end(self.read(session, [(at_s, meter_stop / 1000)]), at_s)
        return call_result.StopTransaction()


def _registers(values: list[Payload]) -> Iterator[tuple[float, float]]:
    for value in values:
        for sample in value["sampled_value"]:
            signed = sample.get("format") == "SignedData"
            if (
                sample.get("measurand", REGISTER) == REGISTER
                and "phase" not in sample
                and not signed
            ):
                try:
                    amount = float(sample["value"])
                except ValueError:
                    raise TypeConstraintViolationError("A reading is not a number.") from None
                yield (
                    seconds(value["timestamp"]),
                    amount / (1 if sample.get("unit") == "kWh" else 1000),
                )
