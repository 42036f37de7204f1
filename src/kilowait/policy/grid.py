"""Thresholds that foresee the calls on reserve, and that know a charger's least power."""

import math
from typing import NamedTuple

import numpy as np

from kilowait._support.arrays import Bools, Floats
from kilowait.policy import _grid_kernels as kernels
from kilowait.policy._grid_kernels import GridCosts, Rooms, Stay, Terms
from kilowait.policy._kernels import TIE
from kilowait.policy.bids import Bid
from kilowait.prices.model import PriceModel, between_states
from kilowait.prices.products import Product, UpDown
from kilowait.site.loads import EarlyLeaving, Loads

# The grid's step is what a load draws in about this time, and at most a quarter of a slot's energy.
_STEP_MINUTES = 4
_FEWEST_PARTS = 4
# Tables are shared by chargers whose least power, as a share of the full one, is this close.
_LEAST_POWER_STEP = 0.025
# It stands for the infinite shortfall price of a load that must finish. [per MWh]
_ANY_PRICE = 1e9
_NOISE_OUTCOMES = 12


class Operation(NamedTuple):
    """What loads do in the rest of a slot. Reserve is its power times the hours offered."""

    energy_kwh: Floats
    up_kwh: Floats
    down_kwh: Floats


class Curves(NamedTuple):
    """What each load does as the price falls. All arrays are `[load, step]`."""

    price_limit: Floats
    operation: Operation

    def at(self, prices: Floats) -> Operation:
        """`[price, load]`: what each does at these energy prices."""
        step = (prices[:, None, None] <= self.price_limit + TIE).sum(axis=2) - 1
        load = np.arange(len(self.price_limit))
        return Operation._make(amount[load, step] for amount in self.operation)

    def each_at(self, prices: Floats) -> Operation:
        """`[load]`: what each does at an energy price of its own."""
        step = (prices[:, None] <= self.price_limit + TIE).sum(axis=1) - 1
        load = np.arange(len(self.price_limit))
        return Operation._make(amount[load, step] for amount in self.operation)

    @property
    def highest_limit(self) -> Floats:
        """The highest price at which each load draws anything."""
        limit = np.where(self.operation.energy_kwh > 0, self.price_limit, -np.inf).max(axis=1)
        return np.where(limit > _ANY_PRICE / 100, np.inf, limit)

    def bid(self, slot_hours: float) -> Bid:
        """The sum of the curves."""
        is_used = self.price_limit > -np.inf
        limits = np.where(self.price_limit > _ANY_PRICE / 100, np.inf, self.price_limit)
        negated_prices, step = np.unique(
            np.append(-np.inf, -limits[is_used].round(9)), return_inverse=True
        )
        changes_kwh = (np.diff(amount, prepend=0)[is_used] for amount in self.operation)
        totals_kwh = (np.bincount(step, np.append(0, each)).cumsum() for each in changes_kwh)
        return Bid(-negated_prices, *(np.maximum(each, 0) / slot_hours for each in totals_kwh))


class _Key(NamedTuple):
    departure: float
    least: float
    can_regulate: bool
    shortfall_price: float
    leave_price: float
    leave_chance: bytes


