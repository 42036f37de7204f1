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

from kilowait._support.arrays import Bools, Floats
from kilowait.live.cars import use_of
from kilowait.live.controller import Controller
from kilowait.live.metering.watch import MEASURING_S
from kilowait.live.outlet import Outlet
from kilowait.live.setpoints import Reason
from kilowait.site.loads import DUST_KWH

_URGENT = {
    *(Reason.DEADLINE, Reason.CHARGE_NOW, Reason.OVERDUE, Reason.FULL, Reason.MEASURING),
    *(Reason.MINIMUM, Reason.TOPPING_UP, Reason.FEEDING_BACK, Reason.BATTERY),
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
    """What the site may be drawing of each of its rows, now and after each profile expires."""

    def __init__(self, controller: Controller, now_s: float, expiry_s: float) -> None:
        outlets = list(controller.outlets)
        expiries_s = {outlet.until_s for outlet in outlets if now_s < outlet.until_s < expiry_s}
        times_s = [now_s, *sorted(expiries_s)]

        self._limits = controller.outlets.wiring.limits(controller.history[-1].limit_kw)
        # These are `[time, row]`, so entry 0 is now.
        self._held = {each: np.array([each.held(time_s) for time_s in times_s]) for each in outlets}
        self._used = sum(self._held.values(), np.zeros((len(times_s), len(self._limits))))
        self._used += _held_by_api_sessions(controller)

    def crowded_rows(self, targets: list[_Target]) -> Bools:
        """The rows that pass their limit now or soon, or would after all the urgent increases."""
        increases = sum(
            np.maximum(target.power_kw * target.outlet.use - self._held[target.outlet][0], 0)
            for target in targets
            if target.urgent and not target.outlet.disobeys
        )
        return np.asarray(self._used.max(axis=0) + increases > self._limits + _ROUNDING_KW)

    def safe_kw(self, target: _Target) -> float:
        """The part of a target that fits until the new profile expires."""
        use, held = target.outlet.use, self._held[target.outlet]
        available = (np.maximum(self._limits - self._used, 0) + held).min(axis=0)
        power_kw = min(target.power_kw, float((available[use > 0] / use[use > 0]).min()))
        if power_kw >= target.outlet.charger.min_kw - _ROUNDING_KW:
            return power_kw
        return 0.0  # No car can charge below the charger's minimum.

    def reserve(self, outlet: Outlet, power_kw: float) -> None:
        """Count an increase as used. A decrease frees nothing, because it is not yet confirmed."""
        if not outlet.disobeys:  # Otherwise its power is already counted, whatever the profile.
            self._used += np.maximum(power_kw * outlet.use - self._held[outlet], 0)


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

        if not self._could_save(limits_kw, now_s, expiry_s):
            # After a restart, the service would know only that a connector may be at its share.
            limits_kw = {outlet: min(kw, outlet.share_kw) for outlet, kw in limits_kw.items()}
        for outlet, power_kw in limits_kw.items():
            outlet.await_answer(power_kw, now_s, expiry_s)
            task = asyncio.create_task(self._send(outlet, power_kw, now_s, expiry_s))
            self.sending.add(task)
            task.add_done_callback(self.sending.discard)

    def _could_save(self, limits_kw: dict[Outlet, float], now_s: float, expiry_s: float) -> bool:
        """Save before sending, so that a restart knows what the chargers may have received."""
        profiles = {
            outlet.key: outlet.unconfirmed(power_kw, now_s, expiry_s)
            for outlet, power_kw in limits_kw.items()
        }
        with self._controller.faults.despite_failed_writes():
            self._controller.store.save_profiles(profiles)
            return True
        return False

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
        reachable = [each for each in self._controller.outlets if each.link and each.link.is_ready]
        targets = [self._target(outlet, over_cap) for outlet in reachable]
        crowded_rows = budget.crowded_rows(targets)
        urgent = [target for target in targets if target.urgent]
        others = [target for target in targets if not target.urgent]

        limits_kw = {}
        for target in urgent + others:
            outlet = target.outlet
            needs_no_profile = (
                outlet.session is None and not self._controller.config.site.is_limited
            )
            if outlet.awaits_answer or needs_no_profile:
                continue
            power_kw = budget.safe_kw(target)
            if self._should_wait_for_room(target, power_kw, now_s):
                continue
            crowded = bool(crowded_rows.any() and outlet.use[crowded_rows].any())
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
        if outlet.disobeys:  # Its share is safe, should it begin to obey.
            share_kw = max(outlet.share_kw, outlet.charger.min_kw)
            return _Target(outlet, share_kw if session.need_kwh > DUST_KWH else 0.0, urgent=False)
        share_drawn = 1 if setpoint.reason is Reason.BATTERY else outlet.watch.share_drawn
        power_kw = min(setpoint.highest_kw / share_drawn, outlet.most_kw)
        keeps_the_peak = over_cap and power_kw < outlet.profile_kw
        regulates = setpoint.offers_reserve or outlet.overlay_kw is not None
        urgent = setpoint.reason in _URGENT or keeps_the_peak or regulates
        return _Target(outlet, power_kw, urgent)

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
        if outlet.disobeys or outlet.refuses_start:
            return waited_s >= max(self._min_interval_s, _URGENT_INTERVAL_S)
        if (
            outlet.session
            and outlet.session.may_start
            and power_kw
            and waited_s >= _URGENT_INTERVAL_S
        ):
            return True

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
        visit = (outlet.session_id, outlet.transaction)
        accepted = False
        try:
            if link is not None:
                accepted = await link.send_limit(outlet, power_kw, now_s, expiry_s)
        except OSError as error:  # This includes a timeout.
            if outlet.link is not link or isinstance(error, ConnectionError):
                return  # The connection was lost or the charger booted, which is no rejection.
        finally:
            outlet.awaits_answer = False
        self.sent += 1
        if (outlet.session_id, outlet.transaction) != visit:
            return  # A transaction began or ended in the meantime, so the answer is out of date.

        rejected = not accepted
        if outlet.rejects != rejected:
            self._controller.changed.set()
        outlet.rejects = rejected
        outlet.sent_s = now_s
        if accepted:
            outlet.confirm(power_kw, now_s, expiry_s)


def _held_by_api_sessions(controller: Controller) -> Floats:
    """What the sessions that have no charger may take of each row, under any call."""
    setpoints = controller.setpoints
    drawing = [
        session
        for id, session in controller.sessions.items()
        if not session.charger and id in setpoints and setpoints[id].highest_kw
    ]
    power_kw = np.array([setpoints[session.id].highest_kw for session in drawing])
    return np.asarray(power_kw @ use_of(drawing, controller.outlets))


def _ends_measuring(outlet: Outlet, power_kw: float) -> bool:
    """Whether this limit stops the short first charge that measures a new car's power."""
    stops_charging = outlet.session is not None and power_kw == 0 and outlet.profile_kw > 0
    return stops_charging and outlet.watch.offered_s < 2 * MEASURING_S
