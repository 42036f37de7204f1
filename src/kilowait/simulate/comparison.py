"""Comparing two runs: the interval of a saving, and the share of the possible saving captured."""

import math

import numpy as np

from kilowait._support.arrays import Floats
from kilowait._support.clock import DAY_S
from kilowait._support.intervals import bootstrap_interval
from kilowait.simulate.run import Accounts, Run

_WEEK_S = 7 * DAY_S
_LEAST_PARTS = 4
# The linear program of `hindsight` is exact only to about this much in each session.
_ROUNDING_KWH = 1e-6


def saving_interval(ours: Run, saving: Floats) -> tuple[float, float] | None:
    """The 95% interval of the sum of `saving[session]`, or None with fewer than four parts.

    Whole weeks are resampled, because the sessions of one week met the same prices. Under a demand
    charge, whole billing periods are, because their sessions share a peak.
    """
    sessions, meter = ours.setup.sessions, ours.site.meter
    if meter and meter.meterings:
        longest = max(meter.meterings, key=lambda metering: metering.charge.months_a_period)
        part = longest.period[ours.rows.loads.first_slot]
    else:
        first_s = sessions.arrival_s.min()
        weeks = int(sessions.departure_s.max() - first_s + DAY_S) // _WEEK_S
        # The days that are left over join the last week.
        part = np.minimum((sessions.arrival_s - first_s) // _WEEK_S, weeks - 1)
    if len(np.unique(part)) < _LEAST_PARTS:
        return None
    return bootstrap_interval(np.bincount(part - part.min(), saving).astype(np.float64))


def break_even_demand_charge(ours: Run, reference: Run, saving: float) -> float | None:
    """The charge on each month's peak that would cost `ours` its `saving`. [per kW]

    It is None if there is no saving, or if the peaks of `ours` are no higher.
    """
    added_kw = float((ours.monthly_peaks_kw() - reference.monthly_peaks_kw()).sum())
    return saving / added_kw if saving > 0 and added_kw > _ROUNDING_KWH else None


class Captured:
    """Measures runs on a scale from the reference policy at 0 to `hindsight` at 1.

    Energy that is not delivered is not paid for, so leaving cars short would look like a saving.
    A shortfall price puts that right. Without one, the energy that a run delivers less than
    `hindsight` is charged here at the highest price of the stays that it left short, and at what a
    kWh of `hindsight` adds to the demand charges.
    """

    def __init__(self, reference: Accounts, hindsight: Accounts, run: Run) -> None:
        self._hindsight = hindsight
        self._has_shortfall_price = math.isfinite(run.setup.shortfall_price)
        highest_price = np.maximum.reduceat(run.buying_prices, run.rows.first_row)
        self._price_per_kwh = np.maximum(highest_price, 0) / 1000 / run.setup.efficiency
        if demand_cost := hindsight.bill.demand_cost.sum():
            self._price_per_kwh += demand_cost / hindsight.delivered_kwh.sum()
        self._reference_cost = self._full_cost(reference)
        self._possible = self._reference_cost - self._full_cost(hindsight)
        self._rounding = 1e-9 * np.abs(reference.bill.total).sum()

    def by(self, accounts: Accounts) -> float | None:
        """The share that a run captured, or None if there is no fair figure."""
        if self._possible <= self._rounding:
            return None
        share = (self._reference_cost - self._full_cost(accounts)) / self._possible
        # Nothing beats hindsight, so then the shortfall was worth more than it was charged.
        return None if share > 1 and self._missing_kwh(accounts) else share

    def _missing_kwh(self, accounts: Accounts) -> float:
        """How much less than `hindsight` a run delivered, unless a shortfall price counts that."""
        missing_kwh = float((accounts.shortfall_kwh - self._hindsight.shortfall_kwh).sum())
        is_rounding = missing_kwh <= _ROUNDING_KWH * len(accounts.shortfall_kwh)
        return 0.0 if is_rounding or self._has_shortfall_price else missing_kwh

    def _full_cost(self, accounts: Accounts) -> float:
        cost, missing_kwh = float(accounts.bill.total.sum()), self._missing_kwh(accounts)
        if not missing_kwh:
            return cost
        shorter_kwh = np.maximum(accounts.shortfall_kwh - self._hindsight.shortfall_kwh, 0)
        return cost + missing_kwh * float(np.average(self._price_per_kwh, weights=shorter_kwh))
