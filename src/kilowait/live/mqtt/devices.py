"""Describes a connector to Home Assistant: its entities, and its state."""

import hashlib
import re
from importlib.metadata import version
from typing import Any

from kilowait._support import clock
from kilowait.live.cards import Card
from kilowait.live.config import Config, Mqtt
from kilowait.live.outlet import Outlet
from kilowait.live.prospects import Prospects

Payload = dict[str, Any]

_LARGEST_TARGET_KWH = 500


def status_topic(settings: Mqtt) -> str:
    """Where the service says whether it is `online` or `offline`."""
    return f"{settings.prefix}/status"


def discovery_topic(settings: Mqtt, topic: str) -> str:
    """Where Home Assistant finds the device whose own topics begin with `topic`."""
    return f"{settings.discovery_prefix}/device/{_plain_id(topic)}/config"


def discovery_of(settings: Mqtt, topic: str, name: str, entities: dict[str, Payload]) -> Payload:
    """The message for that topic. Each entity shows the field of its name in the state."""
    id = _plain_id(topic)
    components = {
        field: {"unique_id": f"{id}_{field}", "value_template": _template(field)} | entity
        for field, entity in entities.items()
    }
    return {
        "device": {"identifiers": [id], "name": name, "manufacturer": "kilowait"},
        "origin": {"name": "kilowait", "sw_version": version("kilowait")},
        "components": components,
        "state_topic": f"{topic}/state",
        "availability_topic": status_topic(settings),
    }


class Device:
    """One connector. Its topics begin with `topic`."""

    def __init__(self, outlet: Outlet, settings: Mqtt) -> None:
        self.outlet = outlet
        self._settings = settings
        number = f"/{outlet.connector}" if outlet.charger.connectors > 1 else ""
        self.topic = f"{settings.prefix}/{outlet.name}{number}"
        self.discovery_topic = discovery_topic(settings, self.topic)

    def discovery(self, config: Config, currency: str | None) -> Payload:
        """The message by which Home Assistant finds the device and its entities."""
        entities = _sensors(currency) | self._controls(config)
        if self.outlet.charger.protocol == "mqtt":
            entities["amps"] = sensor("Current limit", "current", "A") | {
                "state_topic": f"{self.topic}/limit"
            }
        return discovery_of(self._settings, self.topic, self.outlet.label.rstrip(","), entities)

    def state(self, prospects: Prospects) -> Payload:
        """The value of each entity. Those of a car are null while there is none."""
        session, controller = self.outlet.session, prospects.controller
        if session is None or session.id not in controller.setpoints:
            state = "unplugged" if self.outlet.link else "offline"
            return _WITHOUT_A_CAR | {"state": state, "why": f"It is {state}"}
        card, timezone = Card.of(session, prospects), controller.config.market.timezone
        percent = controller.needs.likely_percent(session)
        return {
            "state": card.setpoint.reason,
            "why": card.why,
            "plan": card.plan or card.why,
            "ready": card.ready_s and clock.moment(round(card.ready_s), timezone).isoformat(),
            "power_kw": round(self.outlet.likely_kw(controller.now()), 1),
            "delivered_kwh": round(session.delivered_kwh, 1),
            "cost": None if card.cost.cost is None else round(card.cost.cost, 2),
            "energy_kwh": round(session.energy_kwh, 1),
            "target_percent": session.target_percent,
            "soc_percent": None if percent is None else round(percent),
            "departure": f"{clock.moment(card.departure_s, timezone):%H:%M}",
            "charge_now": "ON" if session.charge_now else "OFF",
            "discharge_kw": session.discharge_kw,
        }

    def _controls(self, config: Config) -> dict[str, Payload]:
        controls: dict[str, Payload] = {
            "energy_kwh": _number("Target", "kWh", most=_LARGEST_TARGET_KWH, step=0.1),
            "departure": {"platform": "text", "name": "Departure", "pattern": r"^(\d\d?:\d\d)?$"},
            "charge_now": {"platform": "switch", "name": "Charge now"},
        }
        if (charger := self.outlet.charger).two_way:
            controls["discharge_kw"] = _number("Feed back up to", "kW", charger.max_kw, step=0.1)
        tables = [config.site, self.outlet.charger, *config.drivers.values()]
        if any(table.battery_kwh for table in tables):
            controls["soc_percent"] = _number("State of charge", "%", most=100, step=1)
            controls["target_percent"] = _number("Target charge", "%", most=100, step=1)
        return {
            field: control | {"command_topic": f"{self.topic}/set/{field}"}
            for field, control in controls.items()
        }


_WITHOUT_A_CAR: Payload = {
    **dict.fromkeys(
        ["ready", "delivered_kwh", "cost", "energy_kwh", "target_percent", "soc_percent"]
    ),
    "plan": "No car is plugged in",
    "power_kw": 0,
    "discharge_kw": 0,
    "departure": "",
    "charge_now": "OFF",
}


def _sensors(currency: str | None) -> dict[str, Payload]:
    return {
        "state": sensor("State"),
        "why": sensor("Reason"),
        "plan": sensor("Plan"),
        "ready": sensor("Ready", "timestamp"),
        "power_kw": sensor("Power", "power", "kW") | {"state_class": "measurement"},
        "delivered_kwh": sensor("Charged", "energy", "kWh"),
        "cost": sensor("Cost", "monetary" if currency else None, currency),
    }


def sensor(name: str, device_class: str | None = None, unit: str | None = None) -> Payload:
    """An entity that only shows a value."""
    given = {"name": name, "device_class": device_class, "unit_of_measurement": unit}
    return {"platform": "sensor"} | {key: value for key, value in given.items() if value}


def _number(name: str, unit: str, most: float, step: float) -> Payload:
    limits = {"min": 0, "max": most, "step": step, "mode": "box"}
    return {"platform": "number", "name": name, "unit_of_measurement": unit, **limits}


def _template(field: str) -> str:
    return "{{ value_json." + field + " }}"


def _plain_id(topic: str) -> str:
    """An id has only ASCII letters, digits and dashes. A digest keeps like names apart."""
    digest = hashlib.sha256(topic.encode()).hexdigest()[:6]
    return f"{re.sub(r'[^A-Za-z0-9-]+', '_', topic)}_{digest}"
