"""The part of a backtest's report that compares the ways of charging."""

from collections import defaultdict

from kilowait.prices.products import Product
from kilowait.report import words
from kilowait.report.policies import distinct_labels, same_as, wording
from kilowait.report.tables import Grid, outcome
from kilowait.simulate.results import Backtest

# What a site can do without a price forecast of its own.
_SIMPLE_POLICIES = ("day-ahead", "load-manager", "average-rate", "least-laxity", "immediate")
# What each heading means, if it needs saying.
_MEANINGS = {
    "Cost": "Cost is what the vehicles add to the bill.",
    "95%": "The saving is give or take the column beside it.",
    "Captured": "Captured is the share of the saving that perfect hindsight would make.",
    "Short": "Short is energy that was not delivered.",
    "Left": "A stay counts as left short if it lacked over 0.5 kWh.",
}


def table(result: Backtest) -> Grid:
    """The totals of each way of charging that differs from the others."""
    currency = result.setup.market.currency
    decimals = words.decimals_for(result.policies[result.reference].cost)
    rows = [
        {"Way of charging": label, **outcome(result.policies[name], currency, decimals)}
        for name, label in distinct_labels(result).items()
    ]
    return Grid.of(rows).without_empty_columns()


def legend(result: Backtest) -> str:
    """How to read the table, and what it leaves out."""
    headings = [heading.partition("\n")[0] for heading in table(result).headings]
    sentences = [_MEANINGS[heading] for heading in headings if heading in _MEANINGS]
    twins = defaultdict(list)
    for name, first in same_as(result).items():
        if name != "optimal-energy-only" or result.setup.site.product is not Product.NONE:
            twins[first].append(f'"{wording(name).label}"')
    for first, labels in twins.items():
        sentences.append(f'{words.listed(labels)} came out the same as "{wording(first).label}".')
    return " ".join(sentences)


def best_simple_policy(result: Backtest) -> str | None:
    """The cheapest one besides the reference, among those that leave the fewest vehicles short."""

    def rank(name: str) -> tuple[float, float]:
        share_short = result.policies[name].shortfall_kwh / result.setup.sessions.energy_kwh.sum()
        return round(share_short, 2), -result.policies[name].saving

    shown = distinct_labels(result).keys() - {result.reference}
    return min((name for name in _SIMPLE_POLICIES if name in shown), key=rank, default=None)


def against_the_best_simple_policy(result: Backtest) -> str | None:
    """How much of the saving needs kilowait."""
    rival = best_simple_policy(result)
    if rival is None or "optimal" not in result.policies:
        return None
    extra = result.policies["optimal"].saving - result.policies[rival].saving
    more = words.more_or_less(extra, result.setup.market.currency)
    return f"The best simple way is {wording(rival).doing}. Against kilowait, it costs {more}."
