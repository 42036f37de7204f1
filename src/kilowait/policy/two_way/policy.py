"""The optimal policy of one load that may feed energy back."""

import math
from functools import cached_property

import numpy as np

from kilowait._support.arrays import Bools, Floats
from kilowait._support.errors import InputError
from kilowait.billing.bill import Schedule, bill
from kilowait.policy.bids import Bid
from kilowait.policy.decisions import Decision
from kilowait.policy.problem import DecisionProblem, ReservePrice
from kilowait.policy.single import Policy
from kilowait.policy.thresholds import Thresholds
from kilowait.policy.two_way.stay import TwoWayStay
from kilowait.prices.model import ObservedPrices, Quote
from kilowait.site.loads import DUST_KWH, Load
from kilowait.site.meter import KWH_PER_MWH


class TwoWayPolicy(Policy):
    """A `Policy` whose energies and powers are negative while the load feeds back."""

    def __init__(self, problem: DecisionProblem, load: Load) -> None:
        super().__init__(problem, load)
        self.stay = TwoWayStay(problem, load)

    @cached_property
    def expected_cost(self) -> float:
        """Energy and wear, plus any shortfall at its price, before a price is seen."""
        first, *later = self.slots
        is_there = np.ones(self.slots.stop)
        if self._leaving:
            (is_there,) = self._leaving.still_there(self._loads)
        # The table counts from a full load, which can itself earn something in each later slot.
        when_full = sum(is_there[slot] * self.stay.expected_cost(slot, 0.0) for slot in later)
        cost = self.stay.expected_cost(first, self._loads.need_kwh.item()) + when_full
        return float(cost) / KWH_PER_MWH

    def marginal_value(self, slot: int | None = None, need_kwh: float | None = None) -> float:
        """The expected cost of the last unit still to draw as `slot` begins. [per MWh]"""
        slot = self.slots[0] if slot is None else slot
        loads = self._needing(slot, need_kwh)
        is_beyond_reach = loads.need_kwh.item() > loads.deliverable_kwh(slot).item() + DUST_KWH
        if is_beyond_reach and math.isinf(self.load.shortfall_price):
            return math.inf
        unit_kwh = self.stay.table.grid.step_kwh / 1000
        top_kwh = max(loads.need_kwh.item(), unit_kwh)
        more, less = (self.stay.expected_cost(slot, kwh) for kwh in (top_kwh, top_kwh - unit_kwh))
        return (more - less) / unit_kwh

    def decide(
        self,
        slot: int,
        price: float | None = None,
        *,
        need_kwh: float | None = None,
        reserve_price: ReservePrice = None,
        state: float | None = None,
    ) -> Decision:
        """What to do in `slot`. On a tie the load charges, and does not feed back."""
        need_kwh = self._needing(slot, need_kwh).need_kwh.item()
        observed = self._problem.observe(slot, price, reserve_price, state)
        energy_kwh = self.stay.energy_kwh(observed, need_kwh)
        power_kw = energy_kwh / float(self._hours[slot])
        return Decision(energy_kwh, power_kw, reserve_up_kw=0.0, reserve_down_kw=0.0)

    def bid(
        self, slot: int, *, need_kwh: float | None = None, reserve_price: ReservePrice = None
    ) -> Bid:
        """The price steps at which the load sells and buys energy in `slot`."""
        return self.stay.bid(slot, self._needing(slot, need_kwh).need_kwh.item())

    @cached_property
    def thresholds(self) -> Thresholds:
        """There are none, because that table has no limits for selling."""
        raise InputError("A table of thresholds cannot hold a two_way load. Use bid or decide.")

    def _follow(self, observed: ObservedPrices) -> Floats:
        return self.stay.follow(observed)

    def _cost(
        self, energy_kwh: Floats, has_left: Bools, offered_at: Quote, prices: Quote
    ) -> Floats:
        energy_kwh, losses = np.where(has_left, 0, energy_kwh), self.stay.losses
        nothing = np.zeros_like(energy_kwh)
        return bill(
            Schedule(energy_kwh, reserve_up_kwh=nothing, reserve_down_kwh=nothing),
            prices,
            self._problem.product,
            undrawn_kwh=self._loads.need_kwh - losses.need_met_kwh(energy_kwh).sum(axis=0),
            shortfall_price=self.load.shortfall_price,
            wear=losses.wear,
        ).total
