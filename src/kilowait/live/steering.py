"""Sends the setpoints to the chargers in an order that keeps the site within its limit.

The controller has already allocated the power. This module only decides when each setpoint is
safe to send, by two rules:

1. Lower first. A lower limit always fits, but its power counts as free only after the charger
   has confirmed it.
2. Raise only into power that is free. A higher limit counts as used before it is sent. If only
   a part of it fits, the rest follows in a later round.

A setpoint goes out as a charging profile that expires. The connector then falls back to its
share of the site's limit. So a profile must fit now, and also after other profiles expire.
Chargers keep profiles in flash memory, which wears out, so small changes are held back.
A lower limit is not held back if the cars would pass the cap that keeps the site's peak.
"""

import asyncio
import math
from dataclasses import dataclass

import numpy as np

from kilowait.live.cars import MEASURING_S
from kilowait.live.config import log
from kilowait.live.controller import Controller
from kilowait.live.outlets import Outlet
from kilowait.live.setpoints import Reason
from kilowait.live.store import ProfileLimit

_URGENT = {
    *(Reason.DEADLINE, Reason.CHARGE_NOW, Reason.OVERDUE, Reason.FULL, Reason.MEASURING),
    *(Reason.MINIMUM, Reason.TOPPING_UP),
}
_URGENT_INTERVAL_S = 60
# The smallest change that is worth a new profile, normally and when it is urgent.
_SMALLEST_CHANGE_KW = 0.25
_SMALLEST_URGENT_CHANGE_KW = 0.01
_ROUNDING_KW = 1e-6


@dataclass(frozen=True)
class _Target:
    """The limit that a connector should have, according to its car's setpoint."""

    outlet: Outlet
    power_kw: float
    urgent: bool


class _PowerBudget:
    """The power that the site may be drawing, now and after each profile expires."""

    def __init__(self, controller: Controller, now_s: float, expiry_s: float) -> None:
        outlets = list(controller.outlets)
        expiries_s = {outlet.until_s for outlet in outlets if now_s < outlet.until_s < expiry_s}
        times_s = [now_s, *sorted(expiries_s)]

        self.limit_kw = controller.history[-1].limit_kw
        # These arrays have one entry for each of `times_s`, so entry 0 is now.
        self._allowed_kw = {
            outlet: np.array([outlet.allowed_kw(time_s) for time_s in times_s])
            for outlet in outlets
        }
        self._used_kw = sum(self._allowed_kw.values(), np.zeros(len(times_s)))
        self._used_kw += _api_sessions_kw(controller)

    def is_crowded(self, targets: list[_Target]) -> bool:
        """Whether the site is over its limit, or would be after all the urgent increases."""
        increases_kw = sum(
            max(target.power_kw - self._allowed_kw[target.outlet][0], 0)
            for target in targets
            if target.urgent and not target.outlet.disobeys
        )
        return bool(self._used_kw[0] + increases_kw > self.limit_kw + _ROUNDING_KW)

    def safe_kw(self, target: _Target) -> float:
        """The part of a target that fits until the new profile expires."""
        free_kw = np.maximum(self.limit_kw - self._used_kw, 0)
        available_kw = free_kw + self._allowed_kw[target.outlet]
        power_kw = min(target.power_kw, float(available_kw.min()))
        if power_kw >= target.outlet.charger.min_kw - _ROUNDING_KW:
            return power_kw
        return 0.0  # No car can charge below the charger's minimum.

    def reserve(self, outlet: Outlet, power_kw: float) -> None:
        """Count an increase as used. A decrease frees nothing, because it is not yet confirmed."""
        if not outlet.disobeys:  # Otherwise its power is already counted, whatever the profile.
            self._used_kw += np.maximum(power_kw - self._allowed_kw[outlet], 0)


