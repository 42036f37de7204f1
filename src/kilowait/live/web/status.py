"""Describes the state of the site for the dashboard: its cars, its faults and its last day."""

from collections.abc import Mapping
from typing import Any

from kilowait._support import clock
from kilowait.live.controller import Controller
from kilowait.live.plans import CarPlan
from kilowait.live.setpoints import Reason
from kilowait.live.store import Session
from kilowait.live.web.meter import peaks
from kilowait.live.web.schemas import finite
from kilowait.report.words import PriceUnit

_MOST_CARS_SHOWN = 200
_EXPLANATIONS = {
    Reason.CHEAP: "Charging: the price is low enough",
    Reason.WAITING: "Waiting for a lower price",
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
    Reason.NOT_ARRIVED: "Not here yet",
    Reason.UNSTEERED: "Not steered: see the faults",
}


def site_status(controller: Controller, plans: Mapping[str, CarPlan]) -> dict[str, Any]:
    """Collect everything that the dashboard shows."""
    timezone = controller.config.market.timezone
    sessions = sorted(controller.sessions.values(), key=lambda session: session.arrival_s)
    meter_log = controller.meter_log
    unit = PriceUnit(meter_log.tariff.currency, is_per_kwh=True) if meter_log else PriceUnit(None)
    cars = [
        _car(session, plans.get(session.id), controller)
        for session in sessions[:_MOST_CARS_SHOWN]
        if session.id in controller.setpoints
    ]
    return {
        "now": _local_time(controller.now(), timezone),
        "timezone": timezone,
        "faults": list(controller.faults),
        "count": len(sessions),
        "unit": {"name": unit.name, "factor": unit.of(1), "decimals": unit.decimals},
        "peaks": [peak.model_dump() for peak in peaks(controller)],
        "cars": cars,
        "history": _history(controller, timezone),
    }


def _car(session: Session, plan: CarPlan | None, controller: Controller) -> dict[str, Any]:
    """Describe one car for its card on the dashboard."""
    setpoint, now_s = controller.setpoints[session.id], controller.now()
    timezone, departure_s = controller.config.market.timezone, session.departure_s
    is_guess = controller.config.site.departures == "learned" and not session.is_firm
    if is_guess and plan and plan.likely_departure_s:
        departure_s = plan.likely_departure_s
    labels = [label for label in (session.driver, session.charger) if label]
    start_s = max(now_s, session.arrival_s)
    hours_left = max(departure_s - start_s, 0) / clock.HOUR_S
    remaining_kwh = session.energy_kwh - session.delivered_kwh
    deliverable_kwh = hours_left * session.max_kw
    return {
        "id": session.id,
        "name": " · ".join(labels) or session.id,
        "delivered_kwh": session.delivered_kwh,
        "energy_kwh": session.energy_kwh,
        "short_kwh": 0 if is_guess else max(remaining_kwh - deliverable_kwh, 0),
        "departure": _local_time(departure_s, timezone),
        "departure_is_guess": is_guess,
        "ready": _ready(plan, now_s, timezone),
        "until_full": bool(session.until_full),
        "has_battery": session.battery_kwh is not None,
        "soc_percent": controller.needs.likely_percent(session),
        "target_percent": session.target_percent,
        "charge_now": bool(session.charge_now),
        "power_kw": setpoint.power_kw,
        "price_limit": finite(setpoint.price_limit),
        "why": _EXPLANATIONS[setpoint.reason],
    }


def _ready(plan: CarPlan | None, now_s: float, timezone: str) -> str:
    """Say when a car is expected to be full. One that is not steered has no plan."""
    if plan is None:
        return ""
    if plan.ready_s is None:
        return "Not expected to be ready in time"
    ready = clock.moment(plan.ready_s, timezone)
    is_soon = plan.ready_s - now_s < 18 * clock.HOUR_S
    return f"Expected to be ready by {ready:%H:%M}" + ("" if is_soon else f" on {ready:%A}")


def _history(controller: Controller, timezone: str) -> dict[str, list[Any]]:
    """Arrange the controller's samples as one list for each line of the chart."""
    samples = controller.history
    return {
        "time": [_local_time(sample.time_s, timezone) for sample in samples],
        "price": [finite(sample.price) for sample in samples],
        "price_limit": [finite(sample.price_limit) for sample in samples],
        "power_kw": [finite(sample.power_kw) for sample in samples],
        "limit_kw": [finite(sample.limit_kw) for sample in samples],
        "cap_kw": [finite(sample.cap_kw) for sample in samples],
    }


def _local_time(time_s: float, timezone: str) -> str:
    """Write a time on the site's clock, in the form that a browser's time field uses."""
    return clock.moment(time_s, timezone).strftime("%Y-%m-%dT%H:%M")
