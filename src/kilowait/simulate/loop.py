"""The loop around `step`, which takes one strategy through the sessions of a backtest."""

from collections.abc import Iterator, Mapping

import numpy as np

from kilowait._support.arrays import Floats, Ints
from kilowait.control.allocator.reserve import ReserveOffer
from kilowait.control.arrivals import ArrivalForecast
from kilowait.control.observation import Observation, SiteContext
from kilowait.control.regulation import respond
from kilowait.control.step import step
from kilowait.control.strategy import Strategy
from kilowait.prices.forecasters import Basis, Forecaster
from kilowait.simulate.run import Run
from kilowait.simulate.waiting import waiting_loads
from kilowait.site.connection import Chargers


def step_by_step(
    run: Run, strategy: Strategy, forecasters: Mapping[Basis, Forecaster]
) -> Iterator[int]:
    """Fill in `run`. Before each step it yields the market's slot, so that runs can keep pace."""
    site, steps_per_slot = run.site, run.steps_per_slot
    fleet = run.rows.loads.needing(run.rows.loads.need_kwh.copy())
    arrivals = ArrivalForecast(run.rows.loads, site.steps.slots_a_day)
    context = SiteContext(site, run.setup.market, forecasters, arrivals)
    all_ids = run.setup.sessions.ids.to_numpy()
    on_since = np.full(fleet.size, np.nan)

    every_step = np.arange(fleet.first_slot.min(), fleet.deadline.max())
    last_here = None
    for steps, here in waiting_loads(fleet, fleet.need_kwh, every_step):
        now = steps.start
        yield now // steps_per_slot
        if here is not last_here:
            last_here, present, ids = here, fleet.take(here), all_ids[here]
            min_kw, nobody = np.full(len(here), float(site.min_kw)), np.zeros(len(here), bool)
            chargers = Chargers(min_kw, on_since[here], charge_now=nobody)
        observation, _, allocation = step(strategy, context, now, ids, present.since(now), chargers)

        rows = run.rows.row_offset[here] + now
        energy_kwh, chargers = allocation.energy_kwh, allocation.chargers
        if allocation.reserve:
            energy_kwh = energy_kwh + _sell(run, rows, observation, allocation.reserve)
        run.schedule.energy_kwh[rows] = energy_kwh
        present = present.needing(present.need_kwh - energy_kwh)
        fleet.need_kwh[here] = present.need_kwh
        on_since[here] = chargers.on_since


def _sell(run: Run, rows: Ints, observation: Observation, offer: ReserveOffer) -> Floats | float:
    """Record an offer of reserve, and return the energy that calls on it add to each load."""
    run.schedule.reserve_up_kwh[rows] = offer.up_kw * observation.hours
    run.schedule.reserve_down_kwh[rows] = offer.down_kw * observation.hours
    signal, steps = run.setup.signal, run.site.steps
    if signal is None or not run.site.has_calls:
        return 0.0
    # Under calls, only loads that stay for the whole step offer reserve.
    response = respond(offer, signal.during(int(steps.time_s(observation.step)), steps.slot_s))
    run.calls.deliverable_kwh += (offer.up_kw + offer.deliverable_down_kw).sum() * steps.slot_hours
    run.calls.called_kwh += response.called_kw * steps.slot_hours
    run.calls.missed_kwh += response.missed_kw * steps.slot_hours
    return response.change_kw * steps.slot_hours
