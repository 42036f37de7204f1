"""Walking forward through history: when the model is refitted, and when plans are redrawn."""

import threading
from functools import cached_property

import numpy as np

from kilowait._support.arrays import Ints
from kilowait._support.clock import HOUR_S
from kilowait.prices.fitted import FittedModel
from kilowait.prices.market import Market
from kilowait.prices.model import PriceModel

REPLAN_HOURS = 2


class WalkForward:
    """The price model as it would have stood at each moment from `first_slot` on."""

    def __init__(self, market: Market, first_slot: int) -> None:
        self.market = market
        self.first_slot = first_slot
        self._fits: dict[int, FittedModel] = {}
        self._fitting = threading.Lock()

    @cached_property
    def replans(self) -> Ints:
        """The slots in which plans are redrawn: every few hours, and when prices are published."""
        market = self.market
        news = np.diff(market.wall_clock_s // (REPLAN_HOURS * HOUR_S)) != 0
        return self._after(news | (np.diff(market.published_until) != 0))

    @cached_property
    def refits(self) -> Ints:
        """The slots in which the model is fitted again: the first of each month."""
        month = self.market.wall_clock_s.astype("datetime64[s]").astype("datetime64[M]")
        return self._after(month[1:] != month[:-1])

    def outlook(self, slot: int, stop: int) -> PriceModel:
        """The model of slots `slot - 1` to `stop`, from what is known as `slot` starts."""
        refit = int(self.refits[np.searchsorted(self.refits, slot, side="right") - 1])
        with self._fitting:
            if refit not in self._fits:
                self._fits[refit] = FittedModel.fit(self.market, refit)
        return self._fits[refit].outlook(self.market, slot, stop)

    def _after(self, changes: np.ndarray) -> Ints:
        slots = np.flatnonzero(changes) + 1
        return np.append(self.first_slot, slots[slots > self.first_slot])
