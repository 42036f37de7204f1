"""Describes a charging profile in a way that does not depend on the version of OCPP."""

import math
from dataclasses import dataclass
from typing import Any, Literal

from kilowait.live.config import Charger
from kilowait.live.ocpp.wire import Payload, stamp

RateUnit = Literal["A", "W"]


@dataclass(frozen=True)
class Style:
    """The stack level and the unit in which a profile is written."""

    stack_level: int
    unit: RateUnit


# Many chargers accept fewer styles than they claim to, so these are tried in turn.
STYLES = [
    Style(stack_level=1, unit="A"),
    Style(stack_level=0, unit="A"),
    Style(stack_level=1, unit="W"),
    Style(stack_level=0, unit="W"),
]


@dataclass(frozen=True)
class Period:
    """A limit that begins `offset_s` after the start of its profile."""

    offset_s: int
    limit_kw: float


@dataclass(frozen=True)
class Profile:
    """The limits for one transaction. Without a transaction, it is the connector's default."""

    connector: int
    start_s: int
    periods: list[Period]
    transaction: str | None = None
    duration_s: int | None = None  # Without a duration, the last period never ends.

    @property
    def id(self) -> int:
        """Each connector has one id for each purpose, so a new profile replaces the old one."""
        default_id = 2 * self.connector
        return default_id + 1 if self.transaction else default_id

    @property
    def purpose(self) -> str:
        """OCPP's name for this kind of profile."""
        return "TxProfile" if self.transaction else "TxDefaultProfile"

    def schedule(self, charger: Charger, unit: RateUnit) -> Payload:
        """Write the periods as an OCPP charging schedule."""
        periods = [
            {
                "start_period": period.offset_s,
                "limit": _limit_in_unit(period.limit_kw, charger, unit),
                "number_phases": charger.phases,
            }
            for period in self.periods
        ]
        schedule: dict[str, Any] = {
            "start_schedule": stamp(self.start_s),
            "charging_rate_unit": unit,
            "charging_schedule_period": periods,
        }
        if self.duration_s is not None:
            schedule["duration"] = self.duration_s
        return schedule


def _limit_in_unit(limit_kw: float, charger: Charger, unit: RateUnit) -> float:
    """Convert a limit to amperes or watts, rounded down to the one decimal that OCPP allows."""
    units_per_kw = 1 / charger.kw_per_amp if unit == "A" else 1000
    tenths = math.floor(10 * limit_kw * units_per_kw + 1e-6)
    return tenths / 10