class GridTables:
    """The tables of one price model for some `slots`. Each is computed when it is first needed.

    Parameters
    ----------
    mean_calls
        The share of an offer that calls use, or None if reserve is never called.
    """

    def __init__(
        self, model: PriceModel, product: Product, mean_calls: UpDown | None, slots: range
    ) -> None:
        self.slots = slots
        self._costs = _costs_of(model, product)
        self._terms = Terms(
            parts=max(round(model.slot_minutes / _STEP_MINUTES), _FEWEST_PARTS),
            is_symmetric=product is not Product.UP_DOWN,
            may_pass_limit=not product.takes_capacity,
            is_called=mean_calls is not None,
            mean_up=float(mean_calls.up) if mean_calls else 0.0,
            mean_down=float(mean_calls.down) if mean_calls else 0.0,
        )
        self._tables: dict[_Key, Floats] = {}

    def of(
        self, loads: Loads, least: Floats, can_regulate: Bools, leaving: EarlyLeaving | None
    ) -> list[Floats]:
        """For each load, `[slot, need, state]`. `least` is its least power over its full power."""
        parts = self._terms.parts
        # A departure is rounded down to the grid, so that a load never counts on time it lacks.
        departure = np.floor(loads.departure * parts + 1e-9) / parts
        least = np.minimum(np.ceil(least / _LEAST_POWER_STEP) * _LEAST_POWER_STEP, 1)
        chance, price = leaving or (np.zeros((loads.size, 0)), np.zeros(loads.size))
        chances = [each.tobytes() if each.any() else b"" for each in chance]
        keys = list(
            map(_Key, departure, least, can_regulate, loads.shortfall_price, price, chances)
        )
        # Beyond what its stay can deliver, all need costs the same.
        most = np.minimum(loads.need_kwh / loads.slot_kwh, departure - self.slots.start + 1)
        sizes = np.ceil(np.maximum(most, 0) * parts).astype(np.int64) + 2
        for load in np.argsort(-sizes).tolist():
            kept = self._tables.get(keys[load])
            if kept is None or kept.shape[1] < sizes[load]:
                self._tables[keys[load]] = self._computed(keys[load], sizes[load])
        return [self._tables[key] for key in keys]

    def cost_left(self, tables: list[Floats], slot: int, state: float) -> Floats:
        """`[load, need]`: the expected cost of the need that is left after `slot`."""
        later = np.empty((len(tables), max(table.shape[1] for table in tables)))
        for of_load, table in zip(later, tables, strict=True):
            known = between_states(table[slot - self.slots.start], state)
            of_load[: len(known)] = known
            if beyond := len(of_load) - len(known):
                of_load[len(known) :] = known[-1] + (known[-1] - known[-2]) * np.arange(
                    1, beyond + 1
                )
        return later

    def curves(
        self, loads: Loads, least: Floats, can_offer: Bools, slot: int, later: Floats, pay: UpDown
    ) -> Curves:
        """What each load does in `slot`, if a unit of reserve is paid `pay`."""
        beyond_later_kwh = np.maximum(loads.need_kwh - loads.deliverable_kwh(slot + 1), 0)
        rooms = Rooms(
            need=loads.need_kwh / loads.slot_kwh,
            cap=loads.presence(slot),
            due=np.where(np.isinf(loads.shortfall_price), beyond_later_kwh / loads.slot_kwh, 0),
            least=least,
            can_offer=can_offer,
        )
        steps = kernels.best_steps(self._terms, rooms, later, float(pay.up), float(pay.down))
        points_kwh = steps.points * loads.slot_kwh[:, None, None]
        columns = (kernels.ENERGY, kernels.UP, kernels.DOWN)
        return Curves(steps.price_limit, Operation._make(points_kwh[..., each] for each in columns))

    def _computed(self, key: _Key, size: int) -> Floats:
        must_finish = math.isinf(key.shortfall_price)
        stay = Stay(
            departure=float(key.departure),
            least=float(key.least),
            can_regulate=bool(key.can_regulate),
            must_finish=must_finish,
            shortfall_price=_ANY_PRICE if must_finish else float(key.shortfall_price),
            leave_chance=np.frombuffer(key.leave_chance).copy(),
            leave_price=float(key.leave_price),
        )
        table = np.empty((len(self.slots), size, self._costs.energy.shape[2]))
        kernels.fill_table(self._costs, self._terms, stay, self.slots.start, table)
        return table


def _costs_of(model: PriceModel, product: Product) -> GridCosts:
    prices = model.without_noise(_NOISE_OUTCOMES).prices
    up_pay, down_pay = (np.maximum(rate, 0) for rate in product.rates(prices))
    return GridCosts(
        energy=np.array(prices.energy, order="C"),
        up_pay=np.ascontiguousarray(up_pay),
        down_pay=np.ascontiguousarray(down_pay),
        expectation=np.ascontiguousarray(model.transitions.swapaxes(1, 2)),
        matrix_of=model.matrix_of,
    )
