"""Chargers that have a least power, and that stay on for a least time once they have started.

To draw less than its least power allows, a charger runs for the first part of the step only.
"""

import numpy as np

from kilowait._support.arrays import Bools, Floats
from kilowait.control.allocator.guard import groups_to_guard, unplaced_kwh
from kilowait.control.allocator.sharing import Shares, fits
from kilowait.control.observation import Observation
from kilowait.site.connection import Chargers
from kilowait.site.loads import DUST_KWH


class LeastPower:
    """What the chargers' least power and least run time mean in one step."""

    def __init__(self, observation: Observation, chargers: Chargers) -> None:
        self._observation = observation
        site, loads = observation.site, observation.loads
        self.least_kw = np.minimum(chargers.min_kw, observation.max_kw)
        self._running = np.isfinite(chargers.on_since)
        self._run_start = np.where(
            self._running, chargers.on_since - observation.step, loads.arrival
        )
        run_end = self._run_start + site.min_run_minutes / site.steps.slot_minutes
        run_hours = np.clip((run_end - loads.arrival) * site.steps.slot_hours, 0, observation.hours)
        # What each must draw in this step if it is on, to complete its least run.
        self._run_kwh = self.least_kw * run_hours

    @property
    def committed_kwh(self) -> Floats:
        """What the chargers that are on must draw to complete their least run."""
        return np.where(self._running, self._run_kwh, 0)

    def take_turns(self, shares: Shares) -> None:
        """If the loads below their least power cannot all run at once, some run and others wait.

        That is done only where it leaves no load short. Otherwise their runs are taken to follow
        each other within the step.
        """
        observation, loads = self._observation, self._observation.loads
        steady_kwh = np.minimum(self.least_kw * observation.hours, observation.most_kwh)
        is_below = (shares.given > 0) & (shares.given < steady_kwh - DUST_KWH)
        if fits(np.where(is_below, steady_kwh, shares.given), shares.capacity, shares.circuits):
            return
        # Those that are running keep their turn. After them come the most urgent.
        # Sharing leaves loads equally urgent, and rounding errors must not decide among those.
        queue = np.lexsort((-shares.urgency.round(9), ~self._running))
        queue = queue[is_below[queue]]
        steps_needed = loads.need_kwh / loads.slot_kwh
        turns = Shares(
            shares.given.sum(), observation.most_kwh, steps_needed, loads.slot_kwh, shares.circuits
        )
        turns.given[~is_below] = shares.given[~is_below]
        chosen = turns.admit(queue, steady_kwh, shares.capacity)
        # The chosen ones also get the energy that the others give up.
        flat_out_kwh = np.zeros(loads.size)
        flat_out_kwh[chosen] = observation.most_kwh[chosen]
        turns.raise_to(flat_out_kwh)
        if (self._shortfall_kwh(turns.given) <= self._shortfall_kwh(shares.given) + DUST_KWH).all():
            shares.given = turns.given

    def complete_runs(self, shares: Shares, must_run_kwh: Floats) -> None:
        """Give each charger that starts its least run. One that cannot get it waits, if it may."""
        shares.raise_to(np.where(shares.given > 0, self._run_kwh, 0))
        whole_run_kwh = np.minimum(self._run_kwh, self._observation.most_kwh)
        too_brief = ~self._running & (shares.given < whole_run_kwh - DUST_KWH)
        shares.given[too_brief & (must_run_kwh <= DUST_KWH)] = 0

    def is_steady(self, energy_kwh: Floats) -> Bools:
        """Which chargers stay on until the end of the step."""
        least_kwh = self.least_kw * self._observation.hours
        return energy_kwh >= np.maximum(least_kwh - DUST_KWH, DUST_KWH)

    def on_since(self, energy_kwh: Floats) -> Floats:
        """`Chargers.on_since` after this step."""
        return np.where(
            self.is_steady(energy_kwh), self._observation.step + self._run_start, np.nan
        )

    def _shortfall_kwh(self, drawn_kwh: Floats) -> Floats:
        """What the later steps could not deliver to each of `groups_to_guard`, after this one."""
        observation, loads = self._observation, self._observation.loads
        capacity_kwh = observation.capacity_kwh
        groups = groups_to_guard(loads.needing(loads.need_kwh - drawn_kwh), observation.drivers)
        return np.array(
            [unplaced_kwh(each, capacity_kwh, observation.circuits).sum() for each in groups]
        )
