"""What lies ahead of each car, with its cost. The dashboard, the API and MQTT all show this."""

import asyncio
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kilowait._support import clock
from kilowait._support.arrays import Floats
from kilowait.live.controller import Controller
from kilowait.live.paid_prices import PaidPrices
from kilowait.live.plans import CarPlan
from kilowait.live.setpoints import Reason
from kilowait.live.store import Cost, Session
from kilowait.report.charging_times import when_it_charges

# A car that charges for one of these reasons does so whatever the later prices are.
_GOES_ON = {Reason.CHARGE_NOW, Reason.OVERDUE, Reason.PRICES_STALE, Reason.NO_MODEL}


class Prospects(NamedTuple):
    """What is expected after the last decision."""

    controller: Controller
    plans: dict[str, CarPlan]  # of the cars that are steered and need energy
    prices: PaidPrices  # with the expected ones, where none is known
    first_step: int
    power_kw: Floats  # of all those cars, in each step from the first

    @classmethod
    async def of(cls, controller: Controller) -> "Prospects":
        """Decide again if that is due, and work out the plans."""
        await controller.refresh()
        outcome, prices = controller.outcome, controller.paid_prices
        if outcome is None:
            return cls(controller, {}, prices, first_step=0, power_kw=np.empty(0))
        plans = outcome.plans
        by_id = {
            id: plan.until_full(session.need_kwh, session.max_kw, session.departure_s)
            for id, plan in (await asyncio.to_thread(lambda: plans.by_id)).items()
            if (session := controller.sessions.get(id))
        }
        prices = prices.with_expected(plans.first_step, plans.prices.market)
        return cls(controller, by_id, prices, plans.first_step, plans.power_kw)

    def cost(self, session: Session) -> Cost:
        """What the whole session is expected to cost."""
        plan, now_s = self.plans.get(session.id), self.controller.decided_s
        if plan and plan.feeds:
            session = replace(
                session,
                refill_kwh=session.refill_kwh + plan.refill_kwh,
                earned=session.earned + plan.earnings,
            )
        return self.controller.costs.cost(session, self.prices, now_s, plan.draws if plan else ())

    def is_certain(self, session: Session) -> bool:
        """Whether every price until the departure is known."""
        known, times_s = (
            self.controller.paid_prices,
            [self.controller.decided_s, session.departure_s],
        )
        start, end = known.steps.position(np.array(times_s))
        return bool(np.isfinite(known.price[int(start) : int(np.ceil(end))]).all())

    def sentence(self, session: Session) -> str:
        """When a car will charge. It is empty for one that has no plan."""
        plan, setpoint = self.plans.get(session.id), self.controller.setpoints.get(session.id)
        if plan is None or setpoint is None:
            return ""
        now = clock.moment(self.controller.now(), self.controller.config.market.timezone)
        is_certain = setpoint.reason in _GOES_ON or self.is_certain(session)
        return when_it_charges(plan.runs, now, is_certain=is_certain, feeds=plan.feeds)
