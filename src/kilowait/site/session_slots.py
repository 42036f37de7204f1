"""Loads laid out slot by slot."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from kilowait._support.arrays import Floats, Ints
from kilowait.site.loads import Loads


@dataclass(frozen=True, eq=False)
class SessionSlots:
    """One row for each slot in which each load is plugged in, load after load."""

    loads: Loads
    load: Ints  # [row]
    slot: Ints  # [row]
    row_of: Ints  # [load]: its row for slot `t` is this plus `t`

    @classmethod
    def of(cls, loads: Loads) -> "SessionSlots":
        """The rows of `loads`."""
        stays = loads.deadline - loads.first_slot
        row_of = stays.cumsum() - stays - loads.first_slot
        load = np.repeat(np.arange(len(stays)), stays)
        return cls(loads, load, np.arange(len(load)) - row_of[load], row_of)

    @property
    def cap_kwh(self) -> Floats:
        """The most that can be drawn in each row."""
        rows = self.loads.take(self.load)
        return rows.presence(self.slot) * rows.slot_kwh

    def by_load(self, values: Floats) -> Floats:
        """The sum of each load's rows."""
        return np.asarray(np.bincount(self.load, values), dtype=np.float64)

    def need_kwh(self, energy_kwh: Floats) -> Floats:
        """What is still needed as each row begins, if `energy_kwh` is drawn."""
        # Summed load by load, so that no rounding leaks from one load into the next.
        drawn = pl.DataFrame({"load": self.load, "kwh": energy_kwh}).select(
            pl.col("kwh").shift(fill_value=0).cum_sum().over("load")
        )
        return np.asarray(np.maximum(self.loads.need_kwh[self.load] - drawn["kwh"].to_numpy(), 0))
