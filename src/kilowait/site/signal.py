"""A regulation signal. At 1 a load sheds all that it offered, and at -1 it draws all of it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kilowait._support.arrays import Floats


@dataclass(frozen=True, eq=False)
class Signal:
    """A recorded signal, repeated for as long as it is needed."""

    start_s: int
    step_s: float
    values: Floats

    def during(self, start_s: int, length_s: int) -> Floats:
        """Its values over some time."""
        return self.at(start_s + np.arange(0.0, length_s, min(self.step_s, length_s)))

    def at(self, times_s: Floats) -> Floats:
        """The latest value at each of these times."""
        tick = ((times_s - self.start_s) // self.step_s).astype(np.int64)
        return self.values[tick % len(self.values)]


class CarResponse(NamedTuple):
    """How simulated cars follow a signal."""

    delay_s: float = 5.0  # the mean of all cars
    step_amps: float = 1.0
    silent_share: float = 0.05  # of the cars, which take no notice of it
