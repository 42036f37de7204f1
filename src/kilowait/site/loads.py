"""Flexible loads: one as users state it, and many as the kernels take them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from kilowait._support.arrays import Bools, Floats, Ints
from kilowait._support.errors import InputError, element, number, numbers
from kilowait.site.two_way import TwoWay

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
    leave_chance
        For each slot of the price model, the chance that the load leaves at its end, if it is
        still there. One number stands for every slot. What it then lacks costs `shortfall_price`.
    two_way
        With a `TwoWay`, it may feed energy back while it waits.
    """

    energy_kwh: float
    max_kw: float
    departure_minute: float
    arrival_minute: float = 0.0
    shortfall_price: float = math.inf
    efficiency: float = 1.0
    leave_chance: Sequence[float] | float = 0.0
    two_way: TwoWay | None = None

    def __post_init__(self) -> None:
        number("energy_kwh", self.energy_kwh, at_least=0)
        number("max_kw", self.max_kw, above=0)
        number("arrival_minute", self.arrival_minute, at_least=0)
        number("departure_minute", self.departure_minute, above=self.arrival_minute + 1e-6)
        number("efficiency", self.efficiency, above=0, at_most=1)
        if self.shortfall_price != math.inf:
            number("shortfall_price", self.shortfall_price)
        if not (isinstance(self.leave_chance, float) and self.leave_chance == 0):
            self._check_leave_chance()
        if self.two_way is not None:
            self._check_two_way()

    def _check_two_way(self) -> None:
        if not isinstance(self.two_way, TwoWay):
            raise InputError("two_way is not a kilowait.TwoWay. Build it with TwoWay(...).")
        if self.two_way.depth_kwh < self.energy_kwh:
            raise InputError(
                f"two_way.depth_kwh is {self.two_way.depth_kwh:g}, but the load begins with a need "
                f"of {self.energy_kwh:g} kWh. Give a depth of at least that."
            )

    def _check_leave_chance(self) -> None:
        chances = numbers("leave_chance", self.leave_chance, (), (None,))
        for where in np.argwhere((chances < 0) | (chances > 1))[:1]:
            raise InputError(
                f"{element('leave_chance', where)} is {chances[tuple(where)]:g}. Give a chance "
                "from 0 to 1, such as 0.05 for 5%."
            )
        if chances.any() and self.shortfall_price == math.inf:
            raise InputError(
                "leave_chance needs a shortfall_price. Give what it costs if the load leaves "
                "without a MWh, such as the price at a public charger."
            )
        # A tuple keeps the load hashable, and safe from later changes to the caller's list.
        kept = tuple(chances.tolist()) if chances.ndim else float(chances)
        object.__setattr__(self, "leave_chance", kept)

    @property
    def _shortfall_kwh(self) -> float:
        """What it lacks even after charging flat out."""
        hours = (self.departure_minute - self.arrival_minute) / 60
        lacking_kwh = self.energy_kwh - self.max_kw * hours * self.efficiency
        return lacking_kwh if lacking_kwh > DUST_KWH else 0.0


