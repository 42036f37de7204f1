"""When each car is expected to be ready. It is worked out only if someone asks."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from kilowait._support.arrays import Bools, Floats
from kilowait.control.expected_schedule import ExpectedSchedule
from kilowait.control.step import Step


class CarPlan(NamedTuple):
    """What is expected of one car."""

    ready_s: float | None = None  # None if it will not be full by its deadline
    likely_departure_s: float | None = None  # the median, if its departure is learned


class Plans:
    """The plans of the cars of one step. Any thread may read them."""

    def __init__(self, taken: Step, prices: Floats, will_not_wait: Bools) -> None:
        self._taken = taken
        self._prices = prices
        self._will_not_wait = will_not_wait

    @cached_property
    def by_id(self) -> dict[str, CarPlan]:
        """The plan of each car that needs energy."""
        observation, schedule = self._taken.observation, self._schedule()
        steps, stays = observation.site.steps, observation.drivers.stays
        step_start_s = float(steps.time_s(observation.step))
        finish_s = step_start_s + steps.slot_s * schedule.finish
        ready_s = [
            float(s) if is_full else None
            for s, is_full in zip(finish_s, schedule.is_finished, strict=True)
        ]
        likely_s: list[float | None] = [None] * len(ready_s)
        if stays is not None:
            there_from_s = step_start_s + steps.slot_s * observation.loads.arrival
            median_s = stays.deadline_s(there_from_s, risk=0.5)
            is_unsure = stays.cumulative_hazard[:, -1] > 0
            likely_s = [
                float(s) if unsure else None for s, unsure in zip(median_s, is_unsure, strict=True)
            ]
        return dict(zip(observation.ids, map(CarPlan, ready_s, likely_s), strict=True))

    def _schedule(self) -> ExpectedSchedule:
        observation, request, allocation = self._taken
        drivers, now = observation.drivers, observation.step
        capacity_kwh = observation.capacity_within(request.cap_kw).copy()
        capacity_kwh[0] = allocation.capacity_kwh
        may_wait_kwh = observation.loads.need_kwh - observation.at_once_kwh
        return ExpectedSchedule(
            observation.loads,
            self._prices,
            capacity_kwh,
            observation.circuits,
            may_wait_kwh=np.where(self._will_not_wait, 0, may_wait_kwh),
            leaving=drivers.leaving(observation.site.steps, range(now, now + len(self._prices))),
        )
