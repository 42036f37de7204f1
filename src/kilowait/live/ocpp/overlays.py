"""The profiles by which a charger follows a regulation signal.

A connector's own profile allows the most that a call may ask for, and the site's limit is kept by
those alone. An *overlay* lies one stack level above it, and holds the car lower for a minute. As
it outranks that profile, it must never allow more. An overlay with a negative power tells the car
to feed back. It too ends after a minute, so no car goes on with that if the service dies.
"""

import asyncio
import math
from dataclasses import dataclass, field
from functools import partial
from typing import Protocol

from kilowait.live.ocpp.profiles import Form, overlay_id
from kilowait.live.outlet import OVERLAY_S, Outlet

_RENEW_AFTER_S = OVERLAY_S / 3
_SMALLEST_CHANGE_KW = 0.01


class Sender(Protocol):
    """The requests of one version of OCPP. Each raises `OSError` if the charger has gone."""

    async def send_overlay(
        self, outlet: Outlet, power_kw: float, form: Form, now_s: float, is_update: bool
    ) -> bool:
        """Set an overlay or update the one in force, and return whether the charger accepted."""

    async def clear_profile(self, id: int) -> bool:
        """Return whether the charger surely has no profile with this id any more."""


@dataclass
class _Overlay:
    """What is known of the overlay of one connector."""

    sent_s: float
    # The highest limit that it may have, or None if there surely is no overlay. An earlier
    # connection may have left one of any height.
    limit_kw: float | None = math.inf
    is_confirmed: bool = False
    # The connector's own profile.
    transaction: str | None = None
    form: Form | None = None
    ceiling_kw: float = 0.0
    ceiling_until_s: float = -math.inf
    lock: asyncio.Lock = field(default_factory=asyncio.Lock)


class ChargerOverlays:
    """Those of one connection."""

    def __init__(self, sender: Sender, outlets: list[Outlet], now_s: float) -> None:
        self._sender = sender
        self._overlays = {outlet.connector: _Overlay(sent_s=now_s) for outlet in outlets}

    async def make_room(self, outlet: Outlet, now_s: float) -> bool:
        """Before a new profile is counted on, clear an overlay that may allow more.

        Returns whether none is left.
        """
        overlay = self._overlays[outlet.connector]
        async with overlay.lock:
            if overlay.limit_kw is None or overlay.limit_kw <= overlay.ceiling_kw:
                return True
            # A charger that clears nothing loses its overlay after a minute.
            return await self._clear(outlet, overlay) or now_s - overlay.sent_s > OVERLAY_S

    def note_ceiling(
        self, outlet: Outlet, ceiling_kw: float, form: Form | None, until_s: float
    ) -> None:
        """The connector has accepted its profile."""
        overlay = self._overlays[outlet.connector]
        overlay.is_confirmed &= (overlay.transaction, overlay.form) == (outlet.transaction, form)
        overlay.transaction, overlay.form = outlet.transaction, form
        overlay.ceiling_kw, overlay.ceiling_until_s = ceiling_kw, until_s

    def is_due(self, outlet: Outlet, power_kw: float | None, now_s: float) -> bool:
        """Whether `hold` would send anything."""
        overlay = self._overlays[outlet.connector]
        limit_kw = _safe_kw(outlet, overlay, power_kw, now_s)
        if limit_kw is None:
            return overlay.is_confirmed  # It is to be cleared, once.
        if overlay.limit_kw is None or not overlay.is_confirmed:
            return True
        is_old = abs(now_s - overlay.sent_s) >= _RENEW_AFTER_S
        return is_old or abs(limit_kw - overlay.limit_kw) > _SMALLEST_CHANGE_KW

    async def hold(self, outlet: Outlet, power_kw: float | None, now_s: float) -> None:
        """Hold a connector to `power_kw` for a minute, or with None release it."""
        overlay = self._overlays[outlet.connector]
        async with overlay.lock:
            limit_kw = _safe_kw(outlet, overlay, power_kw, now_s)
            if limit_kw is None or overlay.form is None:
                await self._clear(outlet, overlay)
                return
            is_update = overlay.is_confirmed and 0 <= now_s - overlay.sent_s < OVERLAY_S
            is_update &= (limit_kw < 0) == ((overlay.limit_kw or 0) < 0)
            overlay.limit_kw = max(overlay.limit_kw or 0, limit_kw)
            overlay.is_confirmed, overlay.sent_s, outlet.overlay_s = False, now_s, now_s
            if limit_kw < outlet.charger.min_kw - _SMALLEST_CHANGE_KW:
                outlet.paused_s = now_s
            send = partial(self._sender.send_overlay, outlet, limit_kw, overlay.form.above(), now_s)
            # If an update is refused, the charger may have lost the overlay.
            if (is_update and await send(is_update=True)) or await send(is_update=False):
                overlay.limit_kw, overlay.is_confirmed = limit_kw, True
                outlet.overlay_kw = limit_kw
            elif overlay.transaction == outlet.transaction:
                outlet.refuses_signal = True

    async def _clear(self, outlet: Outlet, overlay: _Overlay) -> bool:
        overlay.is_confirmed = False
        if await self._sender.clear_profile(overlay_id(outlet.connector)):
            overlay.limit_kw = outlet.overlay_kw = None
        return overlay.limit_kw is None


def _safe_kw(
    outlet: Outlet, overlay: _Overlay, power_kw: float | None, now_s: float
) -> float | None:
    """`power_kw` within the connector's profile, also once that has expired."""
    has_profile = overlay.form is not None and overlay.transaction == outlet.transaction
    if power_kw is None or not has_profile or outlet.refuses_signal:
        return None
    outlasts = now_s + OVERLAY_S > overlay.ceiling_until_s
    return min(power_kw, overlay.ceiling_kw, outlet.fallback_kw if outlasts else math.inf)
