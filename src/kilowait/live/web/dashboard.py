"""The pages for people, and the figures for Prometheus."""

from collections.abc import Iterator
from functools import cache
from importlib import resources
from typing import Any

from fastapi import APIRouter, HTTPException, Request, Response
from fastapi.responses import HTMLResponse
from plotly.offline import get_plotlyjs
from prometheus_client import (
    CONTENT_TYPE_LATEST,
    CollectorRegistry,
    ProcessCollector,
    generate_latest,
)
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from kilowait._support import clock
from kilowait.live.controller import Controller, Setpoint
from kilowait.live.deciding import Reason
from kilowait.live.steering import Steering
from kilowait.live.store import Session
from kilowait.live.web import guard
from kilowait.live.web.schemas import SessionChange, SignIn, finite
from kilowait.report.pages import templates

_MOST_CARS_SHOWN = 200
_WHY = {
    Reason.CHEAP: "Charging: the price is low enough",
    Reason.WAITING: "Waiting for a lower price",
    Reason.DEADLINE: "Charging: it cannot wait any longer",
    Reason.SITE_FULL: "Waiting: the site is at its limit",
    Reason.CHARGE_NOW: "Charging: asked to charge now",
    Reason.OVERDUE: "Charging: its time is up, and it is not full",
    Reason.PRICES_STALE: "Charging: prices are stale",
    Reason.NO_MODEL: "Charging: there is no price model yet",
    Reason.MEASURING: "Charging briefly, to see how much power the car takes",
    Reason.NOT_DRAWING: "The car takes no power; it may be full",
    Reason.FULL: "Done",
    Reason.NOT_ARRIVED: "Not here yet",
    Reason.UNSTEERED: "Not steered: see the faults",
}


def faults(controller: Controller) -> list[str]:
    """All that is wrong."""
    of_outlets = (
        f"{o.name}{f', connector {o.connector},' * (o.charger.connectors > 1)} {o.fault}"
        for o in controller.outlets
        if o.fault
    )
    return [*controller.faults.values(), *of_outlets]


def routes(controller: Controller, steering: Steering, simulated: bool) -> APIRouter:
    """These serve the dashboard, and are no part of the API."""
    pages, token = (
        APIRouter(include_in_schema=False),
        controller.config.server.token.get_secret_value(),
    )
    timezone, registry = controller.config.market.timezone, CollectorRegistry()
    registry.register(_Metrics(controller, steering))
    ProcessCollector(registry=registry)

    def local(time_s: float) -> str:
        return clock.moment(time_s, timezone).strftime("%Y-%m-%dT%H:%M")

    def car(session: Session, setpoint: Setpoint) -> dict[str, Any]:
        hours = max(session.departure_s - max(controller.now(), session.arrival_s), 0) / 3600
        return {
            "id": session.id,
            "name": " · ".join(filter(None, [session.driver, session.charger])) or session.id,
            "delivered_kwh": session.delivered_kwh,
            "energy_kwh": session.energy_kwh,
            "short_kwh": max(
                session.energy_kwh - session.delivered_kwh - hours * session.max_kw, 0
            ),
            "departure": local(session.departure_s),
            "charge_now": bool(session.charge_now),
            "power_kw": setpoint.power_kw,
            "price_limit": finite(setpoint.price_limit),
            "why": _WHY[setpoint.reason],
        }

    @pages.get("/login")
    async def sign_in_page() -> HTMLResponse:
        return HTMLResponse(_page("login.html", simulated))

    @pages.post("/login")
    async def sign_in(given: SignIn, request: Request, response: Response) -> None:
        if not guard.matches(given.token, token):
            raise HTTPException(401, "That is not the token in kilowait.toml.")
        secure = request.url.scheme == "https"
        response.set_cookie(
            guard.COOKIE, guard.cookie_for(token), httponly=True, samesite="strict", secure=secure
        )

    @pages.get("/")
    async def dashboard() -> HTMLResponse:
        return HTMLResponse(_page("dashboard.html", simulated))

    @pages.get("/plotly.js")
    def plotly() -> Response:
        return Response(
            get_plotlyjs(),
            media_type="text/javascript",
            headers={"Cache-Control": "private, max-age=86400"},
        )

    @pages.get("/status")
    async def status() -> dict[str, Any]:
        await controller.refresh()
        sessions = sorted(controller.sessions.values(), key=lambda session: session.arrival_s)
        times_s, *lines = zip(*controller.history, strict=True)
        names = ("price", "price_limit", "power_kw", "limit_kw")
        return {
            "now": local(controller.now()),
            "timezone": timezone,
            "faults": faults(controller),
            "count": len(sessions),
            "cars": [
                car(s, controller.setpoints[s.id])
                for s in sessions[:_MOST_CARS_SHOWN]
                if s.id in controller.setpoints
            ],
            "history": {"time": list(map(local, times_s))}
            | {name: list(map(finite, line)) for name, line in zip(names, lines, strict=True)},
        }

    @pages.post("/local-time")
    async def from_local_time(given: dict[str, str]) -> SessionChange:
        """The browser may be in another zone than the site."""
        departure = clock.read_moment("departure", given.get("departure", ""), timezone)
        return SessionChange.model_construct(departure=departure)

    @pages.get("/metrics")
    async def metrics() -> Response:
        return Response(generate_latest(registry), media_type=CONTENT_TYPE_LATEST)

    return pages


@cache
def _page(name: str, simulated: bool) -> str:
    source = resources.files(__package__).joinpath(name).read_text(encoding="utf-8")
    return templates().from_string(source).render(simulated=simulated)


class _Metrics(Collector):
    def __init__(self, controller: Controller, steering: Steering) -> None:
        self._controller, self._steering = controller, steering

    def collect(self) -> Iterator[Metric]:
        controller = self._controller
        gauges = {
            "sessions": ("Open sessions", len(controller.sessions)),
            "connectors_online": (
                "Connectors that can be reached",
                sum(bool(o.link) for o in controller.outlets),
            ),
            "faults": ("Faults on the dashboard", len(faults(controller))),
            "power_kw": (
                "The sum of the setpoints",
                sum(s.power_kw for s in controller.setpoints.values()),
            ),
            "step_seconds": ("How long the last decision took", controller.step_seconds),
        }
        for name, (meaning, value) in gauges.items():
            yield GaugeMetricFamily(f"kilowait_{name}", meaning, value)
        yield CounterMetricFamily("kilowait_profiles_sent", "Profiles sent", self._steering.sent)
