"""Drawing prices and sessions from statistics of real ones.

`statistics.json` holds the statistics and their credits; `tools/fit_statistics.py` works them out.
"""

import json
from functools import cache
from importlib import resources
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from kilowait._support.arrays import Bools, Floats, Ints


@cache
def statistics() -> dict[str, Any]:
    """The content of `statistics.json`."""
    return dict(json.loads(resources.files(__package__).joinpath("statistics.json").read_text()))


class Stays(NamedTuple):
    """Simulated sessions of one day."""

    arrival_hour: Floats
    stay_hours: Floats
    energy_kwh: Floats
    max_kw: Floats

    def take(self, which: Ints | Bools) -> "Stays":
        """Some of the stays."""
        return Stays._make(np.asarray(column[which], np.float64) for column in self)


def draw_stays(kind: str, count: int, rng: np.random.Generator) -> Stays:
    """Sessions like the real ones of this `kind`. The stay depends on the hour of arrival."""
    real = statistics()["sessions"][kind]
    shares = np.array(real["arrival_share"])
    hour = rng.choice(24, count, p=shares / shares.sum())
    stay_hours = _from_quantiles(np.array(real["stay_hours"]), hour, rng.random(count))
    power_class = rng.integers(len(real["max_kw"]), size=count)
    max_kw = np.array(real["max_kw"])[power_class]
    wanted_kwh = _from_quantiles(np.array(real["energy_kwh"]), power_class, rng.random(count))
    energy_kwh = np.minimum(wanted_kwh, max_kw * stay_hours)
    return Stays(hour + rng.random(count), stay_hours, energy_kwh, max_kw)


def draw_prices(hour: Ints, rng: np.random.Generator) -> dict[str, Floats]:
    """Hourly day-ahead and reserve prices for the local `hour`s, and quarter-hourly real-time ones.

    In `asinh(price / scale)`, each is a profile by hour, plus a share of the day-ahead price's
    deviation from its own, plus a persistent error with the real errors' distribution.
    """
    drawn: dict[str, Floats] = {}
    day_ahead = np.zeros(len(hour))
    for name, real in statistics()["prices"].items():
        error = _persistent(len(hour) * real["per_hour"], real["persistence"], rng)
        error = np.interp(ndtr(error), statistics()["error_levels"], real["error_quantiles"])
        expected = np.array(real["profile"])[hour] + real["day_ahead_share"] * day_ahead
        drawn[name] = real["scale"] * np.sinh(np.repeat(expected, real["per_hour"]) + error)
        if name == "day_ahead":
            day_ahead = error
    return drawn


def _persistent(count: int, persistence: float, rng: np.random.Generator) -> Floats:
    """A standard normal series with this correlation between neighbours."""
    series = rng.standard_normal(count)
    for step in range(1, count):
        series[step] = persistence * series[step - 1] + (1 - persistence**2) ** 0.5 * series[step]
    return series


def _from_quantiles(table: Floats, row: Ints, level: Floats) -> Floats:
    """Read `level` off each `table[row]`, whose quantiles are the middles of equal shares."""
    position = np.clip(level * table.shape[1] - 0.5, 0, table.shape[1] - 1)
    return np.asarray(
        np.interp(row * table.shape[1] + position, np.arange(table.size), table.ravel())
    )
