"""The site's battery on MQTT. It reports on one topic, and gets its setpoint on another."""

from pydantic import ValidationError

from kilowait._support.documents import describe
from kilowait._support.errors import InputError
from kilowait.live.config import Mqtt
from kilowait.live.controller import Controller
from kilowait.live.mqtt.devices import Payload, discovery_of, discovery_topic, sensor
from kilowait.live.web.battery import BatteryReport, BatterySetpoint, take_report


class BatteryDevice:
    """Its topics have a level more than a charger's, so no charger's name can clash with them."""

    def __init__(self, settings: Mqtt, controller: Controller) -> None:
        self._topic = f"{settings.prefix}/site/battery"
        self.report_topic = f"{self._topic}/report"
        self.discovery_topic = discovery_topic(settings, self._topic)
        self._controller = controller
        entities = {
            "power_kw": sensor("Setpoint", "power", "kW"),
            "reason": sensor("State"),
            "soc_percent": sensor("State of charge", "battery", "%"),
        }
        self._discovery = discovery_of(settings, self._topic, "Battery", entities)

    def messages(self) -> dict[str, Payload]:
        """All that is published of it, by topic."""
        setpoint = BatterySetpoint.of(self._controller).model_dump(mode="json")
        return {self.discovery_topic: self._discovery, f"{self._topic}/state": setpoint}

    def take(self, payload: bytes) -> None:
        """Apply a report."""
        try:
            report = BatteryReport.model_validate_json(payload)
        except ValidationError as error:
            raise InputError(f'{describe(error)} Send JSON like {{"soc_percent": 55}}.') from None
        take_report(report, self._controller)
