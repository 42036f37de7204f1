"""A fleet as its manager describes it, for those who have no log of sessions."""

from typing import NamedTuple

from kilowait._support.arrays import Bools


class Span(NamedTuple):
    """Every value from `low` to `high` is equally likely."""

    low: float
    high: float


class VehicleGroup(NamedTuple):
    """Vehicles with the same habits. Each plugs in once on each of its `days`."""

    name: str
    vehicles: int
    max_kw: float
    energy_kwh: Span
    arrival_minute: Span  # both are counted from the start of the day, on the local clock
    departure_minute: Span
    days: Bools  # [day of the week, from Monday]
    months: Bools


class Fleet(NamedTuple):
    """The groups of one file, and the seed from which their sessions are drawn."""

    source: str
    groups: tuple[VehicleGroup, ...]
    seed: int
