"""One two-way load under a stated price model. `solve` and the `Aggregator` both use it."""

import math

import numpy as np

from kilowait._support.arrays import Floats, Ints
from kilowait._support.errors import InputError
from kilowait.policy.bids import Bid, check_can_bid, demand_curve
from kilowait.policy.fixed_points import price_limits
from kilowait.policy.problem import DecisionProblem
from kilowait.policy.two_way._kernels import FORBIDDEN_ABOVE, Cases, Pieces, each_met_kwh
from kilowait.policy.two_way.table import TwoWayTable, grid_of_a_stay, step_kwh_for, transitions_of
from kilowait.prices.model import ObservedPrices
from kilowait.prices.products import Product
from kilowait.site.loads import DUST_KWH, EarlyLeaving, Load, Loads
from kilowait.site.two_way import Losses, fed_back_kwh

_USUAL_CELLS = 400
_MOST_THRESHOLDS = 10**8
_NOISE_OUTCOMES = 64


class TwoWayStay:
    """The table of `load`, for a model that begins in the slot `origin` of the load's time.

    All needs here are counted at the meter.
    """

    def __init__(self, problem: DecisionProblem, load: Load, origin: int = 0) -> None:
        assert load.two_way is not None
        if problem.product is not Product.NONE:
            raise InputError("A two_way load sells no reserve. Give reserve='none', or no two_way.")
        minutes = problem.model.slot_minutes
        self.load = load
        self.car = Loads.of([load], minutes).since(origin)
        self.losses = Losses(round_trip=float(load.efficiency**2), wear=float(load.two_way.wear))
        self.leaving = EarlyLeaving.of([load], minutes, since=origin)
        self._problem = problem
        self._model = problem.acted_on.without_noise(_NOISE_OUTCOMES)
        slots, depth_kwh = self.car.slots, load.two_way.depth_kwh / load.efficiency
        cap_kwh = self.car.cap_kwh(np.arange(slots.stop))
        self._edges_kwh = np.outer(cap_kwh, [-load.two_way.max_kw / load.max_kw, 0, 1])
        step_kwh = self._step_kwh(load, depth_kwh)
        grid = grid_of_a_stay(cap_kwh, depth_kwh, step_kwh, load.shortfall_price, self.leaving)
        both_ways = self._model.prices.energy[: slots.stop, :, None].repeat(2, axis=2)
        pieces, moves = Pieces(self._edges_kwh, both_ways), transitions_of(self._model)
        self.table = TwoWayTable.of(pieces, moves, self.losses, grid, slots)

    def _step_kwh(self, load: Load, depth_kwh: float) -> float:
        assert load.two_way is not None
        slot_kwh = self.car.slot_kwh.item()
        most_cells = _MOST_THRESHOLDS // (len(self.car.slots) * self._model.states)
        if load.two_way.step_kwh is None:
            return step_kwh_for(slot_kwh, depth_kwh, max(min(_USUAL_CELLS, most_cells // 4), 1))
        step_kwh = slot_kwh / math.ceil(slot_kwh * load.efficiency / load.two_way.step_kwh - 1e-9)
        if depth_kwh / step_kwh > most_cells:
            raise InputError(
                f"two_way.step_kwh is {load.two_way.step_kwh:g}, which needs over "
                f"{_MOST_THRESHOLDS:,} thresholds. Give a larger step, or fewer slots."
            )
        return step_kwh

    def energy_kwh(self, observed: ObservedPrices, need_kwh: float) -> float:
        """What it draws in the observed slot. Energy that it feeds back is negative."""
        slot = observed.first_slot
        if slot not in self.car.slots:
            return 0.0
        thresholds = self.table.in_state(slot, observed.states.item())[None]
        price, row = observed.prices.energy[0], np.zeros(1, np.int64)
        met_kwh = self._met_kwh(slot, thresholds, row, price, np.array([need_kwh]))
        return float(self.losses.energy_kwh(met_kwh).item())

    def follow(self, observed: ObservedPrices) -> Floats:
        """`[slot, path]`: what it draws along simulated paths, if it stays."""
        energy_kwh = np.zeros_like(observed.states)
        need_kwh = self.car.need_kwh.repeat(len(observed.states[0]))
        for slot in self.car.slots:
            states, prices = observed.states[slot].astype(np.int64), observed.prices.energy[slot]
            met_kwh = self._met_kwh(slot, self.table.after(slot), states, prices, need_kwh)
            need_kwh -= met_kwh
            energy_kwh[slot] = self.losses.energy_kwh(met_kwh)
        return energy_kwh

    def expected_cost(self, slot: int, need_kwh: float) -> float:
        """The cost of a need as `slot` begins, less that of being full after it. [kWh per MWh]"""
        prices, step_kwh = self._model.prices.energy[slot], self.table.grid.step_kwh
        outcomes, states = prices.shape
        state, thresholds = np.tile(np.arange(states), outcomes), self.table.after(slot)
        needs_kwh = np.full(prices.size, need_kwh)
        met_kwh = self._met_kwh(slot, thresholds, state, prices.ravel(), needs_kwh)
        energy_kwh = self.losses.energy_kwh(met_kwh)
        now = energy_kwh * prices.ravel() + self.losses.wear * fed_back_kwh(energy_kwh)

        left_kwh = np.minimum(needs_kwh - met_kwh, self.table.grid.most_kwh[slot])
        in_cell_kwh = np.clip(
            left_kwh[:, None] - step_kwh * np.arange(thresholds.shape[1]), 0, step_kwh
        )
        in_cell_kwh[in_cell_kwh < DUST_KWH / 100] = 0
        later = (in_cell_kwh * thresholds[state]).sum(axis=1)
        by_state = (now + later).reshape(outcomes, states).mean(axis=0)
        return float(by_state @ self._problem.acted_on.probabilities[slot])

    def bid(self, slot: int, need_kwh: float) -> Bid:
        """Its demand curve, which begins with what it feeds back at any high price."""
        check_can_bid(self._problem)
        slot_hours, grid = self._model.slot_minutes / 60, self.table.grid
        if slot not in self.car.slots:
            return demand_curve(0.0, np.empty(0), np.empty(0), slot_hours)
        most_fed_kwh, _, most_drawn_kwh = self._edges_kwh[slot]
        highest_kwh = need_kwh - most_fed_kwh / self.losses.round_trip
        buying, selling = self._price_limits(slot)
        # The last cell stands for all need that may not be left.
        cell_edges_kwh = np.minimum(grid.step_kwh * np.arange(len(buying)), grid.most_kwh[slot])
        cell_edges_kwh = np.append(cell_edges_kwh, np.inf)
        drawn_kwh = np.diff(np.clip(cell_edges_kwh, need_kwh - most_drawn_kwh, need_kwh))
        kept_kwh = np.diff(np.clip(cell_edges_kwh, need_kwh, highest_kwh)) * self.losses.round_trip
        return demand_curve(
            most_fed_kwh, np.append(buying, selling), np.append(drawn_kwh, kept_kwh), slot_hours
        )

    def limits_at(self, slot: int, need_kwh: float) -> tuple[float, float]:
        """With this need, the price up to which it buys, and the one above which it sells."""
        (buying, selling), grid = self._price_limits(slot), self.table.grid

        def limit(limits: Floats, unit_kwh: float) -> float:
            is_forbidden = unit_kwh > grid.most_kwh[slot]
            return math.inf if is_forbidden else float(limits[int(unit_kwh // grid.step_kwh)])

        buys_up_to = limit(buying, need_kwh - DUST_KWH) if need_kwh > DUST_KWH else -math.inf
        return buys_up_to, limit(selling, need_kwh + 10 * DUST_KWH)

    def _price_limits(self, slot: int) -> tuple[Floats, Floats]:
        """`[cell]`: the price up to which it buys each cell, and the one above which it sells it.

        One more cell stands for all need past the grid.
        """
        later, reserve = self.table.after(slot).T, self._problem.expected_reserve(slot)
        worth_selling_above = np.maximum(later / self.losses.round_trip + self.losses.wear, later)
        is_forbidden = np.append(later[:, 0] > FORBIDDEN_ABOVE, True)
        buying, selling = (
            np.where(
                is_forbidden, np.inf, np.append(price_limits(self._problem, slot, x, reserve), 0)
            )
            for x in (later, worth_selling_above)
        )
        return buying, selling

    def _met_kwh(
        self, slot: int, thresholds: Floats, row: Ints, prices: Floats, need_kwh: Floats
    ) -> Floats:
        count, grid = len(row), self.table.grid
        cases = Cases(
            np.ascontiguousarray(thresholds),
            row,
            step_kwh=np.full(count, grid.step_kwh),
            most_kwh=np.full(count, grid.most_kwh[slot]),
            edges_kwh=np.tile(self._edges_kwh[slot], (count, 1)),
            prices=np.column_stack([prices, prices]),
        )
        return each_met_kwh(cases, self.losses, need_kwh)
