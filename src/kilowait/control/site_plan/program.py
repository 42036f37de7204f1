"""The cheapest schedule of a whole site at known prices, as a linear program."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kilowait._support.arrays import Floats, Ints
from kilowait.billing.bill import Schedule
from kilowait.control.site_plan.linear import LinearProgram
from kilowait.control.site_plan.peak_costs import PeakCost, add_peak_cost
from kilowait.control.site_plan.supply import Supply
from kilowait.prices.model import Quote
from kilowait.prices.products import Product
from kilowait.site.circuits import Circuits
from kilowait.site.session_slots import SessionSlots

# Each slot costs this much more than the one before, so that a tie goes to the earlier. [per MWh]
SOONER_IS_BETTER = 1e-6


class ReserveSale(NamedTuple):
    """A product, and the prices of each slot. Their energy price plays no part."""

    product: Product
    prices: Quote


def cheapest_schedule(
    rows: SessionSlots,
    supply: Supply,
    sale: ReserveSale | None = None,
    peak_costs: Sequence[PeakCost] = (),
    circuits: Circuits | None = None,
) -> Schedule:
    """Deliver as much as `supply` allows, and then pay the least.

    A load with a shortfall price is left short where that is cheaper. One that stays past the last
    slot of `supply` goes on in the first, as it would if those slots were repeated. The limits of
    `circuits` are per slot, and the same in all.
    """
    slot = rows.slot % len(supply.price)
    sale = sale or ReserveSale(Product.NONE, Quote(*np.zeros((3, len(supply.price)))))
    product, row_prices = sale.product, sale.prices.at(slot)
    up_pay, down_pay = (np.maximum(rate, 0) for rate in product.rates(row_prices))
    worth = _worth(rows, supply, slot, up_pay + down_pay)
    if circuits:  # there one more unit may displace several
        worth = np.where(np.isinf(rows.loads.shortfall_price)[rows.load], 20 * worth, worth)
    energy_cost = supply.price[slot] - worth
    energy_cost += SOONER_IS_BETTER * (rows.slot - rows.loads.first_slot[rows.load])
    energy_cost -= {Product.UNRESERVED: up_pay + down_pay, Product.UP_DOWN: up_pay}.get(product, 0)

    program = LinearProgram()
    energy = program.variables(energy_cost, most=rows.cap_kwh)
    within_capacity = program.constraints(supply.capacity_kwh)[slot]
    program.add(within_capacity, energy)
    # A peak can make one unit cost far more than its price. So then the amounts are fixed first.
    least_kwh = sure_kwh(rows, supply, circuits) if peak_costs else None
    program.add(program.constraints(rows.loads.need_kwh, least_kwh)[rows.load], energy)
    surplus = _add_surplus(program, supply, slot, energy)
    for peak_cost in peak_costs:
        add_peak_cost(program, peak_cost, slot, energy, surplus)
    takers = [energy]
    if product.takes_capacity:
        pay = up_pay + down_pay if product is Product.HEADROOM else down_pay
        reserve = _add_reserve(program, rows, product, energy, pay)
        program.add(within_capacity, reserve)
        takers.append(reserve)
    if circuits:
        add_circuits(program, circuits.take(rows.load), slot, takers)
    solution = program.solve()

    energy_kwh = np.clip(solution[energy], 0, rows.cap_kwh)
    schedule = Schedule.offering_all(product, row_prices, energy_kwh, rows.cap_kwh, energy_kwh)
    if not product.takes_capacity:
        return schedule
    reserve_kwh = np.maximum(solution[reserve], 0)
    up_kwh = reserve_kwh if product is Product.HEADROOM else schedule.reserve_up_kwh
    return Schedule(energy_kwh, reserve_up_kwh=up_kwh, reserve_down_kwh=reserve_kwh)


def _worth(rows: SessionSlots, supply: Supply, slot: Ints, reserve_pay: Floats) -> Floats:
    """What delivering a unit is worth in each row: its shortfall price, if it has one."""
    loads = rows.loads
    longest_stay = (loads.deadline - loads.first_slot).max()
    prices = [supply.price, supply.surplus.price] if supply.surplus else [supply.price]
    largest_price = max(np.abs(price[slot]).max() for price in prices)
    # More than any unit can cost, with all the reserve that drawing it may displace.
    always_worth_it = 1 + 2 * largest_price + reserve_pay.max() * (4 + longest_stay)
    has_price = np.isfinite(loads.shortfall_price)
    return np.where(has_price, loads.shortfall_price, always_worth_it)[rows.load]


def sure_kwh(rows: SessionSlots, supply: Supply, circuits: Circuits | None) -> Floats:
    """What each load gets whatever it costs."""
    loads = rows.loads
    if np.isfinite(loads.shortfall_price).all():
        return np.zeros(loads.size)
    if np.isinf(supply.capacity_kwh).all():
        return np.minimum(loads.need_kwh, rows.by_load(rows.cap_kwh))
    free = Supply(np.zeros(len(supply.price)), supply.capacity_kwh)
    any_schedule = cheapest_schedule(rows, free, circuits=circuits)
    return np.minimum(loads.need_kwh, rows.by_load(any_schedule.energy_kwh))


def add_circuits(
    program: LinearProgram, circuits: Circuits, slot: Ints, takers: list[Ints]
) -> None:
    """`circuits` has a load for each entry of `slot`."""
    for use, limit in zip(circuits.use.T, circuits.limit[0], strict=True):
        within_limit, is_on_it = program.constraints(np.full(slot.max() + 1, limit)), use > 0
        for amounts in takers:
            program.add(within_limit[slot[is_on_it]], amounts[is_on_it], use[is_on_it])


def _add_surplus(program: LinearProgram, supply: Supply, slot: Ints, energy: Ints) -> Ints | None:
    """Returns the variables for how much of each slot's energy is surplus."""
    if supply.surplus is None:
        return None
    saving = np.maximum(supply.price - supply.surplus.price, 0)
    surplus = program.variables(-saving, most=supply.surplus.energy_kwh)
    at_most_drawn = program.constraints(np.where(supply.surplus.energy_kwh > 0, 0, np.inf))
    program.add(at_most_drawn, surplus)
    program.add(at_most_drawn[slot], energy, -1)
    return surplus


def _add_reserve(
    program: LinearProgram, rows: SessionSlots, product: Product, energy: Ints, pay: Floats
) -> Ints:
    """Returns the variables for the down reserve of each row."""
    zero = np.zeros(rows.size)
    reserve = program.variables(-pay, most=np.where(pay > 0, rows.cap_kwh, 0))
    within_charger = program.constraints(rows.cap_kwh)
    program.add(within_charger, energy)
    program.add(within_charger, reserve)
    backed = program.constraints(zero)
    program.add(backed, reserve)
    if product is Product.HEADROOM:
        program.add(backed, energy, -1)
        return reserve

    # Down reserve is at most the need that is left, which falls by the energy of each row.
    need_left = program.variables(zero, most=rows.loads.need_kwh[rows.load])
    program.add(backed, need_left, -1)
    at_arrival_kwh = zero.copy()
    at_arrival_kwh[rows.first_row] = rows.loads.need_kwh
    falling = program.constraints(at_arrival_kwh)
    program.add(falling, energy)
    program.add(falling, need_left)
    goes_on = np.flatnonzero(np.diff(rows.load) == 0)
    program.add(falling[goes_on + 1], need_left[goes_on], -1)
    return reserve
