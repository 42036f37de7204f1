"""What a real site adds to the paper: a connection, chargers with a least power, and calls."""

import math
from dataclasses import dataclass

import numpy as np

from kilowait._support.arrays import Floats


@dataclass(frozen=True, eq=False)
class Site:
    """Amounts are per slot of a market."""

    room_kwh: Floats | None = None  # the limit less the building's load, in each slot
    least_kwh: float = 0.0  # what a charger that is on draws at least
    least_run_slots: float = 0.0
    called: bool = False  # whether reserve is really called, so that offers must be safe

    @property
    def is_ideal(self) -> bool:
        """Whether each load may decide alone, as in the paper."""
        return self.room_kwh is None and not (self.least_kwh or self.called)

    def room_from(self, slot: int, slots: int) -> Floats:
        """The room in `slots` slots from `slot` on. The last that is known goes on."""
        if self.room_kwh is None:
            return np.full(slots, math.inf)
        return self.room_kwh.take(np.arange(slot, slot + slots), mode="clip")
