"""The other side of the reserve that a backtest sells: its auctions, and its calls."""

from dataclasses import dataclass
from datetime import timedelta

import numpy as np

from kilowait._support.arrays import Floats, Ints
from kilowait.control.allocator.allocate import Allocation
from kilowait.control.allocator.reserve import ReserveOffer
from kilowait.control.calls import PastCalls
from kilowait.control.commitments import Awards, Commitments, HourOffer, asked_price
from kilowait.control.observation import Observation, SiteContext
from kilowait.control.regulation import mean_change_kw
from kilowait.prices.products import UpDown
from kilowait.simulate.setup import Setup
from kilowait.simulate.tracking import Tracker, Tracking
from kilowait.site.connection import Site


@dataclass(frozen=True, eq=False)
class ReserveLog:
    """What became of the reserve of one run."""

    tracking: Tracking | None = None
    committed_kw: Floats | None = None  # [step of the site, (up, down)]
    # What the fleet would commit in the best hour of a usual day, if the market took any size.
    best_hour_kw: float | None = None
    min_price: float = 0.0  # what the offer of a usual day asked for


class ReserveMarket:
    """It awards in full each offer whose price is met, and calls by the recorded signal."""

    def __init__(self, setup: Setup, site: Site) -> None:
        loads, self._steps = setup.rows(site).loads, site.steps
        self._market, self._product, self._span = setup.market, site.product, loads.slots
        self._signal = setup.signal if site.has_calls else None
        self._tracker = (
            Tracker(self._signal, setup.response, loads, site.steps) if self._signal else None
        )
        self._calls = PastCalls()
        self._commitments = site.commitment and Commitments(site.commitment, site.steps.timezone)
        self._best_hours_kw: list[float] = []
        self._asked_prices: list[float] = []
        if self._commitments:
            self._next_day = self._commitments.next_day(int(site.steps.time_s(self._span.start)))

    def as_known(self, context: SiteContext, step: int) -> SiteContext:
        """`context` with the past calls, and with the awards of all auctions that have closed."""
        if self._commitments:
            context = context._replace(awards=self._awards(self._commitments, step))
        return context._replace(mean_calls=self._calls.mean) if self._signal else context

    def take(
        self, observation: Observation, allocation: Allocation, cars: Ints, offer: ReserveOffer
    ) -> Floats | float:
        """Take the offer of one step, and return the energy that calls on it add to each load."""
        start_s, step_s = int(self._steps.time_s(observation.step)), self._steps.slot_s
        if self._commitments:
            self._commitments.note(start_s, start_s + step_s, allocation.sellable_kw)
        if self._signal is None or self._tracker is None:
            return 0.0
        signal = self._signal.during(start_s, step_s)
        self._calls.add(signal, step_s)
        self._tracker.play(observation.step, cars, allocation.energy_kwh / observation.hours, offer)
        # Under calls, only loads that stay for the whole step offer reserve.
        return mean_change_kw(offer, signal) * self._steps.slot_hours

    def log(self) -> ReserveLog:
        """What has happened, once all steps are taken."""
        tracking = self._tracker.result() if self._tracker else None
        if self._commitments is None:
            return ReserveLog(tracking)
        awards, span = self._awards(self._commitments, self._span[-1]), np.array(self._span)
        committed_kw = np.zeros((self._span.stop, 2))
        committed_kw[span] = awards.committed_kw(self._steps.time_s(span))
        best_hours_kw = [power_kw for power_kw in self._best_hours_kw if power_kw] or [0.0]
        return ReserveLog(
            tracking,
            committed_kw,
            best_hour_kw=float(np.median(best_hours_kw)),
            min_price=float(np.median(self._asked_prices or [0.0])),
        )

    def _awards(self, commitments: Commitments, step: int) -> Awards:
        now_s = float(self._steps.time_s(step))
        while commitments.closes_s(self._next_day) <= now_s:
            offers = commitments.offer(self._next_day, now_s)
            closes = int(self._market.position(np.array(commitments.closes_s(self._next_day))))
            asked = asked_price(commitments.terms, self._product, self._market, closes)
            self._asked_prices.append(asked)
            asked_net_pay = (1 - commitments.terms.share) * asked
            for offer in offers:
                commitments.award(offer.start_s, self._awarded_kw(offer, asked_net_pay))
            self._best_hours_kw.append(max(max(offer.without_minimum_kw) for offer in offers))
            self._next_day += timedelta(days=1)
        return Awards(commitments.awarded_kw, open_from_s=commitments.start_s(self._next_day))

    def _awarded_kw(self, offer: HourOffer, asked_net_pay: float) -> UpDown:
        slot = min(int(self._market.position(np.array(offer.start_s))), self._market.slots - 1)
        rates = np.array(self._product.rates(self._market.prices.at(slot)))
        is_met = rates * self._product.directions_per_offer >= asked_net_pay
        return UpDown(*np.where(is_met, offer.amount_kw, 0).tolist())
