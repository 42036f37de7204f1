"""The charts of a battery."""

import numpy as np
import plotly.graph_objects as go
import polars as pl
from plotly.subplots import make_subplots

from kilowait.report import style
from kilowait.report.battery import WORDING, size_in_words
from kilowait.simulate.battery.results import BatteryResult

_BLUE = style.colour("optimal")
_DAYS_UP_CLOSE = 3


def profit_by_month(result: BatteryResult) -> go.Figure:
    """The profit of each policy in each month."""
    figure = go.Figure()
    for (name,), months in result.months.group_by("policy", maintain_order=True):
        bars = {"x": months["month"].to_list(), "y": months["profit"].round(2).to_list()}
        figure.add_trace(go.Bar(name=WORDING[name].label, marker_color=style.colour(name), **bars))
    figure.update_xaxes(type="category")
    figure.update_yaxes(title=style.in_money("Profit", result.setup.market.currency))
    return style.finish(figure)


def profit_by_size(result: BatteryResult) -> go.Figure:
    """The profit of `optimal` at each size."""
    names = [size_in_words(*size) for size in result.sizes.select("capacity_kwh", "max_kw").rows()]
    bars = go.Bar(y=names, x=result.sizes["profit"].to_list(), orientation="h", marker_color=_BLUE)
    figure = go.Figure(bars.update(hovertemplate="%{x:,.2f}<extra>%{y}</extra>"))
    figure.update_xaxes(title=style.in_money("Profit", result.setup.market.currency))
    return style.finish_bars(figure, len(names))


def days_up_close(result: BatteryResult) -> go.Figure:
    """Price, power and charge under `optimal`, around the day on which it fed back most."""
    setup = result.setup
    day = setup.days - setup.days[0]
    busiest = np.bincount(day, result.runs["optimal"].fed_kwh).argmax()
    steps = result.schedule().filter(np.abs(day - busiest) <= _DAYS_UP_CLOSE // 2)
    steps = steps.with_columns(without_kw=pl.col("site_kw") - pl.col("power_kw"))
    times = steps["start"].dt.replace_time_zone(None).to_list()

    def line(column: str, name: str, colour: str, **look: object) -> go.Scatter:
        values, drawn = steps[column].round(2).to_list(), {"color": colour, "width": 1.5}
        return go.Scatter(x=times, y=values, name=name, line=drawn, line_shape="hv", **look)

    power = [line("power_kw", "Battery", _BLUE, fill="tozeroy")]
    if setup.site.meter and setup.site.meter.has_base_load:
        power = [
            line("without_kw", "Site without it", style.colour("immediate")),
            line("site_kw", "Site with it", _BLUE),
        ]
    stored = line("stored_kwh", "Stored", style.colour("certainty-equivalent"), fill="tozeroy")
    panels = {"Power (kW)": power, "Stored (kWh)": [stored]}
    if setup.market.has_prices:
        panels = {"Price per MWh": [line("price", "Market price", style.INK)], **panels}
    figure = make_subplots(len(panels), 1, shared_xaxes=True, vertical_spacing=0.04)
    for row, (title, lines) in enumerate(panels.items(), 1):
        figure.add_traces(lines, rows=row, cols=1)
        figure.update_yaxes(title=title, row=row)
    figure.update_xaxes(title=f"Time ({setup.market.timezone})", row=len(panels))
    return style.finish(figure, 600)
