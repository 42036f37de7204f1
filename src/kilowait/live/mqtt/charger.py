"""A charger with no OCPP. It reports on one topic, and gets its limit on another."""

from collections.abc import Awaitable, Callable
from typing import Any

from pydantic import Field, ValidationError

from kilowait._support import clock
from kilowait._support.documents import describe
from kilowait._support.errors import InputError
from kilowait.live.config import Percent, log
from kilowait.live.controller import Controller
from kilowait.live.metering.readings import Reading, Register
from kilowait.live.ocpp.profiles import in_unit
from kilowait.live.outlet import OVERLAY_S, Outlet
from kilowait.live.visits import Visits
from kilowait.live.web.schemas import Request

_LONGEST_SILENCE_S = 360
_SMALLEST_CHANGE_KW = 0.05

# It takes the last level of the topic, and the message.
Publish = Callable[[str, dict[str, Any]], Awaitable[None]]


class Report(Request):
    """What such a charger says, at least once a minute."""

    plugged: bool
    energy_kwh: float | None = Field(None, ge=0, le=1e9)  # its register, from any zero
    power_kw: float | None = Field(None, ge=-1e3, le=1e3)
    soc_percent: Percent | None = None
    exported_kwh: float | None = Field(None, ge=0, le=1e9)  # its register of what it has fed back

    @property
    def reading(self) -> Reading:
        """What it tells of the meter and the battery."""
        registers = {} if self.energy_kwh is None else {Register(): self.energy_kwh}
        return Reading(
            registers_kwh=registers,
            power_kw=self.power_kw,
            soc_percent=self.soc_percent,
            exported_kwh=self.exported_kwh,
        )


class _Discharging:
    """Tells a charger to feed back. Each order ends after a minute, unless it is renewed."""

    def __init__(self, publish: Publish, timezone: str) -> None:
        self._publish = publish
        self._timezone = timezone

    def is_due(self, outlet: Outlet, power_kw: float | None, now_s: float) -> bool:
        """Whether `hold` would send anything."""
        if power_kw is None or outlet.overlay_kw is None:
            return power_kw != outlet.overlay_kw
        is_old = abs(now_s - outlet.overlay_s) >= OVERLAY_S / 3
        return is_old or abs(power_kw - outlet.overlay_kw) > _SMALLEST_CHANGE_KW

    async def hold(self, outlet: Outlet, power_kw: float | None, now_s: float) -> None:
        """Order this negative power, or with None end the order."""
        until = clock.moment(int(now_s) + OVERLAY_S, self._timezone).isoformat()
        await self._publish("discharge", {"kw": round(abs(power_kw or 0), 3), "until": until})
        outlet.overlay_kw, outlet.overlay_s, outlet.paused_s = power_kw, now_s, now_s


class MqttLink:
    """The link to one such charger. `publish` raises `ConnectionError` if the broker is gone."""

    is_ready = True
    regulates = False

    def __init__(
        self,
        outlet: Outlet,
        controller: Controller,
        publish: Publish,
    ) -> None:
        self._outlet = outlet
        self._controller = controller
        self._publish = publish
        self._visits = Visits(outlet.name, controller)
        self.feeds_back = outlet.charger.two_way
        self.overlays = None
        if self.feeds_back:
            self.overlays = _Discharging(publish, controller.config.market.timezone)

    def can_time(self, outlet: Outlet) -> bool:
        """It has no clock of its own that could be wrong."""
        return True

    async def send_limit(
        self, outlet: Outlet, power_kw: float, now_s: float, until_s: float
    ) -> bool:
        """Publish a limit. Only the meter can show whether the charger follows it."""
        timezone = self._controller.config.market.timezone
        await self._publish(
            "limit",
            {
                "amps": in_unit(power_kw, outlet.charger, "A"),
                "kw": round(power_kw, 3),
                "until": clock.moment(int(until_s), timezone).isoformat(),
                "fallback_amps": in_unit(outlet.share_kw, outlet.charger, "A"),
            },
        )
        return True

    def take(self, payload: bytes) -> None:
        """Apply a report."""
        try:
            report = Report.model_validate_json(payload)
        except ValidationError as error:
            example = '{"plugged": true, "energy_kwh": 1523.4, "power_kw": 7.1}'
            raise InputError(f"{describe(error)} Send JSON in kW and kWh: {example}") from None
        outlet, was_offline = self._outlet, self._outlet.link is None
        if was_offline:
            self._open()
        if report.plugged and outlet.transaction is None:
            number = str(self._controller.sessions.unused_number())
            self._visits.started(outlet, number, number, report.energy_kwh, is_late=was_offline)
        self._visits.record(outlet, report.reading)
        if not report.plugged:
            self._visits.unplugged(outlet)
        outlet.heard_s = self._controller.now()

    def close_if_silent(self) -> None:
        """A charger that has stopped reporting counts as offline."""
        if self._controller.now() - self._outlet.heard_s > _LONGEST_SILENCE_S:
            self.close()

    def close(self) -> None:
        """The charger or the broker has gone."""
        if self._outlet.link is self:
            self._outlet.link = None
            self._controller.changed.set()
            log.info("%s disconnected", self._outlet.name)

    def _open(self) -> None:
        self._outlet.link = self
        self._outlet.forget_profile()
        self._outlet.watch.restart()
        self._controller.changed.set()
        log.info("%s connected through MQTT", self._outlet.name)
