"""A faster way through a backtest, for loads that do not interact.

On an ideal site the allocator grants every request, so a load can follow its thresholds through a
whole plan at once. The tests check that this gives the same schedule as the loop around `step`.
"""

from collections.abc import Iterator, Mapping

import numpy as np

from kilowait.billing.bill import Schedule
from kilowait.control.strategies.price_blind import AverageRate, Immediate
from kilowait.control.strategies.thresholds import ThresholdStrategy
from kilowait.control.strategy import Strategy
from kilowait.policy import tables
from kilowait.policy.records import StageCosts
from kilowait.prices.forecasters import Basis, Forecaster
from kilowait.prices.products import Product
from kilowait.simulate.run import Run
from kilowait.simulate.waiting import waiting_loads


def shortcut(
    run: Run, strategy: Strategy, forecasters: Mapping[Basis, Forecaster]
) -> Iterator[int] | None:
    """What `step_by_step` returns, if there is a faster way for this strategy on this site."""
    if not run.site.is_ideal:
        return None
    if isinstance(strategy, ThresholdStrategy):
        return plan_by_plan(run, forecasters[strategy.basis])
    if isinstance(strategy, Immediate | AverageRate):
        run.schedule.energy_kwh[:] = strategy.alone_kwh(run.rows)
        _offer_all_reserve(run)
        return iter(())
    return None


def plan_by_plan(run: Run, forecaster: Forecaster) -> Iterator[int]:
    """Fill in `run` by the thresholds on each forecast. Before each plan it yields its slot."""
    product = run.site.product
    fleet = run.rows.loads.needing(run.rows.loads.need_kwh.copy())
    deadline, energy_kwh = fleet.deadline, run.schedule.energy_kwh[:, None]
    for slots, here in waiting_loads(fleet, fleet.need_kwh, forecaster.replans):
        yield slots.start
        stop = int(deadline[here].max())
        origin, model, observed = forecaster.forecast(
            range(slots.start, min(slots.stop, stop)), stop
        )
        loads = fleet.take(here).since(origin)
        index = tables.index_of(loads, product.pieces)
        stack = tables.compute(StageCosts.of(model, product), index.specs, observed.slots)
        row_offset = run.rows.row_offset[here] + origin
        fleet.need_kwh[here] = tables.follow(
            [stack], index, loads, product, observed, row_offset, energy_kwh
        )
    _offer_all_reserve(run)


def _offer_all_reserve(run: Run) -> None:
    product, rows, energy_kwh = run.site.product, run.rows, run.schedule.energy_kwh
    if product is Product.NONE:
        return
    # Only `up-down` looks at the need, which takes a while to work out.
    need_kwh = rows.need_kwh(energy_kwh) if product is Product.UP_DOWN else np.zeros(rows.size)
    run.schedule = Schedule.offering_all(product, run.prices, energy_kwh, rows.cap_kwh, need_kwh)
