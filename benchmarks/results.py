"""Measure every policy on real data, and rewrite the measured tables in the docs.

Usage: python -m benchmarks.results DATA_FOLDER [TABLE]...
"""

import re
import sys
from collections.abc import Iterator
from datetime import timedelta
from functools import cache
from pathlib import Path

import polars as pl

import kilowait
from benchmarks.measure import with_blanks_as_zero
from kilowait._support.files import write_atomically
from kilowait.report.words import percent

PAGES = [Path(__file__).parents[1] / f"docs/{name}.md" for name in ("results", "study")]
YEARS = (2024, 2023)  # the model's settings were chosen on 2023
DATA = Path(sys.argv[1])

CASES = {
    "home, `unreserved`": ("home", {}),
    "home, energy only": ("home", {"reserve": "none"}),
    "work, energy only": ("work", {"reserve": "none"}),
    "work, `unreserved`": ("work", {}),
    "home, `headroom`": ("home", {"reserve": "headroom"}),
    "home, `up-down`": ("home", {"reserve": "up-down"}),
    "home, `unreserved`, price known after": ("home", {"price_known": "after"}),
    "home, energy only, price known after": ("home", {"reserve": "none", "price_known": "after"}),
}
WEAKER = {
    "real-time history alone": {"day_ahead": None, "reserve_prices": None},
    "the paper's `normal` model": {"model": "normal"},
}


@cache
def market() -> dict[str, object]:
    ercot = DATA / "ercot"
    return {
        "prices": kilowait.read_prices(ercot / "realtime_2022_2024.csv"),
        "day_ahead": kilowait.read_prices(ercot / "dayahead_2022_2024.csv"),
        "reserve_prices": kilowait.read_reserve_prices(sorted(ercot.glob("DAMASMCPC_*.csv"))),
        "timezone": "America/Chicago",
    }


def backtest(place: str, year: int, **options: object) -> kilowait.Backtest:
    print(place, year, options, file=sys.stderr)
    return kilowait.backtest(sessions=DATA / f"charging/{place}_{year}.csv", **market() | options)


@cache
def both_years(case: str) -> list[kilowait.Backtest]:
    place, options = CASES[case]
    return [backtest(place, year, **options) for year in YEARS]


def shares(results: list[kilowait.Backtest], policy: str) -> str:
    tested, tuned = (100 * result.policies[policy].captured for result in results)
    return f"**{tested:.1f}** ({tuned:.1f})"


def captured() -> Iterator[list[str]]:
    names = ["optimal", "certainty-equivalent", "day-ahead", "optimal-energy-only", "average-rate"]
    yield ["Case", *(f"`{name}`" for name in names)]
    for case in CASES:
        yield [case, *(shares(both_years(case), name) for name in names)]


def money() -> Iterator[list[str]]:
    rivals = ["immediate", "day-ahead", "certainty-equivalent"]
    costs = ["immediate", "optimal", "hindsight"]
    yield ["Case", "Year", *(f"`{n}` cost" for n in costs), *(f"Saved on `{n}`" for n in rivals)]
    for case in CASES:
        for year, result in zip(YEARS, both_years(case), strict=True):
            assert (
                result.policies["optimal"].shortfall_kwh
                < 1e-3 + result.policies["immediate"].shortfall_kwh
            )
            intervals = (result.saving_interval("optimal", rival) for rival in rivals)
            yield [
                case,
                str(year),
                *(f"{result.policies[name].cost:z,.0f}" for name in costs),
                *(f"{low:z,.0f} to {high:z,.0f}" for low, high in intervals),
            ]


def weaker() -> Iterator[list[str]]:
    yield ["`optimal` with", "home, energy only", "work, energy only"]
    for name, options in WEAKER.items():
        runs = (
            [backtest(place, year, reserve="none", policies="optimal", **options) for year in YEARS]
            for place in ("home", "work")
        )
        yield [name, *(shares(results, "optimal") for results in runs)]


def limits() -> Iterator[list[str]]:
    names = ["optimal", "certainty-equivalent", "day-ahead", "least-laxity", "hindsight"]
    yield ["Site", "Year", *(f"`{name}`" for name in names)]
    for place, limit_kw in (("home", 65), ("work", 120)):
        for year in YEARS:
            result = backtest(place, year, reserve="none", site_limit=limit_kw, policies=names)
            yield [f"{place}, {limit_kw} kW", str(year), *under_a_limit(result, "$")]
    depot = kilowait.backtest(
        DATA / "europe/germany_dayahead_2022_2024.csv",
        DATA / "charging/depot_simulated_2024.csv",
        price_known="day-ahead",
        timezone="Europe/Berlin",
        site_limit=150,
        policies=names,
    )
    yield ["simulated depot, 150 kW", "2024", *under_a_limit(depot, "€")]


def under_a_limit(result: kilowait.Backtest, symbol: str) -> Iterator[str]:
    for totals in result.policies.values():
        yield f"{totals.captured:z.1%}: {symbol}{totals.cost:,.0f} ({totals.shortfall_kwh:,.0f})"


