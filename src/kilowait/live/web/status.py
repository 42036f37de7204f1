"""Describes the site for the dashboard: its cars, its faults, its prices and its last sessions."""

import math
from typing import Any

import numpy as np

from kilowait._support import clock
from kilowait._support.clock import HOUR_S
from kilowait.live.cards import Card, per_kwh
from kilowait.live.controller import Controller
from kilowait.live.prospects import Prospects
from kilowait.live.setpoints import Reason
from kilowait.live.web.history import PastSession, past_sessions
from kilowait.live.web.meter import peaks
from kilowait.live.web.schemas import finite
from kilowait.report.charging_times import clock_time
from kilowait.report.words import PriceUnit, amount, count, money
from kilowait.site.meter import KWH_PER_MWH

_MOST_CARS_SHOWN, _MOST_PAST_SESSIONS = 200, 10
_CHART_PAST_S, _CHART_LEAST_AHEAD_S, _CHART_MOST_AHEAD_S = 12 * HOUR_S, 6 * HOUR_S, 36 * HOUR_S


def site_status(prospects: Prospects) -> dict[str, Any]:
    """Collect everything that the dashboard shows."""
    controller, currency = prospects.controller, prospects.prices.currency
    timezone, latest = controller.config.market.timezone, controller.history[-1]
    sessions = sorted(controller.sessions.values(), key=lambda session: session.arrival_s)
    shown = [
        session for session in sessions[:_MOST_CARS_SHOWN] if session.id in controller.setpoints
    ]
    shown = [each for each in shown if controller.setpoints[each.id].reason is not Reason.BATTERY]
    return {
        "now": _local_time(controller.now(), timezone),
        "timezone": timezone,
        "price": per_kwh(latest.price, currency) if math.isfinite(latest.price) else None,
        "has_fees": controller.book.tariff is not None,
        "unit": PriceUnit(currency, is_per_kwh=True).name,
        "site": _site_in_a_line(controller),
        "battery": _battery_in_a_line(controller),
        "faults": list(controller.faults),
        "advice": controller.faults.advice,
        "peaks": [peak.model_dump() for peak in peaks(controller)],
        "count": len(sessions)
        - sum(each.reason is Reason.BATTERY for each in controller.setpoints.values()),
        "cars": [_car(Card.of(session, prospects), controller) for session in shown],
        "coming": _prices_and_plan(prospects),
        "history": _last_day(controller),
        "past_sessions": list(map(_row, past_sessions(controller, _MOST_PAST_SESSIONS))),
    }


def _site_in_a_line(controller: Controller) -> str:
    latest = controller.history[-1]
    cars = count(len(controller.sessions), "car")
    if latest.power_kw < 0:
        return f"{cars}, feeding back {-latest.power_kw:.1f} kW."
    line = f"{cars}, allowed {latest.power_kw:.1f} kW"
    if latest.cap_kw < latest.limit_kw:
        return f"{line} under a cap of {latest.cap_kw:.1f} kW."
    return f"{line} of {latest.limit_kw:.1f} kW." if latest.limit_kw < math.inf else f"{line}."


def _battery_in_a_line(controller: Controller) -> str | None:
    if (battery := controller.battery) is None:
        return None
    doing = "rests"
    if battery.power_kw:
        doing = "charges at" if battery.power_kw > 0 else "feeds back"
        doing += f" {abs(battery.power_kw):.1f} kW"
    holds = "" if battery.soc_percent is None else f" is {battery.soc_percent:.0f}% full, and"
    return f"The battery{holds} {doing}."


def _car(card: Card, controller: Controller) -> dict[str, Any]:
    session, cost, timezone = card.session, card.cost, controller.config.market.timezone
    now = clock.moment(controller.now(), timezone)
    labels = [label for label in (session.driver, session.charger) if label]
    about = "" if card.is_cost_certain else "about "
    has_saving = cost.saving is not None and cost.saving >= 0.005
    return {
        "id": session.id,
        "name": " · ".join(labels) or session.id,
        "power_kw": card.setpoint.power_kw,
        "why": card.why,
        "price_limit": finite(card.setpoint.price_limit),
        "plan": card.plan,
        "ready": clock_time(card.ready_s, now) if card.ready_s else "Late" if card.plan else None,
        "cost": None if cost.cost is None else about + money(cost.cost, cost.currency),
        "saving": about + money(cost.saving or 0, cost.currency) if has_saving else None,
        "delivered_kwh": session.gained_kwh,
        "energy_kwh": session.energy_kwh,
        "short_kwh": card.short_kwh,
        "departure": _local_time(card.departure_s, timezone),
        "departure_is_guess": card.is_departure_a_guess,
        "until_full": bool(session.until_full),
        "has_battery": session.battery_kwh is not None,
        "soc_percent": controller.needs.likely_percent(session),
        "target_percent": session.target_percent,
        "charge_now": bool(session.charge_now),
    }


def _prices_and_plan(prospects: Prospects) -> dict[str, list[Any]]:
    """For each step of the chart, and then its end: the price, known or expected, and the plan."""
    controller, steps = prospects.controller, prospects.prices.steps
    known, now_s = controller.paid_prices, controller.now()
    expected = prospects.prices.price
    if known.steps is not steps:  # New prices have come in the meantime.
        known = prospects.prices
    planned_kw = np.zeros(steps.slots)
    planned_kw[prospects.first_step :][: len(prospects.power_kw)] = prospects.power_kw

    times_s = now_s + np.array([-_CHART_PAST_S, _CHART_LEAST_AHEAD_S, _CHART_MOST_AHEAD_S])
    first, least, most = np.clip(steps.position(times_s), 0, steps.slots - 1).astype(int).tolist()
    last = first + np.flatnonzero(np.isfinite(expected[first:most])).max(initial=0)
    step = np.arange(first, max(last + 1, least))
    timezone, edges_s = steps.timezone, steps.time_s(np.append(step, step[-1] + 1))
    only_expected = np.where(np.isnan(known.price[step]), expected[step], np.nan)
    return {
        "time": [_local_time(time_s, timezone) for time_s in edges_s.tolist()],
        "price": [finite(price / KWH_PER_MWH) for price in known.price[step]],
        "expected_price": [finite(price / KWH_PER_MWH) for price in only_expected],
        "power_kw": planned_kw[step].round(2).tolist(),
    }


def _last_day(controller: Controller) -> dict[str, list[Any]]:
    """Arrange the controller's samples as one list for each field. Prices are per MWh."""
    timezone, samples = controller.config.market.timezone, controller.history
    return {
        "time": [_local_time(sample.time_s, timezone) for sample in samples],
        "price": [finite(sample.price) for sample in samples],
        "price_limit": [finite(sample.price_limit) for sample in samples],
        "power_kw": [finite(sample.power_kw) for sample in samples],
        "limit_kw": [finite(sample.limit_kw) for sample in samples],
        "cap_kw": [finite(sample.cap_kw) for sample in samples],
    }


def _row(session: PastSession) -> list[str]:
    amounts = (session.cost, session.saving)
    return [
        f"{session.arrival:%a %d %b}",
        session.driver or session.charger or session.id,
        amount(session.energy_kwh, 1),
        *("-" if value is None else money(value, session.currency) for value in amounts),
    ]


def _local_time(time_s: float, timezone: str) -> str:
    """Write a time on the site's clock, in the form that a browser's time field uses."""
    return clock.moment(time_s, timezone).strftime("%Y-%m-%dT%H:%M")
