"""How much risk of an early departure a site takes, for a readiness or a shortfall price.

Waiting gains about the usual spread of the prices, and may leave a car short. So a *risk* is worth
taking if `risk * (price of a shortfall) <= gain`. Either of those two numbers gives the other.

No formula can tell which risk gives the readiness that was asked for, so the site corrects itself.
It takes less risk after each car that left short, and a little more after each that did not. This
is adaptive conformal inference (Gibbs and Candès 2021, arXiv:2106.00170).
"""

import math
from typing import NamedTuple

import numpy as np

from kilowait._support.errors import InputError, number
from kilowait.prices.market import Market
from kilowait.site.connection import Site
from kilowait.site.meter import KWH_PER_MWH

USUAL_READINESS = 98.0
LEAST_READINESS, MOST_READINESS = 50, 99.9
# A car that lacks more than this has left short.
SHORT_KWH = 0.5

_USUAL_DAYS = 28
# The share of the spread of prices that a car gains by waiting.
_GAIN_PER_SPREAD = 0.2
# A kW of the month's peak is taken to deliver energy for this many hours.
_HOURS_AT_PEAK = 150
# By how much one car that left short lowers the logarithm of the risk.
_CORRECTION_STEP = 0.1
# The corrections together multiply the risk by at least and at most this.
_LEAST_CORRECTION, _MOST_CORRECTION = 0.1, 5
_MOST_DEADLINE_RISK = 0.5
# Thresholds weigh the risk slot by slot. So on a site that needs no plan, their deadline is late.
_LATE_DEADLINE_RISK = 0.9
# Under a limit alone, a deadline mostly says who is served first. Early ones would all look alike.
_RANKING_DEADLINE_RISK = 0.15
# With a shortfall price, a policy multiplies the risk by a factor. These did best on real sessions.
_RISK_FACTOR, _RISK_FACTOR_UNDER_DEMAND_CHARGE = 0.5, 0.6
_STEADY_RISK_FACTOR, _STEADY_RISK_FACTOR_UNDER_DEMAND_CHARGE = 0.3, 1.3


def read_readiness(field: str, value: float) -> float:
    """A user's readiness."""
    readiness = number(field, value)
    if not LEAST_READINESS <= readiness <= MOST_READINESS:
        raise InputError(
            f"{field} is {readiness:g}. Give a number from {LEAST_READINESS} to {MOST_READINESS}: "
            "with 98, a car is ready for 98 departures in 100."
        )
    return readiness


class RiskSettings(NamedTuple):
    """How a site treats the chance of early departures, for one day."""

    deadline_risk: float  # the chance that a car leaves before the deadline that it is given
    leave_price: float  # of the energy that a car leaves without [per MWh]


class RiskController:
    """Follows one policy through the departures of a site.

    The shortfall price decides only if there is no readiness.
    """

    def __init__(
        self, policy: str, readiness: float | None, shortfall_price: float = math.inf
    ) -> None:
        self._policy = policy
        self._allowed_share = None if readiness is None else 1 - readiness / 100
        self._shortfall_price = shortfall_price
        self._correction = 1.0

    def note_departure(self, avoidable_kwh: float) -> None:
        """A car has left with so much less than charging on arrival would have given it."""
        if self._allowed_share is not None:
            error = self._allowed_share - (avoidable_kwh > SHORT_KWH)
            correction = self._correction * math.exp(_CORRECTION_STEP * error)
            self._correction = min(max(correction, _LEAST_CORRECTION), _MOST_CORRECTION)

    def settings(self, market: Market, site: Site, step: int) -> RiskSettings:
        """What holds from `step` on. It goes by the prices of the weeks before."""
        usual_price, gain = _usual_price_and_gain(market, site, step)
        if self._allowed_share is None:
            leave_price = self._shortfall_price
            loss = leave_price - usual_price
            risk = self._risk_factor(site) * gain / loss if loss > gain else 1.0
        else:
            risk = self._correction * self._allowed_share
            leave_price = usual_price + gain / risk
        return RiskSettings(self._deadline_risk(site, risk), leave_price)

    def _risk_factor(self, site: Site) -> float:
        is_steady = self._policy == "average-rate"
        if site.has_demand_charge:
            return (
                _STEADY_RISK_FACTOR_UNDER_DEMAND_CHARGE
                if is_steady
                else _RISK_FACTOR_UNDER_DEMAND_CHARGE
            )
        return _STEADY_RISK_FACTOR if is_steady else _RISK_FACTOR

    def _deadline_risk(self, site: Site, risk: float) -> float:
        if self._policy == "optimal" and not site.couples_loads:
            return _LATE_DEADLINE_RISK
        hurries_by_itself = self._policy == "optimal" and not site.has_demand_charge
        if hurries_by_itself or self._policy == "least-laxity":
            return _RANKING_DEADLINE_RISK
        return min(risk, _MOST_DEADLINE_RISK)


def _usual_price_and_gain(market: Market, site: Site, step: int) -> tuple[float, float]:
    """Both include the terms of a tariff. [per MWh]"""
    steps_per_slot, meter = market.slot_s // site.steps.slot_s, site.meter
    slot_began = step - step % steps_per_slot
    past = np.arange(max(slot_began - _USUAL_DAYS * site.steps.slots_a_day, 0), slot_began)
    prices = market.energy[past // steps_per_slot]
    prices = meter.buying.at(prices, past) if meter else prices
    prices = prices[np.isfinite(prices)]
    low, usual, high = np.quantile(prices if len(prices) else [0.0], [0.05, 0.5, 0.95]).tolist()
    spread = high - low
    if meter:
        per_kw = sum(each.per_kw / each.months_a_period for each in meter.tariff.demand)
        spread += KWH_PER_MWH * per_kw / _HOURS_AT_PEAK
        if np.count_nonzero(meter.base_kw[past] < 0):  # a solar surplus is nearly free
            spread += max(low, 0)
    return usual, _GAIN_PER_SPREAD * spread
