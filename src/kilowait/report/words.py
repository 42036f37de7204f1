"""The words and number formats that the terminal and the pages share."""

import math
from typing import NamedTuple

from kilowait.prices.fitted import FittedModel
from kilowait.simulate.battery.setup import BatterySetup
from kilowait.simulate.planning.result import Plan
from kilowait.simulate.results import Backtest, PolicyResult
from kilowait.simulate.setup import Setup
from kilowait.simulate.study import Study
from kilowait.site.meter import KWH_PER_MWH

_SYMBOLS = {"USD": "$", "EUR": "€", "GBP": "£"}
SCHEDULE = (
    "Under this tariff the price of a kWh depends on the power, so the plan is a schedule. "
    "Plan again as new prices come."
)


class PriceUnit(NamedTuple):
    """How prices are shown: per kWh under a tariff, as it has them, and else per MWh."""

    currency: str | None
    is_per_kwh: bool = False

    @property
    def energy(self) -> str:
        """What a price is paid for."""
        return "kWh" if self.is_per_kwh else "MWh"

    @property
    def name(self) -> str:
        """For the title of an axis."""
        return f"{self.currency}/{self.energy}" if self.currency else f"per {self.energy}"

    @property
    def decimals(self) -> int:
        """How many a price needs."""
        return 4 if self.is_per_kwh else 2

    def of(self, per_mwh: float) -> float:
        """A price in this unit."""
        return per_mwh / KWH_PER_MWH if self.is_per_kwh else per_mwh

    def spell(self, per_mwh: float | None) -> str:
        """A price or a price limit.

        >>> [PriceUnit("EUR").spell(price) for price in (31.25, math.inf, -math.inf)]
        ['31.25', 'any', '-']
        """
        if per_mwh is not None and math.isfinite(per_mwh):
            return amount(self.of(per_mwh), self.decimals)
        return "any" if per_mwh == math.inf else "-"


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


def whole_kw(peak_kw: float) -> int:
    """A peak, rounded up so that a connection of this size carries it."""
    return math.ceil(round(peak_kw, 2))


def decimals_for(total: float) -> int:
    """Cents matter only in a small bill."""
    return 0 if abs(total) >= 1000 else 2


def more_or_less(extra: float, currency: str | None) -> str:
    """A difference in cost, as the words that follow "costs".

    >>> [more_or_less(extra, "USD") for extra in (250.4, -4.63, 0.001)]
    ['$250 more', '$4.63 less', 'the same']
    """
    if abs(extra) < 0.005:
        return "the same"
    return f"{rounded(abs(extra), currency)} {'more' if extra > 0 else 'less'}"


def listed(names: list[str]) -> str:
    """Names as a sentence lists them."""
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def nearest_sigma(study: Study, wanted: float = 10) -> float:
    """The spread whose loads are shown. The paper shows those at 10."""
    return min(study.results, key=lambda sigma: abs(sigma - wanted))


def simulated(result: Backtest) -> str:
    """The notice on a backtest whose sessions were simulated."""
    sessions = result.setup.sessions
    if result.is_demo:
        return "Simulated prices and sessions: these savings are an illustration."
    return f"The sessions are simulated from {sessions.source}, so these savings are an estimate."


def price_model(setup: Setup | BatterySetup) -> str:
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
    spread = f" ({low} to {high} in 8 of 10 cases)" if low != high else ""
    sentence = f"Expected cost until {plan.by:%a %H:%M}: {mean}{spread}."
    if plan.demand_cost >= 0.005:
        sentence += f" Of that, {money(plan.demand_cost, plan.currency)} pays for a higher peak."
    return sentence


def percent(share: float | None) -> str:
    """A share in whole percent."""
    return "-" if share is None else f"{share:z.0%}"


def margin(result: PolicyResult) -> str:
    """Half the width of a saving's interval."""
    low, high = result.saving_low, result.saving_high
    return "-" if low is None or high is None else amount((high - low) / 2, 0)


def count(number: int, noun: str) -> str:
    """A number and its noun."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def advice(plan: Plan) -> str:
    """What a plan says to do now."""
    decision = plan.decision
    action = f"charge at {decision.power_kw:.1f} kW" if decision.power_kw > 0.05 else "wait"
    if decision.power_kw < -0.05:
        action = f"feed back {-decision.power_kw:.1f} kW"
    if "charging_minutes" in plan.slots.columns and decision.power_kw:
        action += f" for {60 * decision.energy_kwh / decision.power_kw:.0f} minutes"
    if decision.reserve_up_kw or decision.reserve_down_kw:
        up, down = decision.reserve_up_kw, decision.reserve_down_kw
        action += f", offering {up:.1f} kW up and {down:.1f} kW down"
    unit = PriceUnit(plan.currency, plan.under_tariff)
    price = f"{money(unit.of(plan.price), plan.currency, unit.decimals)}/{unit.energy}"
    return f"Now ({plan.now:%Y-%m-%d %H:%M %Z}, {price}): {action}."
