"""The paper's two figures."""

import plotly.graph_objects as go
from plotly.subplots import make_subplots

from kilowait.report import style, words
from kilowait.simulate.study import Study


def cost_against_spread(study: Study) -> go.Figure:
    """The paper's first figure: cost over that of the optimum without reserve."""
    looks, figure = style.Looks(study.summary["policy"]), go.Figure()
    for (name,), rows in study.summary.group_by("policy", maintain_order=True):
        margins = rows["normalised_margin"].to_list()
        line = looks.line(
            name,
            x=rows["sigma"].to_list(),
            y=rows["normalised"].to_list(),
            error_y={"array": margins, "color": looks.colours[name], "thickness": 1},
            mode="lines+markers",
        )
        figure.add_trace(line)
    figure.update_xaxes(title=f"Price spread ({words.PriceUnit(study.currency).name})")
    figure.update_yaxes(title="Cost / optimum without reserve")
    return style.finish(figure, 440)


def average_day(study: Study, sigma: float = 10) -> go.Figure:
    """The paper's second figure: the loads and the prices, at the spread nearest `sigma`."""
    figure = make_subplots(2, 1, shared_xaxes=True, vertical_spacing=0.05, row_heights=[0.65, 0.35])
    hours = [hour + 0.5 for hour in range(24)]
    results = study.results[words.nearest_sigma(study, sigma)]
    looks = style.Looks(results)
    for name, result in results.items():
        figure.add_trace(looks.line(name, x=hours, y=result.load_kw), 1, 1)
    for name, prices, dash in [
        ("Mean energy price", study.mean_prices, "solid"),
        ("Reserve price", study.reserve_prices, "dash"),
    ]:
        line = {"color": style.INK, "dash": dash, "width": 1.5}
        figure.add_trace(go.Scatter(x=hours, y=prices, name=name, mode="lines", line=line), 2, 1)
    figure.update_yaxes(title="Mean power (kW)", rangemode="tozero", row=1)
    figure.update_yaxes(title=words.PriceUnit(study.currency).name, rangemode="tozero", row=2)
    return style.finish_by_hour(figure, "Hour of the day")
