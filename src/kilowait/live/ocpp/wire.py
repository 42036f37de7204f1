"""The constants and the time format that both versions of OCPP use in their messages."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any

from ocpp.exceptions import PropertyConstraintViolationError

Payload = Mapping[str, Any]

# The first item of a frame says what kind of message it is.
CALL = 2
CALL_RESULT = 3
CALL_ERROR = 4

ACCEPTED = {"status": "Accepted"}
ENERGY_REGISTER = "Energy.Active.Import.Register"


def stamp(time_s: float) -> str:
    """Write seconds since 1970 as an OCPP timestamp."""
    return datetime.fromtimestamp(time_s, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


def seconds(timestamp: str) -> float:
    """Read an OCPP timestamp as seconds since 1970. A timestamp without an offset is in UTC."""
    try:
        moment = datetime.fromisoformat(timestamp)
        if moment.tzinfo is None:
            moment = moment.replace(tzinfo=UTC)
        return moment.timestamp()
    except (ValueError, OverflowError):
        raise PropertyConstraintViolationError("A timestamp is not in ISO 8601.") from None


def is_energy_register(sample: Payload) -> bool:
    """Whether a sampled value is the total energy that the meter has counted on all phases."""
    measurand = sample.get("measurand", ENERGY_REGISTER)
    return measurand == ENERGY_REGISTER and "phase" not in sample


def states_of_charge(meter_values: Iterable[Payload]) -> Iterator[float]:
    """Pick out the states of charge, in percent. One that is no number is skipped."""
    for meter_value in meter_values:
        for sample in meter_value["sampled_value"]:
            if sample.get("measurand") == "SoC":
                with suppress(ValueError):
                    yield float(sample["value"])
