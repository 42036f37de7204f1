"""Faster ways through a backtest, for loads that do not interact.

The tests check that each gives the same schedule as the loop around `step`.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import pairwise

import numpy as np

from kilowait.billing.bill import Schedule
from kilowait.control.strategies.price_blind import PriceBlind
from kilowait.control.strategies.thresholds import ThresholdStrategy
from kilowait.control.strategy import Strategy
from kilowait.policy import tables
from kilowait.policy.records import StageCosts
from kilowait.prices.forecasters import Basis, Forecaster
from kilowait.prices.products import Product
from kilowait.simulate.loop import Stepper
from kilowait.simulate.run import Run
from kilowait.simulate.waiting import Waiting
from kilowait.site.loads import DUST_KWH


def shortcut(
    run: Run, strategy: Strategy, forecasters: Mapping[Basis, Forecaster]
) -> Iterator[int] | None:
    """What `step_by_step` returns, if there is a faster way for this strategy on this site."""
    site = run.site
    if isinstance(strategy, ThresholdStrategy) and site.is_ideal:
        return plan_by_plan(run, forecasters[strategy.basis])
    if isinstance(strategy, PriceBlind) and replace(site, meter=None).is_ideal:
        run.schedule.energy_kwh[:] = strategy.alone_kwh(run.rows)
        _offer_all_reserve(run)
        return iter(())
    if isinstance(strategy, PriceBlind) and not site.min_kw and site.product is Product.NONE:
        return _only_where_the_limit_binds(run, strategy)
    return None


def plan_by_plan(run: Run, forecaster: Forecaster) -> Iterator[int]:
    """Fill in `run` by the thresholds on each forecast. Before each plan it yields its slot.

    An ideal site grants every request, so a load can follow its thresholds through a whole plan.
    """
    product, waiting = run.site.product, Waiting(run.rows.loads)
    energy_kwh = run.schedule.energy_kwh[:, None]
    slots, replans = run.rows.loads.slots, forecaster.replans
    later_replans = replans[(slots.start < replans) & (replans < slots.stop)].tolist()
    for start, next_replan in pairwise([slots.start, *later_replans, slots.stop]):
        here = waiting.during(start, next_replan)
        if not len(here):
            continue
        yield start
        loads = waiting.loads(here)
        stop = math.ceil(loads.last_departure)
        origin, model, observed = forecaster.forecast(range(start, min(next_replan, stop)), stop)
        loads = loads.since(origin)
        index = tables.index_of(loads, product.pieces)
        stack = tables.compute(StageCosts.of(model, product), index.specs, observed.slots)
        row_offset = run.rows.row_offset[here] + origin
        waiting.need_kwh[here] = tables.follow(
            [stack], index, loads, product, observed, row_offset, energy_kwh
        )
    _offer_all_reserve(run)


def _only_where_the_limit_binds(run: Run, strategy: PriceBlind) -> Iterator[int]:
    """Take steps from each overload on, until every load is back on the schedule it has alone."""
    rows, stepper = run.rows, Stepper(run, strategy, forecasters={})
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
