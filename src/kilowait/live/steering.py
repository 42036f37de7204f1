"""Getting setpoints to chargers, seldom, and in an order that never passes the site's limit.

Each profile ends at a time that all share, when the charger falls back to its share. So the sum
must fit now, and also after each time at which some profiles end and others do not. Room is given
to one charger only once another has confirmed giving it up.
"""

import asyncio
import math

import numpy as np

from kilowait.live.config import log
from kilowait.live.controller import MEASURING_S, Controller
from kilowait.live.deciding import Reason
from kilowait.live.outlets import Outlet

_URGENT = {Reason.DEADLINE, Reason.CHARGE_NOW, Reason.OVERDUE, Reason.FULL, Reason.MEASURING}
_URGENT_INTERVAL_S = 60
_WORTH_SENDING_KW = 0.25


class Steering:
    """Sends profiles in the background, so that a slow charger delays no other."""

    def __init__(self, controller: Controller) -> None:
        self._controller = controller
        self.sending: set[asyncio.Task[None]] = set()
        self.sent = 0

    def steer(self) -> None:
        """Start sending whatever is due and safe."""
        controller, now_s = self._controller, self._controller.now()
        limit_kw, outlets = controller.history[-1].limit_kw, list(controller.outlets)
        half_s = 30 * controller.config.profiles.valid_minutes
        # Renewed a few minutes before they would expire.
        until_s = ((now_s + half_s / 5) // half_s + 1) * half_s
        until_s = min(until_s, controller.limit_falls_s)
        times_s = sorted({now_s, *(o.until_s for o in outlets if now_s < o.until_s < until_s)})
        allowed = {o: np.array([o.allowed_kw(t) for t in times_s]) for o in outlets}
        total = sum(allowed.values(), np.zeros(len(times_s)))
        from_api = (
            s
            for s in controller.sessions.values()
            if not s.charger and s.id in controller.setpoints
        )
        total += sum(controller.setpoints[session.id].power_kw for session in from_api)
        wanted = {o: self._wanted(o) for o in outlets if o.link}
        # Lowering a charger is urgent while the site is over its limit, or another lacks room.
        raising_kw = sum(
            max(kw - allowed[o][0], 0)
            for o, (kw, urgent) in wanted.items()
            if urgent and not o.disobeys
        )
        crowded = total[0] + raising_kw > limit_kw + 1e-6

        granted = []
        for outlet, (kw, urgent) in sorted(wanted.items(), key=lambda item: not item[1][1]):
            if outlet.busy or (outlet.session is None and limit_kw == math.inf):
                continue
            room_kw = np.maximum(limit_kw - total, 0) + allowed[outlet]
            fitted_kw = 0.0 if outlet.disobeys and kw == 0 else min(kw, float(room_kw.min()))
            fitted_kw *= fitted_kw >= outlet.charger.min_kw - 1e-6
            # Others are about to make room, so it is too soon to settle for less.
            hopeful = (
                fitted_kw < kw - _WORTH_SENDING_KW
                and outlet.until_s > now_s + half_s / 10
                and kw <= outlet.kw + _WORTH_SENDING_KW
            )
            if not hopeful and self._is_due(outlet, fitted_kw, urgent, crowded, until_s):
                total += np.maximum(fitted_kw - allowed[outlet], 0) * (not outlet.disobeys)
                granted.append((outlet, fitted_kw))
        # Until a charger answers, either the old profile or the new one may be in force.
        for outlet, kw in granted:
            outlet.kw = max(kw, outlet.allowed_kw(now_s) if not outlet.disobeys else 0)
            if outlet.kw >= outlet.share_kw:
                outlet.until_s = until_s
            outlet.highest_kw, outlet.busy = max(outlet.highest_kw, outlet.kw), True
        controller.store.save_profiles((o.name, o.connector, o.kw, o.until_s) for o, _ in granted)
        for outlet, kw in granted:
            self.sending.add(task := asyncio.create_task(self._send(outlet, kw, now_s, until_s)))
            task.add_done_callback(self.sending.discard)

    def _wanted(self, outlet: Outlet) -> tuple[float, bool]:
        setpoint = self._controller.setpoints.get(outlet.session.id) if outlet.session else None
        if setpoint is None or outlet.session is None:
            return 0.0, False
        # A slow car may be on fewer phases than its charger, so it gets its share of the current.
        scale = outlet.charger.max_kw / outlet.session.max_kw
        return min(setpoint.power_kw * scale, outlet.charger.max_kw), setpoint.reason in _URGENT

    def _is_due(
        self, outlet: Outlet, kw: float, urgent: bool, crowded: bool, until_s: float
    ) -> bool:
        waited_s = self._controller.now() - outlet.sent_s
        interval_s = 60 * self._controller.config.profiles.min_interval_minutes
        if outlet.disobeys:
            return waited_s >= max(interval_s, _URGENT_INTERVAL_S)
        probe_is_over = (
            outlet.session
            and kw == 0 < outlet.kw
            and outlet.sent_s < outlet.session.arrival_s + MEASURING_S
        )
        if (
            probe_is_over
            or waited_s == math.inf
            or outlet.until_s < until_s
            or (crowded and kw < outlet.kw - 0.01)
        ):
            return True
        changed = abs(kw - outlet.kw) > _WORTH_SENDING_KW or (urgent and kw > outlet.kw + 0.01)
        return changed and waited_s >= (
            min(interval_s, _URGENT_INTERVAL_S) if urgent else interval_s
        )

    async def _send(self, outlet: Outlet, kw: float, now_s: float, until_s: float) -> None:
        link, session = outlet.link, outlet.session
        try:
            accepted = link is not None and await link.limit(outlet, kw, now_s, until_s)
        except OSError:  # a timeout too
            log.warning("%s did not answer its profile", outlet.name)
            if outlet.link is not link:
                return
            accepted = False
        finally:
            outlet.busy = False
        self.sent += 1
        if (session and session.id) != (outlet.session and outlet.session.id):
            return  # it was for a car that has left, or that had not yet come
        if outlet.rejects == accepted:
            self._controller.changed.set()
        outlet.rejects, outlet.sent_s = not accepted, now_s
        if accepted:
            outlet.kw, outlet.until_s = kw, until_s
