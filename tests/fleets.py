"""Small fleets, limits and signals on one evening of the sample data."""

from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl

START = datetime(2025, 6, 10, 19, tzinfo=ZoneInfo("America/Chicago"))
SLOT = timedelta(minutes=15)
IDEAL_CARS = {"response_seconds": 0, "step_amps": 0, "silent_share": 0}


def fleet(rng, count=8, together=False):
    arrival = np.zeros(count, int) if together else rng.integers(0, 400, count)
    minutes, max_kw = rng.integers(40, 500, count), rng.choice([3.7, 7.2, 11], count)
    return pl.DataFrame(
        {
            "arrival": [START + timedelta(minutes=int(m)) for m in arrival],
            "departure": [START + timedelta(minutes=int(m)) for m in arrival + minutes],
            "energy_kwh": (rng.uniform(0.05, 0.8, count) * max_kw * minutes / 60).round(2),
            "max_kw": max_kw,
        }
    )


def with_statements(rng, count=8):
    """A fleet whose drivers state from half to twice their real stay."""
    cars = fleet(rng, count)
    stay_minutes = (cars["departure"] - cars["arrival"]).dt.total_minutes()
    stated_minutes = (stay_minutes * rng.uniform(0.5, 2, count)).cast(int)
    return cars.with_columns(
        stated_departure=pl.col("arrival") + pl.duration(minutes=stated_minutes)
    )


def limit_table(kw):
    return pl.DataFrame({"start": [START + n * SLOT for n in range(len(kw))], "kw": kw})


def hours_present(sessions, slots):
    """[car, slot]"""
    arrival, departure = (
        (sessions[end] - START).dt.total_minutes().to_numpy()[:, None]
        for end in ("arrival", "departure")
    )
    edge = 15 * np.arange(slots)
    return np.maximum(np.minimum(departure, edge + 15) - np.maximum(arrival, edge), 0) / 60


def signal(rng, bias):
    values = np.clip(bias + rng.normal(0, 0.5, 300), -1, 1)
    return pl.DataFrame({"seconds": 20 * np.arange(300), "regd": values})


def by_slot(result, policy, slots=64):
    """The schedule of a policy as `[car, slot]` arrays: energy, and reserve up and down. [kWh]"""
    rows = result.schedule(policy)
    car = rows["id"].rle_id().to_numpy()
    slot = ((rows["start"] - START) / SLOT).to_numpy().astype(int)
    kwh = np.zeros((3, car.max() + 1, slots))
    kwh[:, car, slot] = [rows["energy_kwh"], rows["reserve_up_kw"] / 4, rows["reserve_down_kw"] / 4]
    return kwh
