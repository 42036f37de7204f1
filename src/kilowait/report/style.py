"""One look for every chart."""

from collections.abc import Iterable
from itertools import cycle
from typing import Any, NamedTuple

import plotly.graph_objects as go

INK, MUTED, GRID = "#1c2430", "#566173", "#e3e7ed"


class Look(NamedTuple):
    """How a policy is drawn."""

    colour: str
    dash: str


# Okabe and Ito's colours, which stay distinct under colour blindness. Dashes back them up.
_BUILT_IN_LOOKS = {
    "optimal": Look("#0072b2", "solid"),
    "optimal-one-way": Look("#56b4e9", "dash"),
    "optimal-energy-only": Look("#56b4e9", "dash"),
    "certainty-equivalent": Look("#009e73", "dot"),
    "static-certainty-equivalent": Look("#009e73", "dot"),
    "day-ahead": Look("#e69f00", "dashdot"),
    "load-manager": Look("#a05fd0", "dash"),
    "least-laxity": Look("#8c6d31", "longdashdot"),
    "average-rate": Look("#cc79a7", "longdash"),
    "immediate": Look("#d55e00", "solid"),
    "hindsight": Look("#7a8494", "dot"),
}
_LOOKS_FOR_OWN_STRATEGIES = [
    Look(colour, dash)
    for dash in ("solid", "dash", "dot")
    for colour in (INK, "#b8407c", "#999933", "#6a5acd")
]


def colour(policy: str) -> str:
    """The colour that a built-in policy has throughout."""
    return _BUILT_IN_LOOKS[policy].colour


class Looks:
    """The looks of the policies of one result, a user's own strategies among them."""

    def __init__(self, policies: Iterable[str]) -> None:
        spare = cycle(_LOOKS_FOR_OWN_STRATEGIES)
        self._looks = {name: _BUILT_IN_LOOKS.get(name) or next(spare) for name in policies}
        self.colours = {name: look.colour for name, look in self._looks.items()}

    def line(self, policy: str, /, **trace: Any) -> go.Scatter:
        """A policy's line."""
        look = self._looks[policy]
        line = {"color": look.colour, "dash": look.dash, "width": 3 if policy == "optimal" else 2}
        usual = {"name": policy, "legendgroup": policy, "mode": "lines", "line": line}
        return go.Scatter(usual | trace)


def finish(figure: go.Figure, height: int = 380) -> go.Figure:
    """Fit a figure to a page of any width. A finger on it scrolls the page, not the chart."""
    figure.update_layout(
        template="none",
        height=height,
        margin={"l": 8, "r": 12, "t": 8, "b": 8},
        font={"family": "system-ui, sans-serif", "size": 13, "color": INK},
        legend={"orientation": "h", "x": 0, "y": 1.02, "yanchor": "bottom", "font_size": 12},
        hovermode=figure.layout.hovermode or "x unified",
        dragmode=False,
    )
    axis = {
        "gridcolor": GRID,
        "zerolinecolor": MUTED,
        "zerolinewidth": 1,
        "automargin": True,
        "title_standoff": 8,
    }
    figure.update_xaxes(axis)
    figure.update_yaxes(axis, hoverformat=",.2f")
    return figure


def finish_by_hour(figure: go.Figure, title: str, first_hour: int = 0) -> go.Figure:
    """`finish` for two panels over 24 hours from `first_hour` on. Hour 25 is 01:00."""
    ticks = list(range(0, 49, 4))
    texts = [f"{hour % 24:02}:00" for hour in ticks]
    figure.update_xaxes(range=[first_hour, first_hour + 24], tickvals=ticks, ticktext=texts)
    figure.update_traces(hovertemplate="%{y}")
    figure.update_xaxes(title=title, row=2)
    return finish(figure, 560)


def finish_bars(figure: go.Figure, bars: int) -> go.Figure:
    """`finish` for so many bars that lie on their sides."""
    figure.update_layout(hovermode="closest")
    # Without the type, a strategy whose name is a number would make it an axis of numbers.
    figure.update_yaxes(type="category", autorange="reversed", showgrid=False, ticksuffix=" ")
    return finish(figure, 80 + 34 * bars)


def in_money(title: str, currency: str | None) -> str:
    """The title of an axis, with the currency if that is known."""
    return f"{title} ({currency})" if currency else title
