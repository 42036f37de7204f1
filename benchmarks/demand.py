"""The time and the memory of a year under a demand charge, and of ten times the fleet."""

import os
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import polars as pl

DATA = Path(os.environ.get("DATA", "../shared/data"))


def year_under_demand_charge() -> dict[str, object]:
    """`optimal` and `hindsight` on the home sessions of 2024, as a command."""
    homes = DATA / "charging/home_2024.csv"
    if not homes.exists():
        return {"skipped": "it needs the real data; run make bench DATA=folder"}
    with TemporaryDirectory() as folder:
        tenfold = Path(folder) / "tenfold.csv"
        _tenfold(pl.read_csv(homes, try_parse_dates=True)).write_csv(tenfold)
        one, ten = _backtest(homes), _backtest(tenfold)
    return {"homes": one, "tenfold": ten, "ratios": {key: ten[key] / one[key] for key in one}}


def _tenfold(sessions: pl.DataFrame) -> pl.DataFrame:
    """Ten copies, in which each session is up to an hour earlier."""
    copies = pl.concat([sessions.drop("id", strict=False)] * 10)
    minutes = pl.Series(np.random.default_rng(0).integers(60, size=len(copies)))
    return copies.with_columns(pl.col("arrival", "departure") - pl.duration(minutes=minutes))


def _backtest(sessions: Path) -> dict[str, float]:
    """The memory is that of the largest process."""
    options = {
        "prices": DATA / "ercot/realtime_2022_2024.csv",
        "day-ahead": DATA / "ercot/dayahead_2022_2024.csv",
        "tariff": DATA / "tariffs/demand.toml",
        "sessions": sessions,
        "timezone": "America/Chicago",
        "policy": "optimal",
    }
    command = [sys.executable, "-m", "kilowait", "backtest"]
    command += [f"--{name}={value}" for name, value in options.items()]
    started = time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as child:
        _, status, usage = os.wait4(child.pid, 0)
    assert status == 0
    return {"seconds": time.perf_counter() - started, "megabytes": usage.ru_maxrss / 1024}
