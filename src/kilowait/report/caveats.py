"""What shortfalls, a regulation signal and real chargers did to the figures of a backtest."""

from kilowait.report.policies import distinct_labels
from kilowait.report.words import count, money, more_or_less, percent
from kilowait.simulate.results import Backtest

# A policy is named if it delivers this share of all energy less than the reference does.
_NOTABLE_SHORTFALL = 0.001


def caveats(result: Backtest) -> list[str]:
    """A sentence for each that applies."""
    sentences = [_on_shortfalls(result), _on_calls(result), _on_chargers(result)]
    return [sentence for sentence in sentences if sentence]


def _on_shortfalls(result: Backtest) -> str | None:
    setup, currency = result.setup, result.setup.market.currency
    policies = {label: result.policies[name] for name, label in distinct_labels(result).items()}
    charged = [
        f'{money(totals.shortfall_cost, currency)} for "{label}"'
        for label, totals in policies.items()
        if totals.shortfall_cost
    ]
    if charged:
        price = money(setup.shortfall_price, currency)
        return (
            f"Saving also counts the energy left undrawn, at {price} a MWh: {', '.join(charged)}."
        )
    notable_kwh = _NOTABLE_SHORTFALL * setup.sessions.energy_kwh.sum()
    usual_kwh = result.policies[result.reference].shortfall_kwh + notable_kwh
    short = [f'"{label}"' for label, totals in policies.items() if totals.shortfall_kwh > usual_kwh]
    if not short:
        return None
    return (
        f"Energy not delivered is not paid for, which flatters the cost and the saving of "
        f"{', '.join(short)}. Captured charges for that energy. To count it in the saving too, "
        "give --shortfall-price."
    )


def _on_calls(result: Backtest) -> str | None:
    if "regulation" not in result.added_costs:
        return None
    ours = result.policies["optimal"]
    added = more_or_less(result.added_costs["regulation"], result.setup.market.currency)
    return (
        f"Under real calls, kilowait could deliver {percent(ours.deliverable_share)} of the "
        f"reserve it offered, with a tracking error of {percent(ours.tracking_error)}. "
        f"Against calls that sum to zero, it cost {added}."
    )


def _on_chargers(result: Backtest) -> str | None:
    if "chargers" not in result.added_costs:
        return None
    starts = count(result.policies["optimal"].starts, "start")
    added = more_or_less(result.added_costs["chargers"], result.setup.market.currency)
    return (
        f"On these chargers, kilowait made {starts}. On ideal ones it makes "
        f"{result.ideal_runs['chargers'].starts():,}. Against those, it cost {added}."
    )