def office_site() -> dict[str, object]:
    return {
        "tariff": DATA / "tariffs/office.toml",
        "building_load": DATA / "site/office_load_2023_2024.csv",
        "solar": DATA / "site/solar_2023_2024.csv",
    }


def bills() -> Iterator[list[str]]:
    names = ["optimal", "certainty-equivalent", "day-ahead", "load-manager", "average-rate"]
    yield ["Site", "Year", "`immediate` cost", "`hindsight` cost", *(f"`{n}`" for n in names)]
    demand = {"tariff": DATA / "tariffs/demand.toml"}
    sites = {"home": ("home", demand), "work": ("work", demand), "office": ("work", office_site())}
    for site, (place, options) in sites.items():
        for year in YEARS:
            policies = backtest(place, year, reserve="none", **options).policies
            assert all(totals.shortfall_kwh < 1e-3 for totals in policies.values())
            costs = (f"{policies[name].cost:,.0f}" for name in ("immediate", "hindsight"))
            yield [site, str(year), *costs, *(f"{policies[n].captured:z.1%}" for n in names)]


DRIVERS = {
    "home": ("home_users_2023_2024.csv", "2024-01-01"),
    "work": ("work_stated_2024.csv", "2024-06-01"),
}


@cache
def with_drivers(place: str, departures: str) -> kilowait.Backtest:
    name, start = DRIVERS[place]
    sessions = kilowait.read_sessions(DATA / "charging" / name, timezone="America/Chicago")
    sessions = sessions.frame_with_drivers
    if departures == "stated" and place == "home":  # they stated nothing, so 07:00 stands in
        clock = pl.col("arrival").dt.replace_time_zone(None)
        morning = (clock + timedelta(hours=17)).dt.truncate("1d") + timedelta(hours=7)
        sessions = sessions.with_columns(stated_departure=morning)
    print(place, departures, file=sys.stderr)
    return kilowait.backtest(
        sessions=sessions,
        start=start,
        departures=departures,
        shortfall_price=300,
        sweep_readiness=(90, 95, 98, 99.5) if departures == "learned" else (),
        reserve="none",
        **market(),
    )


def departures() -> Iterator[list[str]]:
    names = ["optimal", "certainty-equivalent", "day-ahead", "average-rate"]
    yield ["Site", "Departures", *(f"`{name}`" for name in names)]
    for place in DRIVERS:
        for kind in ("known", "stated", "learned"):
            totals = map(with_drivers(place, kind).policies.get, names)
            yield [place, kind, *(f"{t.captured:z.1%} ({t.short_share:.1%})" for t in totals)]


def readiness() -> Iterator[list[str]]:
    curves = {place: with_drivers(place, "learned") for place in DRIVERS}
    yield ["Readiness asked for", *(f"{x:g}" for x in curves["home"].saving_by_readiness[:, 0])]
    for place, result in curves.items():
        possible, rows = result.policies["hindsight"].saving, result.saving_by_readiness.to_dicts()
        yield [place, *(f"{row['ready']:.1f} ({row['saving'] / possible:z.0%})" for row in rows)]


def calibration() -> Iterator[list[str]]:
    checks = {place: with_drivers(place, "learned").departure_calibration for place in DRIVERS}
    yield ["Expected to have left", *(f"{share:.0%}" for share in checks["work"]["expected"])]
    for place, check in checks.items():
        yield [f"Had left, {place}", *(f"{share:.1%}" for share in check["left"])]


def realities() -> Iterator[list[str]]:
    yield ["Step", "Product", "Cost", "Gain", "Of the paper's", "Deliverable", "Error", "Score"]
    called = {"regulation_signal": DATA / "regulation/regd_2s_two_days.csv"}
    committed = called | {"commit": True, "commit_min_kw": 0, "commit_share": 0.1}
    hard = ("headroom", "up-down")
    steps = {
        "The paper": (["unreserved"], {}),
        "A hard limit": (hard, {}),
        "Real calls": (["unreserved", *hard], called),
        "A commitment": (hard, committed),
        "The same, by the market's rule": (["headroom"], committed | {"reserve_pay": "market"}),
        "Real calls, and at least 1.38 kW": (hard, called | {"min_kw": 1.38}),
        "Real calls, and at least 4.14 kW": (["headroom"], called | {"min_kw": 4.14}),
    }
    without = backtest("home", 2024, policies="optimal", reserve="none").policies["optimal"].cost
    yield ["No reserve", "`none`", f"{without:,.0f}", *"-" * 5]
    gains = []
    for name, (products, options) in steps.items():
        for product in products:
            result = backtest("home", 2024, policies="optimal", reserve=product, **options)
            ours = result.policies["optimal"]
            assert ours.shortfall_kwh < 1e-3
            gains.append(without - ours.cost)
            shares = (gains[-1] / gains[0], ours.deliverable_share, ours.tracking_error)
            score = "-" if ours.tracking_score is None else f"{ours.tracking_score:.2f}"
            money = (f"{amount:z,.0f}" for amount in (ours.cost, gains[-1]))
            yield [name, f"`{product}`", *money, *map(percent, shares), score]


