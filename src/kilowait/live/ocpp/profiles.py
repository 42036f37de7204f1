"""Charging profiles, and the forms in which a charger may take them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

from kilowait.live.config import Charger
from kilowait.live.ocpp.wire import Payload, stamp


class Form(NamedTuple):
    """How a profile is written."""

    stack_level: int
    unit: str  # "A" or "W"
    names_phases: bool  # A DC charger refuses that.

    def above(self) -> "Form":
        """The same form for a profile that outranks this one."""
        return self._replace(stack_level=self.stack_level + 1)


class Abilities(NamedTuple):
    """What a charger says that it supports. Many take less than they claim."""

    top_stack_level: int | None = None
    units: tuple[str, ...] = ("A", "W")  # the one to try first comes first
    most_periods: int | None = None

    def forms(self) -> Iterator[Form]:
        """All that are worth a try, the best first. A high level outranks what is left there."""
        top = self.top_stack_level or 0
        levels = dict.fromkeys(level for level in (top, top - 1) if level > 1) | {1: None, 0: None}
        for unit, names_phases, level in product(self.units, (True, False), levels):
            yield Form(level, unit, names_phases)


class Period(NamedTuple):
    """A limit that begins `offset_s` after the start of its profile."""

    offset_s: int
    limit_kw: float


@dataclass(frozen=True)
class Profile:
    """The limits for one transaction. Without a transaction, it is the connector's default."""

    connector: int
    start_s: int | None  # Without a start, its times count from that of the transaction.
    periods: list[Period]
    transaction: str | None = None  # It is empty if its id is unknown, or if it is yet to start.
    duration_s: int | None = None  # Without a duration, the last period never ends.
    is_overlay: bool = False  # Whether it lies over the transaction's own, to follow a signal.

    @property
    def id(self) -> int:
        """Each connector has one id for each purpose, so a new profile replaces the old one."""
        if self.is_overlay:
            return overlay_id(self.connector)
        default_id = 2 * self.connector
        return default_id if self.transaction is None else default_id + 1

    def heading(self, form: Form) -> Payload:
        """The fields that both versions of OCPP write alike."""
        return {
            "stackLevel": form.stack_level,
            "chargingProfilePurpose": "TxDefaultProfile"
            if self.transaction is None
            else "TxProfile",
            "chargingProfileKind": "Relative" if self.start_s is None else "Absolute",
        }

    def schedule(self, charger: Charger, form: Form) -> Payload:
        """Write the periods as an OCPP charging schedule."""
        phases = {"numberPhases": charger.phase_count} if form.names_phases else {}
        periods = [
            {"startPeriod": offset_s, "limit": in_unit(limit_kw, charger, form.unit)} | phases
            for offset_s, limit_kw in self.periods
        ]
        schedule: dict[str, Any] = {
            "chargingRateUnit": form.unit,
            "chargingSchedulePeriod": periods,
        }
        if self.start_s is not None:
            schedule["startSchedule"] = stamp(self.start_s)
        if self.duration_s is not None:
            schedule["duration"] = self.duration_s
        return schedule


def overlay_id(connector: int) -> int:
    """The id of a connector's overlay. It is above those of all other profiles."""
    return 100 + connector


def in_unit(limit_kw: float, charger: Charger, unit: str) -> float:
    """Convert a limit to amperes or watts, rounded down to the one decimal that OCPP allows."""
    units_per_kw = 1 / charger.kw_per_amp if unit == "A" else 1000
    tenths = math.floor(10 * limit_kw * units_per_kw + 1e-6)
    return tenths / 10
