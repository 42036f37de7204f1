"""The site's limit as it stands at one moment, and as it goes on."""

import math
from typing import NamedTuple

import numpy as np

from kilowait._support.arrays import Floats
from kilowait._support.clock import DAY_S
from kilowait.live.config import Config
from kilowait.live.store import MAX_STAY_DAYS
from kilowait.prices.market import Market
from kilowait.prices.timeline import Timeline
from kilowait.readers.power import read_day_profile
from kilowait.site.circuits import Circuits
from kilowait.site.connection import export_limit_kw, steps_of


class SiteLimit(NamedTuple):
    """The steps in which the site is controlled, and its limit in each of them."""

    steps: Timeline
    limit_kw: Floats | None
    row_amps: Floats  # the limit of each phase of the site and of its circuits
    export_limit_kw: float = math.inf

    @classmethod
    def of(cls, config: Config, market: Market) -> "SiteLimit":
        """The limits of the settings, over the time that `market` covers."""
        limit, given_kw = cls._for_drawing(config, market), config.site.export_limit_kw
        return limit._replace(export_limit_kw=export_limit_kw(given_kw, limit.limit_kw))

    @classmethod
    def _for_drawing(cls, config: Config, market: Market) -> "SiteLimit":
        terms, board = config.site, config.site.switchboard
        steps = steps_of(market, metered=bool(terms.is_limited or config.market.tariff))
        if not terms.is_limited:
            return cls(steps, None, np.empty(0))
        if isinstance(terms.limit_kw, str):
            day = read_day_profile("limit_kw", terms.limit_kw)
            limit_kw = day.over(steps.wall_clock_s % DAY_S, steps.slot_s).min(axis=0)
        else:
            limit_kw = np.full(steps.slots, terms.limit_kw or math.inf)
        if board is None:
            return cls(steps, limit_kw, np.empty(0))
        volts = max([board.volts, *(charger.volts for charger in config.chargers.values())])
        return cls(
            steps, np.minimum(limit_kw, board.limit_kw * volts / board.volts), board.row_amps
        )

    def circuits(self, use: Floats, step: int) -> Circuits | None:
        """The rows from `step` on, for loads with this `use`. None if `limit_kw` says it all."""
        if self.limit_kw is None or not (len(self.row_amps) or (use != 1).any()):
            return None
        limit_kw = self.limit_kw[step : step + (MAX_STAY_DAYS + 1) * self.steps.slots_a_day]
        return Circuits(
            use, np.column_stack([limit_kw, np.tile(self.row_amps, (len(limit_kw), 1))])
        )

    def step_at(self, time_s: float) -> int:
        """The step in which this moment lies."""
        return math.floor(self.steps.position(np.array(time_s)))

    def kw_at(self, time_s: float) -> float:
        """The limit at this moment; infinite if there is none."""
        return math.inf if self.limit_kw is None else float(self.limit_kw[self.step_at(time_s)])

    def kw_within_amps(self, use: Floats) -> float:
        """The most that the phases and circuits allow one load with this `use` of each row."""
        amps_per_kw = use[1:]
        is_used = amps_per_kw > 0
        return float(np.min(self.row_amps[is_used] / amps_per_kw[is_used], initial=math.inf))

    def less(self, held: Floats) -> "SiteLimit":
        """What is left if so much of each row is kept free."""
        if self.limit_kw is None:
            return self
        held_kw, held_amps = held[0], held[1:]
        left_kw, left_amps = self.limit_kw - held_kw, self.row_amps - held_amps
        return self._replace(limit_kw=np.maximum(left_kw, 0), row_amps=np.maximum(left_amps, 0))

    def next_fall_s(self, time_s: float) -> float:
        """When the limit next falls; infinite if it never does."""
        if self.limit_kw is None:
            return math.inf
        step = self.step_at(time_s)
        falls = np.flatnonzero(np.diff(self.limit_kw[step:]) < 0)
        return float(self.steps.time_s(step + 1 + int(falls[0]))) if len(falls) else math.inf
