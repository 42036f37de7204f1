"""Faster ways through a backtest, for loads that do not interact.

The tests check that each gives the same schedule as the loop around `step`.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from kilowait._support.arrays import Floats, Ints
from kilowait.billing.bill import Schedule
from kilowait.control.strategies.price_blind import PriceBlind
from kilowait.control.strategies.thresholds import ThresholdStrategy
from kilowait.control.strategy import Strategy
from kilowait.policy import tables
from kilowait.policy.index import index_of
from kilowait.policy.records import StageCosts
from kilowait.prices.forecasters import Basis, Forecaster
from kilowait.prices.products import Product
from kilowait.simulate.loop import Stepper
from kilowait.simulate.planned_departures import PlannedDepartures
from kilowait.simulate.run import Run
from kilowait.simulate.waiting import Waiting
from kilowait.site.drivers import PUNCTUAL
from kilowait.site.loads import DUST_KWH, Loads


def shortcut(
    run: Run,
    strategy: Strategy,
    planned: PlannedDepartures,
    forecasters: Mapping[Basis, Forecaster],
) -> Iterator[int] | None:
    """What `step_by_step` returns, if there is a faster way for this strategy on this site."""
    site = run.site
    if isinstance(strategy, ThresholdStrategy) and site.is_ideal:
        return plan_by_plan(run, forecasters[strategy.basis], planned, strategy.weighs_leaving)
    has_plain_drivers = not planned.may_be_wrong and planned.drivers is PUNCTUAL
    if not (isinstance(strategy, PriceBlind) and has_plain_drivers):
        return None
    if replace(site, meter=None).is_ideal:
        run.schedule.energy_kwh[:] = strategy.alone_kwh(run.rows)
        _offer_all_reserve(run)
        return iter(())
    if not (site.min_kw or site.circuits) and site.product is Product.NONE:
        return _only_where_the_limit_binds(run, strategy)
    return None


def plan_by_plan(
    run: Run, forecaster: Forecaster, planned: PlannedDepartures, weighs_leaving: bool = False
) -> Iterator[int]:
    """Fill in `run` by the thresholds on each forecast. Before each plan it yields its slot.

    An ideal site grants every request, so a load can follow its thresholds through a whole plan.
    """
    real = run.rows.loads
    if planned.may_be_wrong:  # a car decides for all of its last slot, and is cut off afterwards
        real = real._replace(departure=np.ceil(real.departure))
    waiting, slots = Waiting(real), real.slots
    replans = np.union1d(forecaster.replans, planned.revisions)
    later_replans = replans[(slots.start < replans) & (replans < slots.stop)].tolist()
    for start, next_replan in pairwise([slots.start, *later_replans, slots.stop]):
        here = waiting.during(start, next_replan)
        if not len(here):
            continue
        yield start
        loads = waiting.loads(here)
        coming = range(start, min(next_replan, math.ceil(loads.last_departure)))
        plan = _Plan(here, loads, coming)
        waiting.need_kwh[here] = _follow(run, plan, forecaster, planned, weighs_leaving)
    if planned.may_be_wrong:
        np.minimum(run.schedule.energy_kwh, run.rows.cap_kwh, out=run.schedule.energy_kwh)
    _offer_all_reserve(run)
    run.schedule.reserve_up_kwh[planned.leaves_by_surprise] = 0
    run.schedule.reserve_down_kwh[planned.leaves_by_surprise] = 0


class _Plan(NamedTuple):
    """The loads that wait during the slots of one forecast."""

    numbers: Ints
    loads: Loads
    slots: range


def _follow(
    run: Run, plan: _Plan, forecaster: Forecaster, planned: PlannedDepartures, weighs_leaving: bool
) -> Floats:
    """Charge the loads of `plan`, and return what each then still needs."""
    planned.revise(plan.slots.start)
    product, believed, drivers = run.site.product, plan.loads, planned.drivers.take(plan.numbers)
    if planned.may_be_wrong:
        believed = planned.loads.take(plan.numbers).needing(plan.loads.need_kwh)
        believed = believed._replace(departure=np.maximum(believed.departure, plan.slots.start + 1))
    stop = max(math.ceil(believed.last_departure), plan.slots.stop)
    origin, model, observed = forecaster.forecast(plan.slots, stop)
    leaving = drivers.leaving(run.site.steps, range(origin, stop)) if weighs_leaving else None
    loads = plan.loads.since(origin)
    index = index_of(
        believed.since(origin) if planned.may_be_wrong else loads, product.pieces, leaving
    )
    stack = tables.compute(StageCosts.of(model, product), index.specs, observed.slots)
    row_offset = run.rows.row_offset[plan.numbers] + origin
    energy_kwh = run.schedule.energy_kwh[:, None]
    return tables.follow(
        [stack], index, loads, product, observed, row_offset, energy_kwh, drivers.may_wait_kwh
    )


def _only_where_the_limit_binds(run: Run, strategy: PriceBlind) -> Iterator[int]:
    """Take steps from each overload on, until every load is back on the schedule it has alone."""
    rows, stepper = run.rows, Stepper(run, strategy, PlannedDepartures(run), forecasters={})
    run.schedule.energy_kwh[:] = alone_kwh = strategy.alone_kwh(rows)
    need_alone_kwh, waiting = rows.need_kwh(alone_kwh), stepper.waiting
    total_kwh = np.bincount(rows.slot, alone_kwh)
    is_overloaded = total_kwh > run.site.capacity_kwh(0, len(total_kwh))

    def is_any_behind(step: int) -> bool:
        here = waiting.during(step, step + 1)
        behind_kwh = waiting.need_kwh[here] - need_alone_kwh[rows.row_offset[here] + step]
        return bool(np.count_nonzero(behind_kwh > DUST_KWH / 100))

    now = 0
    for overloaded in np.flatnonzero(is_overloaded).tolist():
        if overloaded < now:
            continue
        now = overloaded
        yield now // run.steps_per_slot
        here = waiting.during(now, now + 1)
        waiting.need_kwh[here] = need_alone_kwh[rows.row_offset[here] + now]
        while now == overloaded or is_any_behind(now):
            stepper.take(now)
            now += 1


def _offer_all_reserve(run: Run) -> None:
    product, rows, energy_kwh = run.site.product, run.rows, run.schedule.energy_kwh
    if product is Product.NONE:
        return
    # Only `up-down` looks at the need, which takes a while to work out.
    need_kwh = rows.need_kwh(energy_kwh) if product is Product.UP_DOWN else np.zeros(rows.size)
    run.schedule = Schedule.offering_all(product, run.prices, energy_kwh, rows.cap_kwh, need_kwh)
