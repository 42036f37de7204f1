"""The routes of the site's battery."""

from datetime import datetime
from typing import Self

from fastapi import APIRouter
from pydantic import BaseModel, Field

from kilowait._support import clock
from kilowait._support.errors import InputError
from kilowait.live.battery import SETPOINT_HOLDS_S, BatteryReason, SiteBattery
from kilowait.live.controller import Controller
from kilowait.live.web.schemas import Request


class BatteryReport(Request):
    """What the battery says, at least once a minute."""

    soc_percent: float = Field(ge=0, le=100, description="Its charge, out of its capacity.")


class BatterySetpoint(BaseModel):
    """What the battery is to do now, and why."""

    power_kw: float = Field(description="It is negative if the battery is to feed back.")
    until: datetime = Field(description="Without a newer setpoint, it must rest from then on.")
    reason: BatteryReason
    soc_percent: float | None = Field(description="Null if the last report is too old.")

    @classmethod
    def of(cls, controller: Controller) -> Self:
        """That of the last decision."""
        battery = battery_of(controller)
        return cls(
            power_kw=round(battery.power_kw, 3) or 0.0,
            until=clock.moment(int(controller.decided_s) + SETPOINT_HOLDS_S, "UTC"),
            reason=battery.reason,
            soc_percent=None if battery.soc_percent is None else round(battery.soc_percent, 1),
        )


def take_report(report: BatteryReport, controller: Controller) -> None:
    """Apply a report, however it came."""
    battery_of(controller).report(report.soc_percent)
    controller.changed.set()


def add_routes(api: APIRouter, controller: Controller) -> None:
    """Add them to the routes under /v1."""

    @api.get("/battery")
    async def get_battery() -> BatterySetpoint:
        """Get what the battery is to do now."""
        await controller.refresh()
        return BatterySetpoint.of(controller)

    @api.put("/battery")
    async def report_battery(report: BatteryReport) -> BatterySetpoint:
        """Report the battery's charge, and get what it is to do now."""
        take_report(report, controller)
        await controller.refresh()
        return BatterySetpoint.of(controller)


def battery_of(controller: Controller) -> SiteBattery:
    """The site's battery. Without one, the request is refused."""
    if controller.battery is None:
        raise InputError("This site has no battery. Add [battery] to its settings.")
    return controller.battery
