"""Flexible loads: one as users state it, and many as the kernels take them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kilowait._support.arrays import Bools, Floats, Ints
from kilowait._support.errors import InputError, number

# Less than this is rounding, not a need.
DUST_KWH = 1e-7


@dataclass(frozen=True)
class Load:
    """A load that needs some energy by a deadline.

    Parameters
    ----------
    energy_kwh
        What the load must receive. It draws `energy_kwh / efficiency` from the grid. [kWh]
    max_kw
        The most that it can draw. [kW]
    departure_minute, arrival_minute
        Its window, counted from the start of the price model's first slot. [min]
    shortfall_price
        What it costs to leave a MWh undrawn, for a load that has an alternative. By default the
        load is finished whenever its window allows. [per MWh]
    efficiency
        The share of the drawn energy that it receives.
    """

    energy_kwh: float
    max_kw: float
    departure_minute: float
    arrival_minute: float = 0.0
    shortfall_price: float = math.inf
    efficiency: float = 1.0

    def __post_init__(self) -> None:
        number("energy_kwh", self.energy_kwh, at_least=0)
        number("max_kw", self.max_kw, above=0)
        number("arrival_minute", self.arrival_minute, at_least=0)
        number("departure_minute", self.departure_minute, above=self.arrival_minute + 1e-6)
        number("efficiency", self.efficiency, above=0, at_most=1)
        if self.shortfall_price != math.inf:
            number("shortfall_price", self.shortfall_price)


class Loads(NamedTuple):
    """Loads as columns. Times are in slots, and energy is measured at the meter."""

    arrival: Floats
    departure: Floats
    need_kwh: Floats
    slot_kwh: Floats  # the most that one whole slot can deliver
    shortfall_price: Floats

    @classmethod
    def of(cls, loads: Sequence[Load], slot_minutes: float) -> "Loads":
        """The columns of `loads`."""
        if not all(isinstance(load, Load) for load in loads):
            raise InputError("A load is not a kilowait.Load. Build it with Load(...).")
        rows = [
            (
                load.arrival_minute / slot_minutes,
                load.departure_minute / slot_minutes,
                load.energy_kwh / load.efficiency,
                load.max_kw * slot_minutes / 60,
                load.shortfall_price,
            )
            for load in loads
        ]
        columns = np.array(rows, dtype=np.float64).reshape(-1, 5).T.copy()
        # Rounding must not push a time over the end of its slot.
        whole = columns[:2].round()
        np.copyto(columns[:2], whole, where=np.isclose(columns[:2], whole, rtol=1e-14, atol=0))
        return cls(*columns)

    @property
    def first_slot(self) -> Ints:
        """The slot in which each arrives."""
        return np.floor(self.arrival).astype(np.int64)

    @property
    def deadline(self) -> Ints:
        """The first slot in which each is gone."""
        return np.ceil(self.departure).astype(np.int64)

    def take(self, which: Ints | Bools) -> "Loads":
        """Some of the loads."""
        return Loads(*(column[which] for column in self))

    def since(self, slot: int) -> "Loads":
        """The same loads with time counted from `slot`; those already there arrive at 0."""
        return self._replace(
            arrival=np.maximum(self.arrival - slot, 0), departure=self.departure - slot
        )

    def presence(self, slot: int | Ints) -> Floats:
        """The share of `slot` for which each is plugged in."""
        return np.asarray(
            np.maximum(np.minimum(self.departure, slot + 1) - np.maximum(self.arrival, slot), 0)
        )

    def reach_kwh(self, slot: int | Ints) -> Floats:
        """The most that each can draw from the start of `slot` on."""
        return np.maximum(self.departure - np.maximum(self.arrival, slot), 0) * self.slot_kwh
