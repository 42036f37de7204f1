"""The profiles by which a charger follows a regulation signal.

A connector's own profile allows the most that a call may ask for, and the site's limit is kept by
those alone. An *overlay* lies one stack level above it, and holds the car lower for a minute. As
it outranks that profile, it must never allow more.
"""

import asyncio
import math
from dataclasses import dataclass, field
from typing import Protocol

from kilowait.live.ocpp.profiles import overlay_id
from kilowait.live.outlets import OVERLAY_S, Outlet

_RENEW_AFTER_S = OVERLAY_S / 3
_SMALLEST_CHANGE_KW = 0.01


class Sender(Protocol):
    """The requests of one version of OCPP. Each raises `OSError` if it gets no answer."""

    async def send_overlay(
        self, outlet: Outlet, power_kw: float, now_s: float, is_update: bool
    ) -> bool:
        """Set an overlay or update the one in force, and return whether the charger accepted."""

    async def clear_profile(self, id: int) -> bool:
        """Return whether the charger surely has no profile with this id any more."""


@dataclass
class _Overlay:
    """What is known of the overlay of one connector."""

    # The highest limit that it may have. An earlier connection may have left one of any height.
    limit_kw: float | None = math.inf
    is_confirmed: bool = False
    sent_s: float = -math.inf
    # The connector's own profile.
    transaction: str | None = None
    ceiling_kw: float = 0.0
    ceiling_until_s: float = -math.inf
    lock: asyncio.Lock = field(default_factory=asyncio.Lock)


class ChargerOverlays:
    """Those of one connection."""

    def __init__(self, sender: Sender, outlets: list[Outlet]) -> None:
        self._sender = sender
        self._overlays = {outlet.connector: _Overlay() for outlet in outlets}

    async def make_room(self, outlet: Outlet, ceiling_kw: float, now_s: float) -> bool:
        """Before a new profile is counted on, clear an overlay that may allow more.

        Returns whether none is left.
        """
        overlay = self._overlays[outlet.connector]
        overlay.ceiling_kw = min(overlay.ceiling_kw, ceiling_kw)
        async with overlay.lock:
            if overlay.limit_kw is None or overlay.limit_kw <= ceiling_kw:
                return True
            # A charger that clears nothing loses its overlay after a minute.
            return await self._clear(outlet, overlay) or now_s - overlay.sent_s > OVERLAY_S

    def note_ceiling(self, outlet: Outlet, ceiling_kw: float, until_s: float) -> None:
        """The connector has accepted its profile."""
        overlay = self._overlays[outlet.connector]
        overlay.is_confirmed &= overlay.transaction == outlet.transaction
        overlay.transaction = outlet.transaction
        overlay.ceiling_kw, overlay.ceiling_until_s = ceiling_kw, until_s

    def is_due(self, outlet: Outlet, power_kw: float | None, now_s: float) -> bool:
        """Whether `hold` would send anything."""
        overlay = self._overlays[outlet.connector]
        limit_kw = _safe_kw(outlet, overlay, power_kw, now_s)
        if limit_kw is None or overlay.limit_kw is None or not overlay.is_confirmed:
            return limit_kw is not None or overlay.is_confirmed
        is_old = abs(now_s - overlay.sent_s) >= _RENEW_AFTER_S
        return is_old or abs(limit_kw - overlay.limit_kw) > _SMALLEST_CHANGE_KW

    async def hold(self, outlet: Outlet, power_kw: float | None, now_s: float) -> None:
        """Hold a connector to `power_kw` for a minute, or with None release it."""
        overlay = self._overlays[outlet.connector]
        async with overlay.lock:
            limit_kw = _safe_kw(outlet, overlay, power_kw, now_s)
            if limit_kw is None:
                await self._clear(outlet, overlay)
                return
            is_update = overlay.is_confirmed and 0 <= now_s - overlay.sent_s < OVERLAY_S
            overlay.limit_kw = max(overlay.limit_kw or 0, limit_kw)
            overlay.is_confirmed, overlay.sent_s = False, now_s
            is_accepted = await self._sender.send_overlay(outlet, limit_kw, now_s, is_update)
            if is_update and not is_accepted:  # The charger may have lost it.
                is_accepted = await self._sender.send_overlay(outlet, limit_kw, now_s, False)
            if is_accepted:
                overlay.limit_kw, overlay.is_confirmed = limit_kw, True
                outlet.called_kw, outlet.called_s = limit_kw, now_s
            elif overlay.transaction == outlet.transaction:
                outlet.refuses_signal = True

    async def _clear(self, outlet: Outlet, overlay: _Overlay) -> bool:
        overlay.is_confirmed = False
        if await self._sender.clear_profile(overlay_id(outlet.connector)):
            overlay.limit_kw = outlet.called_kw = None
        return overlay.limit_kw is None


def _safe_kw(
    outlet: Outlet, overlay: _Overlay, power_kw: float | None, now_s: float
) -> float | None:
    """`power_kw` within the connector's profile, also once that has expired."""
    has_profile = overlay.transaction is not None and overlay.transaction == outlet.transaction
    if power_kw is None or not has_profile or outlet.refuses_signal:
        return None
    outlasts = now_s + OVERLAY_S > overlay.ceiling_until_s
    return min(power_kw, overlay.ceiling_kw, outlet.fallback_kw if outlasts else math.inf)
