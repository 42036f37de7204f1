"""The charts that compare the policies of a backtest.

Each shows all policies under their names, or only those that are given `labels`.
"""

from collections.abc import Mapping

import numpy as np
import plotly.graph_objects as go
from plotly.subplots import make_subplots

from kilowait._support import clock
from kilowait._support.clock import DAY_S
from kilowait.report import style
from kilowait.simulate.results import Backtest

Labels = Mapping[str, str] | None


def savings(result: Backtest, labels: Labels = None) -> go.Figure:
    """Each policy's saving, with its 95% interval."""
    shown = {name: label for name, label in _shown(result, labels) if name != result.reference}
    totals = [result.policies[name] for name in shown]
    above = [None if t.saving_high is None else t.saving_high - t.saving for t in totals]
    below = [None if t.saving_low is None else t.saving - t.saving_low for t in totals]
    colours = style.Looks(result.policies).colours
    bars = go.Bar(
        y=list(shown.values()),
        x=[total.saving for total in totals],
        orientation="h",
        marker_color=[colours[name] for name in shown],
        error_x={"array": above, "arrayminus": below, "color": style.MUTED, "thickness": 1.5},
        hovertemplate="%{x:,.2f}<extra>%{y}</extra>",
    )
    figure = go.Figure(bars)
    figure.update_xaxes(title=_in_money("Saving", result))
    return style.finish_bars(figure, len(shown))


def costs(result: Backtest, labels: Labels = None) -> go.Figure:
    """The parts of the cost to the right, reserve revenue to the left, and their net."""
    shown, colours = dict(_shown(result, labels)), style.Looks(result.policies).colours

    def amounts(field: str) -> list[float]:
        return [getattr(result.policies[name], field) for name in shown]

    def bars(name: str, x: list[float], pattern: str) -> go.Bar:
        marker = {"color": [colours[name] for name in shown], "pattern_shape": pattern}
        y = list(shown.values())
        return go.Bar(name=name, x=x, y=y, orientation="h", marker=marker, showlegend=any(x))

    energy = bars("Energy cost", amounts("energy_cost"), pattern="")
    reserve = bars("Reserve revenue", [-x for x in amounts("reserve_revenue")], pattern="/")
    diamond = {"color": style.INK, "symbol": "diamond", "size": 9}
    net = go.Scatter(name="Net cost", y=energy.y, x=amounts("cost"), mode="markers", marker=diamond)
    figure = go.Figure([energy, reserve, net], layout={"barmode": "relative"})
    meter = result.setup.site.meter
    if meter and any(amounts("fee_cost")):
        name = "Fees per kWh" if meter.tariff.follows_market else "Energy"
        figure.add_trace(bars(name, amounts("fee_cost"), pattern="."))
    if any(amounts("demand_cost")):
        figure.add_trace(bars("Demand charges", amounts("demand_cost"), pattern="x"))
    if any(amounts("wear_cost")):
        figure.add_trace(bars("Battery wear", amounts("wear_cost"), pattern="|"))
    figure.update_xaxes(title=_in_money("Cost", result), hoverformat=",.2f")
    return style.finish_bars(figure, len(shown) + 1)


def saving_over_time(result: Backtest, labels: Labels = None) -> go.Figure:
    """The saving so far, counted as cars leave."""
    setup, reference = result.setup, result.accounts[result.reference]
    day_left = clock.wall_clock_s(setup.sessions.departure_s, setup.market.timezone) // DAY_S
    days, day_of_session = np.unique(day_left, return_inverse=True)
    dates = days.astype("datetime64[D]").tolist()
    looks, figure = style.Looks(result.policies), go.Figure()
    for name, label in _shown(result, labels):
        if name != result.reference:
            saving = reference.bill.total - result.accounts[name].bill.total
            so_far = np.bincount(day_of_session, saving).cumsum()
            figure.add_trace(looks.line(name, name=label, x=dates, y=so_far.round(2).tolist()))
    figure.update_yaxes(title=_in_money("Saving so far", result))
    return style.finish(figure, 420)


def monthly_bills(result: Backtest, labels: Labels = None) -> go.Figure:
    """The site's bill and its peak in each month."""
    looks = style.Looks(result.policies)
    figure = make_subplots(2, 1, shared_xaxes=True, vertical_spacing=0.05)
    for name, label in _shown(result, labels):
        months = result.bills.filter(policy=name)
        for row, column in enumerate(["total", "peak_kw"], 1):
            points = {"x": months["month"].to_list(), "y": months[column].to_list()}
            line = looks.line(name, name=label, **points, mode="lines+markers", showlegend=row == 1)
            figure.add_trace(line, row, 1)
    figure.update_xaxes(type="category")
    figure.update_yaxes(title=_in_money("Bill", result), rangemode="tozero", row=1)
    figure.update_yaxes(title="Peak (kW)", rangemode="tozero", row=2)
    return style.finish(figure, 480)


