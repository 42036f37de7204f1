"""Serves the state of the site as Prometheus metrics."""

from collections.abc import Iterator

from fastapi import APIRouter, Response
from prometheus_client import (
    CONTENT_TYPE_LATEST,
    CollectorRegistry,
    ProcessCollector,
    generate_latest,
)
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from kilowait.live.controller import Controller
from kilowait.live.faults import Incident
from kilowait.live.metering.watch import MEASURING_S
from kilowait.live.setpoints import Reason
from kilowait.live.steering import Steering


def routes(controller: Controller, steering: Steering) -> APIRouter:
    """Build the route /metrics. It is left out of the API's description."""
    registry = CollectorRegistry()
    registry.register(_SiteCollector(controller, steering))
    ProcessCollector(registry=registry)
    router = APIRouter(include_in_schema=False)

    @router.get("/metrics")
    async def metrics() -> Response:
        return Response(generate_latest(registry), media_type=CONTENT_TYPE_LATEST)

    return router


class _SiteCollector(Collector):
    """Reads the present values each time that Prometheus asks."""

    def __init__(self, controller: Controller, steering: Steering) -> None:
        self._controller = controller
        self._steering = steering

    def collect(self) -> Iterator[Metric]:
        controller = self._controller
        online = [outlet for outlet in controller.outlets if outlet.link]
        power_kw = sum(setpoint.power_kw for setpoint in controller.setpoints.values())

        yield _gauge("sessions", "Open sessions", len(controller.sessions))
        yield _gauge("connectors_online", "Connectors that can be reached", len(online))
        yield _gauge("faults", "Faults on the dashboard", len(list(controller.faults)))
        incidents = CounterMetricFamily("kilowait_incidents", "What went wrong", labels=["kind"])
        for kind in Incident:
            incidents.add_metric([kind], controller.faults.counts[kind])
        yield incidents
        reasons = [setpoint.reason for setpoint in controller.setpoints.values()]
        unsteered = reasons.count(Reason.UNSTEERED) + reasons.count(Reason.UNAUTHORISED)
        yield _gauge("cars_unsteered", "Cars that are not steered, or not started", unsteered)
        unread = sum(outlet.watch.unread_s >= MEASURING_S for outlet in controller.outlets)
        yield _gauge("cars_without_readings", "Cars whose meter is silent", unread)
        yield _gauge("power_kw", "The sum of the setpoints", power_kw)
        peaks = GaugeMetricFamily("kilowait_peak_kw", "The period's peak so far", labels=["charge"])
        for number, peak_kw in enumerate(controller.peaks_kw(), start=1):
            peaks.add_metric([str(number)], peak_kw)
        yield peaks
        yield _gauge("step_seconds", "How long the last decision took", controller.step_seconds)
        yield CounterMetricFamily("kilowait_profiles_sent", "Profiles sent", self._steering.sent)


def _gauge(name: str, meaning: str, value: float) -> Metric:
    return GaugeMetricFamily(f"kilowait_{name}", meaning, value)
