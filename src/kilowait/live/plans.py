"""When each car is expected to charge and to be ready. It is worked out only if someone asks."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from kilowait._support.arrays import Bools, Floats
from kilowait._support.clock import HOUR_S
from kilowait.control.expected_feeding import ExpectedFeeding
from kilowait.control.expected_schedule import ExpectedSchedule, Run, runs_of
from kilowait.control.step import Step
from kilowait.site.loads import DUST_KWH
from kilowait.site.meter import KWH_PER_MWH
from kilowait.site.two_way import NO_LOSSES, fed_back_kwh


class CarPlan(NamedTuple):
    """What is expected of one car."""

    ready_s: float | None  # None if it will not be full by its deadline
    likely_departure_s: float | None  # the median, if its departure is learned
    draws: list[Run]  # one for each step in which it charges
    feeds: list[Run]  # the times in which it feeds back without a pause
    refill_kwh: float  # the part of `draws` that makes up for those
    earnings: float  # from those, after wear

    def until_full(self, need_kwh: float, max_kw: float, deadline_s: float) -> "CarPlan":
        """A car that is late goes on after its deadline, at its full power if there is room."""
        if self.ready_s is not None:
            return self
        drawn_kwh = sum(draw.energy_kwh for draw in self.draws)
        lacks_kwh = max(need_kwh + self.refill_kwh - drawn_kwh, 0)
        start_s = self.draws[-1].end_s if self.draws else deadline_s
        overtime = Run(start_s, start_s + HOUR_S * lacks_kwh / max_kw, lacks_kwh)
        return self._replace(draws=[*self.draws, overtime])

    @property
    def runs(self) -> list[Run]:
        """The times in which it charges without a pause."""
        return _joined(self.draws)


def _joined(steps: list[Run]) -> list[Run]:
    return runs_of(*np.array(steps).reshape(-1, 3).T)


class ExpectedPrices(NamedTuple):
    """For each step from this one until the last departure."""

    weighed: Floats  # as the cars weigh them: with fees, less reserve, and dearer on a full site
    market: Floats  # NaN if there is no forecast


class Plans:
    """The plans of the cars of one step. Any thread may read them."""

    def __init__(
        self, taken: Step, prices: ExpectedPrices, will_not_wait: Bools, is_measuring: Bools
    ) -> None:
        self.first_step = taken.observation.step
        self.prices = prices
        self._taken = taken
        self._will_not_wait = will_not_wait
        self._is_measuring = is_measuring

    @cached_property
    def by_id(self) -> dict[str, CarPlan]:
        """The plan of each car that needs energy."""
        is_finished, likely_s = self._schedule.is_finished, self._likely_departures_s()
        losses = self._taken.observation.site.losses or NO_LOSSES
        finish_s, fed_kwh = self._finish_s().tolist(), fed_back_kwh(self._energy_kwh)
        net_price = np.nan_to_num(self._feeding.selling_price) - losses.wear
        return {
            id: CarPlan(
                ready_s=finish_s[car] if is_finished[car] else None,
                likely_departure_s=likely_s[car],
                draws=self._by_step(car, np.maximum(self._energy_kwh[:, car], 0)),
                feeds=_joined(self._by_step(car, fed_kwh[:, car])),
                refill_kwh=float(fed_kwh[:, car].sum() / losses.round_trip),
                earnings=float(fed_kwh[:, car] @ net_price / KWH_PER_MWH),
            )
            for car, id in enumerate(self._taken.observation.ids)
        }

    @property
    def power_kw(self) -> Floats:
        """The mean power of all the cars in each step, or in what is left of it."""
        observation = self._taken.observation
        hours = np.full(len(self.prices.weighed), observation.site.steps.slot_hours)
        hours[0] = observation.hours_left
        return np.asarray(self._energy_kwh.sum(axis=1) / hours)

    def _finish_s(self) -> Floats:
        """When each car stops drawing. It spreads its last energy over its last step."""
        steps = np.arange(len(self._energy_kwh))[:, None]
        last_step = np.where(self._energy_kwh > DUST_KWH, steps, 0).max(axis=0)
        return self._time_s(np.minimum(last_step + 1, self._schedule.loads.departure))

    def _by_step(self, car: int, energy_kwh: Floats) -> list[Run]:
        loads = self._schedule.loads
        (step,) = energy_kwh.nonzero()
        starts_s = self._time_s(np.maximum(step, loads.arrival[car])).tolist()
        ends_s = self._time_s(np.minimum(step + 1, loads.departure[car])).tolist()
        return list(map(Run, starts_s, ends_s, energy_kwh[step].tolist()))

    def _likely_departures_s(self) -> list[float | None]:
        observation = self._taken.observation
        stays = observation.drivers.stays
        if stays is None:
            return [None] * observation.loads.size
        median_s = stays.deadline_s(self._time_s(observation.loads.arrival), risk=0.5)
        is_unsure = stays.cumulative_hazard[:, -1] > 0
        return [float(s) if unsure else None for s, unsure in zip(median_s, is_unsure, strict=True)]

    def _time_s(self, steps_from_now: Floats) -> Floats:
        steps = self._taken.observation.site.steps
        return np.asarray(float(steps.time_s(self.first_step)) + steps.slot_s * steps_from_now)

    @cached_property
    def _energy_kwh(self) -> Floats:
        """`[step, car]`. What a car feeds back is negative."""
        return self._feeding.energy_kwh()

    @property
    def _feeding(self) -> ExpectedFeeding:
        market_price = self.prices.market[: len(self.prices.weighed)]
        return ExpectedFeeding(self._taken, self._schedule, market_price)

    @cached_property
    def _schedule(self) -> ExpectedSchedule:
        observation, request, allocation = self._taken
        drivers, now, prices = observation.drivers, observation.step, self.prices.weighed
        capacity_kwh = observation.capacity_within(request.cap_kw).copy()
        capacity_kwh[0] = allocation.capacity_kwh
        may_wait_kwh = observation.loads.need_kwh - observation.at_once_kwh
        return ExpectedSchedule(
            observation.loads,
            prices,
            capacity_kwh,
            observation.circuits,
            may_wait_kwh=np.where(self._will_not_wait, 0, may_wait_kwh),
            leaving=drivers.leaving(observation.site.steps, range(now, now + len(prices))),
            # Measuring takes only a few minutes, so it is no part of the plan.
            decided_kwh=np.where(self._is_measuring, np.nan, np.maximum(allocation.energy_kwh, 0)),
        )
