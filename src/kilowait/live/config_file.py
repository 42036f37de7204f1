"""Writes the service's settings file, reads it, and checks that its tables agree."""

import secrets
from collections.abc import Iterator
from importlib import resources
from itertools import chain
from pathlib import Path
from string import Template

from pydantic import ValidationError

from kilowait._support.documents import describe, read_toml
from kilowait._support.errors import InputError
from kilowait._support.files import write_atomically
from kilowait.live.config import FILE_NAME, LEAST_PASSWORD_LENGTH, Config, Needs, log

_ONLY_FOR_OCPP = {"password", "weak_password", "connectors", "remote_start", "regulation"}


def default_settings(timezone: str = "UTC") -> str:
    """The text of a new settings file, with new secrets."""
    template = Template(resources.files(__package__).joinpath(f"{FILE_NAME}.in").read_text())
    return template.substitute(
        token=secrets.token_urlsafe(24), password=new_password(), timezone=timezone
    )


def new_password() -> str:
    """A password for a charger. Some take no more than 20 characters."""
    return secrets.token_hex(10)


def write_config(folder: Path, timezone: str = "UTC") -> Path:
    """Write the default settings, unless the file exists. Return its path."""
    path = folder / FILE_NAME
    if not path.exists():
        write_atomically(path, default_settings(timezone), mode=0o600)
        log.warning("A new site: wrote default settings to %s", path)
    return path


def read_config(path: Path) -> Config:
    """Read and check the settings. Errors never repeat a value, because it may be a secret."""
    try:
        config = Config.model_validate(read_toml(path, limit_mb=5))
    except ValidationError as error:
        raise InputError(f"{path}: {describe(error)} Mend that setting.") from None
    for fault in chain(
        _faults_of_needs(config), _faults_of_chargers(config), _faults_of_battery(config)
    ):
        raise InputError(f"{path}: {fault}")
    return config


def _faults_of_chargers(config: Config) -> Iterator[str]:
    site = config.site
    if site.circuits and site.limit_amps is None:
        yield "site.circuits lie below the site's connection. Add limit_amps to [site]."
    for path in site.circuits:
        if (feeder := path.rpartition("/")[0]) and feeder not in site.circuits:
            yield f"site.circuits has {path!r}, but not {feeder!r}. Add its limit too."
    for name, charger in config.chargers.items():
        is_short = len(charger.password.get_secret_value()) < LEAST_PASSWORD_LENGTH
        if charger.protocol == "mqtt":
            yield from _faults_of_mqtt_charger(config, name)
        elif "password" not in charger.model_fields_set:
            yield f"chargers.{name}.password is missing. Give the charger one."
        elif is_short and not charger.weak_password:
            yield (
                f"chargers.{name}.password has under {LEAST_PASSWORD_LENGTH} characters. Give the "
                "charger a longer one. If it takes none, add weak_password = true."
            )
        if charger.circuit and charger.circuit not in site.circuits:
            known = ", ".join(site.circuits) or "none"
            yield f"chargers.{name}.circuit is not in site.circuits, which has {known}. Add it."
        if "phases" in charger.model_fields_set and charger.phases != charger.phase_count:
            yield f"chargers.{name}.wiring does not match its phases. Leave out the key phases."
    if site.known_tags_only and not config.drivers:
        yield "site.known_tags_only would refuse everyone. Add a [drivers.NAME] table for each tag."


def _faults_of_battery(config: Config) -> Iterator[str]:
    if (terms := config.battery) is None:
        return
    if terms.floor_kwh >= terms.capacity_kwh:
        yield "battery.floor_kwh leaves nothing of its capacity_kwh. Give a floor below that."
    charger = config.chargers.get(terms.charger or "")
    if terms.charger and not (charger and charger.two_way and charger.connectors == 1):
        yield "battery.charger must name a charger with one connector and two_way = true. Add it."


def _faults_of_mqtt_charger(config: Config, name: str) -> Iterator[str]:
    if config.mqtt is None:
        yield f"chargers.{name} is steered through MQTT. Add [mqtt], with the broker's host."
    for key in sorted(config.chargers[name].model_fields_set & _ONLY_FOR_OCPP):
        yield f"chargers.{name}.{key} is only for OCPP. Leave it out."


def _faults_of_needs(config: Config) -> Iterator[str]:
    site = config.site
    if "readiness" in site.model_fields_set and site.departures != "learned":
        yield 'site.readiness needs the departure model. Add departures = "learned" to [site].'
    tables: dict[str, Needs] = {"site": site}
    tables |= {f"chargers.{name}": charger for name, charger in config.chargers.items()}
    tables |= {f"drivers.{name}": driver for name, driver in config.drivers.items()}
    for name, needs in tables.items():
        for key in ("target_percent", "min_percent"):
            if getattr(needs, key) is not None and not (needs.battery_kwh or site.battery_kwh):
                yield f"{name}.{key} needs the size of the battery. Add battery_kwh to [{name}]."
        if (needs.min_percent or 0) > (needs.target_percent or 100):
            yield f"{name}.min_percent is above its target_percent. Lower it."
