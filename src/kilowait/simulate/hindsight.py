"""The best that anyone could have done, knowing every price, arrival and departure.

It is a bound and not a strategy, so it does not go through `step`. It keeps the site's limit, but
its chargers are ideal and its reserve is never called.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from kilowait._support.arrays import Ints
from kilowait.billing.bill import Schedule
from kilowait.control.site_plan.peak_costs import PeakCost
from kilowait.control.site_plan.program import ReserveSale, cheapest_schedule
from kilowait.control.site_plan.supply import Supply
from kilowait.control.site_plan.two_way_program import KnownConnection, cheapest_two_way
from kilowait.prices.forecasters import PerfectForecaster
from kilowait.prices.model import Quote
from kilowait.simulate.planned_departures import PlannedDepartures
from kilowait.simulate.run import Run
from kilowait.simulate.shortcut import plan_by_plan
from kilowait.site.circuits import Circuits
from kilowait.site.connection import Site
from kilowait.site.loads import Loads
from kilowait.site.session_slots import SessionSlots
from kilowait.site.two_way import Discharge

HINDSIGHT = "hindsight"
_LOADS_IN_A_BATCH = 50


def site_of_hindsight(site: Site) -> Site:
    """`site` with ideal chargers, and with neither calls on its reserve nor a commitment."""
    return replace(site, min_kw=0, min_run_minutes=0, has_calls=False, commitment=None)


def hindsight(run: Run) -> Iterator[int]:
    """Fill in `run`, and yield the slots that have been reached."""
    if run.site.is_ideal:
        forecaster = PerfectForecaster(run.setup.market, run.setup.slots.start)
        return plan_by_plan(run, forecaster, PlannedDepartures(run))
    return _group_by_group(run)


def _group_by_group(run: Run) -> Iterator[int]:
    loads, site = run.rows.loads, run.site
    if site.meter and site.has_demand_charge:  # a peak ties all days together
        yield run.setup.slots.start
        _plan(run, np.arange(loads.size), site.meter.billed)
        return
    is_coupled = site.is_limited or site.meter or site.export_limit_kw < np.inf
    groups = _overlapping(loads) if is_coupled or not site.losses else _in_batches(loads)
    for group in groups:
        span = loads.take(group).slots
        yield span.start // run.steps_per_slot
        _plan(run, group, span)


def _plan(run: Run, group: Ints, span: range) -> None:
    """Fill in the rows of the loads in `group`, which all lie within the steps of `span`."""
    site, steps = run.site, np.array(span)
    rows = SessionSlots.of(run.rows.loads.take(group).since(span.start))
    circuits = site.circuits and site.circuits.take(group).times(site.steps.slot_hours)
    prices = Quote(*np.nan_to_num(run.setup.market.prices.at(steps // run.steps_per_slot)))
    if site.losses:
        discharge = Discharge(*(column[group] for column in run.setup.discharge_of_sessions()))
        discharge = discharge._replace(
            depth_kwh=np.maximum(discharge.depth_kwh, rows.loads.need_kwh)
        )
        connection = KnownConnection.of(site, span, prices.energy)
        best = cheapest_two_way(rows, discharge, site.losses, connection, circuits)
    else:
        best = _cheapest_one_way(site, span, rows, prices, circuits)
    rows_of_run = run.rows.row_offset[group][rows.load] + span.start + rows.slot
    for whole, part in zip(run.schedule, best, strict=True):
        whole[rows_of_run] = part


def _cheapest_one_way(
    site: Site, span: range, rows: SessionSlots, prices: Quote, circuits: Circuits | None
) -> Schedule:
    steps, meter = np.array(span), site.meter
    supply = Supply(prices.energy, site.capacity_kwh(span.start, len(span)))
    peak_costs = []
    if meter:
        base_kw = meter.base_kw[steps]
        supply = Supply.at_meter(meter, steps, prices.energy, base_kw, supply.capacity_kwh)
        peak_costs = [PeakCost.as_billed(meter, metering) for metering in meter.meterings]
    return cheapest_schedule(rows, supply, ReserveSale(site.product, prices), peak_costs, circuits)


def _in_batches(loads: Loads) -> list[Ints]:
    """Loads that do not interact, in groups that are quick to plan."""
    by_arrival = np.argsort(loads.arrival, kind="stable")
    return np.array_split(by_arrival, loads.size // _LOADS_IN_A_BATCH + 1)


def _overlapping(loads: Loads) -> list[Ints]:
    """The loads in groups that share no step with each other, so that each is planned alone."""
    by_arrival = np.argsort(loads.arrival, kind="stable")
    all_earlier_gone = np.maximum.accumulate(loads.deadline[by_arrival])[:-1]
    site_was_empty = loads.first_slot[by_arrival][1:] >= all_earlier_gone
    return np.split(by_arrival, np.flatnonzero(site_was_empty) + 1)
