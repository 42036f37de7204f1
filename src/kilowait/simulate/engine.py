"""Running a fleet through history, and recording what each load drew in each slot."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import polars as pl

from kilowait._support.arrays import Floats, Ints
from kilowait.fleet.planners import Planner
from kilowait.policy.loads import DUST_KWH, Loads
from kilowait.policy.products import Product
from kilowait.policy.solver import Solver
from kilowait.prices.market import Market


@dataclass(frozen=True, eq=False)
class Visits:
    """One row for each slot in which each load is plugged in, load after load."""

    loads: Loads
    load: Ints  # [row]
    slot: Ints  # [row]
    row_of: Ints  # [load]: its row for slot `t` is this plus `t`

    @classmethod
    def of(cls, loads: Loads) -> "Visits":
        """The rows of `loads`."""
        stays = loads.deadline - loads.first_slot
        row_of = stays.cumsum() - stays - loads.first_slot
        load = np.repeat(np.arange(len(stays)), stays)
        return cls(loads, load, np.arange(len(load)) - row_of[load], row_of)

    @property
    def cap_kwh(self) -> Floats:
        """The most that can be drawn in each row."""
        rows = self.loads.take(self.load)
        return rows.presence(self.slot) * rows.slot_kwh

    def by_load(self, values: Floats) -> Floats:
        """The sum of each load's rows."""
        return np.asarray(np.bincount(self.load, values), dtype=np.float64)

    def need_kwh(self, energy_kwh: Floats) -> Floats:
        """What is still needed as each row begins, if `energy_kwh` is drawn."""
        # Summed load by load, so that no rounding leaks from one load into the next.
        drawn = pl.DataFrame({"load": self.load, "kwh": energy_kwh}).select(
            pl.col("kwh").shift(fill_value=0).cum_sum().over("load")
        )
        return np.asarray(np.maximum(self.loads.need_kwh[self.load] - drawn["kwh"].to_numpy(), 0))


class Schedule(NamedTuple):
    """For each row of `Visits`, the energy drawn and the reserve offered. [kWh, kW times h]"""

    energy_kwh: Floats
    up_kwh: Floats
    down_kwh: Floats

    @classmethod
    def selling(
        cls, energy_kwh: Floats, product: Product, visits: Visits, market: Market
    ) -> "Schedule":
        """Draw `energy_kwh`, and offer all the reserve that goes with it."""
        prices, need_kwh = market.prices.at(visits.slot), visits.need_kwh(energy_kwh)
        return cls(energy_kwh, *product.offers(prices, energy_kwh, visits.cap_kwh, need_kwh))


def immediate(visits: Visits) -> Floats:
    """Charge flat out from arrival."""
    rows = visits.loads.take(visits.load)
    drawn_kwh = np.maximum(visits.slot - rows.arrival, 0) * rows.slot_kwh
    return np.clip(rows.need_kwh - drawn_kwh, 0, visits.cap_kwh)


def average_rate(visits: Visits) -> Floats:
    """Charge at the one power that finishes on departure."""
    share = np.minimum(visits.loads.need_kwh / visits.loads.reach_kwh(0), 1)
    return share[visits.load] * visits.cap_kwh


def planned(visits: Visits, planner: Planner, schedule: Schedule) -> Iterator[int]:
    """Fill in the energy of `schedule` as `planner` says. Yields each plan's slot before it."""
    need_kwh = visits.loads.need_kwh.copy()
    for slots, waiting in periods(visits.loads, need_kwh, planner.replans):
        yield slots.start
        origin = slots.start - 1
        loads = visits.loads._replace(need_kwh=need_kwh).take(waiting).since(origin)
        model, sight = planner.believe(slots, origin + int(loads.deadline.max()))
        solver = Solver(model, planner.product)
        rows, energy_kwh = visits.row_of[waiting] + origin, schedule.energy_kwh[:, None]
        need_kwh[waiting] = solver.follow(loads, solver.index(loads), sight, rows, energy_kwh)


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
