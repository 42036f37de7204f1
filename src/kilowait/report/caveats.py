"""What shortfalls, the terms of reserve and real chargers did to the figures of a backtest."""

from kilowait.prices.products import PayRule, Product
from kilowait.report.policies import distinct_labels
from kilowait.report.words import count, money, more_or_less, percent
from kilowait.simulate.results import Backtest

# A policy is named if it delivers this share of all energy less than the reference does.
_NOTABLE_SHORTFALL = 0.001


def caveats(result: Backtest) -> list[str]:
    """A sentence for each that applies."""
    return [*on_the_comparison(result), *on_reserve(result)]


def on_the_comparison(result: Backtest) -> list[str]:
    """The sentences on shortfalls and chargers."""
    return list(filter(None, [_on_shortfalls(result), _on_chargers(result)]))


def on_reserve(result: Backtest) -> list[str]:
    """The sentences on the pay for reserve, its calls and a commitment."""
    return list(filter(None, [_on_pay(result), _on_calls(result), _on_commitment(result)]))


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


def _on_pay(result: Backtest) -> str | None:
    setup = result.setup
    if setup.site.product is Product.NONE:
        return None
    is_paper, has_one_price = setup.pay_rule is PayRule.PAPER, setup.market.has_one_reserve_price
    if setup.site.product is Product.UP_DOWN:
        terms = "each direction earns its own price"
        if has_one_price:
            terms = f"each direction earns {'all' if is_paper else 'half'} of the single price"
    elif has_one_price:
        terms = "a symmetric offer earns the single price"
    else:
        terms = f"a symmetric offer earns the {'mean' if is_paper else 'sum'} of the two prices"
    is_paid_twice = is_paper and has_one_price and setup.site.product is Product.UP_DOWN
    warning = " No market pays that twice. Give --reserve-pay market." if is_paid_twice else ""
    before = "is taken to sell it too, on the same terms"
    if setup.site.commitment:
        before = "makes no commitment, and sells none"
    return (
        f"Reserve is paid by the {setup.pay_rule}'s rule: {terms}.{warning} Charging as before "
        f"{before}."
    )


def _on_calls(result: Backtest) -> str | None:
    if "regulation" not in result.added_costs:
        return None
    added = more_or_less(result.added_costs["regulation"], result.setup.market.currency)
    on_cost = f"With real calls, and the care that they need, charging cost {added}."
    ours, tracking = result.policies["optimal"], result.runs["optimal"].reserve.tracking
    if tracking is None:
        return on_cost
    return (
        f"In {count(tracking.hours, 'hour')} of the signal, simulated cars could deliver "
        f"{percent(ours.deliverable_share)} of the reserve that kilowait offered. Their tracking "
        f"error was {percent(ours.tracking_error)}, and their score by PJM's method was "
        f"{ours.tracking_score:.2f}, where 0.75 qualifies. {on_cost}"
    )


def _on_commitment(result: Backtest) -> str | None:
    ours, terms = result.commitment, result.setup.site.commitment
    if ours is None or terms is None:
        return None
    currency = result.setup.market.currency
    if ours.sessions_a_day_needed is None:
        return "No reserve was committed. That needs three similar days on which there was some."
    sentences = ["No reserve was committed, because no hour had both the size and the price."]
    if ours.hours:
        sentences = [
            f"kilowait committed reserve in {count(round(ours.hours), 'hour')}. It held "
            f"{percent(ours.held_share)} of the promised power, and paid "
            f"{money(ours.penalty, currency)} in penalties."
        ]
    added = more_or_less(result.added_costs["commitment"], currency)
    sentences += [
        f"A usual offer asked for {money(ours.min_price, currency)} a MW and hour.",
        "The first three weekdays, and the first three days of a weekend, go to learning.",
        f"Against reserve that is paid as it is offered, charging cost {added}.",
        "Perfect hindsight sells reserve without a commitment, which lowers the shares captured.",
    ]
    if without := result.policies.get("optimal-energy-only"):
        added = more_or_less(result.policies["optimal"].cost - without.cost, currency)
        sentences.append(f"Against selling no reserve, kilowait cost {added}.")
    if terms.min_kw:
        size = "That is enough for" if ours.best_hour_kw >= terms.min_kw else "That is short of"
        sentences.append(
            f"With {ours.sessions_a_day:,.0f} sessions a day, the best hour of a usual day has "
            f"{ours.best_hour_kw:,.0f} kW to commit. {size} the minimum of "
            f"{terms.min_kw:,g} kW, for which a fleet like this needs about "
            f"{ours.sessions_a_day_needed:,} sessions a day."
        )
    return " ".join(sentences)


def _on_chargers(result: Backtest) -> str | None:
    if "chargers" not in result.added_costs:
        return None
    starts = count(result.policies["optimal"].starts, "start")
    added = more_or_less(result.added_costs["chargers"], result.setup.market.currency)
    return (
        f"On these chargers, kilowait made {starts}. On ideal ones it makes "
        f"{result.ideal_runs['chargers'].starts():,}. Against those, it cost {added}."
    )
