"""A regulation signal. At 1 a load sheds all that it offered, and at -1 it draws all of it."""

from dataclasses import dataclass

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
        ticks_s = start_s - self.start_s + np.arange(0, length_s, min(self.step_s, length_s))
        return self.values[(ticks_s // self.step_s).astype(np.int64) % len(self.values)]
