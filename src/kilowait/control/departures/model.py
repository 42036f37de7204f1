"""The departure model: a hazard that is learned as stays end.

The hazard in a quarter-hour is `exp` of a sum of weights, one for each term in `features`. All
weights start at 0. So a new driver has the habits of the site, and a new site expects short stays.

Each weight has a variance, which says how much it may yet move. Every quarter-hour of a stay that
has ended is one step of a Kalman filter with a Poisson observation. This is a dynamic generalised
linear model (West, Harrison and Migon 1985, doi:10.1080/01621459.1985.10477131), without the
covariances.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kilowait._support.arrays import Floats, Ints
from kilowait._support.clock import QUARTER_HOUR_S
from kilowait._support.compiled import kernel, part_of_kernel
from kilowait.control.departures import features
from kilowait.control.departures.features import NO_CELL, QUARTER_HOURS, StayFacts
from kilowait.site.drivers import StayForecast

# Before anything is learned, one car in twenty is expected to leave in each quarter-hour.
_FIRST_LOG_HAZARD = math.log(0.05)
# Habits change, so the variance of a weight never falls below these. A site's weights learn from
# every stay. If they moved as easily as a driver's, they would follow the last few cars to leave.
_LEAST_SITE_VARIANCE, _LEAST_DRIVER_VARIANCE = 0.0002, 0.003
_STAYS_AT_ONCE = 500

Cells = NDArray[np.int32]


class _Weights(NamedTuple):
    mean: Floats
    variance: Floats
    least_variance: Floats

    @classmethod
    def untaught(cls, variance: Floats, least: float) -> "_Weights":
        return cls(np.zeros(len(variance)), variance.copy(), np.full(len(variance), least))


class _Lessons(NamedTuple):
    """Stays that have ended. Their times count in quarter-hours from the start of the first one."""

    cells: Cells
    arrival: Floats
    departure: Floats


class DepartureModel:
    """The habits of one site and its drivers."""

    def __init__(self, timezone: str) -> None:
        self._timezone = timezone
        self._drivers: dict[object, int] = {None: -1}
        self._weights = _Weights.untaught(features.SITE_VARIANCE, _LEAST_SITE_VARIANCE)

    def learn(self, stays: StayFacts, departure_s: Floats) -> None:
        """Take in stays that have ended, in the order in which they did."""
        for first in range(0, len(departure_s), _STAYS_AT_ONCE):
            some = slice(first, first + _STAYS_AT_ONCE)
            lessons = self._lessons(stays.take(some), departure_s[some])
            _learn(self._weights, lessons, 0, len(lessons.arrival))

    def forecast(self, stays: StayFacts) -> StayForecast:
        """How long these stays will last, by what has been learned so far."""
        nothing_new = np.zeros(len(stays.arrival_s), np.int64)
        no_lessons = self._lessons(stays.take(slice(0)), np.empty(0))
        return self._forecast(stays, no_lessons, nothing_new)

    def walk_forward(self, stays: StayFacts, departure_s: Floats) -> StayForecast:
        """Forecast each stay from those that had ended when it began."""
        by_arrival = np.argsort(stays.arrival_s, kind="stable")
        by_departure = np.argsort(departure_s, kind="stable")
        ended_by_then = departure_s[by_departure].searchsorted(stays.arrival_s, side="right")
        parts, learned = [], 0
        for first in range(0, len(by_arrival), _STAYS_AT_ONCE):
            arriving = by_arrival[first : first + _STAYS_AT_ONCE]
            ending = by_departure[learned : ended_by_then[arriving[-1]]]
            lessons = self._lessons(stays.take(ending), departure_s[ending])
            lessons_before = ended_by_then[arriving] - learned
            parts.append(self._forecast(stays.take(arriving), lessons, lessons_before))
            learned += len(ending)
        return StayForecast.joined(parts).take(np.argsort(by_arrival))

    def _forecast(self, stays: StayFacts, lessons: _Lessons, lessons_before: Ints) -> StayForecast:
        cells = self._cells(stays)
        cumulative_hazard = np.zeros((len(lessons_before), QUARTER_HOURS + 1))
        learned = 0
        for stay, lessons_by_now in enumerate(lessons_before.tolist()):
            if lessons_by_now > learned:
                _learn(self._weights, lessons, learned, lessons_by_now)
                learned = lessons_by_now
            _add_up_hazard(self._weights, cells, stay, cumulative_hazard[stay])
        return StayForecast(stays.start_s, cumulative_hazard)

    def _lessons(self, stays: StayFacts, departure_s: Floats) -> _Lessons:
        return _Lessons(
            self._cells(stays),
            arrival=(stays.arrival_s - stays.start_s) / QUARTER_HOUR_S,
            departure=(departure_s - stays.start_s) / QUARTER_HOUR_S,
        )

    def _cells(self, stays: StayFacts) -> Cells:
        """The cells of `stays`. A driver who is new gets weights here."""
        known = self._drivers
        known_before = len(known)
        driver = [known.setdefault(user, len(known) - 1) for user in stays.user]
        if new_drivers := len(known) - known_before:
            variance = np.tile(features.DRIVER_VARIANCE, new_drivers)
            more = _Weights.untaught(variance, _LEAST_DRIVER_VARIANCE)
            self._weights = _Weights._make(map(np.append, self._weights, more))
        return features.cells(stays, np.array(driver, np.int64), self._timezone)


@kernel
def _learn(weights: _Weights, lessons: _Lessons, first: int, stop: int) -> None:
    mean, variance, least_variance = weights
    for stay in range(first, stop):
        arrival, departure = lessons.arrival[stay], lessons.departure[stay]
        for quarter_hour in range(min(math.ceil(departure), QUARTER_HOURS)):
            cells = lessons.cells[:, stay, quarter_hour]
            time_there = min(departure, quarter_hour + 1) - max(arrival, quarter_hour)
            expected_leaves = time_there * math.exp(_FIRST_LOG_HAZARD + _sum_of(mean, cells))
            leaves = 1.0 if departure <= quarter_hour + 1 else 0.0
            damping = 1.0 + _sum_of(variance, cells) * expected_leaves
            for cell in cells:
                if cell != NO_CELL:
                    gain = variance[cell] / damping
                    mean[cell] += gain * (leaves - expected_leaves)
                    lower_variance = variance[cell] * (1.0 - gain * expected_leaves)
                    variance[cell] = max(lower_variance, least_variance[cell])


@kernel
def _add_up_hazard(weights: _Weights, cells: Cells, stay: int, cumulative: Floats) -> None:
    for quarter_hour in range(QUARTER_HOURS):
        log_hazard = _FIRST_LOG_HAZARD + _sum_of(weights.mean, cells[:, stay, quarter_hour])
        cumulative[quarter_hour + 1] = cumulative[quarter_hour] + math.exp(log_hazard)


@part_of_kernel
def _sum_of(values: Floats, cells: Cells) -> float:
    total = 0.0
    for term in range(len(cells)):
        if cells[term] != NO_CELL:
            total += values[cells[term]]
    return total
