"""The tables that the terminal and the pages share."""

from collections.abc import Mapping
from typing import NamedTuple

from kilowait.report import words
from kilowait.report.words import amount, percent
from kilowait.simulate.results import Backtest
from kilowait.simulate.study import Study


class Grid(NamedTuple):
    """Text under headings. The first column names the row."""

    headings: list[str]
    rows: list[list[str]]


def policies(result: Backtest) -> Grid:
    """The totals of each policy."""
    currency = result._setup.market.currency
    headings = [
        "Policy",
        f"Cost\n{currency}" if currency else "Cost",
        "Cost\n/MWh",
        "Reserve\nrevenue",
        "Saving",
        "95%\n±",
        "Captured",
        "Short\nkWh",
        "Peak\nkW",
    ]
    rows = [
        [
            name,
            *map(amount, (r.cost, r.cost_per_mwh, r.reserve_revenue, r.saving)),
            words.margin(r),
            percent(r.captured),
            amount(r.shortfall_kwh, 1),
            amount(r.peak_kw, 0),
        ]
        for name, r in result.policies.items()
    ]
    return Grid(headings, rows)


def sizing(result: Backtest) -> Grid:
    """Cost, shortfall and peak at each limit."""
    rows = [
        [f"{limit_kw:,g}", name, amount(cost), amount(short_kwh, 1), amount(peak_kw, 0)]
        for limit_kw, name, cost, short_kwh, peak_kw in result.sizing.rows()
    ]
    return Grid(["Limit kW", "Policy", "Cost", "Short kWh", "Peak kW"], rows)


def study_costs(study: Study) -> Grid:
    """Normalised costs, a row for each spread."""
    names = next(iter(study.results.values()))
    rows = [
        [f"{sigma:g}", *(_within(r.normalised, r.normalised_margin, 3) for r in each.values())]
        for sigma, each in study.results.items()
    ]
    return Grid(["Spread", *(name.replace("-", "-\n") for name in names)], rows)


def study_peaks(study: Study, sigma: float) -> Grid:
    """The cost and the peaks of each policy at one spread."""
    headings = [
        "Policy",
        "Cost of\na session",
        "Peak/mean,\naverage day",
        "Peak/mean,\nsingle days",
    ]
    rows = [
        [
            name,
            _within(r.cost, r.cost_margin, 4),
            amount(r.peak_to_average),
            _within(r.daily_peak_to_average, r.daily_peak_to_average_margin, 2),
        ]
        for name, r in study.results[sigma].items()
    ]
    return Grid(headings, rows)


def runs(results: Mapping[str, Backtest]) -> Grid:
    """The first policy of each of several backtests."""
    rows = [
        [
            name,
            policy,
            amount(r.cost),
            amount(r.saving),
            words.margin(r),
            percent(r.captured),
            amount(r.shortfall_kwh, 1),
            amount(r.peak_kw, 0),
        ]
        for name, result in results.items()
        for policy, r in list(result.policies.items())[:1]
    ]
    return Grid(
        ["Run", "Policy", "Cost", "Saving", "95%\n±", "Captured", "Short\nkWh", "Peak\nkW"], rows
    )


def _within(value: float | None, margin: float | None, decimals: int) -> str:
    return amount(value, decimals) + ("" if margin is None else f" ±{amount(margin, decimals)}")
