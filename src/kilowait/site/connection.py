"""What a real site adds to the paper: a grid connection, real chargers and real calls."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kilowait._support.arrays import Bools, Floats
from kilowait._support.clock import QUARTER_HOUR_S
from kilowait.prices.products import Product
from kilowait.prices.timeline import Timeline


def steps_of(market: Timeline, limited: bool) -> Timeline:
    """The *steps* in which a site is controlled: the market's slots, or under a limit, parts of
    them that lie within one quarter-hour. Grid operators meter power by the quarter-hour."""
    return market.divided(math.gcd(market.slot_s, QUARTER_HOUR_S)) if limited else market


@dataclass(frozen=True, eq=False)
class Site:
    """The terms on which the loads of one site charge."""

    steps: Timeline
    product: Product = Product.NONE  # the reserve that they sell
    capacity_kw: Floats | None = None  # for each step, the limit less the building's load
    min_kw: float = 0.0  # the least power of a charger that is on
    min_run_minutes: float = 0.0
    has_calls: bool = False  # whether reserve is really called, so that offers must be safe

    def __post_init__(self) -> None:
        if self.capacity_kw is not None:
            self.capacity_kw.flags.writeable = False  # all policies share it

    @property
    def is_limited(self) -> bool:
        """Whether its loads compete for capacity."""
        return self.capacity_kw is not None

    @property
    def is_ideal(self) -> bool:
        """Whether each load may decide alone, as in the paper."""
        return not (self.is_limited or self.min_kw or self.has_calls)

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