class Loads(NamedTuple):
    """Many loads, as columns. Times are counted in slots, and energy is measured at the meter."""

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

        def column(field: str) -> Floats:
            return np.array([getattr(load, field) for load in loads], dtype=np.float64)

        return cls(
            arrival=_without_rounding_error(column("arrival_minute") / slot_minutes),
            departure=_without_rounding_error(column("departure_minute") / slot_minutes),
            need_kwh=column("energy_kwh") / column("efficiency"),
            slot_kwh=column("max_kw") * slot_minutes / 60,
            shortfall_price=column("shortfall_price"),
        )

    @classmethod
    def joined(cls, parts: Sequence["Loads"]) -> "Loads":
        """Several sets of loads as one."""
        return cls._make(map(np.concatenate, zip(*parts, strict=True)))

    @property
    def size(self) -> int:
        """How many loads there are."""
        return len(self.need_kwh)

    @property
    def first_slot(self) -> Ints:
        """The slot in which each arrives."""
        return np.floor(self.arrival).astype(np.int64)

    @property
    def deadline(self) -> Ints:
        """The first slot in which each is gone."""
        return np.ceil(self.departure).astype(np.int64)

    @property
    def slots(self) -> range:
        """The slots from the first arrival to the last departure."""
        return range(int(self.first_slot.min()), int(self.deadline.max()))

    @property
    def last_departure(self) -> float:
        """When the last one leaves; 0 if there are none."""
        # On short arrays this is several times faster than `max`.
        return float(self.departure[self.departure.argmax()]) if self.size else 0.0

    def take(self, which: Ints | Bools | slice) -> "Loads":
        """Some of the loads."""
        return Loads._make([column[which] for column in self])

    def needing(self, need_kwh: Floats) -> "Loads":
        """The same loads with other needs."""
        return Loads(self.arrival, self.departure, need_kwh, self.slot_kwh, self.shortfall_price)

    def since(self, slot: float | Ints) -> "Loads":
        """The same loads with time counted from `slot`. Those already there arrive at 0."""
        arrival = np.maximum(self.arrival - slot, 0.0)
        departure = self.departure - slot
        return Loads(arrival, departure, self.need_kwh, self.slot_kwh, self.shortfall_price)

    def in_longer_slots(self, factor: int) -> "Loads":
        """The same loads, counted in slots that are `factor` times as long."""
        if factor == 1:
            return self
        return self._replace(
            arrival=self.arrival / factor,
            departure=self.departure / factor,
            slot_kwh=self.slot_kwh * factor,
        )

    def presence(self, slot: int | Ints) -> Floats:
        """The share of `slot` for which each is plugged in."""
        overlap = np.minimum(self.departure, slot + 1) - np.maximum(self.arrival, slot)
        return np.asarray(np.maximum(overlap, 0))

    def cap_kwh(self, slot: int | Ints) -> Floats:
        """The most that each can draw in `slot`, whatever it needs."""
        return self.presence(slot) * self.slot_kwh

    def deliverable_kwh(self, slot: int = 0) -> Floats:
        """The most that each can draw from the start of `slot` until it leaves."""
        return np.maximum(self.departure - np.maximum(self.arrival, slot), 0) * self.slot_kwh


class EarlyLeaving(NamedTuple):
    """How likely each of some loads is to leave before its deadline, and what that costs.

    The price is the load's shortfall price, unless that is infinite. Such a load must finish by
    its deadline, and yet it hurries for fear of leaving sooner. No chance may then be 1.
    """

    chance: Floats  # [load, slot]: of leaving at the end of the slot, if it is still there
    price: Floats  # [load]: of the energy that it then lacks [per MWh]

    @classmethod
    def of(cls, loads: Sequence[Load], slot_minutes: float, since: int = 0) -> Self | None:
        """That of `loads` from the slot `since` on, or None if none of them may leave early."""
        leavers = [number for number, load in enumerate(loads) if load.leave_chance]
        if not leavers:
            return None
        deadlines = Loads.of(loads, slot_minutes).deadline
        chance = np.zeros((len(loads), deadlines.max()))
        for leaver in leavers:
            given, deadline = np.array(loads[leaver].leave_chance), deadlines[leaver]
            if given.ndim and len(given) < deadline - 1:
                raise InputError(
                    f"leave_chance has {len(given)} entries, but the load's window spans "
                    f"{deadline} slots of {slot_minutes:g} minutes. Give one for each slot."
                )
            # At the end of its last slot the load leaves anyway.
            chance[leaver, : deadline - 1] = given[: deadline - 1] if given.ndim else given
        return cls(chance[:, since:], np.array([load.shortfall_price for load in loads], float))

    def take(self, which: Ints | Bools) -> "EarlyLeaving":
        """That of some of the loads."""
        return EarlyLeaving(self.chance[which], self.price[which])

    def still_there(self, loads: Loads) -> Floats:
        """`[load, slot]`: the chance that each has not left early when the slot begins."""
        slot = np.arange(self.chance.shape[1])
        stays = np.where(slot >= loads.first_slot[:, None], 1 - self.chance, 1)
        return np.hstack([np.ones((loads.size, 1)), stays[:, :-1].cumprod(axis=1)])

    def sample(self, load: Loads, slots: int, paths: int, rng: np.random.Generator) -> Bools:
        """`[slot, path]`: whether the only load has left early, in each simulated future."""
        (still_there,) = self.still_there(load)
        has_left = np.zeros((slots, paths), bool)
        has_left[: len(still_there)] = rng.random(paths) >= still_there[:, None]
        return has_left


def _without_rounding_error(times: Floats) -> Floats:
    """Rounding must not push a time over the end of its slot."""
    whole = times.round()
    return np.where(np.isclose(times, whole, rtol=1e-14, atol=0), whole, times)
