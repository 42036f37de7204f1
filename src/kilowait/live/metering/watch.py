"""What the readings of one connector say about its car, and about whether the charger obeys.

All times are those at which the readings came in. A charger's own clock is not trusted.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from kilowait._support.clock import HOUR_S
from kilowait.live.config import Charger
from kilowait.live.metering.readings import Reading

# A new car charges until its power is known, for at most this long. One that draws nothing for
# this long is taken to be full.
MEASURING_S = 300
# A car that draws less than this has stopped.
STOPPED_KW = 0.1
# Some meters count in steps of 100 Wh.
METER_STEP_KWH = 0.1
# Two readings that are closer than this do not give a reliable power.
_SHORTEST_INTERVAL_S = 20
# Readings that are closer than this come from a queue, so they are not of the present.
_QUEUED_S = 2
# Some registers are brought up to date only this often.
_LONGEST_LAG_S = 900
# A car that has slowed down is offered more again after this long.
_TRYING_AGAIN_S = 900
# A car may take this long to follow a new profile.
_REACTION_S = 10
# A phase is in use above the first of these. The others are seen to be idle above the second.
_IN_USE_AMPS, _TELLING_AMPS = 1, 4
# A car may start on one phase. Two readings show that it stays there, or a draw this long.
_SETTLING_S = 90
# Nearly every car can take this much on each of its phases.
_USUAL_AMPS = 16


class Limit(NamedTuple):
    """The profile of a connector as a reading comes in. Powers count all the charger's phases."""

    now_kw: float
    highest_kw: float  # since the last reading
    since_s: float  # when it was last changed; infinite if that is not known
    called_until_s: float = -math.inf  # until then, a signal has held the car below the profile
    paused_until_s: float = -math.inf  # the same, if it could not charge at all


