"""The report's charts, as Plotly figures for notebooks."""

import numpy as np
import plotly.graph_objects as go
import polars as pl
from plotly.subplots import make_subplots

from kilowait._support.errors import InputError
from kilowait.report import style, words
from kilowait.simulate import closeup
from kilowait.simulate.plan import Plan
from kilowait.simulate.results import Backtest
from kilowait.simulate.study import Study


def savings(result: Backtest) -> go.Figure:
    """Each policy's saving, with its 95% interval."""
    names = [name for name in result.policies if name != result.reference]
    totals = [result.policies[name] for name in names]
    above = [None if r.saving_high is None else r.saving_high - r.saving for r in totals]
    below = [None if r.saving_low is None else r.saving - r.saving_low for r in totals]
    bars = go.Bar(
        y=names,
        x=[r.saving for r in totals],
        orientation="h",
        marker_color=[style.colour(name) for name in names],
        error_x={"array": above, "arrayminus": below, "color": style.INK, "thickness": 1},
        hovertemplate="%{x:,.2f}<extra>%{y}</extra>",
    )
    figure = go.Figure(bars).update_xaxes(title=f"Saving ({_money(result)})")
    return _bars(figure, len(names))


def costs(result: Backtest) -> go.Figure:
    """Energy cost to the right, reserve revenue to the left, and their net."""
    names, totals = list(result.policies), list(result.policies.values())
    bar = {
        "y": names,
        "orientation": "h",
        "marker_color": list(map(style.colour, names)),
        "showlegend": False,
    }
    figure = go.Figure(
        [
            go.Bar(bar, name="Energy cost", x=[r.energy_cost for r in totals]),
            go.Bar(
                bar,
                name="Reserve revenue",
                x=[-r.reserve_revenue for r in totals],
                marker_pattern_shape="/",
            ),
            go.Scatter(
                name="Net cost",
                y=names,
                x=[r.cost for r in totals],
                mode="markers",
                marker={
                    "color": style.INK,
                    "symbol": "diamond",
                    "size": 9,
                    "line": {"color": "white", "width": 1},
                },
            ),
        ]
    )
    figure.update_layout(barmode="relative").update_xaxes(
        title=f"Cost ({_money(result)})", hoverformat=",.2f"
    )
    return _bars(figure, len(names))


def saving_over_time(result: Backtest) -> go.Figure:
    """The saving so far, counted as cars leave."""
    total = (pl.col("cost") + pl.col("shortfall_cost")).sum()
    daily = result.sessions.group_by("policy", day=pl.col("departure").dt.date()).agg(total=total)
    paid = daily.pivot("policy", index="day", values="total").sort("day")
    figure = go.Figure(
        [
            style.line(
                name,
                x=paid["day"].to_list(),
                y=(paid[result.reference] - paid[name]).cum_sum().round(2).to_list(),
            )
            for name in result.policies
            if name != result.reference
        ]
    )
    return style.finish(figure.update_yaxes(title=f"Saving so far ({_money(result)})"), 420)


def daily_load(result: Backtest) -> go.Figure:
    """The mean and the highest power in each hour of the day."""
    by_time = result.load.group_by(hour=pl.col("start").dt.hour() + 0.5)
    figure = make_subplots(2, 1, shared_xaxes=True, vertical_spacing=0.05)
    powers = pl.exclude("start")
    for row, (title, statistic) in enumerate(
        {"Mean": powers.mean(), "Highest": powers.max()}.items(), 1
    ):
        kw = by_time.agg(statistic).sort("hour")
        for name in result.policies:
            trace = style.line(
                name, x=kw["hour"].to_list(), y=kw[name].round(2).to_list(), showlegend=row == 1
            )
            figure.add_trace(trace, row, 1)
        figure.update_yaxes(title=f"{title} power (kW)", rangemode="tozero", row=row)
    return _by_hour(figure, f"Hour of the day ({result._setup.market.timezone})")


def sizing(result: Backtest) -> go.Figure:
    """Cost, shortfall and peak at each of the limits that were swept."""
    panels = {
        "cost": f"Cost ({_money(result)})",
        "shortfall_kwh": "Short (kWh)",
        "peak_kw": "Peak (kW)",
    }
    figure = make_subplots(3, 1, shared_xaxes=True, vertical_spacing=0.05)
    for row, (column, title) in enumerate(panels.items(), 1):
        for (name,), rows in result.sizing.group_by("policy", maintain_order=True):
            points = {"x": rows["limit_kw"].to_list(), "y": rows[column].to_list()}
            figure.add_trace(
                style.line(name, **points, mode="lines+markers", showlegend=row == 1), row, 1
            )
        figure.update_yaxes(title=title, rangemode="tozero", row=row)
    return style.finish(figure.update_xaxes(title="Site limit (kW)", row=3), 600)


