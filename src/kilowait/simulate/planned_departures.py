"""What a policy believes about each departure. When a car really leaves is another matter."""

from functools import cached_property

import numpy as np

from kilowait._support.arrays import Bools, Floats, Ints
from kilowait._support.clock import HOUR_S
from kilowait.control.departures.readiness import RiskController
from kilowait.simulate.departures import DepartureKind
from kilowait.simulate.run import Run
from kilowait.site.drivers import PUNCTUAL, Drivers
from kilowait.site.loads import Loads


class PlannedDepartures:
    """Follows one run forward in time. This class takes departures as known.

    Attributes
    ----------
    loads
        The loads of the run, each with the deadline that the policy plans for.
    """

    may_be_wrong = False

    def __init__(self, run: Run, drivers: Drivers = PUNCTUAL) -> None:
        self.loads = run.rows.loads
        self.drivers = drivers
        self._run = run

    @cached_property
    def leaves_by_surprise(self) -> Bools:
        """The rows in which a car leaves unannounced. It earns nothing for reserve there."""
        rows = self._run.rows
        if not self.may_be_wrong:
            return np.zeros(rows.size, bool)
        return np.asarray(rows.loads.departure[rows.load] < rows.slot + 1)

    @property
    def revisions(self) -> Ints:
        """The steps in which deadlines or prices of leaving may change."""
        return np.empty(0, np.int64)

    def revise(self, step: int) -> bool:
        """Move on to `step`, and tell whether anything has changed."""
        return False


class StatedDepartures(PlannedDepartures):
    """Trusts the stated departures. A car without one is charged at once."""

    may_be_wrong = True

    def __init__(self, run: Run, drivers: Drivers, stated_s: Floats | None) -> None:
        super().__init__(run, drivers)
        sessions, self._steps = run.setup.sessions, run.site.steps
        hours_needed = sessions.energy_kwh / run.setup.efficiency / sessions.max_kw
        self._full_s: Floats = np.maximum(HOUR_S * hours_needed, 1) + sessions.arrival_s
        deadline_s = self._full_s
        if stated_s is not None:
            deadline_s = np.where(np.isnan(stated_s), self._full_s, stated_s)
        self.loads = self.loads._replace(departure=self._in_steps(deadline_s))

    def _in_steps(self, times_s: Floats) -> Floats:
        """No plan reaches past the end of the prices."""
        return np.minimum(self._steps.position(times_s), self._steps.slots)


class LearnedDepartures(StatedDepartures):
    """Each day it takes new risk settings, and gives the day's arrivals their deadlines by them."""

    def __init__(self, run: Run, drivers: Drivers, policy: str, readiness: float | None) -> None:
        super().__init__(run, drivers._replace(stays=run.setup.drivers.stays), stated_s=None)
        self._risk = RiskController(policy, readiness, run.setup.shortfall_price)
        self._has_readiness = readiness is not None
        if self._has_readiness:  # then no price is too high to fill a car in the end
            self.loads = self.loads._replace(shortfall_price=np.full(len(self._full_s), np.inf))
        self._today = range(0)
        self._by_departure = np.argsort(run.rows.loads.departure, kind="stable")
        self._departures = run.rows.loads.departure[self._by_departure]
        self._departures_noted = 0

    @property
    def revisions(self) -> Ints:
        """The first step of each day."""
        return np.flatnonzero(np.diff(self._steps.day)) + 1

    def revise(self, step: int) -> bool:
        """Begin the day of `step`, unless it has begun."""
        if step in self._today:
            return False
        day, setup = self._steps.day[step], self._run.setup
        self._today = today = range(*self._steps.day.searchsorted([day, day + 1]))
        if self._has_readiness:
            self._note_departures(until=today.start)
        settings = self._risk.settings(setup.market, self._run.site, today.start)
        self.drivers = self.drivers._replace(leave_price=settings.leave_price)

        arrival = self.loads.arrival
        arriving = np.flatnonzero((arrival >= today.start) & (arrival < today.stop))
        assert self.drivers.stays is not None
        stays = self.drivers.stays.take(arriving)
        deadline_s = stays.deadline_s(self._full_s[arriving], settings.deadline_risk)
        self.loads.departure[arriving] = self._in_steps(deadline_s)
        return True

    def _note_departures(self, until: int) -> None:
        rows, energy_kwh = self._run.rows, self._run.schedule.energy_kwh
        gone = int(self._departures.searchsorted(until, side="right"))
        numbers = self._by_departure[self._departures_noted : gone]
        left = rows.loads.take(numbers)
        possible_kwh = np.minimum(left.need_kwh, left.deliverable_kwh())
        first_rows, stop_rows = rows.first_row[numbers], rows.row_offset[numbers] + left.deadline
        for kwh, own in zip(possible_kwh, map(slice, first_rows, stop_rows), strict=True):
            drawn_kwh = self._run.need_met_kwh(np.minimum(energy_kwh[own], rows.cap_kwh[own])).sum()
            self._risk.note_departure((kwh - drawn_kwh) * self._run.setup.efficiency)
        self._departures_noted = gone


def planned_departures_of(policy: str, run: Run, readiness: float | None) -> PlannedDepartures:
    """The deadlines with which `policy` begins `run`."""
    setup, drivers = run.setup, PUNCTUAL
    if policy == "immediate" and not run.site.is_limited:
        return PlannedDepartures(run)  # it looks at no departure, and draws all at once anyway
    if setup.drivers.min_kwh:
        rest_kwh = np.maximum(setup.sessions.energy_kwh - setup.drivers.min_kwh, 0)
        drivers = Drivers(may_wait_kwh=rest_kwh / setup.efficiency)
    if setup.drivers.departures is DepartureKind.LEARNED:
        return LearnedDepartures(run, drivers, policy, readiness)
    if setup.drivers.departures is DepartureKind.STATED:
        return StatedDepartures(run, drivers, setup.sessions.stated_departure_s)
    return PlannedDepartures(run, drivers)


def with_time_for_the_overdue(loads: Loads, drivers: Drivers) -> tuple[Loads, Drivers]:
    """A car that stays past its deadline goes on at full power, after those that are on time.

    The times of `loads` count from the start of the present step.
    """
    is_due = loads.departure < 1
    if not np.count_nonzero(is_due):
        return loads, drivers
    full = np.maximum(loads.arrival + loads.need_kwh / loads.slot_kwh, 1)
    with_time = loads._replace(departure=np.where(is_due, full, loads.departure))
    return with_time, drivers._replace(has_priority=loads.departure > 0)
