"""Playing a regulation signal second by second against simulated cars that are not ideal."""

import math
from dataclasses import dataclass

import numpy as np

from kilowait._support.arrays import Floats, Ints
from kilowait._support.clock import HOUR_S
from kilowait.control.allocator.reserve import ReserveOffer
from kilowait.control.regulation import called_kw, changes_kw
from kilowait.prices.timeline import Timeline
from kilowait.simulate.performance_score import SAMPLE_S, Score, performance_score
from kilowait.site.circuits import MOST_AMPS_OF_ONE_PHASE
from kilowait.site.loads import DUST_KWH, Loads
from kilowait.site.signal import CarResponse, Signal

_MOST_HOURS = 1000
_HOURS_A_WEEK = 168
_VOLTS = 230
# The delays of the cars are spread evenly over this share of their mean, to either side.
_DELAY_SPREAD = 0.6


@dataclass(frozen=True)
class Tracking:
    """How the simulated cars followed the signal, in the hours that were played."""

    hours: int
    score: Score  # the mean of the hours, each weighted by its reserve
    deliverable_share: float  # of the offered reserve, what a full and lasting call would get
    error: float  # the mean distance between call and response, over the mean call


class Tracker:
    """Plays the steps of some hours, spread evenly over the times of day and the days of a week."""

    def __init__(
        self, signal: Signal, response: CarResponse, loads: Loads, steps: Timeline
    ) -> None:
        self._signal = signal
        self._steps = steps
        self._steps_an_hour = math.ceil(HOUR_S / steps.slot_s)
        self._stride = math.ceil(len(loads.slots) / self._steps_an_hour / _MOST_HOURS)
        while math.gcd(self._stride, _HOURS_A_WEEK) > 1:
            self._stride += 1

        rng = np.random.default_rng(0)
        spread = rng.uniform(1 - _DELAY_SPREAD, 1 + _DELAY_SPREAD, loads.size)
        self._delay_s = np.round(response.delay_s * spread).astype(np.int64)
        self._answers = rng.random(loads.size) >= response.silent_share
        self._max_kw = loads.slot_kwh / steps.slot_hours
        phases = np.where(1000 * self._max_kw / _VOLTS > MOST_AMPS_OF_ONE_PHASE, 3, 1)
        self._step_kw = np.maximum(response.step_amps * phases * _VOLTS / 1000, 1e-9)

        self._called_kw: dict[int, Floats] = {}  # [second], by hour
        self._response_kw: dict[int, Floats] = {}
        self._offered_kw: dict[int, float] = {}  # the sum over the steps of each hour
        self._deliverable_kw = 0.0

    def play(self, step: int, cars: Ints, power_kw: Floats, offer: ReserveOffer) -> None:
        """Have these cars follow the signal around `power_kw`, if the step is in a played hour."""
        hour, step_in_hour = divmod(step, self._steps_an_hour)
        offering = offer.up_kw + offer.down_kw > DUST_KWH
        if hour % self._stride or not offering.any():
            return
        cars, power_kw = cars[offering], power_kw[offering]
        offer = ReserveOffer._make(each[offering] for each in offer)
        step_s, hour_s = self._steps.slot_s, self._steps.slot_s * self._steps_an_hour
        signal = self._signal.at(self._steps.time_s(step) + np.arange(float(step_s)))
        start_s = step_in_hour * step_s
        of_hour_kw = self._called_kw.setdefault(hour, np.zeros(hour_s))
        of_hour_kw[start_s : start_s + step_s] = called_kw(offer, signal)

        response_kw = self._response_kw.setdefault(hour, np.zeros(hour_s))
        followed_kw = self._followed_kw(cars, power_kw, changes_kw(offer, signal))
        for delay_s, of_car_kw in zip(self._delay_s[cars].tolist(), followed_kw.T, strict=True):
            reached_kw = response_kw[start_s + delay_s : start_s + delay_s + step_s]
            reached_kw += of_car_kw[: len(reached_kw)]

        shed_kw, added_kw = self._followed_kw(
            cars, power_kw, changes_kw(offer, np.array([1.0, -1]))
        )
        up_kw, down_kw = offer.up_kw.sum(), offer.down_kw.sum()
        self._deliverable_kw += np.clip([-shed_kw.sum(), added_kw.sum()], 0, [up_kw, down_kw]).sum()
        self._offered_kw[hour] = self._offered_kw.get(hour, 0) + up_kw + down_kw

    def result(self) -> Tracking | None:
        """None if no reserve was called in the played hours."""
        hours = [hour for hour, kw in self._called_kw.items() if kw[::SAMPLE_S].any()]
        if not hours:
            return None
        called = np.array([self._called_kw[hour] for hour in hours])
        response = np.array([self._response_kw[hour] for hour in hours])
        scores = list(map(performance_score, called[:, ::SAMPLE_S], response[:, ::SAMPLE_S]))
        weights = [self._offered_kw[hour] for hour in hours]
        return Tracking(
            hours=len(hours),
            score=Score(*np.average(scores, axis=0, weights=weights).tolist()),
            deliverable_share=float(self._deliverable_kw / sum(self._offered_kw.values())),
            error=float(np.abs(response - called).sum() / np.abs(called).sum()),
        )

    def _followed_kw(self, cars: Ints, power_kw: Floats, asked_kw: Floats) -> Floats:
        """`[second, car]`: how far from `power_kw` each car settles, if it is asked to move."""
        step_kw, wanted_kw = self._step_kw[cars], power_kw + asked_kw * self._answers[cars]
        is_flat_out = wanted_kw >= self._max_kw[cars] - DUST_KWH
        in_steps_kw = np.minimum(np.round(wanted_kw / step_kw) * step_kw, self._max_kw[cars])
        return np.asarray(np.where(is_flat_out, self._max_kw[cars], in_steps_kw) - power_kw)
