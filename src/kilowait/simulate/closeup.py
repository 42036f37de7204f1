"""One session of a backtest, step by step, with the thresholds that it charged by."""

from dataclasses import replace

import numpy as np
import polars as pl

from kilowait._support import clock
from kilowait._support.threads import small_matrices
from kilowait.control.arrivals import ArrivalForecast
from kilowait.control.observation import Observation, SiteContext
from kilowait.control.strategies.catalogue import optimal
from kilowait.simulate.planned_departures import planned_departures_of, with_time_for_the_overdue
from kilowait.simulate.results import Backtest


def typical_session(result: Backtest) -> int:
    """Of the larger sessions with time to choose, the one in which `optimal` saved the median."""
    run = result.runs["optimal"]
    loads = run.rows.loads
    stay_hours = (loads.departure - loads.arrival) * run.site.steps.slot_hours
    has_time = loads.need_kwh < 0.6 * loads.deliverable_kwh()
    is_larger = loads.need_kwh >= np.median(loads.need_kwh)
    candidates = np.flatnonzero(has_time & is_larger & (stay_hours < 24))
    if not len(candidates):
        return int(stay_hours.argmin())
    saving = result.accounts[result.reference].bill.total - result.accounts["optimal"].bill.total
    by_saving = candidates[np.argsort(saving[candidates])]
    return int(by_saving[len(by_saving) // 2])


def closeup(result: Backtest, session: int) -> pl.DataFrame:
    """The `start`, `price`, `limit` and `kw` of each step under `optimal`.

    The limit is the car's own threshold, as if it shared nothing with other loads. It is not finite
    for a car that is full. Under a tariff, both prices include fees and VAT.
    """
    setup, run = result.setup, result.runs["optimal"]
    meter = run.site.meter and run.site.meter.without_demand_charges().without_base_load()
    site = replace(run.site, capacity_kw=None, meter=meter)
    number, planned = (
        np.array([session]),
        planned_departures_of("optimal", run, setup.drivers.readiness),
    )
    arrivals = ArrivalForecast(run.rows.loads.take(number), site.steps)
    context = SiteContext(site, setup.market, setup.forecasters(), arrivals)
    ids, strategy = setup.sessions.ids.to_numpy()[[session]], optimal(site)

    rows = np.flatnonzero(run.rows.load == session)
    steps, energy_kwh = run.rows.slot[rows], run.schedule.energy_kwh[rows]
    need_kwh = run.rows.need_kwh(run.schedule.energy_kwh)[rows]
    limits = []
    with small_matrices():
        for step, need_then_kwh in zip(steps.tolist(), need_kwh, strict=True):
            planned.revise(step)
            loads = planned.loads.take(number).needing(np.array([need_then_kwh])).since(step)
            drivers = planned.drivers.take(number)
            if planned.may_be_wrong:
                loads, drivers = with_time_for_the_overdue(loads, drivers)
            observation = Observation(context, step, ids, loads, elapsed=0.0, drivers=drivers)
            limits.append(strategy.price_limits(observation).limits.item())
    return pl.DataFrame(
        {
            "start": clock.datetimes(site.steps.time_s(steps), site.steps.timezone),
            "price": run.buying_prices[rows],
            "limit": limits,
            "kw": energy_kwh / site.steps.slot_hours,
        }
    )