def daily_load(result: Backtest, labels: Labels = None) -> go.Figure:
    """The mean and the highest power in each hour of a day that starts when few cars are there."""
    first_hour, hour_of_slot = _emptiest_hour(result), result.load["start"].dt.hour().to_numpy()
    hour_of_slot = np.where(hour_of_slot < first_hour, hour_of_slot + 24, hour_of_slot)
    hours = np.unique(hour_of_slot)
    looks = style.Looks(result.policies)
    figure = make_subplots(2, 1, shared_xaxes=True, vertical_spacing=0.05)
    middles = (hours + 0.5).tolist()
    for name, label in _shown(result, labels):
        by_hour = [result.load[name].to_numpy()[hour_of_slot == hour] for hour in hours]
        mean_kw = [round(kw.mean(), 2) for kw in by_hour]
        highest_kw = [round(kw.max(), 2) for kw in by_hour]
        line = {"name": label, "x": middles}
        figure.add_trace(looks.line(name, **line, y=mean_kw), 1, 1)
        figure.add_trace(looks.line(name, **line, y=highest_kw, showlegend=False), 2, 1)
    figure.update_yaxes(title="Mean power (kW)", rangemode="tozero", row=1)
    figure.update_yaxes(title="Highest power (kW)", rangemode="tozero", row=2)
    title = f"Time of day ({result.setup.market.timezone})"
    return style.finish_by_hour(figure, title, first_hour)


def sizing(result: Backtest, labels: Labels = None) -> go.Figure:
    """Cost, shortfall and peak at each of the limits that were swept."""
    panels = {
        "cost": _in_money("Cost", result),
        "shortfall_kwh": "Short (kWh)",
        "peak_kw": "Peak (kW)",
    }
    looks = style.Looks(result.sizing["policy"])
    figure = make_subplots(3, 1, shared_xaxes=True, vertical_spacing=0.05)
    for row, (column, title) in enumerate(panels.items(), 1):
        for (name,), rows in result.sizing.group_by("policy", maintain_order=True):
            points = {"x": rows["limit_kw"].to_list(), "y": rows[column].to_list()}
            trace = {"name": (labels or {}).get(name, name), "showlegend": row == 1}
            figure.add_trace(looks.line(name, **points, **trace, mode="lines+markers"), row, 1)
        figure.update_yaxes(title=title, rangemode="tozero", row=row)
    figure.update_xaxes(title="Site limit (kW)", row=3)
    return style.finish(figure, 600)


def saving_by_readiness(result: Backtest) -> go.Figure:
    """The saving of `optimal` against the share of the cars that it had ready, at each setting."""
    rows = result.saving_by_readiness
    line = style.Looks(["optimal"]).line(
        "optimal",
        x=rows["ready"].to_list(),
        y=rows["saving"].to_list(),
        text=[f"{readiness:g}" for readiness in rows["readiness"]],
        mode="lines+markers+text",
        marker={"size": 9},
        textposition="top right",
        cliponaxis=False,
        hovertemplate="Asked for %{text}, got %{x:.1f}, and saved %{y:,.2f}<extra></extra>",
    )
    figure = go.Figure(line, layout={"hovermode": "closest"})
    figure.update_xaxes(title="Vehicles ready, in 100")
    figure.update_yaxes(title=_in_money("Saving", result), rangemode="tozero")
    return style.finish(figure)


def _shown(result: Backtest, labels: Labels) -> list[tuple[str, str]]:
    """Each policy to draw, and what to call it."""
    if labels is None:
        return [(name, name) for name in result.policies]
    return [(name, labels[name]) for name in result.policies if name in labels]


def _emptiest_hour(result: Backtest) -> int:
    """The hour of the day in which the fewest cars are plugged in. Of several, the middle one."""
    run = result.runs[result.reference]
    cars = np.bincount(run.site.steps.hour[run.rows.slot], minlength=24)
    nearby = np.sum([np.roll(cars, hours) for hours in range(-3, 4)], axis=0)
    return int(np.lexsort((nearby, cars))[0])


def _in_money(title: str, result: Backtest) -> str:
    return style.in_money(title, result.setup.market.currency)
