"""The cheapest schedule of a whole site at known prices, as a linear program for HiGHS."""

from typing import NamedTuple

import highspy
import numpy as np

from kilowait._support.arrays import Floats, Ints
from kilowait.prices.model import Quote
from kilowait.prices.products import Product
from kilowait.site.session_slots import SessionSlots


class Optimum(NamedTuple):
    """The best schedule."""

    energy_kwh: Floats  # [row]
    down_kwh: Floats  # [row]: the reserve that takes up room, under `headroom` and `up-down`
    congestion: Floats  # [slot]: what one more unit of room would save, per MWh


def cheapest(
    visits: SessionSlots,
    prices: Quote,
    room_kwh: Floats,
    product: Product,
    penalty: float | None = None,
) -> Optimum:
    """Deliver as much as `room_kwh[slot]` allows, and then pay the least at `prices[slot]`.

    Energy is left undelivered only at its load's shortfall price, or else at `penalty`.
    """
    loads, cap_kwh, rows = visits.loads, visits.cap_kwh, np.arange(len(visits.slot))
    now = prices.at(visits.slot)
    up, down = (np.maximum(rate, 0) for rate in product.rates(now))
    if penalty is None:  # more than any unit can cost, with all the reserve that it may displace
        stay = int((loads.deadline - loads.first_slot).max())
        penalty = 1 + 2 * np.abs(now.energy).max() + (up + down).max() * (4 + stay)
    reward = np.where(np.isfinite(loads.shortfall_price), loads.shortfall_price, penalty)[
        visits.load
    ]
    # On a tie, sooner is better.
    cost = now.energy - reward + 1e-6 * (visits.slot - loads.first_slot[visits.load])
    paid_per_energy = {Product.UNRESERVED: up + down, Product.UP_DOWN: up}.get(product, 0)

    program = _Program()
    energy = program.variables(cost - paid_per_energy, cap_kwh)
    site, need = program.at_most(room_kwh), program.at_most(loads.need_kwh)
    program.add(site[visits.slot], energy)
    program.add(need[visits.load], energy)
    reserve = energy[:0]
    if product in (Product.HEADROOM, Product.UP_DOWN):
        pay = up + down if product is Product.HEADROOM else down
        reserve, charger = program.variables(-pay, cap_kwh * (pay > 0)), program.at_most(cap_kwh)
        for constraints, variables in (
            (site[visits.slot], reserve),
            (charger, energy),
            (charger, reserve),
        ):
            program.add(constraints, variables)
        within = program.at_most(np.zeros(len(rows)))
        program.add(within, reserve)
        left = energy if product is Product.HEADROOM else _left_after(program, visits, energy)
        program.add(within, left, -1)
    values, duals = program.solve()
    down_kwh = values[reserve] if len(reserve) else np.zeros(len(rows))
    return Optimum(np.clip(values[energy], 0, cap_kwh), np.maximum(down_kwh, 0), -duals[site])


def _left_after(program: "_Program", visits: SessionSlots, energy: Ints) -> Ints:
    """Variables of at most what is still needed after each row."""
    need_kwh = visits.loads.need_kwh[visits.load]
    first = np.diff(visits.load, prepend=-1) > 0
    left, step = program.variables(0 * need_kwh, need_kwh), program.at_most(need_kwh * first)
    program.add(step, left)
    program.add(step, energy)
    program.add(step[~first], left[~first] - 1, -1)
    return left


class _Program:
    """Minimise a cost over variables from 0 to a bound, with sums of them limited from above."""

    def __init__(self) -> None:
        self._costs: list[Floats] = []
        self._bounds: list[Floats] = []
        self._limits: list[Floats] = []
        self._terms: list[tuple[Ints, Ints, Floats]] = []

    def variables(self, costs: Floats, bounds: Floats) -> Ints:
        self._costs.append(costs)
        self._bounds.append(bounds)
        return np.arange(-len(costs), 0) + sum(map(len, self._costs))

    def at_most(self, limits: Floats) -> Ints:
        self._limits.append(limits)
        return np.arange(-len(limits), 0) + sum(map(len, self._limits))

    def add(self, constraints: Ints, variables: Ints, sign: float = 1) -> None:
        self._terms.append((constraints, variables, np.full(len(variables), float(sign))))

    def solve(self) -> tuple[Floats, Floats]:
        costs, bounds, limits = map(np.concatenate, (self._costs, self._bounds, self._limits))
        row, column, sign = map(np.concatenate, zip(*self._terms, strict=True))
        order = np.argsort(column, kind="stable")
        starts = np.searchsorted(column[order], np.arange(len(costs)))
        highs = highspy.Highs()
        highs.silent()
        highs.setOptionValue("presolve", "on" if len(costs) > 20_000 else "off")
        sizes = (
            len(costs),
            len(limits),
            len(row),
            int(highspy.MatrixFormat.kColwise),
            int(highspy.ObjSense.kMinimize),
            0.0,
        )
        ranges = (costs, 0 * bounds, bounds, np.full(len(limits), -np.inf), limits)
        matrix = (starts.astype(np.int32), row[order].astype(np.int32), sign[order])
        highs.passModel(*sizes, *ranges, *matrix, np.zeros(len(costs), np.int32))
        highs.run()
        if (status := highs.getModelStatus()) != highspy.HighsModelStatus.kOptimal:
            raise RuntimeError(f"HiGHS did not solve the site's plan: {status}")
        solution = highs.getSolution()
        return np.array(solution.col_value), np.array(solution.row_dual)


def cheapest_alone(
    visits: SessionSlots, prices: Quote, room_kwh: Floats, product: Product
) -> Floats | None:
    """Each load's own cheapest slots, if those fit together. That is the optimum, found quickly."""
    if product is Product.UP_DOWN:
        return None
    loads, pieces = visits.loads, product.piece_prices(prices)
    order = np.argsort(pieces.T.ravel(), kind="stable")
    slot = order // len(pieces)
    cap_kwh = loads.presence(slot[:, None]) * loads.slot_kwh / len(pieces)
    cap_kwh *= pieces.T.ravel()[order, None] <= loads.shortfall_price
    taken = np.empty_like(cap_kwh)
    taken[order] = np.clip(loads.need_kwh - cap_kwh.cumsum(axis=0) + cap_kwh, 0, cap_kwh)
    by_piece = taken.reshape(-1, len(pieces), len(loads.need_kwh))
    # Under `headroom` the first half is matched by reserve, and the second half uses that up.
    if (by_piece[:, 0].sum(axis=1) * len(pieces) > room_kwh).any():
        return None
    return np.asarray(by_piece.sum(axis=1)[visits.slot, visits.load])
