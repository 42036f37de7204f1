"""The report's charts as Plotly figures, for notebooks."""

from kilowait.report.charts.backtest import (
    costs,
    daily_load,
    saving_by_readiness,
    saving_over_time,
    savings,
    sizing,
)
from kilowait.report.charts.one_car import session, thresholds
from kilowait.report.charts.study import average_day, cost_against_spread

__all__ = [
    "average_day",
    "cost_against_spread",
    "costs",
    "daily_load",
    "saving_by_readiness",
    "saving_over_time",
    "savings",
    "session",
    "sizing",
    "thresholds",
]
