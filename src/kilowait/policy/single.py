"""The optimal policy of one load."""

import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kilowait._support.arrays import Bools, Floats
from kilowait._support.errors import InputError, number
from kilowait.billing.bill import Schedule, bill
from kilowait.policy import _kernels, tables
from kilowait.policy.bids import Bid, bid
from kilowait.policy.cache import TableCache
from kilowait.policy.decisions import Decision, decision_of
from kilowait.policy.fixed_points import is_exact, price_limits
from kilowait.policy.problem import DecisionProblem, ReservePrice
from kilowait.policy.records import Tables
from kilowait.policy.thresholds import ANY_PRICE, Thresholds
from kilowait.prices.model import ObservedPrices, PriceModel, Quote
from kilowait.site.loads import DUST_KWH, EarlyLeaving, Load, Loads

_MOST_SIMULATED_SLOTS = 10**8


class Simulation(NamedTuple):
    """A policy followed along simulated price paths."""

    prices: Quote  # each [slot, path]
    energy_kwh: Floats  # [slot, path]: what it draws if it is still there
    has_left: Bools  # [slot, path]: whether it has left early; one column stands for all paths
    cost: Floats  # [path]


class Policy:
    """What one load should do in every slot, at every price and remaining need. See `solve`.

    Wherever a method takes `need_kwh`, that is the energy that the load has yet to receive. It
    defaults to all of it.
    """

    def __init__(self, problem: DecisionProblem, load: Load) -> None:
        self.load = load
        self._problem = problem
        self._cache = TableCache(problem.costs)
        self._loads = Loads.of([load], problem.model.slot_minutes)
        self._leaving = EarlyLeaving.of([load], problem.model.slot_minutes)
        self._index = problem.index(self._loads, self._leaving)
        self.slots = self._loads.slots

    @cached_property
    def expected_cost(self) -> float:
        """Energy less reserve revenue, plus any shortfall at its price, before a price is seen."""
        slot, need_kwh = self.slots[0], self._loads.need_kwh.item()
        drawn_kwh = min(need_kwh, self._loads.deliverable_kwh().item())
        piece_kwh = self._loads.cap_kwh(slot).item() / self._problem.product.pieces
        # The cost is the integral of the marginal value, which is constant between these points.
        points = np.concatenate([self._edges_kwh + pieces * piece_kwh for pieces in (0, 1, 2)])
        points = np.unique(np.minimum(points, drawn_kwh))
        widths, middles = np.diff(points), (points[1:] + points[:-1]) / 2
        real = widths > 1e-12 * drawn_kwh
        cost = widths[real] @ self._marginal_values(slot, middles[real])
        if math.isfinite(self.load.shortfall_price):
            cost += (need_kwh - drawn_kwh) * self.load.shortfall_price
        return float(cost) / 1000

    @property
    def shortfall_kwh(self) -> float:
        """What the load lacks even after charging flat out."""
        return self.load._shortfall_kwh

    def marginal_value(self, slot: int | None = None, need_kwh: float | None = None) -> float:
        """The expected cost of the last unit still to draw as `slot` begins. [per MWh]

        By default the slot is the load's first. Past the load's reach it is the shortfall price.
        """
        slot = self.slots[0] if slot is None else slot
        loads = self._needing(slot, need_kwh)
        if loads.need_kwh.item() > loads.deliverable_kwh(slot).item() + DUST_KWH:
            return self.load.shortfall_price
        last_unit_kwh = np.maximum(loads.need_kwh - DUST_KWH, 1e-300)
        return float(self._marginal_values(slot, last_unit_kwh).item())

    def decide(
        self,
        slot: int,
        price: float | None = None,
        *,
        need_kwh: float | None = None,
        reserve_price: ReservePrice = None,
        state: float | None = None,
    ) -> Decision:
        """What to do in `slot`. On a tie the load charges now.

        Parameters
        ----------
        price, reserve_price
            The latest prices: this slot's, or the last slot's if they are known only after. The
            reserve price is one number or `(up, down)`, and defaults to the model's.
        state
            The state of a chain, if the prices do not tell it.
        """
        loads, product = self._needing(slot, need_kwh), self._problem.product
        observed = self._problem.observe(slot, price, reserve_price, state)
        energy_kwh = tables.decide(self._tables(slot), self._index, loads, product, observed)
        schedule = Schedule.offering_all(
            product, observed.prices, energy_kwh, loads.cap_kwh(slot), loads.need_kwh
        )
        return decision_of(schedule, float(self._hours[slot]))

    def bid(
        self, slot: int, *, need_kwh: float | None = None, reserve_price: ReservePrice = None
    ) -> Bid:
        """The price steps at which the load buys energy and offers reserve in `slot`."""
        loads = self._needing(slot, need_kwh)
        return bid(self._problem, self._tables(slot), self._index, loads, slot, reserve_price)

    @cached_property
    def thresholds(self) -> Thresholds:
        """The paper's fixed-point price limits, at the reserve prices that the model expects."""
        problem = self._problem
        limits = np.full((self.slots.stop, problem.product.pieces, len(self._edges_kwh)), -np.inf)
        sells = np.zeros((self.slots.stop, 2), bool)
        exact = True
        for slot in self.slots:
            later, reserve = self._cost_later(slot), problem.expected_reserve(slot)
            limits[slot] = np.maximum.accumulate(
                price_limits(problem, slot, later, reserve), axis=1
            )
            sells[slot] = np.stack(problem.product.rates(reserve)) > 0
            exact = exact and is_exact(problem, slot, later, limits[slot])
        table = Thresholds(
            start=None,
            slot_minutes=problem.model.slot_minutes,
            reserve=problem.product,
            price_known=problem.price_known.value,
            max_kw=float(self.load.max_kw),
            efficiency=float(self.load.efficiency),
            hours=self._hours,
            sells=sells,
            edges_kwh=np.append(self._edges_kwh, ANY_PRICE),
            limits=np.clip(limits, -ANY_PRICE, ANY_PRICE),
            exact=exact,
        )
        return table if exact else self._with_loss(table)

    def simulate(self, paths: int = 10_000, seed: int = 0) -> Floats:
        """The cost of following the policy on each of `paths` simulated futures."""
        return self._simulation(paths, seed).cost

    def _simulation(self, paths: int, seed: int, futures: PriceModel | None = None) -> Simulation:
        """The prices come from `futures`, which has the same states, or else from its own model."""
        problem = self._problem
        most_paths = _MOST_SIMULATED_SLOTS // problem.model.slots
        count = int(number("paths", paths, at_least=1, at_most=most_paths))
        rng = np.random.default_rng(int(number("seed", seed, at_least=0)))
        states, prices = (futures or problem.model).sample(count, rng)
        observed = problem.observe_paths(states, prices)
        energy_kwh = self._follow(observed)
        has_left = np.zeros((len(states), 1), bool)
        if self._leaving:
            has_left = self._leaving.sample(self._loads, len(states), count, rng)
        cost = self._cost(energy_kwh, has_left, observed.prices, prices)
        return Simulation(prices, energy_kwh, has_left, cost)

    def _follow(self, observed: ObservedPrices) -> Floats:
        """`[slot, path]`: what the load draws if it stays."""
        stacks, product = self._cache.tables(self._index, observed.slots), self._problem.product
        energy_kwh, row_offset = np.zeros(observed.states.shape), np.zeros(1, np.int64)
        tables.follow(stacks, self._index, self._loads, product, observed, row_offset, energy_kwh)
        return energy_kwh

    def _with_loss(self, table: Thresholds) -> Thresholds:
        """Run `table` over the same simulated prices as the full policy."""
        best = self._simulation(min(20_000, 10**7 // self._problem.model.slots), seed=0)
        latest_price = np.roll(best.prices.energy, self._problem.price_known.lag, axis=0)
        energy_kwh = np.zeros_like(latest_price)
        need_kwh = np.full(len(best.cost), self._loads.need_kwh.item())
        for slot in self.slots:
            energy_kwh[slot] = table._draw(slot, latest_price[slot], need_kwh)
            need_kwh -= energy_kwh[slot]
        slot_in_table = np.minimum(np.arange(len(energy_kwh)), self.slots[-1])
        offered_at = table._paid_reserve().at(slot_in_table[:, None])
        extra = self._cost(energy_kwh, best.has_left, offered_at, best.prices) - best.cost
        error = extra.std() / math.sqrt(len(extra))
        return replace(table, loss=float(extra.mean()), loss_error=float(error))

    def _cost(
        self, energy_kwh: Floats, has_left: Bools, offered_at: Quote, prices: Quote
    ) -> Floats:
        """What `energy_kwh[slot, path]` costs at `prices`, with reserve offered at `offered_at`."""
        product = self._problem.product
        cap_kwh = self._loads.cap_kwh(np.arange(len(energy_kwh))[:, None])
        if self._leaving:
            energy_kwh, cap_kwh = np.where(has_left, 0, energy_kwh), np.where(has_left, 0, cap_kwh)
        left_kwh = self._loads.need_kwh - energy_kwh.cumsum(axis=0)
        schedule = Schedule.offering_all(
            product, offered_at, energy_kwh, cap_kwh, left_kwh + energy_kwh
        )
        price = self.load.shortfall_price
        return bill(
            schedule, prices, product, undrawn_kwh=left_kwh[-1], shortfall_price=price
        ).total

    def _needing(self, slot: int, need_kwh: float | None) -> Loads:
        self._problem.check_slot(slot)
        if slot not in self.slots:
            raise InputError(
                f"The load is not there in slot {slot}. "
                f"Give a slot from {self.slots[0]} to {self.slots[-1]}."
            )
        if need_kwh is None:
            return self._loads
        two_way = self.load.two_way
        most_kwh = (two_way.depth_kwh if two_way else self.load.energy_kwh) + DUST_KWH
        need_kwh = number("need_kwh", need_kwh, at_least=-DUST_KWH, at_most=most_kwh)
        return self._loads.needing(np.array([max(need_kwh, 0) / self.load.efficiency]))

    @cached_property
    def _hours(self) -> Floats:
        """How long the load is there in each slot."""
        slot_hours = self._problem.model.slot_minutes / 60
        return self._loads.presence(np.arange(self.slots.stop)) * slot_hours

    @cached_property
    def _edges_kwh(self) -> Floats:
        """Where the need passes from one stretch to the next, from 0 up."""
        share = self._index.share[0]
        ends = np.arange(self._index.specs.blocks.max())[:, None] + share[share > 0].cumsum()
        block_kwh = self._loads.slot_kwh.item() / self._problem.product.pieces
        return np.asarray(np.append(0, ends) * block_kwh)

    def _tables(self, slot: int) -> list[Tables]:
        # The cost and the first decision need only one row, which keeps long problems small.
        slots = self.slots[:1] if slot == self.slots[0] else self.slots
        return self._cache.tables(self._index, slots)

    def _cost_later(self, slot: int) -> Floats:
        """`[stretch, state]`: what each stretch of the need is expected to cost after `slot`.

        The last row is for any need past the last edge.
        """
        rows = tables.rows_of(self._tables(slot), slot, int(self._index.specs.blocks.max()))
        table_of_stretch = self._index.table_of[0][self._index.share[0] > 0]
        states = rows.shape[-1]
        by_stretch = rows[table_of_stretch].swapaxes(0, 1).reshape(-1, states)
        return np.vstack([by_stretch, np.full(states, self.load.shortfall_price)])

    def _marginal_values(self, slot: int, needs_kwh: Floats) -> Floats:
        """One more step of the recursion, for a slot that the load's window may cut."""
        problem, costs = self._problem, self._problem.costs
        cap_kwh = self._loads.cap_kwh(slot).item()
        piece_kwh = cap_kwh / problem.product.pieces
        no_need = np.full(problem.model.states, -np.inf)
        later = np.vstack([no_need, self._cost_later(slot)])
        two_below, one_below, own = (
            later[np.searchsorted(self._edges_kwh, needs_kwh - pieces * piece_kwh)]
            for pieces in (2, 1, 0)
        )
        merged = _kernels.mean_merge(
            costs.piece_prices[slot], costs.noise_std[slot], two_below, one_below, own
        )
        merged[needs_kwh <= cap_kwh] -= costs.idle_pay[slot]
        return np.asarray(merged @ problem.acted_on.probabilities[slot])
