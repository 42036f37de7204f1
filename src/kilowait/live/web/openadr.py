"""Reads the prices in an OpenADR 3 event. Fields that do not affect prices are ignored."""

from collections.abc import Iterator
from datetime import datetime, timedelta
from typing import Any

from pydantic import BaseModel, ConfigDict
from pydantic.alias_generators import to_camel

from kilowait._support.errors import InputError, number
from kilowait.live.prices import Interval
from kilowait.live.web.schemas import Time

# A price per one of these units is multiplied by this factor to give a price per MWh.
_UNITS_PER_MWH = {"KWH": 1000, "MWH": 1}


class _Part(BaseModel):
    """A part of an event. Its fields are written in camelCase on the wire."""

    model_config = ConfigDict(alias_generator=to_camel)


class Period(_Part):
    """The start and the length of an interval."""

    start: Time | None = None
    duration: timedelta | None = None


class Descriptor(_Part):
    """The unit of one type of payload."""

    payload_type: str
    units: str | None = None


class Values(_Part):
    """A payload. Several values divide their interval into equal parts."""

    type: str
    values: list[Any]


class EventInterval(_Part):
    """One interval. Without a start of its own, it follows the interval before it."""

    interval_period: Period = Period()
    payloads: list[Values]


class Event(_Part):
    """An OpenADR 3 event. Its own period gives the first start and the default duration."""

    payload_descriptors: list[Descriptor] | None = None
    interval_period: Period = Period()
    intervals: list[EventInterval]

    def prices(self) -> Iterator[Interval]:
        """Yield the start, end and price per MWh of each priced interval."""
        units_per_mwh = self._units_per_mwh()
        start = self.interval_period.start
        for position, interval in enumerate(self.intervals):
            name = f"intervals[{position}]"
            start = interval.interval_period.start or start
            duration = interval.interval_period.duration or self.interval_period.duration
            if not (start and duration and timedelta(0) < duration <= timedelta(days=2)):
                raise InputError(f"{name} needs a start, and a duration of at most two days.")
            for payload in interval.payloads:
                if payload.type == "PRICE":
                    yield from _divide(name, start, duration, payload.values, units_per_mwh)
            start += duration

    def _units_per_mwh(self) -> int:
        """The factor that turns this event's prices into prices per MWh."""
        descriptors = self.payload_descriptors or []
        units = [each.units for each in descriptors if each.payload_type == "PRICE"]
        unit = units[0] if units and units[0] else "KWH"
        if unit.upper() not in _UNITS_PER_MWH:
            raise InputError(f"The prices are per {unit}. Give them per KWH or MWH.")
        return _UNITS_PER_MWH[unit.upper()]


def _divide(
    name: str, start: datetime, duration: timedelta, values: list[Any], units_per_mwh: int
) -> Iterator[Interval]:
    """Divide an interval into equal parts, one for each value. Errors call it by `name`."""
    count = len(values)
    if count > duration / timedelta(minutes=1):
        raise InputError(f"{name} has prices for under a minute. Give fewer.")
    for part, value in enumerate(values):
        price = number(f"{name} price", value, at_least=-1e6, at_most=1e6)
        part_start = start + duration * part / count
        part_end = start + duration * (part + 1) / count
        price_per_mwh = round(price * units_per_mwh, 9)
        yield round(part_start.timestamp()), round(part_end.timestamp()), price_per_mwh
