"""A demand charge as a part of the site's linear program."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from kilowait._support.arrays import Floats, Ints
from kilowait.control.site_plan.linear import LinearProgram
from kilowait.site.meter import KWH_PER_MWH, Meter, Metering


class PeakCost(NamedTuple):
    """One demand charge over the slots of a program."""

    metering: Metering
    base_kw: Floats  # [slot]: what the site buys without the cars
    slot_hours: float
    weight: Floats  # [slot]: how many times the charge of its period counts
    # The peaks of days outside those slots, by their period. The program cannot change them.
    other_days_kw: Mapping[int, Floats] = MappingProxyType({})
    # [slot]: how much of it is past. The rest of a begun interval must keep to the peak by itself.
    share_over: Floats | float = 0.0

    @classmethod
    def as_billed(cls, meter: Meter, metering: Metering) -> "PeakCost":
        """The charge over the billed steps of `meter`."""
        billed, charge = np.array(meter.billed), metering.charge
        periods = charge.period_of(np.unique(meter.steps.month[billed]))
        billed_months = np.bincount(periods)[metering.period[billed]]
        return cls(
            metering.during(meter.billed),
            base_kw=np.maximum(meter.base_kw[billed], 0),
            slot_hours=meter.steps.slot_hours,
            weight=(1 + meter.tariff.vat) * billed_months / charge.months_a_period,
        )


def add_peak_cost(
    program: LinearProgram, cost: PeakCost, slot: Ints, energy: Ints, surplus: Ints | None
) -> None:
    """Make `program` pay for the peaks. Each variable of `energy` is drawn in its `slot`."""
    metering, charge = cost.metering, cost.metering.charge
    open_slots = np.flatnonzero(metering.is_open)
    if not len(open_slots):
        return
    interval, slot_of_interval = _numbered(metering.interval, open_slots)
    period, slot_of_period = _numbered(metering.period, open_slots)
    # The program's unit of money is a kWh times a price per MWh.
    weight = KWH_PER_MWH * cost.weight[slot_of_period]
    others_kw = [cost.other_days_kw.get(p, np.empty(0)) for p in metering.period[slot_of_period]]
    peak = program.variables(weight * charge.per_kw)

    # In each interval, the energy that is bought is at most the peak times the hours.
    share_over = np.broadcast_to(cost.share_over, len(interval))[open_slots]
    base_kwh = cost.base_kw[open_slots] * cost.slot_hours * (1 - share_over)
    slots_left = metering.steps_an_interval - np.bincount(interval[open_slots], share_over)
    below_peak = program.constraints(-np.bincount(interval[open_slots], base_kwh).astype(float))
    is_metered = metering.is_open[slot]
    program.add(below_peak[interval[slot[is_metered]]], energy[is_metered])
    if surplus is not None:
        program.add(below_peak[interval[open_slots]], surplus[open_slots], -1)
    if charge.peaks == 1 and not cost.other_days_kw:
        ceiling = peak[period[slot_of_interval]]
    else:
        day, slot_of_day = _numbered(metering.day, open_slots)
        daily_peak = _add_daily_peaks(program, peak, period[slot_of_day], others_kw, charge.peaks)
        ceiling = daily_peak[day[slot_of_interval]]
    program.add(below_peak, ceiling, -slots_left * cost.slot_hours)
    if len(charge.bands) > 0:
        cars_kw = np.bincount(slot, program.most(energy)).max() / cost.slot_hours
        highest_kw = np.concatenate([cars_kw + cost.base_kw, *others_kw]).max()
        _add_bands(program, cost, peak, weight, highest_kw)


def _numbered(labels: Ints, open_slots: Ints) -> tuple[Ints, Ints]:
    """Numbers from 0 for the `labels[slot]` of the open slots, and the first slot of each."""
    _, first, number = np.unique(labels[open_slots], return_index=True, return_inverse=True)
    number_of_slot = np.zeros(len(labels), np.int64)
    number_of_slot[open_slots] = number
    return number_of_slot, open_slots[first]


def _add_daily_peaks(
    program: LinearProgram, peak: Ints, period_of_day: Ints, others_kw: list[Floats], peaks: int
) -> Ints:
    """Variables for the peak of each day, and then of the other days of each period.

    `peak` is at least the mean of the highest few. The sum of the k highest is the least that k
    times a level, and all excess over it, can be.
    """
    least_kw = np.concatenate([np.zeros(len(period_of_day)), *others_kw])
    period_of_others = np.arange(len(peak)).repeat(list(map(len, others_kw)))
    period_of_day = np.append(period_of_day, period_of_others)
    days, periods = np.zeros(len(period_of_day)), np.zeros(len(peak))
    daily_peak = program.variables(days, least=least_kw)
    excess, level = program.variables(days), program.variables(periods)
    within_excess = program.constraints(days)
    program.add(within_excess, daily_peak)
    program.add(within_excess, level[period_of_day], -1)
    program.add(within_excess, excess, -1)
    mean_within_peak = program.constraints(periods)
    counted_days = np.minimum(np.bincount(period_of_day), peaks)
    program.add(mean_within_peak, level)
    program.add(mean_within_peak[period_of_day], excess, 1 / counted_days[period_of_day])
    program.add(mean_within_peak, peak, -1)
    return daily_peak


def _add_bands(
    program: LinearProgram, cost: PeakCost, peak: Ints, weight: Floats, highest_kw: float
) -> None:
    """Each period chooses one band, pays its charge, and keeps its peak within it."""
    charge, ones = cost.metering.charge, np.ones(len(peak))
    one_band, within_band = program.constraints(ones, least=ones), program.constraints(0 * ones)
    program.add(within_band, peak)
    for top_kw in [*(kw for kw in charge.band_tops_kw if kw < highest_kw), highest_kw]:
        is_chosen = program.variables(weight * charge.of_band(top_kw), most=1, whole=True)
        program.add(one_band, is_chosen)
        program.add(within_band, is_chosen, -top_kw)
