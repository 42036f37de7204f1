"""The tables that the terminal and the pages share."""

import re
from collections.abc import Mapping
from typing import NamedTuple

from kilowait.prices.fitted import FittedModel
from kilowait.report import words
from kilowait.report.policies import wording
from kilowait.report.words import amount, percent
from kilowait.simulate.planning.result import Plan
from kilowait.simulate.results import Backtest, PolicyResult
from kilowait.simulate.study import Study

_NOT_EMPTY = re.compile(r"[^\W0]")


class Grid(NamedTuple):
    """Text under headings. The first column names the row."""

    headings: list[str]
    rows: list[list[str]]

    @classmethod
    def of(cls, rows: list[dict[str, str]]) -> "Grid":
        """From rows that each map the headings to their cells."""
        return cls(list(rows[0]) if rows else [], [list(row.values()) for row in rows])

    def without_empty_columns(self) -> "Grid":
        """The columns in which some cell has a letter, or a digit other than 0."""
        columns = zip(self.headings, *self.rows, strict=True)
        kept = [column for column in columns if _NOT_EMPTY.search("".join(column[1:]))]
        headings, *rows = map(list, zip(*kept, strict=True)) if kept else [[]]
        return Grid(headings, rows)


def outcome(totals: PolicyResult, currency: str | None, decimals: int) -> dict[str, str]:
    """The cells of one policy."""
    return {
        in_money("Cost", currency): amount(totals.cost, decimals),
        in_money("Saving", currency): amount(totals.saving, decimals),
        "95%\n±": words.margin(totals),
        "Captured": percent(totals.captured),
        "Short\nkWh": amount(totals.shortfall_kwh, 1),
        "Left\nshort": f"{totals.short_share:.1%}",
        "Peak\nkW": f"{words.whole_kw(totals.site_peak_kw):,}",
    }


def runs(results: Mapping[str, Backtest]) -> Grid:
    """The first policy of each of several backtests."""
    rows = []
    for run, result in results.items():
        name, totals = next(iter(result.policies.items()))
        currency = result.setup.market.currency or ""
        rows.append({"Run": run, "Policy": name, "Currency": currency, **outcome(totals, None, 2)})
    return Grid.of(rows).without_empty_columns()


def sizing(result: Backtest) -> Grid:
    """Cost, shortfall and peak at each limit."""
    currency = result.setup.market.currency
    decimals = words.decimals_for(result.policies[result.reference].cost)
    rows = [
        {
            "Limit\nkW": f"{row['limit_kw']:,g}",
            "Way of charging": wording(row["policy"]).label,
            in_money("Cost", currency): amount(row["cost"], decimals),
            "Short\nkWh": amount(row["shortfall_kwh"], 1),
            "Peak\nkW": f"{words.whole_kw(row['peak_kw']):,}",
        }
        for row in result.sizing.to_dicts()
    ]
    return Grid.of(rows).without_empty_columns()


def study_costs(study: Study) -> Grid:
    """Normalised costs, a row for each spread."""
    rows = []
    for sigma, results in study.results.items():
        costs = {
            name.replace("-", "-\n"): _within(result.normalised, result.normalised_margin, 3)
            for name, result in results.items()
        }
        rows.append({"Spread": f"{sigma:g}", **costs})
    return Grid.of(rows)


def study_peaks(study: Study, sigma: float) -> Grid:
    """The cost and the peaks of each policy at one spread."""
    rows = [
        {
            "Policy": name,
            "Cost of\na session": _within(result.cost, result.cost_margin, 4),
            "Peak/mean,\naverage day": amount(result.peak_to_average),
            "Peak/mean,\nsingle days": _within(
                result.daily_peak_to_average, result.daily_peak_to_average_margin, 2
            ),
        }
        for name, result in study.results[sigma].items()
    ]
    return Grid.of(rows)


def coming_slots(plan: Plan) -> Grid:
    """What a plan expects of each slot."""
    unit = words.PriceUnit(plan.currency, plan.under_tariff)
    rows = [
        {
            "From": f"{slot['start']:%a %H:%M}",
            "Expected\nprice": unit.spell(slot["expected_price"]),
            "Expected\nkW": amount(slot["expected_kw"], 1),
            **_minutes_of(slot),
            "Likely\nneed kWh": amount(slot["need_kwh"], 1),
            "Charges\nup to": unit.spell(slot["price_limit"]),
            "If it has\nwaited": unit.spell(slot["price_limit_if_waited"]),
            **_selling_of(slot, unit),
        }
        for slot in plan.slots.to_dicts()
    ]
    return Grid.of(rows) if plan.has_limits else Grid.of(rows).without_empty_columns()


def _selling_of(slot: Mapping[str, float], unit: words.PriceUnit) -> dict[str, str]:
    """Only a plan that may feed back has this column."""
    limit = slot.get("selling_limit")
    return {} if limit is None else {"Feeds back\nabove": unit.spell(limit).replace("any", "-")}


def _minutes_of(slot: Mapping[str, float]) -> dict[str, str]:
    """Only a plan with a least power has this column."""
    minutes = slot.get("charging_minutes")
    return {} if minutes is None else {"For\nminutes": amount(minutes, 0)}


def calibration(model: FittedModel) -> Grid:
    """How often each range of the model held the price, a row for each lead."""
    rows = []
    for checks in model.calibration.partition_by("lead_hours"):
        held = {f"{c['range']:.0%} range": percent(c["held"]) for c in checks.to_dicts()}
        lead_hours, cases = checks["lead_hours"][0], checks["cases"][0]
        rows.append({"Hours ahead": str(lead_hours), **held, "Cases": str(cases)})
    return Grid.of(rows)


def solutions(results: Mapping[str, Mapping[str, float | None]]) -> Grid:
    """A row for each solved problem."""
    rows = [
        {
            "Problem": place,
            "Expected cost": amount(result["expected_cost"], 4),
            "Marginal value /MWh": amount(result["marginal_value"]),
            "Short kWh": amount(result["shortfall_kwh"]),
        }
        for place, result in results.items()
    ]
    return Grid.of(rows)


def in_money(heading: str, currency: str | None) -> str:
    """A heading with the currency under it."""
    return f"{heading}\n{currency}" if currency else heading


def _within(value: float | None, margin: float | None, decimals: int) -> str:
    if margin is None:
        return amount(value, decimals)
    return f"{amount(value, decimals)} ±{amount(margin, decimals)}"
