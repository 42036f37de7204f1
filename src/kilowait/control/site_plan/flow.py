"""The cheapest schedule of a site where only energy takes up capacity, as a flow problem.

A unit of energy costs the same whichever load draws it. So it is best to use the slots in order of
price, and to put into each as much as can be placed. A slot can also serve a load that is full
already, if that frees a place in another slot for a load that is not. Such a chain of moves is an
*augmenting path*, and the method is the greedy algorithm on a polymatroid.
"""

import math
from typing import NamedTuple

import numpy as np

from kilowait._support.arrays import Floats, Ints
from kilowait._support.compiled import kernel, part_of_kernel
from kilowait.control.site_plan.program import SOONER_IS_BETTER
from kilowait.control.site_plan.supply import Supply
from kilowait.site.loads import Loads

_NOTHING_KWH = 1e-11
_NONE = -1
# A node that no search has visited has the mark 0. One from which no load can be served any more
# has this mark, which is above that of every search.
_CLOSED = 1 << 62


class Flow(NamedTuple):
    """The cheapest schedule."""

    energy_kwh: Floats  # [slot, load]
    marginal_price: Floats  # [slot]: what drawing one more unit in it would cost the site, per MWh


class _Search(NamedTuple):
    """The state of the search for augmenting paths."""

    slot_mark: Ints  # the number of the last search that visited it
    load_mark: Ints
    load_before: Ints  # [slot]: the load through which the search came to it
    slot_before: Ints  # [load]: the same
    queue: Ints  # the slots that the search has visited, ended by _NONE


class _Offers(NamedTuple):
    """Amounts of energy at a price each. A slot has one, or two if it has a surplus."""

    slot: Ints
    price: Floats
    energy_kwh: Floats


def cheapest_flow(loads: Loads, supply: Supply, worth: float) -> Flow:
    """The cheapest schedule, which buys no unit for more than it is `worth`.

    Where several are equally cheap, the cheap slots go to the loads that leave first.
    """
    slots, offers = len(supply.price), _offers_of(supply)
    price = supply.price + SOONER_IS_BETTER * np.arange(slots)
    flow = Flow(np.zeros((slots, loads.size)), marginal_price=np.maximum(worth, price))
    load_order = loads.departure.argsort(kind="stable")
    _fill(loads, load_order, offers, offers.price.argsort(kind="stable"), worth, flow)
    return flow


def _offers_of(supply: Supply) -> _Offers:
    slot, price, energy_kwh = np.arange(len(supply.price)), supply.price, supply.capacity_kwh
    if surplus := supply.surplus:
        sunny = np.flatnonzero(surplus.energy_kwh)
        slot = np.concatenate([sunny, slot])
        price = np.concatenate([surplus.price[sunny], price])
        energy_kwh = np.concatenate([surplus.energy_kwh[sunny], energy_kwh - surplus.energy_kwh])
    return _Offers(slot, price + SOONER_IS_BETTER * slot, np.ascontiguousarray(energy_kwh))


@kernel
def _fill(
    loads: Loads, load_order: Ints, offers: _Offers, offer_order: Ints, worth: float, flow: Flow
) -> None:
    slots, count = flow.energy_kwh.shape
    need_kwh = loads.need_kwh.copy()
    search = _Search(
        slot_mark=np.zeros(slots, np.int64),
        load_mark=np.zeros(count, np.int64),
        load_before=np.zeros(slots, np.int64),
        slot_before=np.zeros(count, np.int64),
        queue=np.zeros(slots + 1, np.int64),
    )
    searches = 0
    for offer in offer_order:
        source, spare_kwh = offers.slot[offer], offers.energy_kwh[offer]
        if offers.price[offer] > worth:
            return
        if search.slot_mark[source] == _CLOSED:
            continue
        for load in load_order:  # most energy needs no search
            room_kwh = _cap_kwh(loads, load, source) - flow.energy_kwh[source, load]
            direct_kwh = min(need_kwh[load], room_kwh, spare_kwh)
            flow.energy_kwh[source, load] += direct_kwh
            need_kwh[load] -= direct_kwh
            spare_kwh -= direct_kwh
        while spare_kwh > _NOTHING_KWH:
            searches += 1
            load = _find_path(loads, load_order, need_kwh, flow, search, searches, source)
            if load == _NONE:
                _close(search, searches, offers.price[offer], flow)
                break
            moved_kwh = _augment(loads, flow, search, source, load, min(spare_kwh, need_kwh[load]))
            need_kwh[load] -= moved_kwh
            spare_kwh -= moved_kwh


@part_of_kernel
def _cap_kwh(loads: Loads, load: int, slot: int) -> float:
    presence = min(loads.departure[load], slot + 1.0) - max(loads.arrival[load], float(slot))
    return float(max(presence, 0.0) * loads.slot_kwh[load])


@part_of_kernel
def _find_path(
    loads: Loads,
    load_order: Ints,
    need_kwh: Floats,
    flow: Flow,
    search: _Search,
    mark: int,
    source: int,
) -> int:
    """A breadth-first search from `source`. Returns the load in need that it reaches, if any."""
    search.slot_mark[source], search.queue[0] = mark, source
    visited, position = 1, 0
    while position < visited:
        slot = search.queue[position]
        position += 1
        for load in load_order:
            if search.load_mark[load] >= mark:
                continue
            if _cap_kwh(loads, load, slot) - flow.energy_kwh[slot, load] <= _NOTHING_KWH:
                continue
            search.load_mark[load], search.slot_before[load] = mark, slot
            if need_kwh[load] > _NOTHING_KWH:
                return int(load)
            # This load is full, so it can give up what it draws in another slot.
            for other in range(int(loads.arrival[load]), math.ceil(loads.departure[load])):
                if search.slot_mark[other] < mark and flow.energy_kwh[other, load] > _NOTHING_KWH:
                    search.slot_mark[other], search.load_before[other] = mark, load
                    search.queue[visited] = other
                    visited += 1
    search.queue[visited] = _NONE
    return _NONE


@part_of_kernel
def _augment(
    loads: Loads, flow: Flow, search: _Search, source: int, last_load: int, most_kwh: float
) -> float:
    """Move as much as the path from `source` to `last_load` allows, and return that."""
    moved_kwh, load = most_kwh, last_load
    while load != _NONE:
        slot = search.slot_before[load]
        moved_kwh = min(moved_kwh, _cap_kwh(loads, load, slot) - flow.energy_kwh[slot, load])
        load = _NONE if slot == source else search.load_before[slot]
        if load != _NONE:
            moved_kwh = min(moved_kwh, flow.energy_kwh[slot, load])
    load = last_load
    while load != _NONE:
        slot = search.slot_before[load]
        flow.energy_kwh[slot, load] += moved_kwh
        load = _NONE if slot == source else search.load_before[slot]
        if load != _NONE:
            flow.energy_kwh[slot, load] -= moved_kwh
    return moved_kwh


@part_of_kernel
def _close(search: _Search, mark: int, price: float, flow: Flow) -> None:
    """Close all that a search visited in vain.

    Its source has energy to spare at `price`, and can stand in for each of those slots.
    """
    for slot in search.queue:
        if slot == _NONE:
            break
        search.slot_mark[slot] = _CLOSED
        flow.marginal_price[slot] = price
    for load in range(len(search.load_mark)):
        if search.load_mark[load] == mark:
            search.load_mark[load] = _CLOSED