class Steering:
    """Sends profiles in the background, so that a slow charger does not delay the others."""

    def __init__(self, controller: Controller) -> None:
        self._controller = controller
        self._min_interval_s = 60 * controller.config.profiles.min_interval_minutes
        # All profiles expire together, at multiples of half the time that one may be valid.
        self._renewal_period_s = 60 * controller.config.profiles.valid_minutes / 2
        self.sending: set[asyncio.Task[None]] = set()
        self.sent = 0

    def steer(self) -> None:
        """Start sending every profile that is due and safe."""
        now_s = self._controller.now()
        expiry_s = self._next_expiry_s(now_s)
        limits_kw = self._choose_limits_kw(now_s, expiry_s)

        for outlet, power_kw in limits_kw.items():
            outlet.await_answer(power_kw, now_s, expiry_s)
        # Save before sending, so that a restart knows what the chargers may have received.
        self._controller.store.save_profiles(
            {outlet.key: ProfileLimit(outlet.profile_kw, outlet.until_s) for outlet in limits_kw}
        )
        for outlet, power_kw in limits_kw.items():
            task = asyncio.create_task(self._send(outlet, power_kw, now_s, expiry_s))
            self.sending.add(task)
            task.add_done_callback(self.sending.discard)

    def _next_expiry_s(self, now_s: float) -> float:
        """When a profile that is sent now will expire. None outlasts a fall in the site's limit."""
        period_s = self._renewal_period_s
        renew_early_s = period_s / 5
        next_period = (now_s + renew_early_s) // period_s + 1
        return min(next_period * period_s, self._controller.limit_falls_s)

    def _choose_limits_kw(self, now_s: float, expiry_s: float) -> dict[Outlet, float]:
        """The connectors that get a profile in this round, each with its new limit."""
        budget = _PowerBudget(self._controller, now_s, expiry_s)
        over_cap = self._may_pass_the_cap()
        targets = [self._target(each, over_cap) for each in self._controller.outlets if each.link]
        crowded = budget.is_crowded(targets)
        urgent = [target for target in targets if target.urgent]
        others = [target for target in targets if not target.urgent]

        limits_kw = {}
        for target in urgent + others:
            outlet = target.outlet
            needs_no_profile = outlet.session is None and budget.limit_kw == math.inf
            if outlet.awaits_answer or needs_no_profile:
                continue
            power_kw = budget.safe_kw(target)
            if self._should_wait_for_room(target, power_kw, now_s):
                continue
            if self._is_due(target, power_kw, crowded, expiry_s):
                budget.reserve(outlet, power_kw)
                limits_kw[outlet] = power_kw
        return limits_kw

    def _may_pass_the_cap(self) -> bool:
        """Whether the cars would, if all increases were sent and no decrease."""
        controller = self._controller
        if controller.outcome is None or controller.cap_kw == math.inf:
            return False
        likely_kw, setpoints = controller.likely_kw(), controller.outcome.setpoints
        most_kw = sum(max(each.power_kw, likely_kw.get(id, 0)) for id, each in setpoints.items())
        return most_kw > controller.cap_kw + _ROUNDING_KW

    def _target(self, outlet: Outlet, over_cap: bool) -> _Target:
        """Turn the setpoint of a connector's car into a limit for the connector."""
        session = outlet.session
        setpoint = self._controller.setpoints.get(session.id) if session else None
        if session is None or setpoint is None:
            return _Target(outlet, power_kw=0.0, urgent=False)
        # A slow car may use fewer phases than its charger has, so it needs more current per kW.
        scale = outlet.charger.max_kw / session.max_kw
        power_kw = min(setpoint.power_kw * scale, outlet.charger.max_kw)
        keeps_the_peak = over_cap and power_kw < outlet.profile_kw
        return _Target(outlet, power_kw, urgent=setpoint.reason in _URGENT or keeps_the_peak)

    def _should_wait_for_room(self, target: _Target, safe_kw: float, now_s: float) -> bool:
        """Whether to keep the present profile, because other chargers are about to make room."""
        outlet = target.outlet
        lacks_room = safe_kw < target.power_kw - _SMALLEST_CHANGE_KW
        profile_covers_target = target.power_kw <= outlet.profile_kw + _SMALLEST_CHANGE_KW
        profile_has_time_left = outlet.until_s > now_s + self._renewal_period_s / 10
        return lacks_room and profile_covers_target and profile_has_time_left

    def _is_due(self, target: _Target, power_kw: float, crowded: bool, expiry_s: float) -> bool:
        """Whether a profile of `power_kw` should be sent now."""
        outlet = target.outlet
        waited_s = self._controller.now() - outlet.sent_s
        if outlet.disobeys:
            return waited_s >= max(self._min_interval_s, _URGENT_INTERVAL_S)

        needs_renewal = outlet.needs_profile or outlet.until_s < expiry_s
        makes_room = crowded and power_kw < outlet.profile_kw - _SMALLEST_URGENT_CHANGE_KW
        if needs_renewal or makes_room or _ends_measuring(outlet, power_kw):
            return True

        is_large_change = abs(power_kw - outlet.profile_kw) > _SMALLEST_CHANGE_KW
        if not target.urgent:
            return is_large_change and waited_s >= self._min_interval_s
        is_increase = power_kw > outlet.profile_kw + _SMALLEST_URGENT_CHANGE_KW
        urgent_interval_s = min(self._min_interval_s, _URGENT_INTERVAL_S)
        return (is_large_change or is_increase) and waited_s >= urgent_interval_s

    async def _send(self, outlet: Outlet, power_kw: float, now_s: float, expiry_s: float) -> None:
        """Send one profile, and record the charger's answer."""
        link = outlet.link
        session_id = outlet.session_id
        accepted = False
        try:
            if link is not None:
                accepted = await link.send_limit(outlet, power_kw, now_s, expiry_s)
        except OSError:  # This includes a timeout.
            log.warning("%s did not answer its profile", outlet.name)
            if outlet.link is not link:
                return  # The connection was lost, which is not a rejection.
        finally:
            outlet.awaits_answer = False
        self.sent += 1
        if outlet.session_id != session_id:
            return  # A car came or left in the meantime, so the answer is out of date.

        rejected = not accepted
        if outlet.rejects != rejected:
            self._controller.changed.set()
        outlet.rejects = rejected
        outlet.sent_s = now_s
        if accepted:
            # Only from here on does a lower limit free power for the other chargers.
            outlet.profile_kw = power_kw
            outlet.until_s = expiry_s


def _api_sessions_kw(controller: Controller) -> float:
    """The total setpoint of the sessions that were added through the API and have no charger."""
    return sum(
        controller.setpoints[session.id].power_kw
        for session in controller.sessions.values()
        if not session.charger and session.id in controller.setpoints
    )


def _ends_measuring(outlet: Outlet, power_kw: float) -> bool:
    """Whether this limit stops the short first charge that measures a new car's power."""
    if outlet.session is None:
        return False
    stops_charging = power_kw == 0 and outlet.profile_kw > 0
    sent_while_measuring = outlet.sent_s < outlet.session.arrival_s + MEASURING_S
    return stops_charging and sent_while_measuring
