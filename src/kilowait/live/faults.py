"""All that goes wrong reaches the log, the metrics and the dashboard through here."""

import sqlite3
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from enum import StrEnum

from kilowait.live.config import log

# An incident is shown for this long after it last happened.
_SHOWN_S = 3600
_MOST_INCIDENTS = 200


class Incident(StrEnum):
    """Something that went wrong once. The metrics count each kind."""

    REFUSED_MESSAGE = "refused_message"
    REFUSED_CONNECTION = "refused_connection"
    HANDLER_ERROR = "handler_error"
    FAILED_WRITE = "failed_write"
    ODD_READING = "odd_reading"
    UNKNOWN_TAG = "unknown_tag"
    CLOCK_STEP = "clock_step"


class Faults:
    """The faults that stand now, and the incidents of the last hour."""

    def __init__(self, now: Callable[[], float]) -> None:
        self.counts: Counter[Incident] = Counter()
        self.advice: str | None = None
        self._now = now
        self._standing: dict[str, str] = {}
        self._incidents: dict[tuple[Incident, str], tuple[float, str]] = {}

    def __iter__(self) -> Iterator[str]:
        yield from self._standing.values()
        yield from self.incidents()

    def incidents(self) -> Iterator[str]:
        """Those of the last hour."""
        now_s = self._now()
        yield from (words for at_s, words in self._incidents.values() if now_s - at_s < _SHOWN_S)

    def report(self, source: str, fault: str | None) -> None:
        """Show or clear a fault, and log it if it is new."""
        if fault is None:
            self._standing.pop(source, None)
        elif self._standing.get(source) != fault:
            self._standing[source] = fault
            log.warning(fault)

    def advise(self, advice: str | None) -> None:
        """Show or clear what is no fault, but could be set up better. Log it if it is new."""
        if advice and advice != self.advice:
            log.info(advice)
        self.advice = advice

    def count(self, incident: Incident, source: str, words: str) -> bool:
        """Count and show an incident. Returns whether it was news, and so was logged."""
        self.counts[incident] += 1
        before_s, before = self._incidents.pop((incident, source), (0.0, ""))
        self._incidents[incident, source] = (self._now(), words)
        if len(self._incidents) > _MOST_INCIDENTS:
            del self._incidents[next(iter(self._incidents))]
        is_news = words != before or self._now() - before_s >= _SHOWN_S
        if is_news:
            log.warning(words)
        return is_news

    def count_failed_write(self, error: sqlite3.Error) -> None:
        """Count a write that the database refused."""
        self.count(
            Incident.FAILED_WRITE,
            "database",
            f"The database could not be written: {error}. Until it can, chargers keep to their "
            "shares, and the API stores nothing. Free some space for the state folder.",
        )

    @contextmanager
    def despite_failed_writes(self) -> Iterator[None]:
        """Go on after the block if it cannot write. The rest of the block is skipped."""
        try:
            yield
        except sqlite3.Error as error:
            self.count_failed_write(error)
