"""The options that let cars and batteries feed back."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from kilowait._support.errors import InputError, number
from kilowait.site.two_way import USUAL_EFFICIENCY, USUAL_WEAR, Battery, FeedingBack, Losses

Size = float | tuple[float, float]  # a capacity in kWh, and perhaps a power in kW

_MOST_SIZES = 20
_USUAL_CAR_KWH = 60
_OF_TWO_WAY = ("discharge_kw", "depth_kwh", "wear", "round_trip", "battery_kwh", "export_limit")


def read_export_limit_kw(given: float | None) -> float:
    """It is infinite if none is given."""
    return math.inf if given is None else number("export_limit", given, at_least=0)


def read_two_way(arguments: Mapping[str, Any]) -> FeedingBack | None:
    """How far cars feed back and at what cost, or None if they do not."""
    given = {name: arguments[name] for name in _OF_TWO_WAY if arguments.get(name) is not None}
    if not arguments["two_way"]:
        for name in given:
            raise InputError(f"--{name.replace('_', '-')} goes with --two-way. Give that too.")
        return None
    if arguments["reserve"] not in (None, "none"):
        raise InputError("Cars that feed back sell no reserve. Leave out --reserve or --two-way.")
    # The default efficiency of 1 means that no loss is stated. No real car has none.
    efficiency = number("efficiency", arguments["efficiency"], above=0, at_most=1)
    round_trip = given.get("round_trip", (efficiency if efficiency < 1 else USUAL_EFFICIENCY) ** 2)
    max_kw = given.get("discharge_kw")
    terms = FeedingBack(
        losses=Losses(
            round_trip=number("round_trip", round_trip, above=0, at_most=1),
            wear=number("wear", given.get("wear", USUAL_WEAR), at_least=0),
        ),
        max_kw=None if max_kw is None else number("discharge_kw", max_kw, above=0),
        below_arrival_kwh=number("depth_kwh", given.get("depth_kwh", 0), at_least=0),
        battery_kwh=number("battery_kwh", given.get("battery_kwh", _USUAL_CAR_KWH), above=0),
        export_limit_kw=read_export_limit_kw(arguments["export_limit"]),
    )
    if terms.losses.round_trip > efficiency:
        raise InputError(
            f"round_trip is {round_trip:g}, but charging alone keeps only the efficiency of "
            f"{efficiency:g}. Give a lower round trip."
        )
    if terms.below_arrival_kwh and arguments.get("min_kwh"):
        raise InputError("A car never goes below its --min-kwh. Leave out that or --depth-kwh.")
    if terms.below_arrival_kwh > terms.battery_kwh and "battery_kwh" in arguments:
        raise InputError(
            f"depth_kwh is {terms.below_arrival_kwh:g}, which is more than a battery_kwh of "
            f"{terms.battery_kwh:g}. Give a smaller depth, or the size of your batteries."
        )
    return terms


def read_sizes(battery: Battery, sizes: Iterable[Size]) -> list[Battery]:
    """`battery` in each of `sizes`, and in its own. The floor stays the same share."""
    others = {battery}
    for size in sizes:
        capacity_kwh, max_kw = size if isinstance(size, tuple | list) else (size, battery.max_kw)
        capacity_kwh = number("sizes", capacity_kwh, above=0)
        floor_kwh = battery.floor_kwh * (capacity_kwh / battery.capacity_kwh)
        max_kw = number("sizes", max_kw, above=0)
        others.add(replace(battery, capacity_kwh=capacity_kwh, max_kw=max_kw, floor_kwh=floor_kwh))
    if len(others) > _MOST_SIZES + 1:
        raise InputError(f"sizes has {len(others) - 1} entries. Give at most {_MOST_SIZES}.")
    ordered = sorted(others, key=lambda each: (each.capacity_kwh, each.max_kw))
    return ordered if len(ordered) > 1 else []
