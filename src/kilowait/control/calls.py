"""What a regulation signal has asked for so far."""

import math

import numpy as np

from kilowait._support.arrays import Floats
from kilowait._support.clock import DAY_S, HOUR_S
from kilowait.prices.products import UpDown

_MEMORY_S = 7 * DAY_S
# The first few values of a signal say little, so they count as a part of this much time.
_SHORTEST_RECORD_S = HOUR_S


class PastCalls:
    """The share of an offer that calls have used. The last week counts most."""

    def __init__(self) -> None:
        self._called_s = UpDown(0.0, 0.0)
        self._recorded_s = 0.0

    def add(self, signal: Floats, seconds: float) -> None:
        """Take in the values that the signal had over the last `seconds`."""
        kept = math.exp(-seconds / _MEMORY_S)
        self._called_s = UpDown(
            up=kept * self._called_s.up + seconds * float(np.maximum(signal, 0).mean()),
            down=kept * self._called_s.down + seconds * float(np.maximum(-signal, 0).mean()),
        )
        self._recorded_s = kept * self._recorded_s + seconds

    @property
    def mean(self) -> UpDown:
        """It is 0 until a signal has come."""
        seconds = max(self._recorded_s, _SHORTEST_RECORD_S)
        return UpDown(self._called_s.up / seconds, self._called_s.down / seconds)
