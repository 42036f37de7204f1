"""The site's limit as it stands at one moment, and as it goes on."""

import math
from typing import NamedTuple

import numpy as np

from kilowait._support.arrays import Floats
from kilowait._support.clock import DAY_S
from kilowait.live.config import Config
from kilowait.prices.market import Market
from kilowait.prices.timeline import Timeline
from kilowait.readers.power import read_day_profile
from kilowait.site.connection import steps_of


class SiteLimit(NamedTuple):
    """The steps in which the site is controlled, and its limit in each of them."""

    steps: Timeline
    limit_kw: Floats | None

    @classmethod
    def of(cls, config: Config, market: Market) -> "SiteLimit":
        """The limit of the settings, over the time that `market` covers."""
        terms = config.site
        steps = steps_of(market, metered=bool(terms.limit_kw is not None or config.market.tariff))
        if isinstance(terms.limit_kw, str):
            day = read_day_profile("limit_kw", terms.limit_kw)
            return cls(steps, day.over(steps.wall_clock_s % DAY_S, steps.slot_s).min(axis=0))
        return cls(steps, None if terms.limit_kw is None else np.full(steps.slots, terms.limit_kw))

    def step_at(self, time_s: float) -> int:
        """The step in which this moment lies."""
        return math.floor(self.steps.position(np.array(time_s)))

    def kw_at(self, time_s: float) -> float:
        """The limit at this moment; infinite if there is none."""
        return math.inf if self.limit_kw is None else float(self.limit_kw[self.step_at(time_s)])

    def less(self, held_kw: float) -> "SiteLimit":
        """What is left if `held_kw` is kept free."""
        if self.limit_kw is None:
            return self
        return self._replace(limit_kw=np.maximum(self.limit_kw - held_kw, 0))

    def next_fall_s(self, time_s: float) -> float:
        """When the limit next falls; infinite if it never does."""
        if self.limit_kw is None:
            return math.inf
        step = self.step_at(time_s)
        falls = np.flatnonzero(np.diff(self.limit_kw[step:]) < 0)
        return float(self.steps.time_s(step + 1 + int(falls[0]))) if len(falls) else math.inf
