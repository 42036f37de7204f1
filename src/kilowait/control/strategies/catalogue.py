"""The built-in strategies by name."""

from collections.abc import Callable
from typing import NamedTuple

from kilowait.control.strategies.load_manager import LoadManager
from kilowait.control.strategies.price_blind import AverageRate, Immediate, LeastLaxity
from kilowait.control.strategies.rolling_plan import RollingPlan
from kilowait.control.strategies.thresholds import ThresholdStrategy
from kilowait.control.strategy import Strategy
from kilowait.prices.forecasters import Basis
from kilowait.prices.products import Product
from kilowait.site.connection import Site


class BuiltIn(NamedTuple):
    """A strategy that every backtest runs, if its input allows."""

    make: Callable[[Site], Strategy]  # a new object for each run, since it may keep state
    without_reserve_of: str | None = None  # it runs that policy, with reserve switched off
    one_way_of: str | None = None  # it runs that policy, with no load feeding back
    feeds_back: bool = False  # whether it does where loads may
    needs_day_ahead: bool = False
    needs_limit: bool = False
    needs_demand_charge: bool = False


def optimal(site: Site) -> ThresholdStrategy:
    """Thresholds from the whole distribution of coming prices."""
    return ThresholdStrategy("optimal", Basis.DISTRIBUTION)


def _certainty_equivalent(site: Site) -> Strategy:
    # Where loads share nothing, the cheapest plan is that of each load, which thresholds give.
    shares_nothing = not (site.is_limited or site.meter)
    # A linear program knows nothing of calls, of a commitment, or of a least power.
    has_terms_on_reserve = site.product is not Product.NONE and (
        site.has_calls or site.commitment or site.min_kw
    )
    if shares_nothing or has_terms_on_reserve or site.losses:
        return ThresholdStrategy("certainty-equivalent", Basis.MEAN)
    return RollingPlan()


# In the order of the results.
BUILT_IN = {
    "optimal": BuiltIn(optimal, feeds_back=True),
    "optimal-one-way": BuiltIn(optimal, one_way_of="optimal"),
    "optimal-energy-only": BuiltIn(optimal, without_reserve_of="optimal"),
    "certainty-equivalent": BuiltIn(_certainty_equivalent, feeds_back=True),
    "day-ahead": BuiltIn(
        lambda site: ThresholdStrategy("day-ahead", Basis.DAY_AHEAD),
        feeds_back=True,
        needs_day_ahead=True,
    ),
    "load-manager": BuiltIn(lambda site: LoadManager(), needs_demand_charge=True),
    "average-rate": BuiltIn(lambda site: AverageRate()),
    "least-laxity": BuiltIn(lambda site: LeastLaxity(), needs_limit=True),
    "immediate": BuiltIn(lambda site: Immediate()),
}
