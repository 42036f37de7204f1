"""What a real site adds to the paper: a grid connection, a tariff, real chargers and real calls."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kilowait._support.arrays import Bools, Floats
from kilowait._support.clock import QUARTER_HOUR_S
from kilowait.prices.products import Product
from kilowait.prices.timeline import Timeline
from kilowait.site.circuits import Circuits
from kilowait.site.commitment import CommitmentTerms
from kilowait.site.meter import Meter
from kilowait.site.two_way import Discharge, Losses


def steps_of(market: Timeline, metered: bool) -> Timeline:
    """The *steps* in which a site is controlled.

    They are the market's slots. If a limit or a tariff makes the site's power matter, they are
    parts of slots that lie within one quarter-hour, because grid operators meter power so.
    """
    return market.divided(math.gcd(market.slot_s, QUARTER_HOUR_S)) if metered else market


def export_limit_kw(given_kw: float | None, limit_kw: Floats | None) -> float:
    """A connection carries no more outwards than it ever does inwards."""
    inwards_kw = math.inf if limit_kw is None else float(limit_kw.max())
    return inwards_kw if given_kw is None else min(given_kw, inwards_kw)


@dataclass(frozen=True, eq=False)
class Site:
    """The terms on which the loads of one site charge."""

    steps: Timeline
    product: Product = Product.NONE  # the reserve that they sell
    capacity_kw: Floats | None = None  # for each step, the limit less the building's load
    min_kw: float = 0.0  # the least power of a charger that is on
    min_run_minutes: float = 0.0
    has_calls: bool = False  # whether reserve is really called, so that offers must be safe
    meter: Meter | None = None  # without one, the site pays just the market price
    circuits: Circuits | None = None  # of a backtest's sessions, in amps; it needs `capacity_kw`
    commitment: CommitmentTerms | None = None  # without one, reserve is paid as it is offered
    losses: Losses | None = None  # without them, no load feeds back
    export_limit_kw: float = math.inf  # what may flow out through the meter

    def __post_init__(self) -> None:
        if self.capacity_kw is not None:
            self.capacity_kw.flags.writeable = False  # all policies share it

    @property
    def is_limited(self) -> bool:
        """Whether its loads compete for capacity."""
        return self.capacity_kw is not None

    @property
    def has_demand_charge(self) -> bool:
        """Whether it pays for its peak."""
        return bool(self.meter and self.meter.tariff.demand)

    @property
    def couples_loads(self) -> bool:
        """Whether what one load draws changes what is left for the others, or its price."""
        has_base_load = self.meter is not None and self.meter.has_base_load
        return self.is_limited or self.has_demand_charge or has_base_load

    @property
    def is_ideal(self) -> bool:
        """Whether each load may decide alone, as in the paper."""
        return (
            not (self.is_limited or self.min_kw or self.has_calls or self.meter or self.commitment)
            and self.losses is None
        )

    def capacity_kwh(self, step: int, steps: int) -> Floats:
        """What all loads together may draw in `steps` steps from `step` on."""
        if self.capacity_kw is None:
            return np.full(steps, math.inf)
        known_kw = self.capacity_kw[step : step + steps]
        if len(known_kw) < steps:  # the last capacity goes on
            known_kw = self.capacity_kw.take(np.arange(step, step + steps), mode="clip")
        return known_kw * self.steps.slot_hours


class Chargers(NamedTuple):
    """The charger of each load."""

    min_kw: Floats  # its least power while it is on
    on_since: Floats  # when it was switched on, in steps of the site; NaN while it is off
    charge_now: Bools  # whether its load goes before all others that can wait
    can_regulate: Bools | None = None  # whether it follows a signal; by default all do
    discharge: Discharge | None = None  # how far its load may feed back; by default none may
