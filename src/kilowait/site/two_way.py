"""Power that flows back to the grid: the terms of one load, of a fleet, and of a battery."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kilowait._support.arrays import Floats
from kilowait._support.errors import InputError, number

USUAL_EFFICIENCY = 0.9  # of one way
USUAL_WEAR = 10.0  # per MWh that is fed back


@dataclass(frozen=True)
class TwoWay:
    """What lets a `Load` feed energy back. The load's `efficiency` then holds each way.

    Parameters
    ----------
    max_kw
        The most that it can feed into the grid. [kW]
    depth_kwh
        How far its need may grow, counted in the battery. That sets its floor. [kWh]
    wear
        What it costs to feed a MWh into the grid. [per MWh]
    step_kwh
        The largest step of the grid of needs. By default it is a 400th of the depth. [kWh]
    """

    max_kw: float
    depth_kwh: float
    wear: float = 0.0
    step_kwh: float | None = None

    def __post_init__(self) -> None:
        number("two_way.max_kw", self.max_kw, above=0)
        number("two_way.depth_kwh", self.depth_kwh, above=0)
        number("two_way.wear", self.wear, at_least=0)
        if self.step_kwh is not None:
            number("two_way.step_kwh", self.step_kwh, above=0)


class Losses(NamedTuple):
    """What it costs to feed energy back.

    A need is counted as the energy that the meter must show to meet it. So of the losses each way,
    only their product matters.
    """

    round_trip: float = USUAL_EFFICIENCY**2  # the share of what is drawn that can be fed back
    wear: float = USUAL_WEAR

    def need_met_kwh(self, energy_kwh: Floats) -> Floats:
        """By how much this energy at the meter lowers a need. Feeding back raises it.

        >>> Losses(round_trip=0.8).need_met_kwh(np.array([4.0, -4.0]))
        array([ 4., -5.])
        """
        return np.where(energy_kwh < 0, energy_kwh / self.round_trip, energy_kwh)

    def energy_kwh(self, need_met_kwh: Floats) -> Floats:
        """The inverse of `need_met_kwh`."""
        return np.where(need_met_kwh < 0, need_met_kwh * self.round_trip, need_met_kwh)


NO_LOSSES = Losses(round_trip=1.0, wear=0.0)


def fed_back_kwh(energy_kwh: Floats) -> Floats:
    """The part of each energy at the meter that flows back."""
    return np.maximum(-energy_kwh, 0)


class Discharge(NamedTuple):
    """How far each of some loads may feed back."""

    max_kw: Floats  # 0 for a load that may not
    depth_kwh: Floats  # the largest need that it may have, at the meter


class FeedingBack(NamedTuple):
    """The terms on which the cars of a backtest or a plan feed back."""

    losses: Losses
    max_kw: float | None  # by default, each car's charging power
    below_arrival_kwh: float  # how far its floor lies below the charge that it came with
    battery_kwh: float  # of a usual car, to count cycles
    export_limit_kw: float


@dataclass(frozen=True)
class Battery:
    """A stationary battery. Its power and its wear count at the grid."""

    capacity_kwh: float
    max_kw: float
    efficiency: float = USUAL_EFFICIENCY  # of one way
    wear: float = USUAL_WEAR
    floor_kwh: float = 0.0  # it never holds less
    reserve_minutes: float = 30.0  # for how long it must be able to deliver the reserve it sells

    def __post_init__(self) -> None:
        number("capacity_kwh", self.capacity_kwh, above=0, at_most=1e9)
        number("max_kw", self.max_kw, above=0, at_most=1e9)
        number("efficiency", self.efficiency, above=0, at_most=1)
        number("wear", self.wear, at_least=0)
        number("reserve_minutes", self.reserve_minutes, above=0, at_most=1440)
        if number("floor_kwh", self.floor_kwh, at_least=0) >= self.capacity_kwh:
            raise InputError(
                f"floor_kwh is {self.floor_kwh:g}, which leaves nothing of a capacity_kwh of "
                f"{self.capacity_kwh:g}. Give a floor below the capacity."
            )

    @property
    def losses(self) -> Losses:
        """Those of a round trip."""
        return Losses(round_trip=self.efficiency**2, wear=self.wear)

    @property
    def depth_kwh(self) -> float:
        """What it draws to go from its floor to full."""
        return self.need_kwh(self.floor_kwh)

    def need_kwh(self, stored_kwh: float) -> float:
        """What it draws to be full, if it holds so much."""
        return (self.capacity_kwh - stored_kwh) / self.efficiency

    def stored_kwh(self, need_kwh: Floats) -> Floats:
        """The inverse of `need_kwh`."""
        return self.capacity_kwh - need_kwh * self.efficiency

    def cycles(self, fed_kwh: float) -> float:
        """How many times its capacity is taken out of it, to feed so much into the grid."""
        return float(fed_kwh / self.efficiency / self.capacity_kwh)
