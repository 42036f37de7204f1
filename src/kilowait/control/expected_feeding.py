"""What the loads that may feed back will probably do. It decides nothing."""

from typing import NamedTuple

import numpy as np

from kilowait._support.arrays import Bools, Floats
from kilowait.control.expected_schedule import ExpectedSchedule
from kilowait.control.site_plan.two_way_program import KnownConnection, cheapest_two_way
from kilowait.control.step import Step
from kilowait.site.session_slots import SessionSlots
from kilowait.site.two_way import Discharge


class ExpectedFeeding(NamedTuple):
    """The plans of `one_way`, improved for the loads that may feed back."""

    taken: Step
    one_way: ExpectedSchedule
    market_price: Floats  # [step]; NaN if there is no forecast

    @property
    def selling_price(self) -> Floats:
        """`[step]`: what an export is expected to earn."""
        observation = self.taken.observation
        meter, step = observation.site.meter, observation.step + np.arange(len(self.market_price))
        return meter.selling.at(self.market_price, step) if meter else self.market_price

    def energy_kwh(self) -> Floats:
        """`[step, load]`. This step is as it was decided, and the others are the cheapest."""
        observation, _, allocation = self.taken
        energy_kwh, chosen = self.one_way.energy_kwh.copy(), np.flatnonzero(self._is_planned())
        losses, discharge = observation.site.losses, observation.discharge
        if losses is None or discharge is None or not len(chosen):
            return energy_kwh
        energy_kwh[:, chosen] = 0
        energy_kwh[0, chosen] = allocation.energy_kwh[chosen]
        loads = observation.loads.take(chosen).since(1)
        need_kwh = np.maximum(loads.need_kwh - losses.need_met_kwh(energy_kwh[0, chosen]), 0)
        rows = SessionSlots.of(loads.needing(need_kwh))
        schedule = cheapest_two_way(
            rows,
            Discharge(discharge.max_kw[chosen], np.maximum(discharge.depth_kwh[chosen], need_kwh)),
            losses,
            self._later_connection(others_kwh=energy_kwh[1:].sum(axis=1)),
            observation.circuits and observation.circuits.since(1).take(chosen),
        )
        energy_kwh[1 + rows.slot, chosen[rows.load]] = schedule.energy_kwh
        return energy_kwh

    def _is_planned(self) -> Bools:
        """A fixed schedule suits only a load that follows prices and is sure to stay."""
        loads, discharge = self.one_way.loads, self.taken.observation.discharge
        if discharge is None or np.isnan(self.market_price).any():
            return np.zeros(loads.size, bool)
        is_planned = (discharge.max_kw > 0) & (loads.departure > 1)
        is_planned &= self.one_way.may_wait_kwh >= loads.need_kwh
        if leaving := self.one_way.leaving:
            is_planned &= ~leaving.chance.any(axis=1)
        return np.asarray(is_planned)

    def _later_connection(self, others_kwh: Floats) -> KnownConnection:
        observation, buying = self.taken.observation, self.one_way.prices[1:]
        site, hours = observation.site, observation.site.steps.slot_hours
        later = np.s_[1 : len(self.market_price)]
        # The prices for drawing hold any solar surplus already.
        base_kw = observation.base_load.expected_kw[later] if site.meter else 0
        return KnownConnection(
            buying,
            selling=np.minimum(self.selling_price[1:], buying),
            capacity_kwh=np.maximum(self.one_way.capacity_kwh[later] - others_kwh, 0),
            base_kwh=others_kwh + np.maximum(base_kw, 0) * hours,
            export_limit_kwh=site.export_limit_kw * hours,
            step_hours=hours,
            peak_costs=(),
            is_priced=np.ones(len(buying)),
        ).preferring_sooner()
