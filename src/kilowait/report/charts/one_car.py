"""The charts of one car: the price, the price up to which it charges, and its power."""

import math

import plotly.graph_objects as go
import polars as pl
from plotly.subplots import make_subplots

from kilowait._support.errors import InputError
from kilowait.report import style, words
from kilowait.simulate import closeup
from kilowait.simulate.planning.result import Plan
from kilowait.simulate.results import Backtest

_BLUE = style.colour("optimal")
_PRICE_LINE = {"color": style.INK, "width": 1.5}
_LIMIT_LINE = {"color": _BLUE, "dash": "dash"}
_WAITED_LINE = {"color": _BLUE, "dash": "dot"}
_SELLING_LINE = {"color": style.colour("immediate"), "dash": "dash"}
_POWER_LINE = {"color": _BLUE, "width": 1}


def session(result: Backtest, id: str | None = None) -> go.Figure:
    """One session under `optimal`: price, threshold and power. By default a typical one."""
    if "optimal" not in result.policies:
        raise InputError("This chart shows the policy optimal. Include it in the backtest.")
    if result.two_way:
        raise InputError(
            "This chart shows one price limit. Draw it for a backtest without two_way."
        )
    ids = result.setup.sessions.ids
    index = closeup.typical_session(result) if id is None else ids.index_of(id)
    if index is None:
        raise InputError(f"There is no session {id!r}. See the backtest's sessions for their ids.")
    unit = words.PriceUnit(result.setup.market.currency, result.setup.site.meter is not None)
    slots = closeup.closeup(result, index).with_columns(pl.col("price", "limit") * unit.of(1))
    figure = _two_panels(slots, unit)
    figure.add_trace(_steps(slots, "price", "Price", _PRICE_LINE), 1, 1)
    figure.add_trace(_steps(slots, "limit", "Charges up to", _LIMIT_LINE), 1, 1)
    figure.add_trace(_steps(slots, "kw", "Power", _POWER_LINE, filled=True), 2, 1)
    return figure


def thresholds(plan: Plan) -> go.Figure:
    """A plan's expected prices, price limits and expected power."""
    unit = words.PriceUnit(plan.currency, plan.under_tariff)
    slots = plan.slots.with_columns(pl.col("^.*(price|limit).*$") * unit.of(1))
    figure = _two_panels(slots, unit)
    figure.add_trace(_steps(slots, "expected_price", "Expected price", _PRICE_LINE), 1, 1)
    if plan.has_limits:
        figure.add_trace(_steps(slots, "price_limit", "Charges up to", _LIMIT_LINE), 1, 1)
    figure.add_trace(_steps(slots, "expected_kw", "Expected power", _POWER_LINE, filled=True), 2, 1)
    if plan.has_limits:
        waited = _steps(slots, "price_limit_if_waited", "If it has waited", _WAITED_LINE)
        figure.add_trace(waited, 1, 1)
    if "selling_limit" in slots.columns:
        figure.add_trace(_steps(slots, "selling_limit", "Feeds back above", _SELLING_LINE), 1, 1)
    return figure


def _two_panels(slots: pl.DataFrame, unit: words.PriceUnit) -> go.Figure:
    figure = make_subplots(2, 1, shared_xaxes=True, vertical_spacing=0.05, row_heights=[0.65, 0.35])
    figure.update_yaxes(title=f"Price ({unit.name})", row=1)
    figure.update_yaxes(title="Power (kW)", row=2)
    figure.update_xaxes(title=f"Time ({slots['start'][0].tzinfo})", row=2)
    return style.finish(figure, 460).update_yaxes(hoverformat=f",.{unit.decimals}f", row=1)


def _steps(
    slots: pl.DataFrame, column: str, name: str, line: object, *, filled: bool = False
) -> go.Scatter:
    """A line that holds each value for a slot, with a gap where the value is not finite."""
    starts = slots["start"].dt.replace_time_zone(None).to_list()
    values = [value if math.isfinite(value) else None for value in slots[column]]
    if len(slots) > 1:  # the last step needs an end
        starts.append(starts[-1] + slots["start"].diff()[1])
        values.append(values[-1])
    fill = "tozeroy" if filled else None
    return go.Scatter(
        x=starts, y=values, name=name, mode="lines", line=line, line_shape="hv", fill=fill
    )
