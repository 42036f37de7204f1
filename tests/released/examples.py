"""Small inputs that bring out every column and key of the results."""

from datetime import timedelta

import polars as pl

import kilowait

TIMEZONE = "America/Chicago"


def write_inputs(folder):
    """Write a dozen sessions, 12 days of prices around them, and the tables of a real site."""
    sample = kilowait.sample_data()
    sessions = sample.sessions.head(12)
    first = sessions["arrival"].min().replace(hour=0, minute=0)
    days = pl.col("start").is_between(first - timedelta(days=8), first + timedelta(days=4), "left")
    hours = sample.day_ahead.filter(days)
    tables = {
        "sessions": sessions,
        "prices": sample.prices.filter(days),
        "day_ahead": hours,
        "reserve_prices": sample.reserve_prices.filter(days),
        "limit": hours.select("start", kw=30),
        "signal": pl.DataFrame({"seconds": [0, 300, 600, 900], "signal": [0.5, -0.5, 1, -1]}),
    }
    for name, table in tables.items():
        table.write_csv(folder / f"{name}.csv", datetime_format="%Y-%m-%dT%H:%M:%S%:z")


def market(folder):
    """Keywords of `fit`, `plan` and `backtest`, for the files of `write_inputs`."""
    files = {name: folder / f"{name}.csv" for name in ("prices", "day_ahead", "reserve_prices")}
    return files | {"timezone": TIMEZONE}


def backtest(folder):
    """Keywords under which a backtest runs every policy and fills every table."""
    return market(folder) | {
        "sessions": folder / "sessions.csv",
        "site_limit": 30,
        "sweep_limits": [20],
        "regulation_signal": folder / "signal.csv",
        "min_kw": 1.38,
    }


def plan(folder):
    """Keywords of a short plan."""
    return market(folder) | {
        "energy_kwh": 10,
        "by": "02:00",
        "max_kw": 7,
        "now": "2025-05-31T22:00",
    }


STUDY = {"scenarios": 4, "vehicles": 10}
