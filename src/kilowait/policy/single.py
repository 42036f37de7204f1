"""The optimal policy of one load."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from kilowait._support.arrays import Floats
from kilowait._support.errors import InputError, number
from kilowait.policy import _kernels
from kilowait.policy.bids import Bid, bid
from kilowait.policy.decisions import Decision
from kilowait.policy.fixed_points import is_exact, price_limits
from kilowait.policy.solver import ReservePrice, Sight, Solver
from kilowait.policy.tables import Table
from kilowait.policy.thresholds import ANY_PRICE, Thresholds
from kilowait.prices.model import PriceModel, Quote
from kilowait.site.loads import DUST_KWH, Load, Loads


def solve(
    prices: PriceModel, load: Load, *, reserve: str = "none", price_known: str = "before"
) -> "Policy":
    """The policy that gives `load` the least expected cost.

    Parameters
    ----------
    reserve
        The product that it sells: `none`, `unreserved`, `headroom` or `up-down`.
    price_known
        Whether a slot's price is known `before` the slot or only `after` it.

    Notes
    -----
    Theorems 1 and 2 of Kefayati and Baldick (2014), arXiv:1407.1484, corrected and extended as
    in docs/theory.md.

    Examples
    --------
    >>> from kilowait import models
    >>> prices = models.known([90, 20, 50], slot_minutes=60)
    >>> policy = solve(prices, Load(energy_kwh=10, max_kw=7, departure_minute=180))
    >>> round(policy.expected_cost, 2), policy.decide(0, price=90).power_kw
    (0.29, 0.0)
    """
    return Policy(Solver(prices, reserve, price_known), load)


class Policy:
    """What one load should do in every slot, at every price and remaining need. See `solve`.

    Wherever a method takes `need_kwh`, that is the energy that the load has yet to receive. It
    defaults to all of it.
    """

    def __init__(self, solver: Solver, load: Load) -> None:
        self.load = load
        self._solver = solver
        self._loads = Loads.of([load], solver.model.slot_minutes)
        self._index = solver.index(self._loads)
        self._hours = solver.model.slot_minutes / 60
        self.slots = range(int(self._loads.first_slot[0]), int(self._loads.deadline[0]))

    @cached_property
    def expected_cost(self) -> float:
        """Energy less reserve revenue, plus any shortfall at its price, before a price is seen."""
        slot, need_kwh = self.slots[0], float(self._loads.need_kwh[0])
        reach_kwh = min(need_kwh, float(self._loads.reach_kwh(slot)[0]))
        piece_kwh, edges = self._cap_kwh(slot) / self._solver.product.pieces, self._edges_kwh
        # Between these points the marginal value is constant, so the sum is exact.
        points = np.concatenate([edges, edges + piece_kwh, edges + 2 * piece_kwh])
        points = np.unique(np.minimum(points, reach_kwh))
        widths, middles = np.diff(points), (points[1:] + points[:-1]) / 2
        solid = widths > 1e-12 * reach_kwh
        cost = widths[solid] @ self._marginal_values(slot, middles[solid])
        if math.isfinite(self.load.shortfall_price):
            cost += (need_kwh - reach_kwh) * self.load.shortfall_price
        return float(cost) / 1000

    @property
    def shortfall_kwh(self) -> float:
        """What the load lacks even after charging flat out."""
        lacking = (self._loads.need_kwh - self._loads.reach_kwh(0))[0] * self.load.efficiency
        return float(lacking) if lacking > DUST_KWH else 0.0

    def marginal_value(self, slot: int | None = None, need_kwh: float | None = None) -> float:
        """The expected cost of the last unit still to draw as `slot` begins. [per MWh]

        By default the slot is the load's first. Past the load's reach it is the shortfall price.
        """
        slot = self.slots[0] if slot is None else slot
        loads = self._needing(slot, need_kwh)
        if loads.need_kwh[0] > loads.reach_kwh(slot)[0] + DUST_KWH:
            return self.load.shortfall_price
        return float(self._marginal_values(slot, np.maximum(loads.need_kwh - DUST_KWH, 1e-300))[0])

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
        loads = self._needing(slot, need_kwh)
        sight = self._solver.see(slot, price, reserve_price, state)
        self._prepare(slot)
        energy = self._solver.decide(loads, self._index, sight)
        cap = loads.presence(slot) * loads.slot_kwh
        up, down = self._solver.product.offers(sight.prices.at(0), energy, cap, loads.need_kwh)
        hours = float(loads.presence(slot)[0]) * self._hours
        return Decision._over(hours, energy, up, down)

    def bid(
        self, slot: int, *, need_kwh: float | None = None, reserve_price: ReservePrice = None
    ) -> Bid:
        """The price steps at which the load buys energy and offers reserve in `slot`."""
        loads = self._needing(slot, need_kwh)
        self._prepare(slot)
        return bid(self._solver, loads, self._index, slot, reserve_price)

    @cached_property
    def thresholds(self) -> Thresholds:
        """The paper's fixed-point price limits, at the reserve prices that the model expects."""
        solver, stretches = self._solver, len(self._edges_kwh) - 1
        limits = np.full((self.slots.stop, solver.product.pieces, stretches + 1), -np.inf)
        sells, exact = np.zeros((self.slots.stop, 2), bool), True
        for slot in self.slots:
            later, reserve = self._later(slot), solver.expected_reserve(slot)
            limits[slot] = np.maximum.accumulate(price_limits(solver, slot, later, reserve), axis=1)
            sells[slot] = np.stack(solver.product.rates(reserve)) > 0
            exact = exact and is_exact(solver, slot, later, limits[slot])
        table = Thresholds(
            start=None,
            slot_minutes=solver.model.slot_minutes,
            reserve=solver.product,
            price_known=solver.price_known.value,
            max_kw=float(self.load.max_kw),
            efficiency=float(self.load.efficiency),
            hours=self._loads.presence(np.arange(self.slots.stop)) * self._hours,
            sells=sells,
            edges_kwh=np.append(self._edges_kwh, ANY_PRICE),
            limits=np.clip(limits, -ANY_PRICE, ANY_PRICE),
            exact=exact,
        )
        return table if exact else self._with_loss(table)

    def simulate(self, paths: int = 10_000, seed: int = 0) -> Floats:
        """The cost of following the policy on each of `paths` simulated price paths."""
        sight, prices = self._sample(paths, seed)
        return self._cost(self._follow(sight), sight.prices, prices)

    def _with_loss(self, table: Thresholds) -> Thresholds:
        """Run `table` and the full policy over the same simulated prices."""
        sight, prices = self._sample(min(20_000, 10**7 // self._solver.model.slots), seed=0)
        seen = np.roll(prices.energy, self._solver.price_known.lag, axis=0)
        energy, need_kwh = np.zeros_like(seen), np.full(seen.shape[1], self._loads.need_kwh[0])
        for slot in self.slots:
            energy[slot] = table._draw(slot, seen[slot], need_kwh)
            need_kwh -= energy[slot]
        offered_at = table._reserve().at(np.minimum(np.arange(len(seen)), self.slots[-1])[:, None])
        best = self._cost(self._follow(sight), sight.prices, prices)
        extra = self._cost(energy, offered_at, prices) - best
        error = extra.std() / math.sqrt(len(extra))
        return replace(table, loss=float(extra.mean()), loss_error=float(error))

    def _sample(self, paths: int, seed: int) -> tuple[Sight, Quote]:
        count = int(number("paths", paths, at_least=1, at_most=1e8 // self._solver.model.slots))
        states, prices = self._solver.model.sample(
            count, np.random.default_rng(int(number("seed", seed, at_least=0)))
        )
        return self._solver.see_paths(states, prices), prices

    def _follow(self, sight: Sight) -> Floats:
        energy = np.zeros(sight.states.shape)
        self._solver.follow(self._loads, self._index, sight, np.zeros(1, np.int64), energy)
        return energy

    def _cost(self, energy: Floats, seen: Quote, prices: Quote) -> Floats:
        """Settle `energy[slot, path]`: offers follow what was seen, and pay what came true."""
        product = self._solver.product
        left = self._loads.need_kwh - energy.cumsum(axis=0)
        cap = self._loads.presence(np.arange(len(energy))[:, None]) * self._loads.slot_kwh
        offers = product.offers(seen, energy, cap, left + energy)
        cost = (prices.energy * energy - product.revenue(prices, *offers)).sum(axis=0)
        if math.isfinite(self.load.shortfall_price):
            cost += left[-1] * self.load.shortfall_price
        return np.asarray(cost / 1000)

    def _needing(self, slot: int, need_kwh: float | None) -> Loads:
        self._solver.check_slot(slot)
        if slot not in self.slots:
            raise InputError(
                f"The load is not there in slot {slot}. "
                f"Give a slot from {self.slots[0]} to {self.slots[-1]}."
            )
        if need_kwh is None:
            return self._loads
        most_kwh = self.load.energy_kwh + DUST_KWH
        need_kwh = number("need_kwh", need_kwh, at_least=-DUST_KWH, at_most=most_kwh)
        return self._loads._replace(need_kwh=np.array([max(need_kwh, 0) / self.load.efficiency]))

    def _cap_kwh(self, slot: int) -> float:
        return float((self._loads.presence(slot) * self._loads.slot_kwh)[0])

    @cached_property
    def _edges_kwh(self) -> Floats:
        """Where the need passes from one stretch to the next, from 0 up."""
        share = self._index.share[0]
        ends = np.arange(max(self._index.blocks))[:, None] + share[share > 0].cumsum()
        return np.asarray(
            np.append(0, ends) * float(self._loads.slot_kwh[0]) / self._solver.product.pieces
        )

    def _prepare(self, slot: int) -> list[Table]:
        # The cost and the first decision need one row, which keeps long problems small.
        slots = self.slots[:1] if slot == self.slots[0] else self.slots
        return self._solver.prepare(self._index, slots)

    def _later(self, slot: int) -> Floats:
        """`[stretch, state]`: what each stretch of the need is expected to cost after `slot`.

        The last row is for any need past the last edge.
        """
        tables, blocks = self._prepare(slot), max(self._index.blocks)
        used = self._index.table_of[0][self._index.share[0] > 0]
        rows = np.stack([tables[table].row(slot, blocks) for table in used], axis=1)
        beyond = np.full(rows.shape[-1], self.load.shortfall_price)
        return np.vstack([*rows, beyond])

    def _marginal_values(self, slot: int, needs_kwh: Floats) -> Floats:
        """One more step of the recursion, for a slot that the load's window may cut."""
        solver, cap_kwh, later = self._solver, self._cap_kwh(slot), self._later(slot)
        later = np.vstack([np.full_like(later[0], -np.inf), later])
        piece_kwh = cap_kwh / solver.product.pieces
        two_below, one_below, level = (
            later[np.searchsorted(self._edges_kwh, needs_kwh - pieces * piece_kwh)]
            for pieces in (2, 1, 0)
        )
        merged, offers = np.empty_like(level), solver.offers
        _kernels.merge_uncertain(
            two_below, one_below, level, offers.pieces[slot], offers.noise_std[slot], merged
        )
        merged -= np.outer(needs_kwh <= cap_kwh, offers.idle_pay[slot])
        return np.asarray(merged @ solver.acted_on.chances[slot])
