"""What the report of a backtest opens with: the bill before and after, and what it means."""

from typing import NamedTuple

import numpy as np

from kilowait._support import clock
from kilowait._support.clock import DAY_S
from kilowait.report import departures, words
from kilowait.report.policies import wording
from kilowait.report.tables import Grid
from kilowait.simulate.departures import DepartureKind
from kilowait.simulate.hindsight import HINDSIGHT
from kilowait.simulate.readiness import cost_of_catching_up
from kilowait.simulate.results import Backtest

# A stay that lacks less than this ended full.
_ROUNDING_KWH = 0.005
# Energy that is not delivered is not paid for. These are shares of all that was delivered before.
_NOTABLY_LESS, _UNFAIRLY_LESS = 0.0005, 0.05
# A period this close to a year needs no figure for a year beside it.
_ABOUT_A_YEAR_DAYS = range(350, 380)


class Lead(NamedTuple):
    """The terminal and the page show these in this order."""

    headline: str
    basis: str  # the period, and what "before" means
    bill: Grid
    findings: list[str]


def lead(result: Backtest) -> Lead:
    """The lead for `optimal`, or else for the first policy."""
    ours = subject(result)
    before, after = _bill(result, result.reference), _bill(result, ours)
    findings = [
        _on_vanishing(result),
        _on_feeding_back(result),
        _on_readiness(result, ours),
        _on_connection(result, ours),
        _on_certainty(result, ours),
    ]
    return Lead(
        headline=_headline(result, ours, before["Total"], after["Total"]),
        basis=_basis(result),
        bill=_side_by_side(before, after, result.setup.market.currency),
        findings=[finding for finding in findings if finding],
    )


def subject(result: Backtest) -> str:
    """The policy that the report is about."""
    return "optimal" if "optimal" in result.policies else next(iter(result.policies))


def _bill(result: Backtest, policy: str) -> dict[str, float]:
    """The lines of the bill. Without a tariff it holds only the vehicles' energy."""
    totals, meter = result.policies[policy], result.setup.site.meter
    lines = {"Energy": totals.energy_cost}
    if meter:
        months = result.bills.filter(policy=policy)
        paid = months.drop("policy", "month").sum().row(0, named=True)
        lines = {"Energy": paid["energy"], "Fees per kWh": paid["fees"]}
        if not meter.tariff.follows_market:  # its prices per kWh are all that energy costs
            lines = {"Energy": paid["fees"]}
        lines |= {
            "Demand charges": paid["demand"],
            "Fixed charges": paid["fixed"],
            "Exported energy": -paid["export"],
        }
    lines["Reserve revenue"] = -totals.reserve_revenue
    lines["Battery wear"] = totals.wear_cost
    lines["Energy left short"] = totals.shortfall_cost + cost_of_catching_up(
        result.setup, result.accounts[policy], result.accounts[result.reference]
    )
    return lines | {"Total": sum(lines.values())}


def _side_by_side(before: dict[str, float], after: dict[str, float], currency: str | None) -> Grid:
    decimals = words.decimals_for(before["Total"])
    rows = []
    for line in before:
        old, new = round(before[line], decimals), round(after[line], decimals)
        if line == "Total" or old or new:
            amounts = (old, new, old - new)
            rows.append([line, *(words.money(amount, currency, decimals) for amount in amounts)])
    return Grid(["", "Before", "After", "Saving"], rows)


def _headline(result: Backtest, ours: str, before: float, after: float) -> str:
    who = "kilowait" if ours == "optimal" else wording(ours).label
    what = "the bill" if result.setup.site.meter else "the cost of the energy"
    decimals = words.decimals_for(before)
    saving = round(before, decimals) - round(after, decimals)
    delivered_kwh = result.policies[result.reference].delivered_kwh
    less = 1 - result.policies[ours].delivered_kwh / delivered_kwh if delivered_kwh else 0
    if less >= _UNFAIRLY_LESS:
        return f"{who} would have delivered {less:.0%} less energy, so the bills do not compare."
    if abs(saving) < 0.005:
        return f"{who} would have left {what} as it is."
    change = words.money(abs(saving), result.setup.market.currency, decimals)
    if before > 0:
        share = abs(saving) / before
        change += f", or {share:.0%}" if share >= 0.1 else f", or {share:.1%}"
    but = f", but delivered {less:.1%} less energy" if less >= _NOTABLY_LESS else ""
    return f"{who} would have {'cut' if saving > 0 else 'raised'} {what} by {change}{but}."


def _basis(result: Backtest) -> str:
    setup, meter = result.setup, result.setup.site.meter
    first, last = (clock.moment(s, setup.market.timezone).date() for s in _period_s(result))
    sentences = [f"From {first} to {last}. Before means {wording(result.reference).doing}."]
    sentences.append(departures.premise(setup))
    if meter and meter.has_base_load:
        sentences.append("The bill is that of the whole site.")
    if meter and meter.tariff.vat:
        sentences.append("VAT is included.")
    if setup.market.currency is None:
        sentences.append("Amounts are in the currency of the prices, which --unit can name.")
    return " ".join(sentences)


def _period_s(result: Backtest) -> tuple[int, int]:
    """The first and the last second that the bill covers."""
    sessions, meter = result.setup.sessions, result.setup.site.meter
    if meter is None:
        return int(sessions.arrival_s.min()), int(sessions.departure_s.max())
    return int(meter.steps.time_s(meter.billed.start)), int(
        meter.steps.time_s(meter.billed.stop)
    ) - 1