def battery_in(place: str, year: int, **options: object) -> kilowait.BatteryResult:
    print("battery", place, year, options, file=sys.stderr)
    prices = market() | {"reserve_prices": None}
    if place == "New York City":
        prices = {
            "prices": with_blanks_as_zero(DATA, f"realtime_{year - 1}", f"realtime_{year}"),
            "day_ahead": with_blanks_as_zero(DATA, "dayahead_2017_2019"),
            "timezone": "America/New_York",
        }
    terms = {"capacity_kwh": 1000, "max_kw": 500, "start": f"{year}-01-01", "end": f"{year}-12-31"}
    return kilowait.battery(**prices | terms | options)


def battery_rows(results: dict[str, kilowait.BatteryResult]) -> Iterator[list[str]]:
    names = ["optimal", "certainty-equivalent", "day-ahead", "hindsight"]
    yield ["Case", *(f"`{name}`" for name in names)]
    for case, result in results.items():
        totals = map(result.policies.get, names)
        yield [case, *(f"{each.profit:,.0f} ({each.captured:.1%})" for each in totals)]


def trading() -> Iterator[list[str]]:
    cases = [("New York City", 2019), ("New York City", 2018), ("Houston", 2024), ("Houston", 2023)]
    return battery_rows({f"{place}, {year}": battery_in(place, year) for place, year in cases})


def batteries() -> Iterator[list[str]]:
    reserve = {"reserve_prices": market()["reserve_prices"]}
    called = reserve | {"regulation_signal": DATA / "regulation/regd_2s_two_days.csv"}
    office = office_site() | {"capacity_kwh": 200, "max_kw": 100}
    cases = {
        "Reserve that is never called": reserve,
        "Reserve under real calls": called,
        "The office": office,
        "The office with its cars": office | {"sessions": DATA / "charging/work_2024.csv"},
    }
    return battery_rows(
        {case: battery_in("Houston", 2024, **terms) for case, terms in cases.items()}
    )


def feeding() -> Iterator[list[str]]:
    names = ["optimal-one-way", "optimal", "certainty-equivalent", "hindsight"]
    yield ["Site", "Below arrival", *(f"`{name}`" for name in names), "Gain", "Cycles a stay"]
    for place, depth_kwh in (("home", 0), ("home", 10), ("work", 10)):
        result = backtest(place, 2024, two_way=True, depth_kwh=depth_kwh, policies=names)
        assert result.policies["optimal"].shortfall_kwh < 1e-3
        costs = (f"{result.policies[name].cost:z,.0f}" for name in names)
        gain, cycles = result.two_way.gain, result.two_way.extra_cycles_a_stay
        yield [place, f"{depth_kwh} kWh", *costs, f"{gain:,.0f}", f"{cycles:.3f}"]


def ranges() -> Iterator[list[str]]:
    new_york = (
        with_blanks_as_zero(DATA, "realtime_2019"),
        with_blanks_as_zero(DATA, "dayahead_2017_2019"),
    )
    models = {
        "Houston, 2024": kilowait.fit(**market()),
        "New York City, 2019": kilowait.fit(
            new_york[0], day_ahead=new_york[1], timezone="America/New_York"
        ),
    }
    yield ["Prices", "Range", "1 hour", "4 hours", "12 hours", "24 hours"]
    for place, model in models.items():
        for checks in model.calibration.partition_by("range"):
            yield [place, percent(checks["range"][0]), *map(percent, checks["held"])]


def paper() -> Iterator[list[str]]:
    yield ["Reserve prices", "Mean, $/MW per hour", *(f"Spread {s}" for s in (0, 6, 10, 12))]
    for scale in (1, 0.6, 0.5, 0.4):
        found = kilowait.study(sigmas=(0, 6, 10, 12), reserve_scale=scale)
        savings = (1 - each["optimal"].normalised for each in found.results.values())
        mean = sum(found.reserve_prices) / 24
        yield [f"{scale:.0%} of 2024's", f"{mean:.2f}", *(f"{saving:.1%}" for saving in savings)]


TABLES = {
    table.__name__: table
    for table in (
        *(captured, money, weaker, bills, limits),
        *(departures, readiness, calibration, realities, paper),
        *(trading, batteries, feeding, ranges),
    )
}

for name in sys.argv[2:] or TABLES:
    heading, *rows = TABLES[name]()
    lines = (f"| {' | '.join(row)} |\n" for row in [heading, ["---"] * len(heading), *rows])
    text = "".join(lines)
    pattern = rf"(<!-- {name} -->\n)(?:\|.*\n)*"
    for page in PAGES:
        write_atomically(
            page, re.sub(pattern, lambda found, text=text: found[1] + text, page.read_text())
        )
