"""The loop around `step`, which takes one strategy through the sessions of a backtest."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kilowait._support.arrays import Floats, Ints
from kilowait.control.allocator.reserve import ReserveOffer
from kilowait.control.arrivals import ArrivalForecast
from kilowait.control.observation import Observation, SiteContext
from kilowait.control.readings import MeterReadings
from kilowait.control.regulation import respond
from kilowait.control.step import step
from kilowait.control.strategy import Strategy
from kilowait.prices.forecasters import Basis, Forecaster
from kilowait.simulate.run import Run
from kilowait.simulate.waiting import Waiting
from kilowait.site.connection import Chargers
from kilowait.site.loads import Loads


def step_by_step(
    run: Run, strategy: Strategy, forecasters: Mapping[Basis, Forecaster]
) -> Iterator[int]:
    """Fill in `run`. Before each step it yields the market's slot, so that runs can keep pace."""
    stepper, steps_per_slot = Stepper(run, strategy, forecasters), run.steps_per_slot
    for now in run.rows.loads.slots:
        yield now // steps_per_slot
        stepper.take(now)


class Stepper:
    """Stands in for the cars and their meters: it does what `step` decides, and records it."""

    def __init__(self, run: Run, strategy: Strategy, forecasters: Mapping[Basis, Forecaster]):
        fleet = run.rows.loads
        self.waiting = Waiting(fleet)
        self._run = run
        self._strategy = strategy
        site, arrivals = run.site, ArrivalForecast(fleet, run.site.steps)
        self._readings = MeterReadings(site.meter) if site.meter else None
        self._context = SiteContext(site, run.setup.market, forecasters, arrivals, self._readings)
        self._ids = run.setup.sessions.ids.to_numpy()
        self._on_since = np.full(fleet.size, np.nan)
        self._present = self._gathered(np.empty(0, np.int64))

    def take(self, now: int) -> None:
        """Take the step `now`."""
        here = self.waiting.during(now, now + 1)
        if not len(here):
            return
        if here is not self._present.numbers:
            self._present = self._gathered(here)
        present = self._present
        loads = present.loads.needing(self.waiting.need_kwh[here]).since(now)
        taken = step(self._strategy, self._context, now, present.ids, loads, present.chargers)

        rows, allocation = present.row_offset + now, taken.allocation
        energy_kwh = allocation.energy_kwh
        if allocation.reserve:
            energy_kwh = energy_kwh + _sell(self._run, rows, taken.observation, allocation.reserve)
        self._run.schedule.energy_kwh[rows] = energy_kwh
        self.waiting.need_kwh[here] = loads.need_kwh - energy_kwh
        if self._readings:
            self._readings.cars_kw[now] = energy_kwh.sum() / taken.observation.step_hours
        if allocation.chargers is not present.chargers:
            self._present = present._replace(chargers=allocation.chargers)
            self._on_since[here] = allocation.chargers.on_since

    def _gathered(self, here: Ints) -> "_Present":
        min_kw = np.full(len(here), float(self._run.site.min_kw))
        chargers = Chargers(min_kw, self._on_since[here], charge_now=np.zeros(len(here), bool))
        row_offset = self._run.rows.row_offset[here]
        return _Present(here, self._ids[here], self.waiting.loads(here), chargers, row_offset)


class _Present(NamedTuple):
    """The loads that wait. They are gathered only when one comes or goes."""

    numbers: Ints
    ids: NDArray[np.object_]
    loads: Loads
    chargers: Chargers
    row_offset: Ints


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
