"""Results as one HTML page that needs nothing from the network."""

from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any

import jinja2
import plotly.graph_objects as go
from plotly.offline import get_plotlyjs

from kilowait._support.files import PathLike, write_atomically, write_csv
from kilowait.report import answer, style, tables, words
from kilowait.report.caveats import caveats
from kilowait.report.charts.backtest import costs, daily_load, saving_over_time, savings, sizing
from kilowait.report.charts.one_car import session, thresholds
from kilowait.report.charts.study import average_day, cost_against_spread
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
    environment.globals |= {"colour": style.colour, "words": words}
    return environment


def _render(template: str, figures: Mapping[str, go.Figure], **values: Any) -> str:
    drawn = {name: figure.to_json() for name, figure in figures.items()}
    return templates().get_template(template).render(figures=drawn, plotly=get_plotlyjs(), **values)


def _backtest(result: Backtest) -> str:
    figures = {
        "savings": savings(result),
        "costs": costs(result),
        "saving_over_time": saving_over_time(result),
        "daily_load": daily_load(result),
    }
    shown_session = None
    if "optimal" in result.policies:
        figures["session"] = session(result)
        shown_session = result.setup.sessions.frame.row(typical_session(result), named=True)
    if len(result.sizing):
        figures["sizing"] = sizing(result)
    return _render(
        "backtest.html",
        figures,
        result=result,
        setup=result.setup,
        answer=answer.of_backtest(result),
        caveats=caveats(result),
        colours=style.Looks(result.policies).colours,
        policies=tables.policies(result),
        sizing=tables.sizing(result),
        session=shown_session,
    )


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
    lead = [words.advice(plan), words.outlay(plan), *plan.notes]
    return _render("plan.html", {"thresholds": thresholds(plan)}, answer=lead)
