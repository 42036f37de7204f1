"""Telling a caller how far long work has come."""

from collections.abc import Callable

Progress = Callable[[float], None]


class Tally:
    """Adds up work, and reports each whole percent of `total`."""

    def __init__(self, total: float, progress: Progress | None) -> None:
        self._total, self._progress = total, progress
        self._done, self._percent = 0.0, 0

    def add(self, work: float) -> None:
        """Count `work` as done."""
        self.reach(self._done + work)

    def reach(self, done: float) -> None:
        """Count this much work as done in all."""
        self._done = done
        percent = min(int(100 * done / self._total + 1e-6), 100)
        if self._progress and percent > self._percent:
            self._percent = percent
            self._progress(percent / 100)
