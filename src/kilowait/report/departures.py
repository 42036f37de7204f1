"""What the report of a backtest says about departures."""

from kilowait.control.departures.readiness import SHORT_KWH
from kilowait.report import words
from kilowait.report.tables import Grid, in_money
from kilowait.simulate.departures import DepartureKind
from kilowait.simulate.readiness import avoidable_share_short
from kilowait.simulate.results import Backtest
from kilowait.simulate.setup import Setup

# The share that left short varies by chance. This many times the allowed share is a miss.
_NOTABLY_MORE = 1.25


def premise(setup: Setup) -> str:
    """What the site knew of each departure, and what it aimed for."""
    terms = setup.drivers
    sentences = {
        DepartureKind.KNOWN: ["Each departure is taken as known."],
        DepartureKind.STATED: ["The departures that the drivers stated were trusted."],
        DepartureKind.LEARNED: ["Departures were learned from earlier stays."],
    }[terms.departures]
    if terms.readiness is not None:
        sentences.append(f"The aim was to be ready for {terms.readiness:g} in 100.")
    if terms.min_kwh:
        sentences.append(f"The first {terms.min_kwh:g} kWh were drawn at once.")
    return " ".join(sentences)


def on_surprises(result: Backtest, ours: str) -> str:
    """How many left short, where departures were not known."""
    totals, before = result.policies[ours], result.policies[result.reference]
    stays = words.count(len(result.setup.sessions), "stay")
    if totals.mean_short_kwh is None:
        return f"Every vehicle was ready. In {stays}, none lacked over {SHORT_KWH} kWh."
    finding = (
        f"Of {stays}, {totals.short_share:.1%} ended over {SHORT_KWH} kWh short, by "
        f"{totals.mean_short_kwh:.1f} kWh on average. Before, {before.short_share:.1%} did."
    )
    setup, aim = result.setup, result.setup.drivers.readiness
    missed_in_100 = 100 * avoidable_share_short(setup, result.accounts[ours])
    if aim is None or missed_in_100 <= _NOTABLY_MORE * (100 - aim):
        return finding
    if setup.site.is_limited:
        return f"{finding} That misses the aim, and the site's limit may be too tight for it."
    return f"{finding} That misses the aim. The site corrects itself only over many stays."


def by_readiness(result: Backtest) -> Grid:
    """What each setting of the readiness gave."""
    currency = result.setup.market.currency
    decimals = words.decimals_for(result.policies[result.reference].cost)
    return Grid.of(
        [
            {
                "Readiness\nasked for": f"{row['readiness']:g}",
                "Ready\nin 100": f"{row['ready']:.1f}",
                in_money("Saving", currency): words.amount(row["saving"], decimals),
                "Short\nkWh": words.amount(row["shortfall_kwh"], 1),
            }
            for row in result.saving_by_readiness.to_dicts()
        ]
    )


def calibration(result: Backtest) -> Grid:
    """How many cars the model expected to have left by some times, and how many had."""
    return Grid.of(
        [
            {"Expected\nto have left": f"{row['expected']:.1%}", "Had left": f"{row['left']:.1%}"}
            for row in result.departure_calibration.to_dicts()
        ]
    )
