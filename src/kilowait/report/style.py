"""One look for every chart."""

from typing import Any

import plotly.graph_objects as go

INK, MUTED, GRID = "#1c2430", "#566173", "#e3e7ed"
# Okabe and Ito's colours, which stay distinct under colour blindness. Dashes back them up.
_LOOKS = {
    "optimal": ("#0072b2", "solid"),
    "optimal-energy-only": ("#56b4e9", "dash"),
    "certainty-equivalent": ("#009e73", "dot"),
    "static-certainty-equivalent": ("#009e73", "dot"),
    "day-ahead": ("#e69f00", "dashdot"),
    "least-laxity": ("#8c6d31", "longdashdot"),
    "average-rate": ("#cc79a7", "longdash"),
    "immediate": ("#d55e00", "solid"),
    "hindsight": ("#7a8494", "dot"),
}


def colour(policy: str) -> str:
    """The colour that a policy has throughout."""
    return _LOOKS[policy][0]


def line(policy: str, **trace: Any) -> go.Scatter:
    """A policy's line."""
    look = {
        "color": colour(policy),
        "dash": _LOOKS[policy][1],
        "width": 3 if policy == "optimal" else 2,
    }
    return go.Scatter(
        {"name": policy, "legendgroup": policy, "mode": "lines", "line": look} | trace
    )


def finish(figure: go.Figure, height: int = 380) -> go.Figure:
    """Fit a figure to a page of any width. A finger on it scrolls the page, not the chart."""
    axis = {
        "gridcolor": GRID,
        "zerolinecolor": MUTED,
        "zerolinewidth": 1,
        "automargin": True,
        "title_standoff": 8,
    }
    return (
        figure.update_layout(
            template="none",
            height=height,
            margin={"l": 8, "r": 12, "t": 8, "b": 8},
            font={"family": "system-ui, sans-serif", "size": 13, "color": INK},
            legend={"orientation": "h", "x": 0, "y": 1.02, "yanchor": "bottom", "font_size": 12},
            hovermode=figure.layout.hovermode or "x unified",
            dragmode=False,
        )
        .update_xaxes(axis)
        .update_yaxes(axis, hoverformat=",.2f")
    )
