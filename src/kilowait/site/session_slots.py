"""Loads laid out slot by slot."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kilowait._support.arrays import Floats, Ints
from kilowait.site.loads import Loads


@dataclass(frozen=True, eq=False)
class SessionSlots:
    """One row for each slot in which each load is plugged in, one load after the other."""

    loads: Loads
    load: Ints  # [row]
    slot: Ints  # [row]
    row_offset: Ints  # [load]: its row for slot `t` is this plus `t`

    @classmethod
    def of(cls, loads: Loads) -> "SessionSlots":
        """The rows of `loads`."""
        first_slot = loads.first_slot
        stays = loads.deadline - first_slot
        first_row = stays.cumsum() - stays
        row_offset = first_row - first_slot
        load = np.repeat(np.arange(loads.size), stays)
        return cls(loads, load, np.arange(len(load)) - row_offset[load], row_offset)

    @property
    def size(self) -> int:
        """How many rows there are."""
        return len(self.slot)

    @cached_property
    def first_row(self) -> Ints:
        """The row in which each load arrives."""
        return self.row_offset + self.loads.first_slot

    @cached_property
    def cap_kwh(self) -> Floats:
        """The most that can be drawn in each row."""
        return self.loads.take(self.load).cap_kwh(self.slot)

    def by_load(self, values: Floats) -> Floats:
        """The sum of each load's rows."""
        return np.add.reduceat(values, self.first_row)

    def need_kwh(self, energy_kwh: Floats) -> Floats:
        """What is still needed as each row begins, if `energy_kwh` is drawn."""
        # Summed load by load, so that no rounding leaks from one load into the next.
        drawn_before = [part.cumsum() - part for part in np.split(energy_kwh, self.first_row[1:])]
        need_kwh: Floats = self.loads.need_kwh[self.load] - np.concatenate(drawn_before)
        return np.maximum(need_kwh, 0)
