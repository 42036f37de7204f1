"""The meter of a site while one car is there: its tariff, its peak so far and its base load."""

import math
from typing import NamedTuple

import numpy as np

from kilowait._support.arrays import Floats, Ints
from kilowait._support.clock import DAY_S, HOUR_S
from kilowait._support.errors import InputError, number
from kilowait.billing.site_bill import period_charges
from kilowait.control.base_load import BaseLoad
from kilowait.control.readings import MeterReadings
from kilowait.control.site_plan.peak_costs import PeakCost
from kilowait.prices.timeline import Timeline
from kilowait.readers.base_load import read_base_load
from kilowait.readers.power import Power
from kilowait.readers.tables.table import TextOptions
from kilowait.simulate.planning.window import Window
from kilowait.site.connection import steps_of
from kilowait.site.meter import Meter
from kilowait.site.tariff import Tariff

# The plan leaves room for the base load to pass its forecast by so many usual errors.
_MARGIN_IN_ERRORS = 1.5
_USUAL_DAYS = 21


class GivenSite(NamedTuple):
    """What a user says about the site, besides its tariff."""

    building_load: Power | None
    solar: Power | None
    peak_kw: float | None  # of the billing period so far


class MeteredWindow(NamedTuple):
    """The steps of a plan. They start up to an hour early, with the intervals that are metered."""

    meter: Meter  # it bills just those steps, and its base load is the expected one
    base_load: BaseLoad  # [billed step]
    other_days_kw: list[dict[int, Floats]]  # for each demand charge, as `PeakCost` has them
    share_over: Floats  # [billed step]: how much of it is past
    slot: Ints  # [billed step]: in the window's outlook
    steps_per_slot: int

    def at_the_meter(self, window: Window) -> Window:
        """`window` with fees and VAT in its prices."""
        first_s = window.market.time_s(window.first_slot)
        first_step = int(self.meter.steps.position(first_s))
        outlook, counted = (
            self.meter.buying.applied_to(model, first_step, self.steps_per_slot)
            for model in (window.outlook, window.futures)
        )
        return window._replace(outlook=outlook, counted=counted)

    def has_one_price_a_slot(self, max_kw: float) -> bool:
        """Whether each kWh of a slot costs the same, however many the car draws."""
        is_ahead = self.share_over < 1
        fee = self.meter.buying.fee[np.array(self.meter.billed)][is_ahead]
        changes_within_slot = np.diff(fee)[np.diff(self.slot[is_ahead]) == 0].any()
        has_surplus = (self.base_load.expected_kw[is_ahead] < 0).any()
        may_raise_peak = self.demand_cost(np.full(len(is_ahead), max_kw), self.cautious_kw) > 0
        return not (changes_within_slot or has_surplus or may_raise_peak)

    @property
    def cautious_kw(self) -> Floats:
        """The base load with a margin for the error of its forecast."""
        return self.base_load.with_margin_kw(_MARGIN_IN_ERRORS)

    def peak_costs(self, base_kw: Floats) -> list[PeakCost]:
        """The demand charges, beside this base load."""
        meter, base_kw = self.meter, np.maximum(base_kw, 0)
        return [
            PeakCost(
                metering.during(meter.billed),
                base_kw,
                meter.steps.slot_hours,
                weight=np.full(len(base_kw), 1 + meter.tariff.vat),
                other_days_kw=other_days_kw,
                share_over=self.share_over,
            )
            for metering, other_days_kw in zip(meter.meterings, self.other_days_kw, strict=True)
        ]

    def demand_cost(self, car_kw: Floats, base_kw: Floats) -> float:
        """What the car adds to the demand charges beside this base load, with VAT."""
        added = 0.0
        for cost in self.peak_costs(base_kw):
            with_car_kw = np.maximum(base_kw + car_kw, 0)
            added += sum(period_charges(cost.metering, with_car_kw, cost.other_days_kw).values())
            added -= sum(period_charges(cost.metering, cost.base_kw, cost.other_days_kw).values())
        return (1 + self.meter.tariff.vat) * added


def metered(window: Window, tariff: Tariff, site: GivenSite, text: TextOptions) -> MeteredWindow:
    """Lay out `tariff` over `window`. Building and solar are forecast from their past."""
    steps = _steps_with_a_past(window, tariff)
    start, end = window.position_in(steps)
    now = math.floor(start)
    span = range(now - int(steps.wall_clock_s[now] % HOUR_S) // steps.slot_s, math.ceil(end))

    base_kw = read_base_load(site.building_load, site.solar, steps, None, text).mean_kw
    base_kw[now:] = np.nan
    past = MeterReadings(Meter(steps, tariff, base_kw, billed=range(steps.slots)))
    is_always_zero = not np.count_nonzero(base_kw[:now])
    if not (is_always_zero or past.base_load.has_habits(now)):
        raise InputError(
            "--building-load and --solar are forecast from their past, and there is too little of "
            f"it. Give at least a whole day of the three weeks before {window.start:%Y-%m-%d}."
        )
    base_load = past.base_load.ahead(now, span.stop - now).from_earlier(now - span.start)
    expected_kw = base_kw.copy()
    expected_kw[span.start : span.stop] = base_load.expected_kw

    slot = np.floor(window.market.position(steps.time_s(np.array(span)))).astype(np.int64)
    return MeteredWindow(
        Meter(steps, tariff, expected_kw, billed=span),
        base_load,
        other_days_kw=_other_days_kw(past, now, span, site.peak_kw),
        share_over=np.clip(start - np.array(span), 0, 1),
        slot=np.maximum(slot - window.first_slot, 0),
        steps_per_slot=window.market.slot_s // steps.slot_s,
    )


def _other_days_kw(
    past: MeterReadings, now: int, span: range, peak_kw: float | None
) -> list[dict[int, Floats]]:
    """For each demand charge and period, the daily peaks that the site has without this stay."""
    meter, given_kw = past.meter, number("peak_kw", peak_kw or 0, at_least=0)
    recent = range(now - _USUAL_DAYS * meter.steps.slots_a_day, now)
    recent_kw = np.maximum(np.nan_to_num(meter.base_kw[np.array(recent)]), 0)
    by_charge = []
    for metering, so_far_kw in zip(meter.meterings, past.daily_peaks_kw(now), strict=True):
        charge = metering.charge
        # The building will reach its usual peak in any period, if it has not yet.
        days_kw = metering.during(recent).daily_peaks_kw(recent_kw)
        usual_kw = np.full(charge.peaks, np.median(days_kw) if len(days_kw) else 0)
        by_period = dict.fromkeys(metering.period[np.array(span)].tolist(), usual_kw)
        is_given = charge.is_all_day or len(meter.meterings) == 1
        given_days_kw = np.full(charge.peaks, given_kw if is_given else 0)
        by_period[int(metering.period[now])] = np.concatenate([usual_kw, so_far_kw, given_days_kw])
        by_charge.append(by_period)
    return by_charge


def _steps_with_a_past(window: Window, tariff: Tariff) -> Timeline:
    """From before the billing period began until a day after the window."""
    steps, first_s = steps_of(window.market, metered=True), window.market.time_s(window.first_slot)
    days = tariff.longest_period_days + (window.end - window.start).days + 3
    start_s = int(first_s) - tariff.longest_period_days * DAY_S
    return Timeline(
        start_s=start_s,
        slot_s=steps.slot_s,
        slots=days * steps.slots_a_day,
        timezone=steps.timezone,
    )
