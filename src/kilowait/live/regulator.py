"""Sends the regulation signal to the chargers that follow it, and orders to feed back."""

import asyncio
from contextlib import suppress

from kilowait.live.controller import Controller
from kilowait.live.outlet import Outlet, Overlays

_ROUNDING_KW = 0.01
_TRYING_AGAIN_S = 1800


class Regulator:
    """Each connector has one request open. A value that comes meanwhile is sent after it."""

    def __init__(self, controller: Controller) -> None:
        self._controller = controller
        self.sending: dict[Outlet, asyncio.Task[None]] = {}
        self._powers_kw: dict[str, float] = {}

    def steer(self) -> None:
        """Start sending every limit that the signal or a decision has changed."""
        controller, now_s = self._controller, self._controller.now()
        regulated = [(x, x.link.overlays) for x in controller.outlets if x.link and x.link.overlays]
        if regulated:
            self._powers_kw = controller.regulate(controller.signal.value(now_s))
        for outlet, overlays in regulated:
            if outlet.refuses_signal and now_s - outlet.overlay_s > _TRYING_AGAIN_S:
                outlet.refuses_signal = False
            if outlet not in self.sending and self._is_due(outlet, overlays):
                self.sending[outlet] = asyncio.create_task(self._send(outlet, overlays))

    async def _send(self, outlet: Outlet, overlays: Overlays) -> None:
        try:
            with suppress(OSError):  # The charger has gone, which is shown.
                while self._is_due(outlet, overlays):
                    await overlays.hold(outlet, self._limit_kw(outlet), self._controller.now())
        finally:
            del self.sending[outlet]
        if outlet.refuses_signal:
            self._controller.changed.set()

    def _is_due(self, outlet: Outlet, overlays: Overlays) -> bool:
        return overlays.is_due(outlet, self._limit_kw(outlet), self._controller.now())

    def _limit_kw(self, outlet: Outlet) -> float | None:
        """None if the connector's own profile says all."""
        id = outlet.session_id or ""
        setpoint = self._controller.setpoints.get(id)
        if setpoint is None or id not in self._powers_kw or not outlet.is_steered:
            return None
        if setpoint.power_kw < 0:
            return setpoint.power_kw
        limit_kw = self._powers_kw[id] / outlet.watch.share_drawn
        # After an offer, the profile may stay high for a minute.
        is_held = outlet.overlay_kw is not None and outlet.overlay_kw >= 0
        is_left_high = is_held and outlet.profile_kw > limit_kw + _ROUNDING_KW
        return limit_kw if setpoint.offers_reserve or is_left_high else None