@dataclass
class CarWatch:
    """Follows one visit."""

    charger: Charger
    max_kw: float  # the car's own top power, as far as it is known
    phases: tuple[int, ...] | None = None  # those of the charger that the car uses, once known
    measured_kw: float = 0.0
    proven_kw: float = 0.0  # what it can surely take
    is_measured: bool = False  # whether it has shown how much power it takes
    offered_s: float = 0.0  # for how long it has been allowed to draw
    unread_s: float = 0.0  # the same, since the last usable reading
    unread_kwh: float = 0.0  # the most that it can have drawn since then
    idle_s: float = 0.0  # for how long it has drawn nothing although it was allowed to draw
    _last: tuple[float, float] | None = None  # the time and the energy of the last reading
    _heard_s: float = -math.inf
    _read_s: float = -math.inf
    _may_lag_kwh: float = 0.0
    _slowed_s: float = -math.inf
    _reported_kw: float = 0.0  # the power in the last reading, if it had one
    _most_measured_kw: float = 0.0
    _excess_kw: float = 0.0  # what it drew beyond its profile, as the limit that would allow it
    _excused_kwh: float = 0.0
    _exceeded_s: float = -math.inf
    _seen_on: frozenset[int] = frozenset()
    _telling_readings: int = 0

    @property
    def ignores(self) -> bool:
        """Whether it has drawn more than its profile allows, and has not obeyed since."""
        return self._excess_kw > 0

    @property
    def is_new(self) -> bool:
        """Whether it should charge a little longer, to show its power and its phases."""
        awaits_phases = self.phases is None and self._telling_readings > 0
        is_known = self.is_measured and not (awaits_phases and self.charger.phase_count > 1)
        return not is_known and self.offered_s < MEASURING_S

    @property
    def is_unread(self) -> bool:
        """Whether its meter has told nothing for long, while the car may have been drawing."""
        return self.unread_s >= MEASURING_S

    @property
    def share_of_phases(self) -> float:
        """Of the charger's phases, the share that the car may be using."""
        return len(self.phases) / self.charger.phase_count if self.phases else 1.0

    @property
    def share_drawn(self) -> float:
        """The share of a profile's power that the car draws.

        A slow car whose phases are not known is taken to use fewer, and so that share of any limit.
        If no meter tells, only one phase is counted on.
        """
        if self.phases:
            return self.share_of_phases
        is_unknown = self.is_unread and not self.is_measured
        most = 1 / self.charger.phase_count if is_unknown else 1
        return min(self.max_kw / self.charger.max_kw, most)

    @property
    def sure_kw(self) -> float:
        """What the car can surely take. Until it shows more, that is 16 A on one phase."""
        return min(max(self.proven_kw, _USUAL_AMPS * self.charger.volts / 1000), self.max_kw)

    def surely_drawn_kw(self, power_kw: float) -> float:
        """What the car draws at least of a setpoint, if no meter tells."""
        amps = power_kw / self.share_drawn / self.charger.kw_per_amp
        return min(amps, _USUAL_AMPS) * self.charger.volts / 1000

    def restart(self, now_s: float | None = None, delivered_kwh: float = 0.0) -> None:
        """Measure afresh from this point, or else from the next reading."""
        self._last = None if now_s is None else (now_s, delivered_kwh)
        self._heard_s = -math.inf if now_s is None else now_s

    def offer(self, allowed_kw: float, seconds: float, now_s: float) -> None:
        """The car has been allowed to draw for the last `seconds`."""
        unread_s = min(seconds, max(now_s - self._read_s, 0))
        self.offered_s += seconds
        self.unread_s += unread_s
        self.unread_kwh += allowed_kw * self.share_of_phases * unread_s / HOUR_S

    def read(
        self, reading: Reading, delivered_kwh: float | None, limit: Limit, now_s: float
    ) -> bool:
        """Take in a reading. Returns whether it has judged the time up to now."""
        is_queued, self._heard_s = now_s - self._heard_s < _QUEUED_S, now_s
        has_reacted = now_s >= limit.since_s + _REACTION_S
        self._reported_kw = reading.power_kw or 0
        self._learn_phases(reading, delivered_kwh)
        if has_reacted and not is_queued:
            most_amps_kw = max(reading.amps.values(), default=0) * self.charger.kw_per_amp
            amps_kw = most_amps_kw if len(reading.amps) > 1 or self.charger.phase_count == 1 else 0
            self._check_obedience(max(amps_kw, self._reported_kw), limit.now_kw)
        if delivered_kwh is None:
            return False
        self.unread_s, self.unread_kwh, self._read_s = 0, 0, now_s
        if self._last is None or is_queued:
            self._last = (now_s, delivered_kwh)
            return has_reacted and not is_queued
        start_s, before_kwh = self._last
        if now_s - start_s < _SHORTEST_INTERVAL_S:
            return False
        self._last = (now_s, delivered_kwh)
        is_steady = limit.since_s <= start_s
        self._judge(delivered_kwh - before_kwh, now_s - start_s, limit, is_steady)
        # A car that draws nothing may only be resting, so that proves nothing of a higher limit.
        is_telling = is_steady and (self.measured_kw > STOPPED_KW or limit.now_kw == 0)
        is_within = not _exceeds(self.measured_kw / self.share_of_phases, limit.now_kw)
        has_obeyed = is_telling and is_within and self._exceeded_s < now_s
        if has_obeyed and _exceeds(0.8 * self._excess_kw, limit.now_kw):
            self._excess_kw = 0  # It was only slow to obey.
        return has_reacted

    def _learn_phases(self, reading: Reading, delivered_kwh: float | None) -> None:
        """A phase counts as idle only if it is reported as idle while another carries current."""
        self._seen_on |= {phase for phase, amps in reading.amps.items() if amps > _IN_USE_AMPS}
        has_settled = False
        has_all = reading.amps.keys() >= set(range(self.charger.phase_count))
        if has_all and max(reading.amps.values()) >= _TELLING_AMPS:
            self._telling_readings += 1
            drawn_kwh = delivered_kwh - self._last[1] if delivered_kwh and self._last else 0
            power_kw = sum(reading.amps.values()) * self.charger.volts / 1000
            has_drawn_for_s = HOUR_S * _surely_kwh(drawn_kwh) / power_kw
            has_settled = self._telling_readings > 1 or has_drawn_for_s > _SETTLING_S
        if self.phases or has_settled:
            used = self._seen_on | set(self.phases or ())
            phases = tuple(phase for phase in range(self.charger.phase_count) if phase in used)
            if phases and phases != self.phases:
                self.phases = phases
                self.max_kw = self.charger.max_kw * self.share_of_phases

    def _judge(self, drawn_kwh: float, seconds: float, limit: Limit, is_steady: bool) -> None:
        self.measured_kw = drawn_kwh * HOUR_S / seconds
        # A single step of the meter says little about the power. A smaller rise shows a fine meter.
        is_coarse = drawn_kwh < METER_STEP_KWH / 5 or math.isclose(
            drawn_kwh, METER_STEP_KWH, abs_tol=5e-4
        )
        # A register that has stood still may now be catching up.
        allowed_kw, late_kwh = limit.highest_kw * self.share_of_phases, self._may_lag_kwh
        self._check_energy(drawn_kwh - late_kwh, seconds / HOUR_S, limit.highest_kw)
        unseen_kwh = late_kwh + min(allowed_kw, self.charger.max_kw) * seconds / HOUR_S
        most_late_kwh = self.charger.max_kw * _LONGEST_LAG_S / HOUR_S
        self._may_lag_kwh = 0 if drawn_kwh else min(unseen_kwh, most_late_kwh)

        start_s = self._read_s - seconds
        was_paused, was_called = limit.paused_until_s > start_s, limit.called_until_s > start_s
        was_free_to_draw = is_steady and limit.now_kw > 0 and not (self.ignores or was_paused)
        self.is_measured |= was_free_to_draw
        if self.measured_kw > 0 or self._reported_kw > STOPPED_KW:
            self.idle_s = 0
        elif was_free_to_draw:
            self.idle_s += seconds
        if not is_coarse and not late_kwh:
            self._learn_power(limit.now_kw if was_free_to_draw and not was_called else None)

    def _check_energy(self, drawn_kwh: float, hours: float, limit_kw: float) -> None:
        """One step of the meter is excused, but only once in a run of readings that are high."""
        surely_kwh = drawn_kwh + self._excused_kwh - METER_STEP_KWH
        self._check_obedience(surely_kwh / hours / self.share_of_phases, limit_kw)
        beyond_kwh = drawn_kwh - _tolerated_kw(limit_kw) * self.share_of_phases * hours
        self._excused_kwh = min(max(self._excused_kwh + beyond_kwh, 0), METER_STEP_KWH)

    def _check_obedience(self, power_kw: float, limit_kw: float) -> None:
        if _exceeds(power_kw, limit_kw):
            self._excess_kw, self._exceeded_s = power_kw, self._heard_s

    def _learn_power(self, free_kw: float | None) -> None:
        """The top power is lowered if the car takes clearly less than it may."""
        most_kw = self.charger.max_kw * self.share_of_phases
        taken_kw = max(self.measured_kw, self._reported_kw)  # It may only just have sped up.
        if free_kw and 0.5 < taken_kw < 0.8 * free_kw * self.share_of_phases:
            self.max_kw, self._slowed_s = taken_kw, self._heard_s
        elif free_kw and self.phases and self._heard_s - self._slowed_s >= _TRYING_AGAIN_S:
            # It takes all that it is given, so it may only have been slow for a while.
            usual_kw = _USUAL_AMPS * self.charger.kw_per_amp * self.share_of_phases
            self.max_kw = max(self.max_kw, usual_kw, self._most_measured_kw)
        self._most_measured_kw = max(self._most_measured_kw, self.measured_kw)
        least_kw = self.charger.min_kw * self.share_of_phases if self.phases else 0
        self.max_kw = min(max(self.max_kw, self.measured_kw, least_kw), most_kw)
        usual_kw = _USUAL_AMPS * self.charger.kw_per_amp
        headroom = max(usual_kw / free_kw, 1) if free_kw else 1
        self.proven_kw = max(self.proven_kw, 1.02 * headroom * self.measured_kw)


def _surely_kwh(rise_kwh: float) -> float:
    """A rise by whole steps may come from a coarse meter, and so be up to one step too high."""
    is_whole_steps = abs(math.remainder(rise_kwh, METER_STEP_KWH)) < 5e-4
    return rise_kwh - METER_STEP_KWH if is_whole_steps else rise_kwh


def _tolerated_kw(limit_kw: float) -> float:
    return 1.1 * limit_kw + 0.5


def _exceeds(power_kw: float, limit_kw: float) -> bool:
    return power_kw > _tolerated_kw(limit_kw)
