"""The words and number formats that the terminal and the pages share."""

import math

import numpy as np

from kilowait._support import clock
from kilowait.control.strategies.catalogue import BUILT_IN
from kilowait.prices.fitted import FittedModel
from kilowait.prices.series import PriceSeries
from kilowait.simulate.hindsight import HINDSIGHT
from kilowait.simulate.plan import Plan
from kilowait.simulate.results import Backtest, PolicyResult
from kilowait.simulate.setup import Setup
from kilowait.simulate.study import Study
from kilowait.site.sessions import Sessions

_SYMBOLS = {"USD": "$", "EUR": "€", "GBP": "£"}


def amount(value: float | None, decimals: int = 2) -> str:
    """A number with thousands marked, and never a negative zero."""
    return "-" if value is None else f"{value:z,.{decimals}f}"


def money(value: float, currency: str | None, decimals: int = 2) -> str:
    """An amount with its currency, if that is known.

    >>> money(-1234.5, "USD"), money(3, "NOK"), money(3, None)
    ('-$1,234.50', '3.00 NOK', '3.00')
    """
    digits = amount(value, decimals)
    if currency in _SYMBOLS:
        sign = "-" if digits.startswith("-") else ""
        return sign + _SYMBOLS[currency] + digits.removeprefix("-")
    return f"{digits} {currency}" if currency else digits


def rounded(value: float, currency: str | None) -> str:
    """Money without the cents, unless it is small."""
    return money(value, currency, 0 if abs(value) >= 10 else 2)


def per_mwh(currency: str | None) -> str:
    """The unit of a price."""
    return f"{currency}/MWh" if currency else "per MWh"


def nearest_sigma(study: Study, wanted: float = 10) -> float:
    """The spread whose loads are shown. The paper shows those at 10."""
    return min(study.results, key=lambda sigma: abs(sigma - wanted))


def simulated(result: Backtest) -> str:
    """The notice on a backtest whose sessions were simulated."""
    sessions = result.setup.sessions
    if sessions.from_fleet:
        return (
            f"The sessions are simulated from {sessions.source}, so these savings are an estimate."
        )
    return "Simulated prices and sessions: these savings are an illustration."


def legend(result: Backtest) -> str:
    """How to read the table of policies."""
    return (
        f"Cost is energy less reserve revenue. Saving is against {result.reference} "
        f"({description(result.reference)}), give or take the next column. Captured is the "
        "share of the saving that perfect hindsight would make. Short is energy not delivered."
    )


def description(policy: str) -> str:
    """What a policy does, in a few words."""
    if policy == HINDSIGHT:
        return "knows every price; no one can do better"
    return BUILT_IN[policy].description if policy in BUILT_IN else "your own strategy"


def price_model(setup: Setup) -> str:
    """What the forecasts of a backtest rest on."""
    if isinstance(setup.model, FittedModel):
        sentence = f"The price model is {setup.model.name}, fitted once beforehand."
    else:
        sentence = f"The price model is {setup.model}, fitted again as time went on."
    if setup.market.quantiles is not None or setup.forecast_function:
        sentence += " Your own quantiles replace its prices wherever they reach."
    return sentence


def outlay(plan: Plan) -> str:
    """What a plan is expected to cost."""
    low, high, mean = (money(x, plan.currency) for x in (*plan.cost_range, plan.expected_cost))
    return f"Expected cost until {plan.by:%a %H:%M}: {mean} ({low} to {high} in 8 of 10 cases)."


def percent(share: float | None) -> str:
    """A share in whole percent."""
    return "-" if share is None else f"{share:z.0%}"


def margin(result: PolicyResult) -> str:
    """Half the width of a saving's interval."""
    low, high = result.saving_low, result.saving_high
    return "-" if low is None or high is None else amount((high - low) / 2, 0)


def scope(result: Backtest) -> str:
    """What a backtest covered, in a line."""
    setup = result.setup
    sessions, timezone = setup.sessions, setup.market.timezone
    first = clock.moment(sessions.arrival_s.min(), timezone).date()
    last = clock.moment(sessions.departure_s.max(), timezone).date()
    return (
        f"{count(len(sessions), 'session')}, {first} to {last}, "
        f"{amount(sessions.energy_kwh.sum(), 0)} kWh. Reserve: {setup.site.product}."
    )


def reading(read: PriceSeries | Sessions, timezone: str = "UTC") -> dict[str, str]:
    """How a file was understood, and what it holds."""
    if isinstance(read, Sessions):
        span = (read.arrival_s.min(), read.departure_s.max())
        holds = f"{count(len(read), 'session')}, {amount(read.energy_kwh.sum(), 1)} kWh"
    else:
        span = (read.start_s, read.end_s)
        prices = read.values[np.isfinite(read.values)]
        holds = (
            f"{count(len(prices), 'interval')} of {read.minutes:g} min; per MWh "
            f"{amount(prices.min())} to {amount(prices.max())}, mean {amount(prices.mean())}"
        )
    first, last = (clock.spell(time_s, read.timezone or timezone) for time_s in span)
    return {"File": read.source, **read.about, "Range": f"{first} to {last}", "Holds": holds}


def count(number: int, noun: str) -> str:
    """A number and its noun."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def limit(price: float) -> str:
    """A price limit.

    >>> [limit(price) for price in (31.25, math.inf, -math.inf)]
    ['31.25', 'any', '-']
    """
    if math.isfinite(price):
        return amount(price)
    return "any" if price > 0 else "-"


def advice(plan: Plan) -> str:
    """What a plan says to do now."""
    decision = plan.decision
    action = f"charge at {decision.power_kw:.1f} kW" if decision.power_kw > 0.05 else "wait"
    if decision.reserve_up_kw or decision.reserve_down_kw:
        up, down = decision.reserve_up_kw, decision.reserve_down_kw
        action += f", offering {up:.1f} kW up and {down:.1f} kW down"
    return f"Now ({plan.now:%Y-%m-%d %H:%M %Z}, {money(plan.price, plan.currency)}/MWh): {action}."
