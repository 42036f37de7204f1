"""The policies of a backtest in plain words, and which of them are worth showing."""

from typing import NamedTuple

from kilowait.simulate.results import Backtest


class Wording(NamedTuple):
    """How a report speaks of a policy."""

    label: str
    doing: str  # it completes "Before means ..."


_BUILT_IN = {
    "optimal": Wording("kilowait", "charging by price thresholds, with a plan for the whole site"),
    "optimal-one-way": Wording("kilowait, one way", "the same, but never feeding back"),
    "optimal-energy-only": Wording("kilowait, no reserve", "the same, but selling no reserve"),
    "certainty-equivalent": Wording(
        "One forecast", "planning again in every slot, as if one forecast were certain"
    ),
    "day-ahead": Wording("Cheapest hours", "charging in the cheapest day-ahead hours"),
    "load-manager": Wording("Load manager", "charging under a cap on power, blind to prices"),
    "average-rate": Wording("Steady power", "charging at a steady power until departure"),
    "least-laxity": Wording(
        "Most urgent first", "charging on arrival within the limit, the most urgent vehicle first"
    ),
    "immediate": Wording("On arrival", "charging at full power on arrival"),
    "hindsight": Wording(
        "Perfect hindsight", "knowing every price, arrival and departure ahead, which nobody can"
    ),
}


def wording(policy: str) -> Wording:
    """That of a built-in policy, or of a user's own."""
    return _BUILT_IN.get(policy) or Wording(policy, "your own strategy")


def same_as(result: Backtest) -> dict[str, str]:
    """For each built-in policy that did just what another did, that other one."""
    always_shown = {"optimal", result.reference, *result.setup.own_strategies}
    first_with: dict[tuple[float, ...], str] = {}
    twins = {}
    for name in sorted(result.policies, key=lambda name: name not in always_shown):
        totals = result.policies[name]
        figures = (totals.cost, totals.reserve_revenue, totals.shortfall_kwh)
        first = first_with.setdefault(tuple(round(figure, 2) for figure in figures), name)
        if first != name and name not in always_shown:
            twins[name] = first
    return twins


def distinct_labels(result: Backtest) -> dict[str, str]:
    """The label of each policy that is worth showing, in the order of the results."""
    twins = same_as(result)
    labels = {name: wording(name).label for name in result.policies if name not in twins}
    # A user may have named a strategy like the label of a built-in one.
    own = result.setup.own_strategies
    return {name: name if label in own else label for name, label in labels.items()}
