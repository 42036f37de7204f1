"""Prices in an OpenADR 3 event. Fields that do not bear on prices are ignored."""

from collections.abc import Iterator
from datetime import timedelta
from typing import Any

from pydantic import BaseModel, ConfigDict
from pydantic.alias_generators import to_camel

from kilowait._support.errors import InputError, number
from kilowait.live.prices import Interval
from kilowait.live.web.schemas import Time


class _Part(BaseModel):
    model_config = ConfigDict(alias_generator=to_camel)


class Period(_Part):
    start: Time | None = None
    duration: timedelta | None = None


class Descriptor(_Part):
    payload_type: str
    units: str | None = None


class Values(_Part):
    type: str
    values: list[Any]


class EventInterval(_Part):
    interval_period: Period = Period()
    payloads: list[Values]


class Event(_Part):
    payload_descriptors: list[Descriptor] | None = None
    interval_period: Period = Period()
    intervals: list[EventInterval]

    def prices(self) -> Iterator[Interval]:
        """Intervals follow one another unless they say otherwise. Several values split one."""
        units = [d.units for d in self.payload_descriptors or [] if d.payload_type == "PRICE"]
        factor = {"KWH": 1000, "MWH": 1}.get((next(iter(units), None) or "KWH").upper())
        if factor is None:
            raise InputError(f"The prices are per {units[0]}. Give them per KWH or MWH.")
        start = self.interval_period.start
        for position, interval in enumerate(self.intervals):
            start = interval.interval_period.start or start
            duration = interval.interval_period.duration or self.interval_period.duration
            if not (start and duration and timedelta(0) < duration <= timedelta(days=2)):
                raise InputError(
                    f"intervals[{position}] needs a start, and a duration of at most two days."
                )
            for values in (
                payload.values for payload in interval.payloads if payload.type == "PRICE"
            ):
                edges_s = [
                    round((start + duration * n / max(len(values), 1)).timestamp())
                    for n in range(len(values) + 1)
                ]
                if len(values) > duration / timedelta(minutes=1):
                    raise InputError(
                        f"intervals[{position}] has prices for under a minute. Give fewer."
                    )
                for n, value in enumerate(values):
                    price = number(
                        f"intervals[{position}] price", value, at_least=-1e6, at_most=1e6
                    )
                    yield edges_s[n], edges_s[n + 1], round(price * factor, 9)
            start += duration
