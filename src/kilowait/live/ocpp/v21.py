"""What OCPP 2.1 adds to 2.0.1: dynamic profiles, which are made for frequent updates."""

from kilowait.live.ocpp.link import Request
from kilowait.live.ocpp.profiles import Form, Period, Profile, in_unit, overlay_id
from kilowait.live.ocpp.rpc import Handler
from kilowait.live.ocpp.v201 import Link201
from kilowait.live.outlet import OVERLAY_S, Outlet


class Link21(Link201):
    """The connection to a charger that speaks OCPP 2.1."""

    version = "2.1"
    has_dynamic_profiles = True
    acknowledged = (
        *Link201.acknowledged,
        "ClosePeriodicEventStream",
        "NotifyDERAlarm",
        "NotifyDERStartStop",
        "NotifyPriorityCharging",
        "NotifySettlement",
        "ReportDERControl",
    )

    def handlers(self) -> dict[str, Handler]:
        """The service pushes its updates, and takes no streams of events."""
        refused = ("OpenPeriodicEventStream", "PullDynamicScheduleUpdate")
        return super().handlers() | dict.fromkeys(refused, lambda message: {"status": "Rejected"})

    async def send_overlay(
        self, outlet: Outlet, power_kw: float, form: Form, now_s: float, is_update: bool
    ) -> bool:
        """The duration of a dynamic profile counts from its last update, so it needs no clock."""
        if is_update:
            fields = {
                "chargingProfileId": overlay_id(outlet.connector),
                "scheduleUpdate": {"limit": in_unit(power_kw, self.charger, form.unit)},
            }
            return await self._is_accepted_at_once(("UpdateDynamicSchedule", fields))
        return await self._is_accepted_at_once(self._dynamic(outlet, power_kw, form))

    def _dynamic(self, outlet: Outlet, power_kw: float, form: Form) -> Request:
        periods = [Period(0, power_kw)]
        overlay = Profile(
            outlet.connector, None, periods, outlet.transaction, OVERLAY_S, is_overlay=True
        )
        action, fields = self.profile_request(overlay, form)
        fields["chargingProfile"]["chargingProfileKind"] = "Dynamic"
        return action, fields
