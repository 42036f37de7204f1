"""The energy of one transaction, from registers that may have any zero, unit or reset.

Each run of values that rise by believable amounts is a *track*. Only a rise within a track counts
as energy. A value that fits no track starts a new one. The track that has counted most is believed.
"""

import math
from dataclasses import dataclass, replace

from kilowait._support.clock import HOUR_S
from kilowait.live.metering.readings import LAST_VALUE, Reading, Register

_MOST_TRACKS = 8
# Readings that come closer together than this may be a queue, so their times are unknown.
_BURST_S = 20
_LONGEST_INTERVAL_S = 900
# A queue may hold just the start and the end of a transaction.
_MOST_UNSEEN_KWH = 200
_COARSEST_STEP_KWH = 1
# Some chargers call a kWh a Wh, or the other way round.
_SCALES = (1, 1e-3, 1e3)
# If no register has counted for this long, the reported power is added up instead.
_STUCK_S = 600


@dataclass
class _Track:
    register: Register | None  # None for the value with which the transaction began
    value_kwh: float
    delivered_kwh: float  # what the car had drawn at that value
    at_s: float
    scale: float = 1.0
    first_stamp_s: float | None = None
    last_stamp_s: float | None = None


class Registers:
    """Counts on from `delivered_kwh`, which the register showed as `start_kwh` at `at_s`.

    Attributes
    ----------
    oddity
        What was last strange about the readings, as the end of a sentence about the charger.
    """

    def __init__(
        self, max_kw: float, delivered_kwh: float, start_kwh: float | None, at_s: float
    ) -> None:
        self.delivered_kwh = delivered_kwh
        self.oddity: str | None = None
        self._max_kw = max_kw
        self._start = None if start_kwh is None else _Track(None, start_kwh, delivered_kwh, at_s)
        self._tracks: list[_Track] = []
        self._counted_s = at_s
        self._read_s = at_s
        self._last_power_kw: float | None = None  # of the last reading whose power was added
        self._stamp_s: float | None = None  # of the reading that is being taken in

    @property
    def zero_kwh(self) -> float | None:
        """What the leading register would have shown before the car had drawn anything."""
        if self._tracks:
            leading = max(self._tracks, key=lambda track: (track.delivered_kwh, track.at_s))
            return leading.value_kwh - self.delivered_kwh
        # Power may have been added up since the start, and the register has moved on with it.
        return self._start.value_kwh - self._start.delivered_kwh if self._start else None

    @property
    def _has_value(self) -> bool:
        return any(track.value_kwh for track in self._tracks)

    def read(self, reading: Reading, now_s: float) -> bool:
        """Take in a reading. Returns whether it told anything about the energy."""
        before_kwh, self._stamp_s = self.delivered_kwh, reading.stamp_s
        # Some meters slip in a zero. After a true reset, the next value tells of it.
        has_counted = self._has_value or self._last_power_kw is not None
        usable = {r: kwh for r, kwh in reading.registers_kwh.items() if kwh or not has_counted}
        for register, value_kwh in usable.items():
            self._read(register, value_kwh, now_s)
        if self.delivered_kwh > before_kwh or reading.power_kw == 0:
            self._counted_s = now_s
        is_stuck = not self._has_value or now_s - self._counted_s > _STUCK_S
        if is_stuck and reading.power_kw is not None:
            self._add_power(min(max(reading.power_kw, 0), self._max_kw), now_s)
        # A second register that has not moved the count says nothing about the present.
        has_usual = any(track.register and track.register.is_usual for track in self._tracks)
        is_current = not has_usual or any(register.is_usual for register in usable)
        has_register = self.delivered_kwh > before_kwh or (bool(usable) and is_current)
        is_telling = has_register or (is_stuck and reading.power_kw is not None)
        self._read_s = now_s if is_telling else self._read_s
        return is_telling

    def _add_power(self, power_kw: float, now_s: float) -> None:
        """Of the powers at the two ends of an interval the lower counts, so no car is cut short."""
        before_kw = power_kw if self._last_power_kw is None else self._last_power_kw
        seconds = min(max(now_s - self._read_s, 0), _STUCK_S)
        self.delivered_kwh += min(before_kw, power_kw) * seconds / HOUR_S
        self._last_power_kw = power_kw

    def _read(self, register: Register, value_kwh: float, now_s: float) -> None:
        stamp_s = self._stamp_s
        own = [track for track in self._tracks if track.register == register]
        if value_kwh and self._start and self._start.value_kwh:
            own = [track for track in own if track.value_kwh]  # A first zero may have been stray.
        if any(_is_repeated(track, value_kwh, stamp_s) for track in own):
            return
        fitting = [track for track in own if self._fits(track, value_kwh * track.scale, now_s)]
        track = max(fitting, key=lambda track: (track.value_kwh, track.at_s), default=None)
        if track is None:
            track = self._after_a_jump(own[-1], value_kwh, now_s) if own else None
            track = track or self._first_of(register, value_kwh, now_s)
            track.first_stamp_s = stamp_s
        else:
            self._tracks.remove(track)
        track.delivered_kwh += value_kwh * track.scale - track.value_kwh
        track.value_kwh, track.at_s, track.last_stamp_s = value_kwh * track.scale, now_s, stamp_s
        self._tracks = [*self._tracks[1 - _MOST_TRACKS :], track]
        self.delivered_kwh = max(self.delivered_kwh, track.delivered_kwh)

    def _fits(self, track: _Track, value_kwh: float, now_s: float) -> bool:
        most_kwh = self._possible_kwh(track, now_s)
        if track.register and track.register.context == LAST_VALUE:
            most_kwh = max(most_kwh, _MOST_UNSEEN_KWH * (now_s - track.at_s < _BURST_S))
        return -1e-6 <= value_kwh - track.value_kwh <= most_kwh

    def _fits_as_wh(self, track: _Track, value_kwh: float, now_s: float) -> bool:
        """Whether the rise is believable if both values are in Wh, although they say kWh."""
        rise_kwh = (value_kwh - track.value_kwh) / 1000
        most_kwh = self._possible_kwh(track, now_s) - _COARSEST_STEP_KWH
        is_plain = track.scale == 1 and track.value_kwh > 0
        return is_plain and 0 < rise_kwh <= most_kwh

    def _possible_kwh(self, track: _Track, now_s: float) -> float:
        """In a queue, only the charger's own timestamps tell how far apart two readings are."""
        seconds = now_s - track.at_s
        if seconds < _BURST_S:
            stamped_s = (self._stamp_s or 0) - (track.last_stamp_s or math.inf)
            seconds = max(seconds, stamped_s if stamped_s > 0 else _LONGEST_INTERVAL_S)
        return 2 * self._max_kw * seconds / HOUR_S + _COARSEST_STEP_KWH

    def _first_of(self, register: Register, value_kwh: float, now_s: float) -> _Track:
        """A register that is new goes on from the start, if it is the one that gave the start."""
        is_extra = bool(self._tracks) and not register.is_usual and register.context != LAST_VALUE
        track = None
        if self._start and not is_extra:
            start = replace(self._start, register=register)
            began_at_zero = start.value_kwh < _COARSEST_STEP_KWH
            going_on = self._from_zero if began_at_zero else self._from_value
            track = going_on(start, value_kwh, now_s, is_usual=register.is_usual)
        return track or _Track(register, value_kwh, self.delivered_kwh, now_s)

    def _from_zero(
        self, start: _Track, value_kwh: float, now_s: float, *, is_usual: bool
    ) -> _Track | None:
        """Every register is above a start of zero, but that of a lifetime must not count."""
        is_small_first = not self._tracks and value_kwh <= self._possible_kwh(start, now_s)
        may_count = is_usual or is_small_first
        return start if may_count and self._fits(start, value_kwh, now_s) else None

    def _from_value(
        self, start: _Track, value_kwh: float, now_s: float, *, is_usual: bool
    ) -> _Track | None:
        """The samples may be in another unit than the start, or may count from zero."""
        for scale in _SCALES:
            if self._fits(start, value_kwh * scale, now_s):
                return self._rescaled(start, scale)
        if not is_usual:
            return None
        if self._fits_as_wh(start, value_kwh, now_s):
            return self._rescaled(replace(start, value_kwh=start.value_kwh / 1000), 1e-3)
        counts_from_zero = 0 <= value_kwh <= self._possible_kwh(start, now_s)
        return replace(start, value_kwh=0) if counts_from_zero and not self._has_value else None

    def _after_a_jump(self, last: _Track, value_kwh: float, now_s: float) -> _Track:
        """The last track is kept too, since the jump may be one stray value."""
        possible_kwh = self._possible_kwh(last, now_s)
        if self._fits_as_wh(last, value_kwh, now_s):
            return self._rescaled(replace(last, value_kwh=last.value_kwh / 1000), 1e-3)
        scaled_kwh = value_kwh * last.scale
        if scaled_kwh > last.value_kwh:
            self.oddity = "reported more energy than it can have delivered, which is not counted."
        was_reset = (
            0 <= scaled_kwh < last.value_kwh and scaled_kwh <= possible_kwh - _COARSEST_STEP_KWH
        )
        from_kwh = 0 if was_reset else scaled_kwh
        return replace(last, value_kwh=from_kwh, delivered_kwh=self.delivered_kwh)

    def _rescaled(self, track: _Track, scale: float) -> _Track:
        if scale != 1:
            self.oddity = "seems to mix up Wh and kWh, which is corrected."
        return replace(track, scale=scale)


def _is_repeated(track: _Track, value_kwh: float, stamp_s: float | None) -> bool:
    """Whether the charger is sending again what this track has counted already."""
    if stamp_s is None or track.first_stamp_s is None or track.last_stamp_s is None:
        return False
    is_earlier = track.first_stamp_s <= stamp_s < track.last_stamp_s
    return is_earlier and value_kwh * track.scale < track.value_kwh
