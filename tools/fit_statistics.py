"""Work out the statistics behind `kilowait demo` from real data.

Usage: python tools/fit_statistics.py DATA_FOLDER
"""

import json
import re
import sys
from pathlib import Path

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata

import kilowait
from kilowait._support import clock
from kilowait._support.arrays import Floats
from kilowait._support.files import write_atomically
from kilowait.prices.market import Market
from kilowait.prices.publication import Publication
from kilowait.prices.series import MarketSeries
from kilowait.simulate.study_input import hourly_means

TIMEZONE = "America/Chicago"
TAIL = [0.0005, 0.001, 0.002, 0.005, 0.01, 0.02]
ERROR_LEVELS = [*TAIL, *np.linspace(0.05, 0.95, 19), *(1 - level for level in reversed(TAIL))]
CREDITS = {
    "prices": "ERCOT, Houston load zone and regulation prices, 2024",
    "home": "Norwegian homes (Sørensen et al. 2024, doi:10.5281/zenodo.13896176)",
    "work": "ACN-Data's JPL site (Lee, Li and Low 2019)",
    "2012": "hourly means of ERCOT's Houston hub, real time, 2012",
    "reserve": "hourly means of ERCOT's regulation up and down, 2024",
}


def middles(shares: int) -> Floats:
    return (np.arange(shares) + 0.5) / shares


def price_statistics(data: Path) -> dict[str, object]:
    series = MarketSeries(
        paid=kilowait.read_prices(data / "ercot/realtime_2022_2024.csv"),
        day_ahead=kilowait.read_prices(data / "ercot/dayahead_2022_2024.csv"),
        reserve=kilowait.read_reserve_prices(data / "ercot/DAMASMCPC_2024.csv"),
    )
    market = Market.of(series, TIMEZONE, Publication())
    assert market.day_ahead is not None
    year = np.isfinite(market.prices.up)
    series = {
        "day_ahead": (market.day_ahead, 20, 1),
        "real_time": (market.energy, 20, 4),
        "up": (market.prices.up, 1, 1),
        "down": (market.prices.down, 1, 1),
    }
    fitted: dict[str, object] = {}
    day_ahead = np.zeros(year.sum())
    for name, (prices, scale, per_hour) in series.items():
        level, hour = np.arcsinh(prices[year] / scale), market.hour[year]
        profile = np.array([np.median(level[hour == h]) for h in range(24)])
        deviation = level - profile[hour]
        share = np.linalg.lstsq(day_ahead[:, None], deviation)[0][0]
        error = (deviation - share * day_ahead)[:: 4 // per_hour]
        normal = ndtri((rankdata(error) - 0.5) / len(error))
        fitted[name] = {
            "scale": scale,
            "per_hour": per_hour,
            "profile": profile,
            "day_ahead_share": share,
            "persistence": np.corrcoef(normal[1:], normal[:-1])[0, 1],
            "error_quantiles": np.quantile(error, ERROR_LEVELS),
        }
        if name == "day_ahead":
            day_ahead = deviation
    return fitted


def study_statistics(data: Path) -> dict[str, object]:
    reserve = kilowait.read_reserve_prices(data / "ercot/DAMASMCPC_2024.csv")
    prices = kilowait.read_prices(data / "ercot/realtime_hub_2012.csv")
    up, down, mean = (hourly_means(s, TIMEZONE) for s in (reserve.up, reserve.down, prices))
    return {"mean_prices": mean, "reserve_prices": (up + down) / 2}


def session_statistics(path: Path) -> object:
    sessions = kilowait.read_sessions(path)
    hour = clock.wall_clock_s(sessions.arrival_s, TIMEZONE) % clock.DAY_S // clock.HOUR_S
    stay_hours = (sessions.departure_s - sessions.arrival_s) / clock.HOUR_S
    energy, power = sessions.energy_kwh, sessions.max_kw
    # A rare hour borrows from its neighbours.
    near = [abs((hour - h + 12) % 24 - 12) <= 2 * ((hour == h).sum() < 50) for h in range(24)]
    classes = np.array_split(np.argsort(power, kind="stable"), 5)
    return {
        "arrival_share": np.bincount(hour, minlength=24) / len(hour),
        "stay_hours": [np.quantile(stay_hours[rows], middles(10)).round(2) for rows in near],
        "max_kw": [np.median(power[rows]) for rows in classes],
        "energy_kwh": [np.quantile(energy[rows], middles(10)).round(2) for rows in classes],
    }


def main(data: Path) -> None:
    statistics = {
        "credits": CREDITS,
        "error_levels": ERROR_LEVELS,
        "prices": price_statistics(data),
        "sessions": {
            kind: session_statistics(data / f"charging/{kind}_2024.csv")
            for kind in ("home", "work")
        },
        "study": study_statistics(data),
    }
    text = json.dumps(statistics, default=np.ndarray.tolist)
    rounded = json.loads(text, parse_float=lambda digits: round(float(digits), 4))
    text = json.dumps(rounded, indent=1, ensure_ascii=False)
    text = re.sub(r"\[[^\[\]]*\]", lambda row: json.dumps(json.loads(row[0])), text)
    write_atomically(
        Path(__file__).parents[1] / "src/kilowait/simulate/statistics.json", text + "\n"
    )


if __name__ == "__main__":
    main(Path(sys.argv[1]))