def _on_vanishing(result: Backtest) -> str | None:
    if result.setup.site.meter:
        return None
    no_tariff = "No tariff was given, so fees and demand charges are not counted."
    if per_kw := result.break_even_demand_charge:
        charge = words.money(per_kw, result.setup.market.currency)
        return (
            f"{no_tariff} A demand charge of {charge} per kW a month would make this saving vanish."
        )
    if "optimal" in result.policies and result.policies["optimal"].saving > 0:
        return f"{no_tariff} No demand charge would make this saving vanish."
    return no_tariff


def _on_feeding_back(result: Backtest) -> str | None:
    ours, terms, currency = result.two_way, result.setup.feeding_back, result.setup.market.currency
    if ours is None or terms is None:
        return None
    if ours.fed_back_kwh < _ROUNDING_KWH:
        return "No vehicle fed back, because no price paid for the wear and the losses."
    return (
        f"Feeding back {'gained' if ours.gain >= 0 else 'lost'} "
        f"{words.rounded(abs(ours.gain), currency)} against charging one way, after "
        f"{words.rounded(result.policies['optimal'].wear_cost, currency)} of wear. The "
        f"vehicles fed back {ours.fed_back_kwh:,.0f} kWh. For batteries of "
        f"{terms.battery_kwh:g} kWh, that is {ours.extra_cycles:,.1f} extra cycles in all, or "
        f"{ours.extra_cycles_a_stay:.2f} in each stay."
    )


def _on_readiness(result: Backtest, ours: str) -> str:
    if result.setup.drivers.departures is not DepartureKind.KNOWN:
        return departures.on_surprises(result, ours)
    stays = words.count(len(result.setup.sessions), "stay")
    short_kwh, before_kwh = (result.accounts[p].shortfall_kwh for p in (ours, result.reference))
    short, before = (np.count_nonzero(kwh > _ROUNDING_KWH) for kwh in (short_kwh, before_kwh))
    if not short:
        return f"Every vehicle was ready. In {stays}, none lacked any energy."
    finding = (
        f"Not every vehicle was ready: {short:,} of {stays} ended short, "
        f"by {words.amount(short_kwh.sum(), 1)} kWh in all."
    )
    if _fills_all_that_can_be(result, ours):
        return f"{finding} No way of charging could have done more in so little time."
    if not before:
        return f"{finding} Before, none did."
    return f"{finding} Before, {before:,} did, by {words.amount(before_kwh.sum(), 1)} kWh."


def _fills_all_that_can_be(result: Backtest, policy: str) -> bool:
    short_kwh = result.accounts[policy].shortfall_kwh
    return bool((short_kwh <= result.setup.beyond_reach_kwh + _ROUNDING_KWH).all())


def _on_connection(result: Backtest, ours: str) -> str:
    if len(result.sizing):
        return _on_swept_connections(result)
    after_kw, before_kw, best_kw = (
        words.whole_kw(result.policies[name].site_peak_kw)
        for name in (ours, result.reference, HINDSIGHT)
    )
    as_before = "as before" if after_kw == before_kw else f"against {before_kw:,} kW before"
    meter = result.setup.site.meter
    pays_for_power = meter and any(charge.is_all_day for charge in meter.tariff.demand)
    if pays_for_power and _fills_all_that_can_be(result, ours):
        return (
            f"A connection of {after_kw:,} kW is enough, {as_before}. "
            f"With perfect hindsight, the cheapest connection size would be {best_kw:,} kW."
        )
    return (
        f"The connection must carry {after_kw:,} kW, {as_before}. "
        "To find its cheapest size, give --sweep-limits."
    )


def _on_swept_connections(result: Backtest) -> str:
    cheapest_kw, sufficient = result.cheapest_limit_kw, result.sufficient_limits
    if cheapest_kw is None:
        return "Each connection size that was tried leaves some vehicle short. Try a larger one."
    finding = f"The cheapest connection size is {cheapest_kw:,g} kW, of those that were tried."
    currency, smallest_kw = result.setup.market.currency, min(sufficient)
    if "optimal" in result.accounts:
        extra = sufficient[cheapest_kw] - result.accounts["optimal"].bill.total.sum()
        finding += f" Held to it, the site pays {words.more_or_less(extra, currency)}."
    if smallest_kw == cheapest_kw:
        return finding
    extra = sufficient[smallest_kw] - sufficient[cheapest_kw]
    more = words.more_or_less(extra, currency)
    return f"{finding} The smallest that is enough is {smallest_kw:,g} kW, which costs {more}."


def _on_certainty(result: Backtest, ours: str) -> str | None:
    totals, currency = result.policies[ours], result.setup.market.currency
    if totals.saving_low is None or totals.saving_high is None or totals.saving < 0.005:
        return None
    low, high = (words.rounded(end, currency) for end in (totals.saving_low, totals.saving_high))
    finding = f"The saving's 95% interval runs from {low} to {high}."
    if totals.saving_low < 0:
        finding = "The saving varies so much that it may be chance."
    first_s, last_s = _period_s(result)
    days = (last_s - first_s) / DAY_S
    is_typical = result.setup.share_of_bill_with_sessions > 0.9
    if round(days) in _ABOUT_A_YEAR_DAYS or totals.saving_low < 0 or not is_typical:
        return finding
    a_year = words.rounded(totals.saving * 365 / days, currency)
    return f"{finding} At this rate, a year would save about {a_year}."