def session(result: Backtest, id: str | None = None) -> go.Figure:
    """One session under `optimal`: price, threshold and power. By default a typical one."""
    if "optimal" not in result.policies:
        raise InputError("This chart shows the policy optimal. Include it in the backtest.")
    ids = result._setup.sessions.ids
    index = closeup.typical_session(result, "optimal") if id is None else ids.index_of(id)
    if index is None:
        raise InputError(f"There is no session {id!r}. See the backtest's sessions for their ids.")
    slots = closeup.closeup(result, index, "optimal")
    return _thresholds(slots, "Price", "Power", result._setup.market.currency)


def thresholds(plan: Plan) -> go.Figure:
    """A plan's expected prices, price limits and expected power."""
    slots = plan.slots.select(
        "start", price="expected_price", limit="price_limit", kw="expected_kw"
    )
    figure = _thresholds(slots, "Expected price", "Expected power", plan.currency)
    waited = _finite(plan.slots["price_limit_if_waited"])
    look = {"color": style.colour("optimal"), "dash": "dot", "shape": "hv"}
    trace = go.Scatter(
        x=figure.data[0].x, y=waited, name="If it has waited", mode="lines", line=look
    )
    return figure.add_trace(trace, 1, 1)


def cost_against_spread(study: Study) -> go.Figure:
    """The paper's first figure: cost over that of the optimum without reserve."""
    figure = go.Figure()
    for (name,), rows in study.summary.group_by("policy", maintain_order=True):
        margins = {
            "array": rows["normalised_margin"].to_list(),
            "color": style.colour(name),
            "thickness": 1,
        }
        trace = style.line(
            name,
            x=rows["sigma"].to_list(),
            y=rows["normalised"].to_list(),
            error_y=margins,
            mode="lines+markers",
        )
        figure.add_trace(trace)
    figure.update_xaxes(title=f"Price spread ({words.per_mwh(study.currency)})")
    return style.finish(figure.update_yaxes(title="Cost / optimum without reserve"), 440)


def average_day(study: Study, sigma: float = 10) -> go.Figure:
    """The paper's second figure: the loads and the prices, at the spread nearest `sigma`."""
    figure = make_subplots(2, 1, shared_xaxes=True, vertical_spacing=0.05, row_heights=[0.65, 0.35])
    hours = (np.arange(24) + 0.5).tolist()
    for name, result in study.results[words.nearest_sigma(study, sigma)].items():
        figure.add_trace(style.line(name, x=hours, y=result.load_kw), 1, 1)
    prices = {"Mean energy price": study.mean_prices, "Reserve price": study.reserve_prices}
    for (name, values), dash in zip(prices.items(), ("solid", "dash"), strict=True):
        look = {"color": style.INK, "dash": dash, "width": 1.5}
        figure.add_trace(go.Scatter(x=hours, y=values, name=name, mode="lines", line=look), 2, 1)
    figure.update_yaxes(title="Mean power (kW)", row=1).update_yaxes(
        title=words.per_mwh(study.currency), row=2
    )
    return _by_hour(figure.update_yaxes(rangemode="tozero"), "Hour of the day")


def _money(result: Backtest) -> str:
    return result._setup.market.currency or "currency"


def _bars(figure: go.Figure, count: int) -> go.Figure:
    figure.update_layout(hovermode="closest").update_yaxes(
        autorange="reversed", showgrid=False, ticksuffix=" "
    )
    return style.finish(figure, 80 + 34 * count)


def _by_hour(figure: go.Figure, title: str) -> go.Figure:
    figure.update_xaxes(range=[0, 24], dtick=3).update_xaxes(title=title, row=2)
    return style.finish(figure, 560)


def _finite(values: pl.Series) -> list[float | None]:
    return [value if np.isfinite(value) else None for value in values]


def _thresholds(slots: pl.DataFrame, price: str, power: str, currency: str | None) -> go.Figure:
    if len(slots) > 1:  # the last step needs an end
        slots = pl.concat(
            [
                slots,
                slots[-1].with_columns(pl.col("start") + (slots["start"][1] - slots["start"][0])),
            ]
        )
    starts, blue = slots["start"].dt.replace_time_zone(None).to_list(), style.colour("optimal")
    figure = make_subplots(2, 1, shared_xaxes=True, vertical_spacing=0.05, row_heights=[0.65, 0.35])
    for name, column, look, row in (
        (price, "price", {"color": style.INK, "width": 1.5}, 1),
        ("Charges up to", "limit", {"color": blue, "dash": "dash"}, 1),
        (power, "kw", {"color": blue, "width": 1}, 2),
    ):
        trace = go.Scatter(
            x=starts, y=_finite(slots[column]), name=name, mode="lines", line=look | {"shape": "hv"}
        )
        figure.add_trace(trace.update(fill="tozeroy" if row == 2 else None), row, 1)
    figure.update_yaxes(title=f"Price ({words.per_mwh(currency)})", row=1).update_yaxes(
        title="Power (kW)", row=2
    )
    return style.finish(figure.update_xaxes(title=f"Time ({slots['start'][0].tzinfo})", row=2), 460)
