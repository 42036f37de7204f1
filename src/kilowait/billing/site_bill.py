"""The bill of a whole site under a tariff, from what passed its meter."""

from typing import NamedTuple

import numpy as np
import polars as pl

from kilowait._support.arrays import Floats, Ints
from kilowait._support.clock import HOUR_S, QUARTER_HOUR_S
from kilowait.prices.timeline import Timeline
from kilowait.site.tariff import DemandCharge, Tariff, on_timeline

_KWH_PER_MWH = 1000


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


def site_bill(tariff: Tariff, steps: Timeline, meter_kwh: Floats, market_price: Floats) -> SiteBill:
    """Settle `meter_kwh[step]`, which is negative where the site exports.

    A month that `steps` cover only in part still pays its whole monthly charges. A yearly charge is
    paid in twelfths, so a part of a year pays only its share.

    Parameters
    ----------
    market_price
        For each step. It does not matter where nothing passes the meter. [per MWh]
    """
    if steps.slot_s > QUARTER_HOUR_S:
        raise ValueError("A tariff can change every quarter-hour, so no step may be longer.")
    months, month_of_step = np.unique(steps.month, return_inverse=True)

    def by_month(amounts: Floats) -> Floats:
        return np.bincount(month_of_step, amounts).astype(np.float64)

    bought_kwh, sold_kwh = np.maximum(meter_kwh, 0), np.maximum(-meter_kwh, 0)
    is_priced = (meter_kwh != 0) & tariff.follows_market
    market_per_kwh = np.where(is_priced, market_price, 0) / _KWH_PER_MWH
    buying, selling = tariff.buying, tariff.selling
    export_per_kwh = selling.spot * market_per_kwh + on_timeline(selling.per_kwh, steps)

    demand = np.zeros(len(months))
    for charge in tariff.demand:
        demand += _demand_by_month(charge, steps, bought_kwh, months)
    _, first_step_of_day = np.unique(steps.day, return_index=True)
    days = np.bincount(month_of_step[first_step_of_day])
    with_vat = 1 + tariff.vat
    return SiteBill(
        month=months,
        energy=with_vat * by_month(bought_kwh * buying.spot * market_per_kwh),
        fees=with_vat * by_month(bought_kwh * on_timeline(buying.per_kwh, steps)),
        demand=with_vat * demand,
        fixed=with_vat * (tariff.fixed_per_month + tariff.fixed_per_day * days),
        export=by_month(sold_kwh * export_per_kwh),
    )


def peaks_kw(charge: DemandCharge, steps: Timeline, bought_kwh: Floats) -> dict[int, float]:
    """The peak on which `charge` is paid, for each period in which its window is open."""
    interval_s = 60 * charge.interval_minutes
    interval_s = max(interval_s, steps.slot_s)  # the power is taken as steady within a step
    start_s = steps.time_s(np.arange(steps.slots))
    rows = pl.DataFrame(
        {
            "period": charge.period_of(steps.month),
            "day": steps.day,
            # Intervals follow the local clock, but an hour that it repeats is one of its own.
            "interval": start_s - steps.wall_clock_s % interval_s,
            "kw": bought_kwh * HOUR_S / interval_s,
        }
    ).filter(on_timeline(charge.window, steps))
    intervals = rows.group_by("period", "day", "interval").agg(pl.col("kw").sum())
    days = intervals.group_by("period", "day").agg(pl.col("kw").max())
    periods = days.group_by("period").agg(pl.col("kw").top_k(charge.peaks).mean())
    return dict(periods.iter_rows())


def _demand_by_month(
    charge: DemandCharge, steps: Timeline, bought_kwh: Floats, months: Ints
) -> Floats:
    charges = {
        period: charge.of_peak(kw) for period, kw in peaks_kw(charge, steps, bought_kwh).items()
    }
    months_a_period = 12 if charge.period == "year" else 1
    periods = charge.period_of(months).tolist()
    return np.array([charges.get(period, 0.0) / months_a_period for period in periods])
