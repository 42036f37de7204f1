"""What a driver is told of a car, on the dashboard and in Home Assistant."""

import math
from typing import NamedTuple

from kilowait._support import clock
from kilowait.live.prospects import Prospects
from kilowait.live.setpoints import Reason, Setpoint
from kilowait.live.store import Cost, Session
from kilowait.policy._kernels import TIE
from kilowait.report.words import money
from kilowait.site.meter import KWH_PER_MWH

_EXPLANATIONS = {
    Reason.CHEAP: "Charging: waiting is not expected to pay",
    Reason.WAITING: "Waiting: a later time is expected to be better",
    Reason.DEADLINE: "Charging: it cannot wait any longer",
    Reason.SITE_FULL: "Waiting: the site has no power to spare",
    Reason.CHARGE_NOW: "Charging: asked to charge now",
    Reason.OVERDUE: "Charging: its time is up, and it is not full",
    Reason.PRICES_STALE: "Charging: prices are stale",
    Reason.NO_MODEL: "Charging: there is no price model yet",
    Reason.MEASURING: "Charging briefly, to see how much power the car takes",
    Reason.NOT_DRAWING: "The car takes no power; it may be full",
    Reason.MINIMUM: "Charging: the minimum comes first",
    Reason.TOPPING_UP: "Charging until the car is full",
    Reason.UNAUTHORISED: "Waiting for authorisation at the charger",
    Reason.FULL: "Done",
    Reason.FEEDING_BACK: "Feeding back: it can charge again for less later",
    Reason.BATTERY: "It is the site's battery",
    Reason.NOT_ARRIVED: "Not here yet",
    Reason.UNSTEERED: "Not steered: see the faults",
}


class Card(NamedTuple):
    """The state of one car, and what lies ahead of it."""

    session: Session
    setpoint: Setpoint
    why: str
    plan: str  # when it will charge; empty if it has no plan
    ready_s: float | None
    departure_s: float
    is_departure_a_guess: bool
    cost: Cost  # of the whole session
    is_cost_certain: bool
    short_kwh: float  # what will not fit before the departure

    @classmethod
    def of(cls, session: Session, prospects: Prospects) -> "Card":
        """The card of a session that has a setpoint."""
        controller, plan = prospects.controller, prospects.plans.get(session.id)
        setpoint, departure_s = controller.setpoints[session.id], session.departure_s
        is_guess = controller.config.site.departures == "learned" and not session.is_firm
        if is_guess and plan and plan.likely_departure_s:
            departure_s = plan.likely_departure_s
        hours_left = max(departure_s - max(controller.now(), session.arrival_s), 0) / clock.HOUR_S
        lacks_kwh = session.energy_kwh - session.gained_kwh - hours_left * session.max_kw
        return cls(
            session=session,
            setpoint=setpoint,
            why=explanation(setpoint, controller.history[-1].price, prospects.prices.currency),
            plan=prospects.sentence(session),
            ready_s=plan.ready_s if plan else None,
            departure_s=departure_s,
            is_departure_a_guess=is_guess,
            cost=prospects.cost(session),
            is_cost_certain=plan is None or prospects.is_certain(session),
            short_kwh=0 if is_guess or session.is_full else max(lacks_kwh, 0),
        )


def per_kwh(price_per_mwh: float, currency: str | None) -> str:
    """A price as a driver knows it."""
    price = price_per_mwh / KWH_PER_MWH
    return money(price, currency, decimals=3 if abs(price) < 1 else 2)


def explanation(setpoint: Setpoint, price: float, currency: str | None) -> str:
    """Why a car charges or waits. It names the price and the limit only if they are the reason.

    They are not if the sun, a least run or a reserve offer tips the balance, or if the price of
    this slot is not known yet.
    """
    limit = setpoint.price_limit
    if math.isfinite(price) and math.isfinite(limit):
        shown_price, shown_limit = per_kwh(price, currency), per_kwh(limit, currency)
        if setpoint.reason is Reason.CHEAP and price <= limit + TIE:
            return f"Charging: the price of {shown_price} is within its limit of {shown_limit}"
        if setpoint.reason is Reason.WAITING and price > limit and shown_price != shown_limit:
            return f"Waiting: the price of {shown_price} is above its limit of {shown_limit}"
    return _EXPLANATIONS[setpoint.reason]
