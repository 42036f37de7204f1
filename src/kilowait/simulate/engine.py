"""Running a fleet through history, and recording what each load drew in each slot."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from kilowait._support.arrays import Floats, Ints
from kilowait.control.dispatch import dispatch
from kilowait.control.planners import Planner
from kilowait.control.program import cheapest
from kilowait.control.regulation import Signal, respond
from kilowait.control.rules import Rule
from kilowait.policy.solver import Solver
from kilowait.prices.market import Market
from kilowait.prices.products import Product
from kilowait.site.connection import Site
from kilowait.site.loads import DUST_KWH, Loads
from kilowait.site.session_slots import SessionSlots


class Schedule(NamedTuple):
    """For each row of `SessionSlots`, the energy drawn and the reserve offered. [kWh, kW times h]"""

    energy_kwh: Floats
    up_kwh: Floats
    down_kwh: Floats
    calls_kwh: Floats  # totals under a signal: the reserve deliverable, called, and missed

    @classmethod
    def empty(cls, visits: SessionSlots) -> "Schedule":
        """Nothing drawn yet."""
        energy_kwh, up_kwh, down_kwh = np.zeros((3, len(visits.slot)))
        return cls(energy_kwh, up_kwh, down_kwh, np.zeros(3))


def immediate(visits: SessionSlots) -> Floats:
    """Charge flat out from arrival."""
    rows = visits.loads.take(visits.load)
    drawn_kwh = np.maximum(visits.slot - rows.arrival, 0) * rows.slot_kwh
    return np.clip(rows.need_kwh - drawn_kwh, 0, visits.cap_kwh)


def average_rate(visits: SessionSlots) -> Floats:
    """Charge at the one power that finishes on departure."""
    share = np.minimum(visits.loads.need_kwh / visits.loads.reach_kwh(0), 1)
    return share[visits.load] * visits.cap_kwh


def planned(visits: SessionSlots, planner: Planner, schedule: Schedule) -> Iterator[int]:
    """Fill in the energy of `schedule` as `planner` says. Yields each plan's slot before it."""
    need_kwh = visits.loads.need_kwh.copy()
    for slots, waiting in periods(visits.loads, need_kwh, planner.replans):
        yield slots.start
        origin = slots.start - 1
        loads = visits.loads._replace(need_kwh=need_kwh).take(waiting).since(origin)
        model, sight = planner.believe(slots, origin + int(loads.deadline.max()))
        solver = Solver(model, planner.product, once=True)
        rows, energy_kwh = visits.row_of[waiting] + origin, schedule.energy_kwh[:, None]
        need_kwh[waiting] = solver.follow(loads, solver.index(loads), sight, rows, energy_kwh)


def dispatched(
    visits: SessionSlots,
    market: Market,
    product: Product,
    site: Site,
    rule: Rule,
    signal: Signal | None,
    schedule: Schedule,
) -> Iterator[int]:
    """Fill in `schedule` for a site whose loads decide together. Yields each slot before it."""
    fleet = visits.loads._replace(need_kwh=visits.loads.need_kwh.copy())
    on_since = np.full(len(fleet.arrival), np.nan)
    for (slot, *_), here in periods(
        fleet, fleet.need_kwh, np.arange(fleet.first_slot.min(), fleet.deadline.max())
    ):
        yield slot
        loads, rows = fleet.take(here).since(slot), visits.row_of[here] + slot
        orders = dispatch(
            site,
            product,
            slot,
            loads,
            rule(slot, loads),
            market.prices.at(slot),
            on_since[here] - slot,
        )
        energy_kwh = orders.energy_kwh
        if signal and site.called:
            change_kwh, *calls_kwh = respond(
                orders, signal.during(int(market.time_s(slot)), market.slot_s)
            )
            schedule.calls_kwh[:] += [(orders.up_kwh + orders.able_kwh).sum(), *calls_kwh]
            energy_kwh = energy_kwh + change_kwh
        schedule.energy_kwh[rows] = energy_kwh
        schedule.up_kwh[rows], schedule.down_kwh[rows] = orders.up_kwh, orders.down_kwh
        fleet.need_kwh[here] -= energy_kwh
        on_since[here] = orders.on_since + slot


def best_under_limit(
    visits: SessionSlots, market: Market, product: Product, room_kwh: Floats, schedule: Schedule
) -> Iterator[int]:
    """Fill in the optimum for known prices and arrivals. Yields the slots at which it splits."""
    loads, order = visits.loads, np.argsort(visits.loads.arrival, kind="stable")
    apart = loads.first_slot[order][1:] >= np.maximum.accumulate(loads.deadline[order])[:-1]
    for group in np.split(order, np.flatnonzero(apart) + 1):
        yield (first := int(loads.first_slot[group[0]]))
        part = SessionSlots.of(loads.take(group).since(first))
        slots = np.s_[first : first + part.slot.max() + 1]
        best = cheapest(part, market.prices.at(slots), room_kwh[slots], product)
        energy_kwh, quote = best.energy_kwh, market.prices.at(first + part.slot)
        up_kwh, down_kwh = product.offers(quote, energy_kwh, part.cap_kwh, energy_kwh)
        rows = visits.row_of[group][part.load] + first + part.slot
        schedule.energy_kwh[rows] = energy_kwh
        schedule.up_kwh[rows] = best.down_kwh if product is Product.HEADROOM else up_kwh
        schedule.down_kwh[rows] = down_kwh if product is Product.UNRESERVED else best.down_kwh


def periods(loads: Loads, need_kwh: Floats, starts: Ints) -> Iterator[tuple[range, Ints]]:
    """The slots from each of `starts` to the next, with the loads that need energy in them.

    `need_kwh` is read afresh for each period.
    """
    order, deadline = np.argsort(loads.arrival, kind="stable"), loads.deadline
    bounds = np.append(starts[starts < deadline.max()], deadline.max())
    arrived = np.append(0, np.searchsorted(loads.arrival[order], bounds[1:]))
    waiting = order[:0]
    for period, (start, stop) in enumerate(pairwise(bounds.tolist())):
        waiting = np.append(waiting, order[arrived[period] : arrived[period + 1]])
        waiting = waiting[(deadline[waiting] > start) & (need_kwh[waiting] > DUST_KWH)]
        if len(waiting):
            yield range(start, min(stop, deadline[waiting].max())), waiting
