"""What the loads will probably do, if prices come as expected and nobody else arrives."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kilowait._support.arrays import Bools, Floats
from kilowait.control.allocator.guard import unplaced_kwh
from kilowait.control.allocator.sharing import Shares, urgency_of
from kilowait.policy._kernels import TIE
from kilowait.site.circuits import Circuits
from kilowait.site.loads import DUST_KWH, EarlyLeaving, Loads

_NOTABLE_KWH = 0.005


class Run(NamedTuple):
    """A time in which a load draws without a pause."""

    start_s: float
    end_s: float
    energy_kwh: float


def runs_of(starts_s: Floats, ends_s: Floats, energy_kwh: Floats) -> list[Run]:
    """Join the steps in which a load draws, where one ends as the next starts."""
    runs: list[Run] = []
    for step in np.flatnonzero(energy_kwh > _NOTABLE_KWH).tolist():
        run = Run(float(starts_s[step]), float(ends_s[step]), float(energy_kwh[step]))
        if runs and run.start_s <= runs[-1].end_s + 1:
            before = runs.pop()
            run = Run(before.start_s, run.end_s, before.energy_kwh + run.energy_kwh)
        runs.append(run)
    return runs


@dataclass(frozen=True, eq=False)
class ExpectedSchedule:
    """It is for people to read, and decides nothing. All times count in steps from this one."""

    loads: Loads
    prices: Floats  # [step], as the loads weigh them
    capacity_kwh: Floats  # [step]
    circuits: Circuits | None
    may_wait_kwh: Floats  # [load]: a need above this is drawn at once
    leaving: EarlyLeaving | None
    decided_kwh: Floats  # [load]: what it draws in this step, or NaN if that is left to the prices

    @cached_property
    def energy_kwh(self) -> Floats:
        """`[step, load]`: each takes its cheapest steps, as far as the site has room."""
        loads, steps = self.loads, np.arange(len(self.prices))
        cap_kwh, cost = loads.cap_kwh(steps[:, None]), self._expected_cost()
        energy_kwh, need_kwh = np.zeros_like(cap_kwh), loads.need_kwh.copy()
        is_limited = np.isfinite(self.capacity_kwh).any()
        for step in steps.tolist():
            if need_kwh.max() <= DUST_KWH:
                break
            here = loads.needing(need_kwh).since(step)
            is_cheaper = cost[step + 1 :] < cost[step] - TIE
            cheaper_later_kwh = cap_kwh[step + 1 :].sum(axis=0, where=is_cheaper)
            most_kwh = np.minimum(need_kwh, cap_kwh[step])
            circuits = self.circuits and self.circuits.since(step)
            shares = Shares(
                self.capacity_kwh[step], most_kwh, urgency_of(here), loads.slot_kwh, circuits
            )
            if is_limited:
                shares.raise_to(self._due_kwh(here, step))
            shares.raise_to(need_kwh - np.minimum(cheaper_later_kwh, self.may_wait_kwh))
            is_decided = np.isfinite(self.decided_kwh) & (step == 0)
            energy_kwh[step] = np.where(is_decided, self.decided_kwh, shares.given)
            need_kwh = need_kwh - energy_kwh[step]
        return energy_kwh

    @cached_property
    def is_finished(self) -> Bools:
        """Whether each load gets all that it needs by its deadline."""
        return np.asarray(self.energy_kwh.sum(axis=0) >= self.loads.need_kwh - 100 * DUST_KWH)

    def _due_kwh(self, loads: Loads, step: int) -> Floats:
        due_kwh, is_here = np.zeros(loads.size), loads.departure > 0
        circuits = self.circuits and self.circuits.since(step).take(is_here)
        due_kwh[is_here] = unplaced_kwh(loads.take(is_here), self.capacity_kwh[step:], circuits)
        return due_kwh

    def _expected_cost(self) -> Floats:
        """`[step, load]`: what a unit costs that is left for that step."""
        if self.leaving is None:
            return self.prices[:, None]
        is_there = self.leaving.still_there(self.loads).T
        return np.asarray(is_there * self.prices[:, None] + (1 - is_there) * self.leaving.price)
