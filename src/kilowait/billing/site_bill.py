"""The bill of a whole site under a tariff, from what passed its meter."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from kilowait._support.arrays import Floats, Ints
from kilowait.site.meter import KWH_PER_MWH, Meter, Metering

_ROUNDING_MWH = 1e-13


class SiteBill(NamedTuple):
    """The amounts of each month, with VAT."""

    month: Ints  # counted from January 1970
    energy: Floats  # the market's part of what was bought
    fees: Floats  # the rest of the price of what was bought
    demand: Floats
    fixed: Floats
    export: Floats  # paid to the site

    @property
    def total(self) -> Floats:
        """What the site pays."""
        return self.energy + self.fees + self.demand + self.fixed - self.export


class StepAmounts(NamedTuple):
    """The parts of a `SiteBill` that each billed step has for itself."""

    energy: Floats
    fees: Floats
    export: Floats


class AddedPrices(NamedTuple):
    """What the cars add to the site's bill, for each MWh that they draw."""

    energy: Floats  # with the export pay that the site loses
    fees: Floats
    demand: Floats  # what they add in a month, spread over their energy in it

    def at(self, step: Ints) -> "AddedPrices":
        """The prices of some steps."""
        return AddedPrices(self.energy[step], self.fees[step], self.demand[step])


def added_prices(meter: Meter, cars_kw: Floats, market_price: Floats) -> AddedPrices:
    """Spread the bill with the cars, less that without them, over the cars' energy in each step."""
    no_cars_kw, cars_mwh = np.zeros(len(cars_kw)), cars_kw * meter.steps.slot_hours / KWH_PER_MWH
    after, before = (step_amounts(meter, kw, market_price) for kw in (cars_kw, no_cars_kw))
    demand_after, demand_before = (_demand(meter, kw) for kw in (cars_kw, no_cars_kw))
    _, month_of_step = _billed_months(meter)
    month_mwh = np.bincount(month_of_step, cars_mwh).astype(np.float64)
    added_demand = demand_after - demand_before
    # A yearly charge is due also in months without cars. All the energy shares that part.
    unclaimed = _per(added_demand[month_mwh == 0].sum(), month_mwh.sum())
    return AddedPrices(
        energy=_per(after.energy - before.energy + before.export - after.export, cars_mwh),
        fees=_per(after.fees - before.fees, cars_mwh),
        demand=(_per(added_demand, month_mwh) + unclaimed)[month_of_step],
    )


def site_bill(meter: Meter, cars_kw: Floats, market_price: Floats) -> SiteBill:
    """Settle the billed steps of `meter`. Both arrays have an entry for each of these.

    A month that is covered only in part still pays its whole monthly charges. A yearly charge is
    paid in twelfths, so a part of a year pays only its share.

    Parameters
    ----------
    market_price
        It does not matter where nothing passes the meter. [per MWh]
    """
    tariff, billed = meter.tariff, np.s_[meter.billed.start : meter.billed.stop]
    months, month_of_step = _billed_months(meter)
    energy, fees, export = (
        np.bincount(month_of_step, amounts).astype(np.float64)
        for amounts in step_amounts(meter, cars_kw, market_price)
    )
    _, first_step_of_day = np.unique(meter.steps.day[billed], return_index=True)
    days = np.bincount(month_of_step[first_step_of_day])
    fixed = tariff.fixed_per_month + tariff.fixed_per_day * days
    return SiteBill(months, energy, fees, _demand(meter, cars_kw), (1 + tariff.vat) * fixed, export)


def step_amounts(meter: Meter, cars_kw: Floats, market_price: Floats) -> StepAmounts:
    """What is paid for energy in each billed step."""
    billed = np.array(meter.billed)
    net_mwh = (meter.base_kw[billed] + cars_kw) * meter.steps.slot_hours / KWH_PER_MWH
    most_sold_mwh = meter.export_limit_kw * meter.steps.slot_hours / KWH_PER_MWH
    bought_mwh, sold_mwh = np.maximum(net_mwh, 0), np.clip(-net_mwh, 0, most_sold_mwh)
    market_price = np.where((net_mwh != 0) & meter.tariff.follows_market, market_price, 0)
    return StepAmounts(
        energy=bought_mwh * meter.buying.share * market_price,
        fees=bought_mwh * meter.buying.fee[billed],
        export=sold_mwh * meter.selling.at(market_price, billed),
    )


def period_charges(
    metering: Metering, bought_kw: Floats, other_days_kw: Mapping[int, Floats]
) -> dict[int, float]:
    """One demand charge for each whole period in which its window is open, before VAT.

    Parameters
    ----------
    other_days_kw
        The peaks of days outside these steps, by their period.
    """
    charge, due = metering.charge, {}
    for first in np.unique(metering.period, return_index=True)[1].tolist():
        span, period = metering.period_around(first), int(metering.period[first])
        daily_kw = metering.during(span).daily_peaks_kw(bought_kw[span.start : span.stop])
        if len(daily_kw):
            all_days_kw = np.append(daily_kw, other_days_kw.get(period, []))
            due[period] = charge.of_peak(charge.peak_kw(all_days_kw))
    return due


def _billed_months(meter: Meter) -> tuple[Ints, Ints]:
    """The months of the bill, and in which of them each billed step lies."""
    return np.unique(meter.steps.month[meter.billed.start : meter.billed.stop], return_inverse=True)


def _per(amount: Floats, energy_mwh: Floats) -> Floats:
    """Cars that feed back may cancel those that draw, and leave only a rounding error."""
    is_some = np.abs(energy_mwh) > _ROUNDING_MWH
    return np.where(is_some, amount / np.where(is_some, energy_mwh, 1), 0)


def _demand(meter: Meter, cars_kw: Floats) -> Floats:
    """All demand charges of each month."""
    months, _ = _billed_months(meter)
    bought_kw = np.maximum(meter.base_kw[meter.billed.start : meter.billed.stop] + cars_kw, 0)
    demand = np.zeros(len(months))
    for metering in meter.meterings:
        demand += _demand_by_month(metering.during(meter.billed), bought_kw, months)
    return (1 + meter.tariff.vat) * demand


def _demand_by_month(metering: Metering, bought_kw: Floats, months: Ints) -> Floats:
    charge, due = metering.charge, period_charges(metering, bought_kw, other_days_kw={})
    of_its_period = [due.get(period, 0.0) for period in charge.period_of(months).tolist()]
    return np.array([amount / charge.months_a_period for amount in of_its_period])
