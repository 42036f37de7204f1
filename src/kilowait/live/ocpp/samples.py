"""Reads the meter values of both versions of OCPP."""

import re
from collections import defaultdict

from kilowait.live.metering.readings import Reading, Register
from kilowait.live.ocpp.wire import Payload, amount, part, parts, seconds, text

ENERGY, CURRENT, POWER, SOC = (
    "Energy.Active.Import.Register",
    "Current.Import",
    "Power.Active.Import",
    "SoC",
)
EXPORT = "Energy.Active.Export.Register"
# The others hold for the whole transaction, such as "Sample.Periodic".
_CONTEXTS_WITH_OWN_REGISTER = ("sample.clock", "transaction.begin")
_PER_UNIT = {"": 1e-3, "wh": 1e-3, "kwh": 1, "mwh": 1e3, "w": 1e-3, "kw": 1}
_TOTAL = -1


def reading_of(message: Payload, of_transaction: bool) -> Reading:
    """The latest of everything in the field `meterValue`."""
    entries = parts(message, "meterValue")
    stamps_s = [seconds(entry.get("timestamp")) for entry in entries]
    reading = Reading(stamp_s=max(filter(None, stamps_s), default=None))
    # By what was measured, and then by the phase. A later value replaces an earlier one.
    values: dict[tuple[str, str], dict[int, float]] = defaultdict(dict)
    in_order = sorted(zip(stamps_s, entries, strict=True), key=lambda each: each[0] or 0)
    samples = [sample for _, entry in in_order for sample in parts(entry, "sampledValue")]
    # What was measured at the outlet goes before what was measured elsewhere.
    for sample in sorted(samples, key=lambda each: text(each.get("location")) in ("", "Outlet")):
        measurand, phase = text(sample.get("measurand")) or ENERGY, _phase(sample)
        context = text(sample.get("context")).lower()
        own_context = (
            context if measurand == ENERGY and context in _CONTEXTS_WITH_OWN_REGISTER else ""
        )
        if phase is not None and (value := _value(sample, measurand)) is not None:
            values[measurand, own_context][phase] = value
        elif measurand == ENERGY and phase is not None:
            reading.has_unreadable_energy = True

    reading.registers_kwh = {
        Register(of_transaction, context, _phases(by_phase)): _total(by_phase)
        for (measurand, context), by_phase in values.items()
        if measurand == ENERGY
    }
    reading.power_kw = _total(values[POWER, ""]) if values[POWER, ""] else None
    reading.amps = {phase: amps for phase, amps in values[CURRENT, ""].items() if phase != _TOTAL}
    reading.soc_percent = values[SOC, ""].get(_TOTAL)
    reading.exported_kwh = _total(values[EXPORT, ""]) if values[EXPORT, ""] else None
    return reading


def _phase(sample: Payload) -> int | None:
    """None for the neutral, and for what was measured between two phases."""
    label = text(sample.get("phase")).upper()
    if not label:
        return _TOTAL
    return int(label[1]) - 1 if re.fullmatch("L[123](-N)?", label) else None


def _value(sample: Payload, measurand: str) -> float | None:
    """In kWh, kW, amps or percent."""
    value, unit_of_measure = amount(sample.get("value")), part(sample, "unitOfMeasure")
    if value is None or sample.get("format") == "SignedData":
        return None
    # The multiplier is a power of ten. It is clipped so that it cannot overflow.
    value *= 10 ** min(max(amount(unit_of_measure.get("multiplier")) or 0, -9), 9)
    if measurand not in (ENERGY, EXPORT, POWER):
        return value
    per_unit = _PER_UNIT.get(text(sample.get("unit") or unit_of_measure.get("unit")).lower())
    return None if per_unit is None or abs(value) > 1e15 else value * per_unit


def _total(by_phase: dict[int, float]) -> float:
    return by_phase.get(_TOTAL, sum(by_phase.values()))


def _phases(by_phase: dict[int, float]) -> tuple[int, ...]:
    return () if _TOTAL in by_phase else tuple(sorted(by_phase))
