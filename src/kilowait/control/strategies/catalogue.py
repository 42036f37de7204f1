"""The built-in strategies by name."""

from collections.abc import Callable
from typing import NamedTuple

from kilowait.control.strategies.price_blind import AverageRate, Immediate, LeastLaxity
from kilowait.control.strategies.rolling_plan import RollingPlan
from kilowait.control.strategies.thresholds import ThresholdStrategy
from kilowait.control.strategy import Strategy
from kilowait.prices.forecasters import Basis
from kilowait.site.connection import Site


class BuiltIn(NamedTuple):
    """A strategy that every backtest runs, if its input allows."""

    description: str
    make: Callable[[Site], Strategy]  # a new object for each run, since it may keep state
    without_reserve_of: str | None = None  # it runs that policy, with reserve switched off
    needs_day_ahead: bool = False
    needs_limit: bool = False


def optimal(site: Site) -> ThresholdStrategy:
    """Thresholds from the whole distribution of coming prices."""
    return ThresholdStrategy("optimal", Basis.DISTRIBUTION)


def _certainty_equivalent(site: Site) -> Strategy:
    # With no limit, the cheapest plan of the site is that of each load, which thresholds give.
    if not site.is_limited:
        return ThresholdStrategy("certainty-equivalent", Basis.MEAN)
    return RollingPlan()


# In the order of the results.
BUILT_IN = {
    "optimal": BuiltIn("kilowait's price thresholds", optimal),
    "optimal-energy-only": BuiltIn(
        "the same, selling no reserve", optimal, without_reserve_of="optimal"
    ),
    "certainty-equivalent": BuiltIn("re-plans every slot on one forecast", _certainty_equivalent),
    "day-ahead": BuiltIn(
        "the cheapest day-ahead hours",
        lambda site: ThresholdStrategy("day-ahead", Basis.DAY_AHEAD),
        needs_day_ahead=True,
    ),
    "average-rate": BuiltIn("steady power until departure", lambda site: AverageRate()),
    "least-laxity": BuiltIn(
        "the most urgent car first", lambda site: LeastLaxity(), needs_limit=True
    ),
    "immediate": BuiltIn("flat out on arrival", lambda site: Immediate()),
}
