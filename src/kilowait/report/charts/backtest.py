"""The charts that compare the policies of a backtest."""

import numpy as np
import plotly.graph_objects as go
from plotly.subplots import make_subplots

from kilowait._support import clock
from kilowait._support.clock import DAY_S
from kilowait.report import style
from kilowait.simulate.results import Backtest


def savings(result: Backtest) -> go.Figure:
    """Each policy's saving, with its 95% interval."""
    names = [name for name in result.policies if name != result.reference]
    totals = [result.policies[name] for name in names]
    above = [None if t.saving_high is None else t.saving_high - t.saving for t in totals]
    below = [None if t.saving_low is None else t.saving - t.saving_low for t in totals]
    colours = style.Looks(result.policies).colours
    bars = go.Bar(
        y=names,
        x=[total.saving for total in totals],
        orientation="h",
        marker_color=[colours[name] for name in names],
        error_x={"array": above, "arrayminus": below, "color": style.MUTED, "thickness": 1.5},
        hovertemplate="%{x:,.2f}<extra>%{y}</extra>",
    )
    figure = go.Figure(bars)
    figure.update_xaxes(title=f"Saving ({_currency(result)})")
    return _finish_bars(figure, len(names))


def costs(result: Backtest) -> go.Figure:
    """Energy cost to the right, reserve revenue to the left, and their net."""
    names, totals = list(result.policies), result.summary
    colours = list(style.Looks(names).colours.values())
    bar = {"y": names, "orientation": "h", "marker_color": colours, "showlegend": False}
    energy = go.Bar(bar, name="Energy cost", x=totals["energy_cost"].to_list())
    revenue = (-totals["reserve_revenue"]).to_list()
    reserve = go.Bar(bar, name="Reserve revenue", x=revenue, marker_pattern_shape="/")
    outline = {"color": "white", "width": 1}
    diamond = {"color": style.INK, "symbol": "diamond", "size": 9, "line": outline}
    net = go.Scatter(
        name="Net cost", y=names, x=totals["cost"].to_list(), mode="markers", marker=diamond
    )
    figure = go.Figure([energy, reserve, net], layout={"barmode": "relative"})
    figure.update_xaxes(title=f"Cost ({_currency(result)})", hoverformat=",.2f")
    return _finish_bars(figure, len(names))


def saving_over_time(result: Backtest) -> go.Figure:
    """The saving so far, counted as cars leave."""
    setup = result.setup
    day_left = clock.wall_clock_s(setup.sessions.departure_s, setup.market.timezone) // DAY_S
    days, day_of_session = np.unique(day_left, return_inverse=True)
    dates = days.astype("datetime64[D]").tolist()
    looks, figure = style.Looks(result.policies), go.Figure()
    for name, accounts in result.accounts.items():
        if name != result.reference:
            saving = result.accounts[result.reference].bill.total - accounts.bill.total
            so_far = np.bincount(day_of_session, saving).cumsum()
            figure.add_trace(looks.line(name, x=dates, y=so_far.round(2).tolist()))
    figure.update_yaxes(title=f"Saving so far ({_currency(result)})")
    return style.finish(figure, 420)


def daily_load(result: Backtest) -> go.Figure:
    """The mean and the highest power in each hour of the day."""
    hour_of_slot = result.load["start"].dt.hour().to_numpy()
    hours = np.unique(hour_of_slot)
    looks = style.Looks(result.policies)
    figure = make_subplots(2, 1, shared_xaxes=True, vertical_spacing=0.05)
    middles = (hours + 0.5).tolist()
    for name in result.policies:
        by_hour = [result.load[name].to_numpy()[hour_of_slot == hour] for hour in hours]
        mean_kw = [round(kw.mean(), 2) for kw in by_hour]
        highest_kw = [round(kw.max(), 2) for kw in by_hour]
        figure.add_trace(looks.line(name, x=middles, y=mean_kw), 1, 1)
        figure.add_trace(looks.line(name, x=middles, y=highest_kw, showlegend=False), 2, 1)
    figure.update_yaxes(title="Mean power (kW)", rangemode="tozero", row=1)
    figure.update_yaxes(title="Highest power (kW)", rangemode="tozero", row=2)
    return style.finish_by_hour(figure, f"Hour of the day ({result.setup.market.timezone})")


def sizing(result: Backtest) -> go.Figure:
    """Cost, shortfall and peak at each of the limits that were swept."""
    panels = {
        "cost": f"Cost ({_currency(result)})",
        "shortfall_kwh": "Short (kWh)",
        "peak_kw": "Peak (kW)",
    }
    looks = style.Looks(result.sizing["policy"])
    figure = make_subplots(3, 1, shared_xaxes=True, vertical_spacing=0.05)
    for row, (column, title) in enumerate(panels.items(), 1):
        for (name,), rows in result.sizing.group_by("policy", maintain_order=True):
            points = {"x": rows["limit_kw"].to_list(), "y": rows[column].to_list()}
            line = looks.line(name, **points, mode="lines+markers", showlegend=row == 1)
            figure.add_trace(line, row, 1)
        figure.update_yaxes(title=title, rangemode="tozero", row=row)
    figure.update_xaxes(title="Site limit (kW)", row=3)
    return style.finish(figure, 600)


def _currency(result: Backtest) -> str:
    return result.setup.market.currency or "currency"


def _finish_bars(figure: go.Figure, bars: int) -> go.Figure:
    figure.update_layout(hovermode="closest")
    # Without the type, a strategy whose name is a number would make it an axis of numbers.
    figure.update_yaxes(type="category", autorange="reversed", showgrid=False, ticksuffix=" ")
    return style.finish(figure, 80 + 34 * bars)
