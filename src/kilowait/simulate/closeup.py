"""One session of a backtest, slot by slot, with the thresholds that it charged by."""

import numpy as np
import polars as pl

from kilowait._support import clock
from kilowait._support.threads import small_matrices
from kilowait.control import planners
from kilowait.policy.bids import Steps
from kilowait.policy.solver import Solver
from kilowait.prices.walk import WalkForward
from kilowait.simulate.results import Backtest


def typical_session(result: Backtest, policy: str) -> int:
    """Of the sessions with time to choose, the one that saved the median amount."""
    loads, bills = result._setup.visits.loads, result._bills
    hours = (loads.departure - loads.arrival) * result._setup.market.slot_hours
    choosy = (loads.need_kwh < 0.6 * loads.reach_kwh(0)) & (
        loads.need_kwh >= np.median(loads.need_kwh)
    )
    candidates = (
        np.flatnonzero(choosy & (hours < 24))
        if (choosy & (hours < 24)).any()
        else hours.argsort()[:1]
    )
    saved = (bills[result.reference].total - bills[policy].total)[candidates]
    return int(candidates[np.argsort(saved)[len(saved) // 2]])


def closeup(result: Backtest, session: int, policy: str) -> pl.DataFrame:
    """The `start`, `price`, `limit` and `kw` of each slot. A full car's limit is not finite."""
    setup, schedule = result._setup, result._schedules[policy]
    market, visits = setup.market, setup.visits
    rows = np.flatnonzero(visits.load == session)
    slots, energy_kwh = visits.slot[rows], schedule.energy_kwh[rows]
    need_kwh = visits.need_kwh(schedule.energy_kwh)[rows]
    walk = WalkForward(market, setup.slots.start, setup.model)
    planner, limits = planners.optimal(walk, setup.product, setup.price_known), []
    with small_matrices():
        for slot, need in zip(slots.tolist(), need_kwh, strict=True):
            start = planner.replan_before(slot)
            model, sight = planner.believe(range(start, slot + 1), int(slots[-1]) + 1)
            car = (
                visits.loads.take(np.array([session]))
                ._replace(need_kwh=np.array([need]))
                .since(start - 1)
            )
            solver = Solver(model, setup.product)
            steps = Steps.priced(
                solver, car, solver.index(car), slot - start + 1, sight.prices.at((-1, 0))
            )
            limits.append(steps.limits[0])
    columns = {"price": market.energy[slots], "limit": limits, "kw": energy_kwh / market.slot_hours}
    return pl.DataFrame(
        {"start": clock.datetimes(market.time_s(slots), market.timezone), **columns}
    )
