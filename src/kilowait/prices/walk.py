"""Walking forward through history: when the model is refitted, and when plans are redrawn."""

from concurrent.futures import Executor, Future
from functools import cached_property

import numpy as np

from kilowait._support.arrays import Bools, Ints
from kilowait._support.clock import HOUR_S
from kilowait.prices.fitted import FittedModel, fit_model, outlooks
from kilowait.prices.forecast.base import REPLAN_HOURS
from kilowait.prices.market import Market
from kilowait.prices.model import Outlook, PriceModel


class WalkForward:
    """The price model as it would have stood at each moment from `first_slot` on.

    Given a model and not its name, it keeps to that one, and the caller heeds `refits`.
    """

    def __init__(
        self,
        market: Market,
        first_slot: int,
        model: str | FittedModel = "markov",
        spare_thread: Executor | None = None,
    ) -> None:
        self.market, self.first_slot, self._model = market, first_slot, model
        self._spare_thread = spare_thread  # fits the next model while this one is in use
        self._fitting: dict[int, Future[Outlook]] = {}
        self._over: tuple[int, Outlook] | None = None
        self._latest: tuple[int, PriceModel] | None = None

    @cached_property
    def replans(self) -> Ints:
        """The slots in which plans are redrawn: every few hours, and when prices are published."""
        hours = self.market.wall_clock_s // (REPLAN_HOURS * HOUR_S)
        return self._after((np.diff(hours) != 0) | (np.diff(self.market.published_until) != 0))

    @cached_property
    def refits(self) -> Ints:
        """The slots in which the model is fitted again: monthly, or weekly on a short history."""
        market = self.market
        days = market.wall_clock_s.astype("datetime64[s]").astype("datetime64[D]")
        months, weeks = days.astype("datetime64[M]"), days.astype("datetime64[W]")
        seen = np.isfinite(market.energy + (0 if market.anchor is None else market.anchor))
        young = seen.cumsum()[:-1] < 60 * market.slots_a_day
        return self._after((months[1:] != months[:-1]) | (weeks[1:] != weeks[:-1]) & young)

    def outlook(self, slot: int, stop: int) -> PriceModel:
        """The model of slots `slot - 1` to `stop`, from what is known as `slot` starts.

        The latest fit and outlook are kept, so this is quick for callers who move forward together.
        """
        number, end = (
            int(np.searchsorted(self.refits, slot, side="right")) - 1,
            len(self.market.energy),
        )
        if self._over is None or self._over[0] != number:
            fitting = self._fitting.pop(number, None)
            self._over = number, fitting.result() if fitting else self._from_refit(number)
            if self._spare_thread and number + 1 < len(self.refits):
                self._fitting = {
                    number + 1: self._spare_thread.submit(self._from_refit, number + 1)
                }
        slots = stop - slot + 1
        if self._latest is None or self._latest[0] != slot or self._latest[1].slots < slots:
            self._latest = slot, self._over[1](slot, min(stop + self.market.slots_a_day // 4, end))
        return self._latest[1].until(slots)

    def _from_refit(self, number: int) -> Outlook:
        start, stop = np.append(self.refits, len(self.market.energy))[number : number + 2].tolist()
        model = self._model
        fitted = fit_model(self.market, start, model) if isinstance(model, str) else model
        return outlooks(fitted, self.market, range(start, stop))

    def _after(self, changes: Bools) -> Ints:
        slots = np.flatnonzero(changes) + 1
        return np.append(self.first_slot, slots[slots > self.first_slot])
