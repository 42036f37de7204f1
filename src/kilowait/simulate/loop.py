"""The loop around `step`, which takes one strategy through the sessions of a backtest."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kilowait._support.arrays import Floats, Ints
from kilowait.control.arrivals import ArrivalForecast
from kilowait.control.observation import SiteContext
from kilowait.control.readings import MeterReadings
from kilowait.control.step import Step, step
from kilowait.control.strategy import Strategy
from kilowait.prices.forecasters import Basis, Forecaster
from kilowait.simulate.planned_departures import PlannedDepartures, with_time_for_the_overdue
from kilowait.simulate.reserve_market import ReserveMarket
from kilowait.simulate.run import Run
from kilowait.simulate.waiting import Waiting
from kilowait.site.circuits import Circuits
from kilowait.site.connection import Chargers
from kilowait.site.drivers import Drivers
from kilowait.site.loads import DUST_KWH, Loads
from kilowait.site.two_way import Discharge


def step_by_step(
    run: Run,
    strategy: Strategy,
    planned: PlannedDepartures,
    forecasters: Mapping[Basis, Forecaster],
) -> Iterator[int]:
    """Fill in `run`. Before each step it yields the market's slot, so that runs can keep pace."""
    stepper, steps_per_slot = Stepper(run, strategy, planned, forecasters), run.steps_per_slot
    for now in run.rows.loads.slots:
        yield now // steps_per_slot
        stepper.take(now)
    run.reserve = stepper.reserve_market.log()


class Stepper:
    """Stands in for the cars and their meters: it does what `step` decides, and records it."""

    def __init__(
        self,
        run: Run,
        strategy: Strategy,
        planned: PlannedDepartures,
        forecasters: Mapping[Basis, Forecaster],
    ) -> None:
        self._discharge = run.setup.discharge_of_sessions() if run.site.losses else None
        # A full car may still feed back.
        self.waiting = Waiting(run.rows.loads, -np.inf if self._discharge else DUST_KWH)
        self.reserve_market = ReserveMarket(run.setup, run.site)
        self._run = run
        self._strategy = strategy
        self._planned = planned
        site, arrivals = run.site, ArrivalForecast(planned.loads, run.site.steps)
        self._readings = MeterReadings(site.meter) if site.meter else None
        self._context = SiteContext(site, run.setup.market, forecasters, arrivals, self._readings)
        self._ids = run.setup.sessions.ids.to_numpy()
        self._on_since = np.full(run.rows.loads.size, np.nan)
        self._present = self._gathered(np.empty(0, np.int64))

    def take(self, now: int) -> None:
        """Take the step `now`."""
        here = self.waiting.during(now, now + 1)
        if not len(here):
            return
        is_revised = self._planned.revise(now)
        if is_revised and self._run.site.couples_loads:
            self._context.arrivals.update(self._planned.loads, self._run.site.steps)
        if is_revised or here is not self._present.numbers:
            self._present = self._gathered(here)
        present, need_kwh = self._present, self.waiting.need_kwh[here]
        loads, drivers = present.loads.needing(need_kwh).since(now), present.drivers
        if self._planned.may_be_wrong:
            loads, drivers = with_time_for_the_overdue(loads, drivers)
        ids, chargers = present.ids, present.chargers
        taken = step(
            self._strategy,
            self.reserve_market.as_known(self._context, now),
            now,
            ids,
            loads,
            chargers,
            drivers=drivers,
            circuits=present.circuits,
        )

        energy_kwh = self._follow(taken, rows=present.row_offset + now)
        self.waiting.need_kwh[here] = need_kwh - self._run.need_met_kwh(energy_kwh)
        if self._readings:
            self._readings.cars_kw[now] = energy_kwh.sum() / taken.observation.step_hours
        if taken.allocation.chargers is not chargers:
            self._present = present._replace(chargers=taken.allocation.chargers)
            self._on_since[here] = taken.allocation.chargers.on_since

    def _follow(self, taken: Step, rows: Ints) -> Floats:
        """Record what the cars do, and return what each draws."""
        run, energy_kwh, offer = self._run, taken.allocation.energy_kwh, taken.allocation.reserve
        if offer and self._planned.may_be_wrong:
            offer = offer.only_of(~self._planned.leaves_by_surprise[rows])
        if offer:
            observation, cars = taken.observation, self._present.numbers
            run.schedule.reserve_up_kwh[rows] = offer.up_kw * observation.hours
            run.schedule.reserve_down_kwh[rows] = offer.down_kw * observation.hours
            called_kwh = self.reserve_market.take(observation, taken.allocation, cars, offer)
            energy_kwh = energy_kwh + called_kwh
        if self._planned.may_be_wrong:  # a car that leaves has drawn at full power until then
            energy_kwh = np.minimum(energy_kwh, run.rows.cap_kwh[rows])
        if self._planned.may_be_wrong and self._discharge:
            hours = run.rows.cap_kwh[rows] / taken.observation.max_kw
            energy_kwh = np.maximum(
                energy_kwh, -self._discharge.max_kw[self._present.numbers] * hours
            )
        run.schedule.energy_kwh[rows] = energy_kwh
        return energy_kwh

    def _gathered(self, here: Ints) -> "_Present":
        min_kw = np.full(len(here), float(self._run.site.min_kw))
        chargers = Chargers(min_kw, self._on_since[here], charge_now=np.zeros(len(here), bool))
        if self._discharge and len(here):
            chargers = chargers._replace(discharge=Discharge(*(x[here] for x in self._discharge)))
        return _Present(
            numbers=here,
            ids=self._ids[here],
            loads=self._planned.loads.take(here),
            drivers=self._planned.drivers.take(here),
            chargers=chargers,
            circuits=self._run.site.circuits and self._run.site.circuits.take(here),
            row_offset=self._run.rows.row_offset[here],
        )


class _Present(NamedTuple):
    """The loads that wait. They are gathered only when one comes or goes."""

    numbers: Ints
    ids: NDArray[np.object_]
    loads: Loads
    drivers: Drivers
    chargers: Chargers
    circuits: Circuits | None
    row_offset: Ints
