"""A site's meter: its tariff laid out step by step, and what passes it besides the cars."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from kilowait._support.arrays import Bools, Floats, Ints
from kilowait._support.clock import QUARTER_HOUR_S
from kilowait.prices.model import PriceModel
from kilowait.prices.timeline import Timeline
from kilowait.site.tariff import DemandCharge, Rate, Tariff, on_timeline

KWH_PER_MWH = 1000


class StepPrices(NamedTuple):
    """How the price of energy in each step follows from the market's. [per MWh]"""

    share: float  # of the market price
    fee: Floats  # [step]

    @classmethod
    def of(cls, rate: Rate, steps: Timeline, vat: float) -> Self:
        """The prices of `rate`, with VAT."""
        fee = KWH_PER_MWH * on_timeline(rate.per_kwh, steps)
        return cls((1 + vat) * rate.spot, (1 + vat) * fee)

    def at(self, market_price: Floats, step: Ints) -> Floats:
        """The price in each `step`. The last fee goes on."""
        return np.asarray(self.share * market_price + self.fee.take(step, mode="clip"))

    def applied_to(self, model: PriceModel, first_step: int, steps_per_slot: int) -> PriceModel:
        """A model of the market that starts with `first_step`, in these prices."""
        steps = first_step + np.arange(model.slots * steps_per_slot)
        slot_fee = self.fee.take(steps, mode="clip").reshape(model.slots, -1).mean(axis=1)
        with_fees = model.with_energy(self.share * model.prices.energy + slot_fee[:, None, None])
        return replace(with_fees, noise_std=self.share * model.noise_std)


class Metering(NamedTuple):
    """How one demand charge is measured. Each array has an entry for each of some steps."""

    charge: DemandCharge
    is_open: Bools  # whether the step lies in the charge's window
    interval: Ints  # the number of the interval over which its power is averaged
    day: Ints
    period: Ints
    steps_an_interval: int

    @classmethod
    def of(cls, charge: DemandCharge, steps: Timeline) -> Self:
        """The metering of all `steps`. The power is taken as steady within each."""
        interval_s = max(60 * charge.interval_minutes, steps.slot_s)
        # Intervals follow the local clock, but an hour that it repeats is one of its own.
        interval_start_s = steps.time_s(np.arange(steps.slots)) - steps.wall_clock_s % interval_s
        return cls(
            charge,
            is_open=on_timeline(charge.window, steps),
            interval=np.append(0, np.diff(interval_start_s) != 0).cumsum(),
            day=steps.day,
            period=charge.period_of(steps.month),
            steps_an_interval=interval_s // steps.slot_s,
        )

    def during(self, span: range) -> "Metering":
        """The metering of some of the steps."""
        part = slice(span.start, span.stop)
        return Metering(
            self.charge,
            is_open=self.is_open[part],
            interval=self.interval[part],
            day=self.day[part],
            period=self.period[part],
            steps_an_interval=self.steps_an_interval,
        )

    def period_around(self, step: int) -> range:
        """The steps of the period in which `step` lies."""
        return range(*self.period.searchsorted([self.period[step], self.period[step] + 1]))

    def daily_peaks_kw(self, bought_kw: Floats) -> Floats:
        """The highest mean of `bought_kw[step]` in an interval, on each day with an open window."""
        interval, day = self.interval[self.is_open], self.day[self.is_open]
        if not len(interval):
            return np.empty(0)
        interval = interval - interval[0]
        interval_kw = np.bincount(interval, bought_kw[self.is_open]) / self.steps_an_interval
        if day[0] == day[-1]:
            return np.asarray(interval_kw.max(keepdims=True))
        return np.maximum.reduceat(interval_kw[interval], np.unique(day, return_index=True)[1])


@dataclass(frozen=True, eq=False)
class Meter:
    """What the bill of a site depends on, besides its cars and the market.

    Attributes
    ----------
    base_kw
        The building's load less the solar power in each step, or NaN where it is not known. In a
        backtest it holds the future too, so strategies get only a forecast of it.
    billed
        The steps that the bill covers.
    shared_limit_kw
        The limit in each step, if the base load uses up a part of it.
    export_limit_kw
        Solar power beyond it is curtailed, and earns nothing.
    """

    steps: Timeline
    tariff: Tariff
    base_kw: Floats
    billed: range
    shared_limit_kw: Floats | None = None
    export_limit_kw: float = math.inf

    def __post_init__(self) -> None:
        if self.steps.slot_s > QUARTER_HOUR_S:
            raise ValueError("A tariff can change every quarter-hour, so no step may be longer.")

    def without_demand_charges(self) -> "Meter":
        """The same meter, billing only energy."""
        return replace(self, tariff=replace(self.tariff, demand=()))

    def without_base_load(self) -> "Meter":
        """The same meter, with nothing but the cars behind it."""
        return replace(self, base_kw=np.zeros(self.steps.slots), shared_limit_kw=None)

    @cached_property
    def buying(self) -> StepPrices:
        """What the site pays for energy."""
        return StepPrices.of(self.tariff.buying, self.steps, self.tariff.vat)

    @cached_property
    def selling(self) -> StepPrices:
        """What it is paid for energy that it exports."""
        return StepPrices.of(self.tariff.selling, self.steps, vat=0)

    @cached_property
    def meterings(self) -> tuple[Metering, ...]:
        """One for each demand charge."""
        return tuple(Metering.of(charge, self.steps) for charge in self.tariff.demand)

    @cached_property
    def open_windows(self) -> Bools:
        """`[charge, step]`: whether the step counts for that demand charge."""
        return np.array([metering.is_open for metering in self.meterings])

    @cached_property
    def has_base_load(self) -> bool:
        """Whether anything but the cars is known to pass the meter."""
        return bool(np.count_nonzero(np.nan_to_num(self.base_kw)))
