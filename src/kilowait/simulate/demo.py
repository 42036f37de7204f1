"""Backtests that need no files: a simulated depot, and a simulated block of flats."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from kilowait._support import clock
from kilowait._support.clock import DAY_S, HOUR_S
from kilowait._support.errors import number, one_of
from kilowait._support.files import PathLike, write_atomically, write_csv
from kilowait._support.progress import Progress
from kilowait.readers.fleet import EXAMPLE_FLEET
from kilowait.readers.tariffs import EXAMPLE_TARIFF
from kilowait.simulate.backtest import backtest
from kilowait.simulate.results import Backtest
from kilowait.simulate.synthetic import draw_prices, draw_stays

TIMEZONE = "America/Chicago"
_HISTORY_DAYS, _DAYS, _SESSIONS_A_DAY = 60, 56, 18


@dataclass(frozen=True)
class SampleData:
    """Simulated input for `backtest`, in the plainest layouts that it reads."""

    prices: pl.DataFrame
    day_ahead: pl.DataFrame
    reserve_prices: pl.DataFrame
    sessions: pl.DataFrame

    def write(self, folder: PathLike) -> list[Path]:
        """Write a CSV file of each, named as simulated, and return their paths."""
        files = {
            Path(folder) / f"simulated_{name}.csv": frame for name, frame in vars(self).items()
        }
        for path, frame in files.items():
            write_csv(path, frame)
        return list(files)


def sample_data(seed: int = 0) -> SampleData:
    """Eight weeks of simulated sessions, and simulated prices from two months before them.

    Their statistics are those of ERCOT's Houston prices and of Norwegian home charging.
    """
    rng = np.random.default_rng(int(number("seed", seed, at_least=0)))
    start_s = int(datetime(2025, 4, 1, tzinfo=clock.zone(TIMEZONE)).timestamp())
    hours = 24 * (_HISTORY_DAYS + _DAYS + 2)
    drawn = draw_prices(np.arange(hours) % 24, rng)
    prices = {name: series.round(2) for name, series in drawn.items()}
    reserve = {way: np.maximum(prices[way], 0) for way in ("up", "down")}
    hourly = clock.datetimes(start_s + HOUR_S * np.arange(hours), TIMEZONE)
    quarters = clock.datetimes(start_s + 900 * np.arange(4 * hours), TIMEZONE)
    return SampleData(
        prices=pl.DataFrame({"start": quarters, "price": prices["real_time"]}),
        day_ahead=pl.DataFrame({"start": hourly, "price": prices["day_ahead"]}),
        reserve_prices=pl.DataFrame({"start": hourly, **reserve}),
        sessions=_sessions(start_s + DAY_S * _HISTORY_DAYS, rng),
    )


def _sessions(first_day_s: int, rng: np.random.Generator) -> pl.DataFrame:
    """Sessions at homes, in whole minutes and in order of arrival."""
    count = _DAYS * _SESSIONS_A_DAY
    stays = draw_stays("home", count, rng)
    day_s = first_day_s + DAY_S * rng.integers(_DAYS, size=count)
    arrival_s = day_s + 60 * np.floor(60 * stays.arrival_hour).astype(np.int64)
    departure_s = arrival_s + 60 * np.ceil(60 * stays.stay_hours).astype(np.int64)
    sessions = pl.DataFrame(
        {
            "arrival": clock.datetimes(arrival_s, TIMEZONE),
            "departure": clock.datetimes(departure_s, TIMEZONE),
            "energy_kwh": np.floor(100 * stays.energy_kwh) / 100,
            "max_kw": stays.max_kw,
        }
    )
    ids = pl.Series("id", [f"simulated-{n}" for n in range(1, count + 1)])
    return sessions.sort("arrival", maintain_order=True).insert_column(0, ids)


def write_depot(folder: PathLike) -> list[Path]:
    """Write the fleet and the tariff of the depot, and return their paths."""
    fleet, tariff = Path(folder) / "simulated_fleet.toml", Path(folder) / "invented_tariff.toml"
    write_atomically(fleet, EXAMPLE_FLEET.read_text("utf-8"))
    write_atomically(tariff, EXAMPLE_TARIFF.read_text("utf-8"))
    return [fleet, tariff]


def demo(
    seed: int = 0,
    *,
    site: str = "flats",
    policies: Iterable[str] | None = None,
    progress: Progress | None = None,
) -> Backtest:
    """`backtest` on the prices of `sample_data(seed)`.

    Parameters
    ----------
    site
        The `flats` have the sample's sessions, pay the market price and sell reserve. The `depot`
        has the example fleet, and pays the example tariff for June.
    policies
        As for `backtest`.
    """
    data = sample_data(seed)
    of_site: dict[str, dict[str, Any]] = {
        "flats": {"sessions": data.sessions, "reserve_prices": data.reserve_prices},
        "depot": {
            "fleet": EXAMPLE_FLEET,
            "tariff": EXAMPLE_TARIFF,
            "start": "2025-06-01",
            "end": "2025-06-30",
        },
    }
    result = backtest(
        data.prices,
        day_ahead=data.day_ahead,
        timezone=TIMEZONE,
        unit="USD/MWh",
        policies=policies,
        progress=progress,
        **of_site[one_of("site", site, of_site)],
    )
    result.simulated = result.is_demo = True
    return result
