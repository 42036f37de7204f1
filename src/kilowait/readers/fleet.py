"""Fleet files. `fleet.example.toml` explains each key."""

import re
from datetime import time
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from kilowait._support.files import PathLike
from kilowait.readers.toml_tables import MOST_TABLES, Days, Months, Table, read_file
from kilowait.site.fleet import Fleet, Span, VehicleGroup

EXAMPLE_FLEET = Path(__file__).with_name("fleet.example.toml")
_DAY_MINUTES = 24 * 60
_MOST_KW = 3000  # more than any charger gives, and less than a home charger in watts
_CLOCK_TIME = r"\s*([01]?\d|2[0-3]):([0-5]\d)\s*"
_CLOCK_TIMES = re.compile(f"{_CLOCK_TIME}(?:[-–]{_CLOCK_TIME})?")


def _clock_times(given: object) -> Span:
    """One time or a range, in minutes. The end of a range may lie in the next day."""
    text = f"{given:%H:%M}" if isinstance(given, time) else str(given)
    match = _CLOCK_TIMES.fullmatch(text.replace("24:00", "00:00"))
    if match is None:
        raise ValueError(f'{given!r} is not a time. Write it like "06:00" or "17:00-19:00"')
    first = 60 * int(match[1]) + int(match[2])
    last = 60 * int(match[3]) + int(match[4]) if match[3] else first
    return Span(first, first + (last - first) % _DAY_MINUTES)


def _amounts(given: object) -> Span:
    ends: list[Any] = given if isinstance(given, list) else [given, given]
    are_numbers = len(ends) == 2 and all(type(end) in (int, float) for end in ends)
    if not (are_numbers and 0 < ends[0] <= ends[1]):
        raise ValueError(
            f"{given!r} is not an energy above 0. Write it like 40, or [20, 60] for a range"
        )
    return Span(*ends)


class _Vehicles(Table):
    name: str = Field(default="vehicle", min_length=1, max_length=60)
    count: int = Field(ge=1, le=100_000)
    max_kw: float = Field(gt=0, le=_MOST_KW)
    energy_kwh: Annotated[Span, BeforeValidator(_amounts)]
    arrival: Annotated[Span, BeforeValidator(_clock_times)]
    departure: Annotated[Span, BeforeValidator(_clock_times)]
    days: Days = "Mon-Sun"
    months: Months = "Jan-Dec"

    @property
    def next_departure(self) -> Span:
        """The first departure after the arrival, counted from the start of the arrival's day.

        After an arrival at 17:00-19:00, a departure at 06:00 is minute 30 * 60.
        """
        earliest = self.arrival.high + (self.departure.low - self.arrival.high) % _DAY_MINUTES
        return Span(earliest, earliest + self.departure.high - self.departure.low)

    @model_validator(mode="after")
    def _check_stay(self) -> Self:
        shortest_hours = (self.next_departure.low - self.arrival.high) / 60
        if not shortest_hours or self.next_departure.high > self.arrival.low + _DAY_MINUTES:
            raise ValueError("arrival and departure overlap. Give times that lie apart")
        if self.energy_kwh.high > self.max_kw * (self.next_departure.high - self.arrival.low) / 60:
            raise ValueError(
                f"no stay is long enough for {self.energy_kwh.high:g} kWh at {self.max_kw:g} kW. "
                "Check energy_kwh, max_kw and the times"
            )
        return self


class _File(Table):
    version: Literal[1] = 1
    seed: int = Field(default=0, ge=0)
    vehicles: list[_Vehicles] = Field(min_length=1, max_length=MOST_TABLES)

    @model_validator(mode="after")
    def _check_names(self) -> Self:
        if len({group.name for group in self.vehicles}) < len(self.vehicles):
            raise ValueError("two [[vehicles]] tables have the same name, or none. Name each one")
        return self


def read_fleet(path: PathLike) -> Fleet:
    """Read and check a fleet file of version 1."""
    file = read_file(path, _File)
    groups = tuple(
        VehicleGroup(
            name=group.name,
            vehicles=group.count,
            max_kw=group.max_kw,
            energy_kwh=group.energy_kwh,
            arrival_minute=group.arrival,
            departure_minute=group.next_departure,
            days=np.asarray(group.days),
            months=np.asarray(group.months),
        )
        for group in file.vehicles
    )
    return Fleet(str(path), groups, file.seed)
