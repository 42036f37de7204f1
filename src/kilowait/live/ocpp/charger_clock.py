"""How far a charger's clock is from ours. No decision rests on it, but its profiles must."""

from kilowait._support.clock import DAY_S
from kilowait.live.ocpp.wire import seconds

TOLERATED_S = 60
# For this long after it has connected, a charger may be sending what it has queued.
_CATCHING_UP_S = 90
_RARELY_S = 1800
# A profile's times must stay within what chargers can count.
_FARTHEST_S = 60 * 365 * DAY_S


class ChargerClock:
    """Follows the timestamps of one connection, which began after a silence since `heard_s`."""

    def __init__(self, heard_s: float, connected_s: float) -> None:
        self.ahead_s = 0.0
        self._is_unreadable = self._is_doubted = self._has_been_read = False
        self._heard_s = heard_s
        self._stepped_s = 0.0
        self._connected_s = connected_s

    @property
    def is_wrong(self) -> bool:
        """Whether a time in a profile may mean another moment to the charger than to us."""
        return self._is_unreadable or abs(self.ahead_s) > TOLERATED_S

    @property
    def is_trusted(self) -> bool:
        """Whether nothing suggests that it is wrong."""
        return not (self.is_wrong or self._is_doubted)

    @property
    def fault(self) -> str | None:
        """What is wrong with it, as the end of a sentence that begins with the charger's name."""
        if not self.is_wrong:
            return None
        minutes, way = abs(self.ahead_s) / 60, "ahead" if self.ahead_s > 0 else "behind"
        how = f"{minutes:.0f} minutes" if minutes < 48 * 60 else f"{minutes / 1440:,.0f} days"
        what = "that cannot be read" if self._is_unreadable else f"that is {how} {way}"
        return f"has a clock {what}. The service goes by its own. Set the charger's time and zone."

    def may_be_queued(self, stamp_s: float, now_s: float) -> bool:
        """Whether a message that comes in now may tell of the time when the charger was away."""
        return self.is_catching_up(now_s) and abs(stamp_s - now_s) > TOLERATED_S

    def doubt(self, timestamp: object, now_s: float) -> bool:
        """Take in the time of a status, which may be old. Returns whether it raises a new doubt."""
        was_trusted, stamp_s = self.is_trusted, seconds(timestamp)
        if timestamp is not None and not self._has_been_read:
            self._is_doubted = stamp_s is None or abs(stamp_s - now_s) > TOLERATED_S
        return was_trusted and not self.is_trusted

    def is_catching_up(self, now_s: float) -> bool:
        """Whether the charger has only just connected."""
        return now_s - self._connected_s < _CATCHING_UP_S

    def note(self, timestamp: object, now_s: float) -> bool:
        """Take in the timestamp of a message. Returns whether the clock has stepped."""
        if timestamp is None:
            return False
        stamp_s, was_wrong = seconds(timestamp), self.is_wrong
        self._is_unreadable = stamp_s is None
        if stamp_s is None:
            return not was_wrong
        was_queued = self._heard_s - TOLERATED_S <= stamp_s < self._connected_s - TOLERATED_S
        if was_queued and self.is_catching_up(now_s):
            return False
        ahead_s = min(max(stamp_s - now_s, -min(now_s, _FARTHEST_S)), _FARTHEST_S)
        self._has_been_read, self._is_doubted = True, False
        is_tolerated = abs(ahead_s) <= TOLERATED_S
        has_stepped = abs(ahead_s - self.ahead_s) > TOLERATED_S
        if has_stepped or is_tolerated:
            self.ahead_s = ahead_s
        # A clock that stands still seems to step all the time. That must not wear out the charger.
        is_news = has_stepped and now_s - self._stepped_s >= _RARELY_S
        if is_news and not self.is_catching_up(now_s):
            self._stepped_s = now_s
        return is_news or self.is_wrong != was_wrong
