"""What the terminal and the page say of a battery."""

import numpy as np

from kilowait._support import clock
from kilowait.prices.products import Product
from kilowait.report import words
from kilowait.report.lead import Lead
from kilowait.report.policies import Wording
from kilowait.report.tables import Grid, in_money
from kilowait.simulate.battery.results import BatteryResult

WORDING = {
    "optimal": Wording("kilowait", "trading by price thresholds, which weigh what may yet come"),
    "certainty-equivalent": Wording(
        "One forecast", "planning again in every slot, as if one forecast were certain"
    ),
    "day-ahead": Wording("Day-ahead plan", "following the best plan for the day-ahead prices"),
    "hindsight": Wording(
        "Perfect hindsight", "knowing every price and load ahead, which nobody can"
    ),
}
LEGEND = "Captured is the share of the profit that perfect hindsight would make."
_BEST_DAYS = 5


def lead(result: BatteryResult) -> Lead:
    """What the battery earned under `optimal`, and from what."""
    ours, battery, setup = result.policies["optimal"], result.battery, result.setup
    currency, decimals = setup.market.currency, words.decimals_for(ours.profit)
    parts = {
        "Lower cost of energy" if setup.site.meter else "Trading energy": ours.energy_saving,
        "Lower demand charges": ours.demand_saving,
        "Reserve revenue": ours.reserve_revenue,
        "Wear": -ours.wear_cost,
    }
    lines = {name: round(amount, decimals) for name, amount in parts.items() if amount}
    profit = sum(lines.values())
    rows = [
        [name, words.money(x, currency, decimals)]
        for name, x in (*lines.items(), ("Total", profit))
    ]
    steps = setup.site.steps
    first, last = (
        clock.moment(int(steps.time_s(x)), steps.timezone)
        for x in (setup.steps[0], setup.steps[-1])
    )
    findings = [
        _on_cycles(result),
        _on_no_load(result),
        _on_what_is_left(result),
        _on_the_peak(result),
        _on_best_days(result),
        _on_reserve(result),
    ]
    if setup.site.meter is None:
        findings.append(
            "No tariff was given, so it buys and sells at the market's price, with no fees."
        )
    return Lead(
        headline=(
            f"A battery of {battery.capacity_kwh:,g} kWh and {battery.max_kw:,g} kW would have "
            f"{'earned' if profit >= 0 else 'lost'} {words.money(abs(profit), currency, decimals)}."
        ),
        basis=f"From {first.date()} to {last.date()}. Its purchase price is not counted.",
        bill=Grid(["", "Amount"], rows),
        findings=[finding for finding in findings if finding],
    )


def comparison(result: BatteryResult) -> Grid:
    """A row for each policy."""
    currency = result.setup.market.currency
    decimals = words.decimals_for(result.policies["optimal"].profit)
    rows = [
        {
            "Way of trading": WORDING[name].label,
            in_money("Profit", currency): words.amount(totals.profit, decimals),
            "Captured": words.percent(totals.captured),
            "Cycles": words.amount(totals.cycles, 0),
            **_peak(result, totals.site_peak_kw),
        }
        for name, totals in result.policies.items()
    ]
    return Grid.of(rows)


def sizes(result: BatteryResult) -> Grid:
    """A row for each size."""
    currency = result.setup.market.currency
    decimals = words.decimals_for(result.policies["optimal"].profit)
    rows = [
        {
            "Size": size_in_words(size["capacity_kwh"], size["max_kw"]),
            in_money("Profit", currency): words.amount(size["profit"], decimals),
            in_money("For each kWh", currency): words.amount(size["profit_per_kwh"]),
            "Cycles": words.amount(size["cycles"], 0),
            **_peak(result, size["site_peak_kw"]),
        }
        for size in result.sizes.to_dicts()
    ]
    return Grid.of(rows)


def size_in_words(capacity_kwh: float, max_kw: float) -> str:
    """What names a size in a table or a chart."""
    return f"{capacity_kwh:,g} kWh, {max_kw:,g} kW"


def _peak(result: BatteryResult, peak_kw: float) -> dict[str, str]:
    return {"Peak\nkW": f"{words.whole_kw(peak_kw):,}"} if result.setup.site.meter else {}


def _on_cycles(result: BatteryResult) -> str:
    cycles, setup = result.policies["optimal"].cycles, result.setup
    days = len(setup.steps) / setup.site.steps.slots_a_day
    return f"It made {cycles:,.1f} full cycles, or {cycles / days:.2f} a day."


def _on_no_load(result: BatteryResult) -> str | None:
    if result.setup.site.meter is None or result.setup.others_kw.any():
        return None
    return "Nothing else is behind the meter, so it can only export. Give --building-load."


def _on_what_is_left(result: BatteryResult) -> str | None:
    """In a short run, that may be much of the profit."""
    left_kwh = result.runs["optimal"].stored_kwh[-1] - result.battery.floor_kwh
    left_cycles = left_kwh / result.battery.capacity_kwh
    if left_cycles < 0.02 * max(result.policies["optimal"].cycles, 1):
        return None
    return f"It ends with {left_kwh:,.1f} kWh more than it began with, which is not counted."


def _on_the_peak(result: BatteryResult) -> str | None:
    if not result.setup.site.has_demand_charge:
        return None
    before_kw = words.whole_kw(max(result.setup.others_kw.max(), 0))
    after_kw = words.whole_kw(result.policies["optimal"].site_peak_kw)
    cars = " The cars charge by kilowait in both cases." if result.setup.cars else ""
    return (
        f"The site's highest peak was {after_kw:,} kW, against {before_kw:,} kW without it.{cars}"
    )


def _on_best_days(result: BatteryResult) -> str | None:
    setup, profit = result.setup, result.policies["optimal"].profit
    if setup.site.meter or profit <= 0:
        return None
    by_day = np.sort(result.runs["optimal"].at_market_prices(setup.days).profit)
    if len(by_day) < 6 * _BEST_DAYS:
        return None
    share = by_day[-_BEST_DAYS:].sum() / profit
    return (
        f"Its {_BEST_DAYS} best days made {share:.0%} of the profit. Such days may not come again."
    )


def _on_reserve(result: BatteryResult) -> str | None:
    setup = result.setup
    if setup.site.product is Product.NONE:
        return None
    calls = "The recorded signal calls it, except under hindsight."
    if setup.signal is None:
        calls = "It is never called, which flatters it. Give --regulation-signal to count calls."
    return (
        f"Reserve is sold as {setup.site.product}, and paid as it is offered by the "
        f"{setup.pay_rule}'s rule. {calls}"
    )
