"""Results as one HTML page that needs nothing from the network."""

from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any

import jinja2
import plotly.graph_objects as go
from plotly.offline import get_plotlyjs

from kilowait._support.files import PathLike, write_atomically, write_csv
from kilowait.report import answer, charts, style, tables, words
from kilowait.simulate.closeup import typical_session
from kilowait.simulate.plan import Plan
from kilowait.simulate.results import Backtest
from kilowait.simulate.study import Study


def write_report(result: Backtest | Study | Plan, folder: PathLike) -> list[Path]:
    """Write `report.html` and the result's tables as CSV into `folder`, and return their paths."""
    if isinstance(result, Backtest):
        page, frames = _backtest(result), {"sessions": result.sessions, "load": result.load}
    elif isinstance(result, Study):
        page, frames = _study(result), {"study": result.summary.drop("load_kw")}
    else:
        page, frames = _plan(result), {"slots": result.slots}
    paths = [Path(folder) / name for name in ("report.html", *(f"{name}.csv" for name in frames))]
    write_atomically(paths[0], page)
    for path, frame in zip(paths[1:], frames.values(), strict=True):
        write_csv(path, frame)
    return paths


@cache
def templates() -> jinja2.Environment:
    """The page templates. Whatever they are given is escaped."""
    loader = jinja2.PackageLoader("kilowait.report")
    environment = jinja2.Environment(
        loader=loader, autoescape=True, undefined=jinja2.StrictUndefined
    )
    environment.globals |= {"colour": style.colour, "words": words}
    return environment


def _render(template: str, figures: Mapping[str, go.Figure], **values: Any) -> str:
    drawn = {name: figure.to_json() for name, figure in figures.items()}
    return templates().get_template(template).render(figures=drawn, plotly=get_plotlyjs(), **values)


def _backtest(result: Backtest) -> str:
    drawn = (charts.savings, charts.costs, charts.saving_over_time, charts.daily_load)
    figures, session = {chart.__name__: chart(result) for chart in drawn}, None
    if "optimal" in result.policies:
        figures["session"] = charts.session(result)
        session = result._setup.sessions.frame.row(typical_session(result, "optimal"), named=True)
    if len(result.sizing):
        figures["sizing"] = charts.sizing(result)
    return _render(
        "backtest.html",
        figures,
        result=result,
        setup=result._setup,
        answer=answer.of_backtest(result),
        policies=tables.policies(result),
        sizing=tables.sizing(result),
        session=session,
    )


def _study(study: Study) -> str:
    figures = {
        chart.__name__: chart(study) for chart in (charts.cost_against_spread, charts.average_day)
    }
    sigma = words.nearest_sigma(study)
    grids = {"costs": tables.study_costs(study), "peaks": tables.study_peaks(study, sigma)}
    return _render(
        "study.html", figures, study=study, sigma=sigma, answer=answer.of_study(study), **grids
    )


def _plan(plan: Plan) -> str:
    lead = [words.advice(plan), words.outlay(plan), *plan.notes]
    return _render("plan.html", {"thresholds": charts.thresholds(plan)}, answer=lead)
