"""Results as one HTML page that needs nothing from the network."""

from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any

import jinja2
import plotly.graph_objects as go
import polars as pl
import polars.selectors as cs
from plotly.offline import get_plotlyjs

from kilowait._support.files import PathLike, write_atomically, write_csv
from kilowait.report import answer, battery, comparison, departures, inputs, style, tables, words
from kilowait.report.caveats import on_reserve, on_the_comparison
from kilowait.report.charging_times import headline
from kilowait.report.charts import backtest as charts
from kilowait.report.charts.battery import days_up_close, profit_by_month, profit_by_size
from kilowait.report.charts.one_car import session, thresholds
from kilowait.report.charts.study import average_day, cost_against_spread
from kilowait.report.lead import lead, subject
from kilowait.report.policies import distinct_labels, wording
from kilowait.simulate.battery.results import BatteryResult
from kilowait.simulate.battery.setup import BatterySetup
from kilowait.simulate.closeup import typical_session
from kilowait.simulate.planning.result import Plan
from kilowait.simulate.results import Backtest
from kilowait.simulate.setup import Setup
from kilowait.simulate.study import Study


def write_report(result: Backtest | BatteryResult | Study | Plan, folder: PathLike) -> list[Path]:
    """Write `report.html` and the result's tables as CSV into `folder`, and return their paths."""
    if isinstance(result, Backtest):
        page, frames = _backtest(result), {"sessions": result.sessions, "load": result.load}
        if len(result.bills):
            currency = pl.lit(result.setup.market.currency)
            frames["bills"] = result.bills.with_columns(cs.float().round(2), currency=currency)
    elif isinstance(result, BatteryResult):
        page, frames = _battery(result), {"schedule": result.schedule(), "months": result.months}
    elif isinstance(result, Study):
        page, frames = _study(result), {"study": result.summary.drop("load_kw")}
    else:
        page, frames = _plan(result), {"slots": result.slots}
    paths = [Path(folder) / "report.html"]
    write_atomically(paths[0], page)
    for name, frame in frames.items():
        paths.append(Path(folder) / f"{name}.csv")
        write_csv(paths[-1], frame)
    return paths


@cache
def templates() -> jinja2.Environment:
    """The page templates. Whatever they are given is escaped."""
    loader = jinja2.PackageLoader("kilowait.report")
    environment = jinja2.Environment(
        loader=loader, autoescape=True, undefined=jinja2.StrictUndefined
    )
    environment.globals |= {"colour": style.colour, "words": words, "wording": wording}
    environment.globals |= {"INK": style.INK, "MUTED": style.MUTED, "GRID": style.GRID}
    return environment


def _render(template: str, figures: Mapping[str, go.Figure], **values: Any) -> str:
    drawn = {name: figure.to_json() for name, figure in figures.items()}
    return templates().get_template(template).render(figures=drawn, plotly=get_plotlyjs(), **values)


def _backtest(result: Backtest) -> str:
    setup, labels = result.setup, distinct_labels(result)
    figures, colours = _backtest_figures(result, labels), style.Looks(result.policies).colours
    readings = _readings(setup, base_load_title="Building less solar")
    if result.is_demo and setup.site.meter:  # its files lie somewhere in the installation
        readings["Sessions"]["File"] = "what kilowait example fleet prints"
        readings["Tariff"]["File"] = "what kilowait example tariff prints"
    shown_session = None
    if "session" in figures:
        shown_session = setup.sessions.frame.row(typical_session(result), named=True)
    return _render(
        "backtest.html",
        figures,
        result=result,
        setup=setup,
        lead=lead(result),
        sizing=tables.sizing(result),
        by_readiness=departures.by_readiness(result),
        calibration=departures.calibration(result),
        rival=comparison.against_the_best_simple_policy(result),
        comparison=comparison.table(result),
        legend=comparison.legend(result),
        caveats=on_the_comparison(result),
        on_reserve=on_reserve(result),
        labels=labels,
        colours={label: colours[name] for name, label in labels.items()},
        session=shown_session,
        readings=readings,
    )


def _readings(setup: Setup | BatterySetup, base_load_title: str) -> dict[str, dict[str, str]]:
    timezone, meter = setup.market.timezone, setup.site.meter
    readings = {title: inputs.reading(read, timezone) for title, read in setup.inputs.items()}
    if meter:
        readings["Tariff"] = inputs.terms(meter.tariff)
    if meter and meter.has_base_load:
        readings[base_load_title] = inputs.base_load(meter)
    return readings


def _battery(result: BatteryResult) -> str:
    figures = {"months": profit_by_month(result), "days": days_up_close(result)}
    if len(result.sizes):
        figures["sizes"] = profit_by_size(result)
    ways = {name: battery.WORDING[name] for name in result.policies}
    return _render(
        "battery.html",
        figures,
        result=result,
        setup=result.setup,
        lead=battery.lead(result),
        sizes=battery.sizes(result),
        comparison=battery.comparison(result),
        legend=battery.LEGEND,
        ways=ways,
        colours={way.label: style.colour(name) for name, way in ways.items()},
        readings=_readings(result.setup, base_load_title="All else behind the meter"),
    )


def _backtest_figures(result: Backtest, labels: Mapping[str, str]) -> dict[str, go.Figure]:
    """The charts that have something to show."""
    main = (subject(result), result.reference, comparison.best_simple_policy(result))
    main_labels = {name: label for name, label in labels.items() if name in main}
    figures = {"daily_load": charts.daily_load(result, main_labels)}
    if result.bills["month"].n_unique() > 1:
        figures["monthly_bills"] = charts.monthly_bills(result, main_labels)
    if len(result.sizing):
        swept_labels = {name: wording(name).label for name in result.sizing["policy"]}
        figures["sizing"] = charts.sizing(result, swept_labels)
    if len(result.saving_by_readiness):
        figures["readiness"] = charts.saving_by_readiness(result)
    if len(labels) > 1:
        figures["savings"] = charts.savings(result, labels)
    parts = result.summary.select(
        "energy_cost", "fee_cost", "demand_cost", "reserve_revenue", "wear_cost"
    )
    if sum(any(part) for part in parts) > 1:
        figures["costs"] = charts.costs(result, labels)
    # A peak belongs to the whole site and the whole month, and neither of these could show that.
    if not result.setup.site.has_demand_charge:
        if len(labels) > 1:
            figures["saving_over_time"] = charts.saving_over_time(result, labels)
        if "optimal" in result.policies and not result.two_way:
            figures["session"] = session(result)
    return figures


def _study(study: Study) -> str:
    sigma = words.nearest_sigma(study)
    return _render(
        "study.html",
        {"cost_against_spread": cost_against_spread(study), "average_day": average_day(study)},
        study=study,
        sigma=sigma,
        answer=answer.of_study(study),
        colours=style.Looks(study.results[sigma]).colours,
        costs=tables.study_costs(study),
        peaks=tables.study_peaks(study, sigma),
    )


def _plan(plan: Plan) -> str:
    sentences = [headline(plan), words.advice(plan), words.outlay(plan), *plan.notes]
    return _render("plan.html", {"thresholds": thresholds(plan)}, plan=plan, answer=sentences)
