"""The cheapest schedule of a whole site at known prices, as a linear program for HiGHS."""

from typing import NamedTuple

import highspy
import numpy as np
import scipy.sparse

from kilowait._support.arrays import Floats, Ints
from kilowait.billing.bill import Schedule
from kilowait.prices.model import Quote
from kilowait.prices.products import Product
from kilowait.site.session_slots import SessionSlots

# Each slot costs this much more than the one before, so that a tie goes to the earlier. [per MWh]
SOONER_IS_BETTER = 1e-6
# Presolving pays only on larger programs than this.
_MOST_VARIABLES_WITHOUT_PRESOLVE = 20_000


class _Constraints(NamedTuple):
    """Rows of the program: the sum of each matrix times its variables is at most `limit`."""

    limit: Floats
    energy: scipy.sparse.sparray | None = None
    reserve: scipy.sparse.sparray | None = None
    need_left: scipy.sparse.sparray | None = None


class _Variables(NamedTuple):
    """One variable for each row of the `SessionSlots`, from 0 up to its `bound`."""

    cost: Floats
    bound: Floats


def cheapest_schedule(
    rows: SessionSlots, prices: Quote, capacity_kwh: Floats, product: Product
) -> Schedule:
    """Deliver as much as `capacity_kwh[slot]` allows, and then pay the least at `prices[slot]`.

    A load with a shortfall price is left short where that is cheaper.
    """
    loads, cap_kwh, row_prices = rows.loads, rows.cap_kwh, prices.at(rows.slot)
    up_pay, down_pay = (np.maximum(rate, 0) for rate in product.rates(row_prices))
    slots_waited = rows.slot - loads.first_slot[rows.load]
    energy_cost = row_prices.energy - _worth(rows, row_prices.energy, up_pay + down_pay)
    energy_cost += SOONER_IS_BETTER * slots_waited
    energy_cost -= {Product.UNRESERVED: up_pay + down_pay, Product.UP_DOWN: up_pay}.get(product, 0)

    variables = {"energy": _Variables(energy_cost, cap_kwh)}
    if product.takes_capacity:
        pay = up_pay + down_pay if product is Product.HEADROOM else down_pay
        variables["reserve"] = _Variables(-pay, np.where(pay > 0, cap_kwh, 0))
    if product is Product.UP_DOWN:
        variables["need_left"] = _Variables(np.zeros(rows.size), loads.need_kwh[rows.load])
    solution = _solve(variables, _constraints(rows, capacity_kwh, product))

    energy_kwh = np.clip(solution["energy"], 0, cap_kwh)
    schedule = Schedule.offering_all(product, row_prices, energy_kwh, cap_kwh, energy_kwh)
    if not product.takes_capacity:
        return schedule
    reserve_kwh = np.maximum(solution["reserve"], 0)
    up_kwh = reserve_kwh if product is Product.HEADROOM else schedule.reserve_up_kwh
    return Schedule(energy_kwh, reserve_up_kwh=up_kwh, reserve_down_kwh=reserve_kwh)


def _worth(rows: SessionSlots, energy_price: Floats, reserve_pay: Floats) -> Floats:
    """What delivering a unit is worth in each row: its shortfall price, if it has one."""
    loads = rows.loads
    longest_stay = (loads.deadline - loads.first_slot).max()
    # More than any unit can cost, with all the reserve that drawing it may displace.
    always_worth_it = 1 + 2 * np.abs(energy_price).max() + reserve_pay.max() * (4 + longest_stay)
    has_price = np.isfinite(loads.shortfall_price)
    return np.where(has_price, loads.shortfall_price, always_worth_it)[rows.load]


def _constraints(rows: SessionSlots, capacity_kwh: Floats, product: Product) -> list[_Constraints]:
    by_slot, by_load = _sums(rows.slot, len(capacity_kwh)), _sums(rows.load, rows.loads.size)
    each, zero = scipy.sparse.eye_array(rows.size, format="csc"), np.zeros(rows.size)
    constraints = [
        _Constraints(capacity_kwh, energy=by_slot, reserve=by_slot),
        _Constraints(rows.loads.need_kwh, energy=by_load),
    ]
    if product.takes_capacity:
        constraints.append(_Constraints(rows.cap_kwh, energy=each, reserve=each))
    if product is Product.HEADROOM:
        constraints.append(_Constraints(zero, energy=-each, reserve=each))
    if product is Product.UP_DOWN:
        # Down reserve is at most the need that is left, which falls by the energy of each row.
        at_arrival_kwh = zero.copy()
        at_arrival_kwh[rows.first_row] = rows.loads.need_kwh
        same_load = np.where(np.diff(rows.load) == 0, 1.0, 0.0)
        row_before = scipy.sparse.diags_array(same_load, offsets=-1, shape=each.shape)
        constraints.append(_Constraints(zero, reserve=each, need_left=-each))
        constraints.append(_Constraints(at_arrival_kwh, energy=each, need_left=each - row_before))
    return constraints


def _sums(group_of_row: Ints, groups: int) -> scipy.sparse.sparray:
    """The matrix that adds up the rows of each group."""
    rows = len(group_of_row)
    return scipy.sparse.csc_array(
        (np.ones(rows), group_of_row, np.arange(rows + 1)), (groups, rows)
    )


def _solve(variables: dict[str, _Variables], constraints: list[_Constraints]) -> dict[str, Floats]:
    """The values of least total cost."""
    blocks = [[getattr(rows, name) for name in variables] for rows in constraints]
    matrix = scipy.sparse.block_array(blocks, format="csc")
    costs = np.concatenate([group.cost for group in variables.values()])
    bounds = np.concatenate([group.bound for group in variables.values()])
    limits = np.concatenate([rows.limit for rows in constraints])

    highs = highspy.Highs()
    highs.silent()
    highs.setOptionValue(
        "presolve", "on" if len(costs) > _MOST_VARIABLES_WITHOUT_PRESOLVE else "off"
    )
    no_entries = np.zeros(0, np.int32)
    highs.addRows(
        len(limits), np.full(len(limits), -np.inf), limits, 0, no_entries, no_entries, np.zeros(0)
    )
    entries = (
        matrix.nnz,
        matrix.indptr[:-1].astype(np.int32),
        matrix.indices.astype(np.int32),
        matrix.data,
    )
    highs.addCols(len(costs), costs, np.zeros(len(costs)), bounds, *entries)
    highs.run()
    status = highs.getModelStatus()
    if status != highspy.HighsModelStatus.kOptimal:
        raise RuntimeError(f"HiGHS did not solve the site's plan: {status}")
    values = np.array(highs.getSolution().col_value)
    return dict(zip(variables, np.split(values, len(variables)), strict=True))
