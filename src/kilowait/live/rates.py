"""Limits how often something may happen."""

import time


class Bucket:
    """A token bucket. It allows `burst` events at once, and `per_second` in the long run."""

    def __init__(self, per_second: float, burst: float) -> None:
        self._per_second = per_second
        self._burst = burst
        self._tokens = burst
        self._refilled_s = time.monotonic()

    def take(self) -> bool:
        """Take a token if there is one, and return whether the event is allowed."""
        now_s = time.monotonic()
        new_tokens = (now_s - self._refilled_s) * self._per_second
        self._tokens = min(self._tokens + new_tokens, self._burst)
        self._refilled_s = now_s
        if self._tokens < 1:
            return False
        self._tokens -= 1
        return True
