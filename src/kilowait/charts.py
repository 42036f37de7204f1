"""The report's charts as Plotly figures, for notebooks."""

from kilowait.report.charts import (
    average_day,
    cost_against_spread,
    costs,
    daily_load,
    saving_over_time,
    savings,
    session,
    sizing,
    thresholds,
)

__all__ = [
    "average_day",
    "cost_against_spread",
    "costs",
    "daily_load",
    "saving_over_time",
    "savings",
    "session",
    "sizing",
    "thresholds",
]
