"""What OCPP 2.1 adds to 2.0.1: dynamic profiles for frequent updates, and feeding back."""

from kilowait.live.controller import Controller
from kilowait.live.ocpp.link import Request
from kilowait.live.ocpp.profiles import Form, Period, Profile, in_unit, overlay_id
from kilowait.live.ocpp.rpc import Handler, Socket
from kilowait.live.ocpp.v201 import LONGEST_TRANSACTION_ID, Link201
from kilowait.live.ocpp.wire import Payload
from kilowait.live.outlet import OVERLAY_S, Outlet

_ENERGY_TRANSFERS = ["AC_single_phase", "AC_two_phase", "AC_three_phase", "DC", "AC_BPT", "DC_BPT"]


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

    def __init__(self, name: str, socket: Socket, controller: Controller) -> None:
        super().__init__(name, socket, controller)
        self._allowed: dict[Outlet, str] = {}  # the transaction that was told it may feed back

    def handlers(self) -> dict[str, Handler]:
        """The service pushes its updates, and takes no streams of events."""
        refused = ("OpenPeriodicEventStream", "PullDynamicScheduleUpdate")
        return super().handlers() | dict.fromkeys(refused, lambda message: {"status": "Rejected"})

    async def send_overlay(
        self, outlet: Outlet, power_kw: float, form: Form, now_s: float, is_update: bool
    ) -> bool:
        """The duration of a dynamic profile counts from its last update, so it needs no clock."""
        terms: Payload = {"limit": in_unit(power_kw, self.charger, form.unit)}
        if power_kw < 0:  # In watts it is clear that the power is that of all phases together.
            form, watts = form._replace(unit="W"), -in_unit(-power_kw, self.charger, "W")
            terms = {"limit": 0, "setpoint": watts, "dischargeLimit": watts}
        if is_update:
            fields = {"chargingProfileId": overlay_id(outlet.connector), "scheduleUpdate": terms}
            return await self._is_accepted_at_once(("UpdateDynamicSchedule", fields))
        if power_kw < 0:
            await self._allow_feeding_back(outlet)
            terms = {**terms, "operationMode": "CentralSetpoint"}
        return await self._is_accepted_at_once(self._dynamic(outlet, terms, form))

    async def _allow_feeding_back(self, outlet: Outlet) -> None:
        """A transaction only charges, until the charger is told that its car may do more."""
        if outlet.transaction and self._allowed.get(outlet) != outlet.transaction:
            self._allowed[outlet] = outlet.transaction
            transaction = outlet.transaction[:LONGEST_TRANSACTION_ID]
            fields = {"transactionId": transaction, "allowedEnergyTransfer": _ENERGY_TRANSFERS}
            await self.ask_if_it_can(("NotifyAllowedEnergyTransfer", fields))

    def _dynamic(self, outlet: Outlet, terms: Payload, form: Form) -> Request:
        periods = [Period(0, 0)]
        overlay = Profile(
            outlet.connector, None, periods, outlet.transaction, OVERLAY_S, is_overlay=True
        )
        action, fields = self.profile_request(overlay, form)
        fields["chargingProfile"]["chargingProfileKind"] = "Dynamic"
        (schedule,) = fields["chargingProfile"]["chargingSchedule"]
        schedule["chargingSchedulePeriod"][0] |= terms
        return action, fields
