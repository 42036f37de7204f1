"""What a backtest found."""

import json
import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import polars as pl

from kilowait._support import clock
from kilowait._support.arrays import Floats
from kilowait._support.errors import one_of
from kilowait.policy.loads import DUST_KWH
from kilowait.simulate.engine import Schedule
from kilowait.simulate.setting import Setting


@dataclass(frozen=True)
class PolicyResult:
    """One policy's totals. Money is in the currency of the prices.

    Attributes
    ----------
    cost
        `energy_cost` less `reserve_revenue`.
    shortfall_cost
        The energy not drawn, at the shortfall price; 0 if none was set.
    peak_kw
        The fleet's highest mean power over a slot.
    saving
        How much less than the reference policy it cost, shortfall cost included.
    saving_low, saving_high
        Its 95% interval, from resampling whole weeks; None with fewer than four weeks.
    captured
        Its saving as a share of the saving of `hindsight`; None if there was nothing to save.
    """

    cost: float
    energy_cost: float
    reserve_revenue: float
    delivered_kwh: float
    shortfall_kwh: float
    shortfall_cost: float
    peak_kw: float
    cost_per_mwh: float | None
    saving: float
    saving_low: float | None
    saving_high: float | None
    captured: float | None


class Bill(NamedTuple):
    """One policy's accounts, for each session."""

    energy_cost: Floats
    reserve_revenue: Floats
    delivered_kwh: Floats
    shortfall_kwh: Floats
    shortfall_cost: Floats

    @classmethod
    def of(cls, schedule: Schedule, setting: Setting) -> "Bill":
        """Settle `schedule` at the prices that came true."""
        visits = setting.visits
        prices = setting.market.prices.at(visits.slot)
        revenue = setting.product.revenue(prices, schedule.up_kwh, schedule.down_kwh)
        drawn_kwh = visits.by_load(schedule.energy_kwh)
        undrawn_kwh = visits.loads.need_kwh - drawn_kwh
        undrawn_kwh[undrawn_kwh < 10 * DUST_KWH] = 0
        price = setting.shortfall_price if math.isfinite(setting.shortfall_price) else 0
        return cls(
            energy_cost=visits.by_load(schedule.energy_kwh * prices.energy) / 1000,
            reserve_revenue=visits.by_load(revenue) / 1000,
            delivered_kwh=drawn_kwh * setting.efficiency,
            shortfall_kwh=undrawn_kwh * setting.efficiency,
            shortfall_cost=undrawn_kwh * price / 1000,
        )

    @property
    def total(self) -> Floats:
        """All that each session cost."""
        return self.energy_cost - self.reserve_revenue + self.shortfall_cost


class Backtest:
    """The outcome of `backtest`.

    Attributes
    ----------
    policies
        The totals of each policy, by name.
    reference
        The policy from which savings are measured.
    notes
        How the input was read, and what was left out.
    simulated
        Whether the prices and sessions were simulated, as in `demo`.
    """

    def __init__(self, setting: Setting, schedules: Mapping[str, Schedule]) -> None:
        self._setting = setting
        self._schedules = dict(schedules)
        self._bills = {name: Bill.of(schedule, setting) for name, schedule in schedules.items()}
        self.reference = "immediate"
        self.notes = (*setting.notes, *_too_short(setting))
        self.simulated = False
        self.policies: Mapping[str, PolicyResult] = {name: self._totals(name) for name in schedules}

    def __repr__(self) -> str:
        return f"Backtest of {len(self._setting.sessions):,} sessions\n{self.summary}"

    @cached_property
    def summary(self) -> pl.DataFrame:
        """`policies` as a data frame, a row each."""
        rows = [{"policy": name, **asdict(result)} for name, result in self.policies.items()]
        return pl.DataFrame(rows)

    @cached_property
    def sessions(self) -> pl.DataFrame:
        """A row for each session and policy, with its energy and money."""
        recorded = self._setting.sessions.frame.with_columns(
            pl.col("arrival", "departure").dt.convert_time_zone(self._setting.market.timezone)
        )
        return pl.concat(
            recorded.with_columns(
                policy=pl.lit(name),
                cost=bill.energy_cost - bill.reserve_revenue,
                **bill._asdict(),
            )
            for name, bill in self._bills.items()
        )

    @cached_property
    def load(self) -> pl.DataFrame:
        """The `start` of each slot, and the fleet's mean power in it under each policy. [kW]"""
        market, slots = self._setting.market, self._setting.slots
        start = clock.datetimes(market.time_s(np.array(slots)), market.timezone)
        return pl.DataFrame({"start": start} | {name: self._kw(name) for name in self._bills})

    def saving_interval(self, policy: str, against: str) -> tuple[float, float] | None:
        """The 95% interval of what `policy` saved against another, from resampling whole weeks.

        Weeks keep together the sessions that met the same prices. With fewer than four it is None.
        """
        ours, theirs = (
            self._bills[one_of("policy", name, self._bills)] for name in (policy, against)
        )
        arrival_s = self._setting.sessions.arrival_s
        week = (arrival_s - arrival_s.min()) // (7 * clock.DAY_S)
        weekly = np.bincount(week, theirs.total - ours.total)
        if len(np.unique(week)) < 4:
            return None
        resampled = np.random.default_rng(0).choice(weekly, (4000, len(weekly))).sum(axis=1)
        low, high = np.quantile(resampled, [0.025, 0.975]).tolist()
        return low, high

    def to_json(self) -> str:
        """What `kilowait backtest --json` prints."""
        policies = {name: asdict(result) for name, result in self.policies.items()}
        about = {
            "sessions": len(self._setting.sessions),
            "currency": self._setting.market.currency,
            "reserve": self._setting.product,
            "price_known": self._setting.price_known,
            "simulated": self.simulated,
            "reference": self.reference,
            "notes": self.notes,
        }
        return json.dumps({"policies": policies, **about}, indent=2, allow_nan=False)

    def _kw(self, name: str) -> Floats:
        setting = self._setting
        slot = setting.visits.slot - setting.slots.start
        return np.bincount(slot, self._schedules[name].energy_kwh) / setting.market.slot_hours

    def _totals(self, name: str) -> PolicyResult:
        bill = self._bills[name]
        sums = {field: float(values.sum()) for field, values in bill._asdict().items()}
        cost = sums["energy_cost"] - sums["reserve_revenue"]
        reference = self._bills[self.reference].total
        saving = float((reference - bill.total).sum())
        possible = float((reference - self._bills["hindsight"].total).sum())
        low, high = self.saving_interval(name, self.reference) or (None, None)
        return PolicyResult(
            cost=cost,
            **sums,
            peak_kw=float(self._kw(name).max()),
            cost_per_mwh=1000 * cost / sums["delivered_kwh"] if sums["delivered_kwh"] else None,
            saving=saving,
            saving_low=low,
            saving_high=high,
            captured=saving / possible if possible > 1e-9 * np.abs(reference).sum() else None,
        )


def _too_short(setting: Setting) -> list[str]:
    loads = setting.visits.loads
    lacking_kwh = (loads.need_kwh - loads.reach_kwh(0)) * setting.efficiency
    short = np.flatnonzero(lacking_kwh > 10 * DUST_KWH)
    if not len(short):
        return []
    return [
        f"Sessions that ask for more than their window allows: {len(short):,} (the first is "
        f"{setting.sessions.origins[int(short[0])]}). Even flat out they are "
        f"{lacking_kwh[short].sum():,.2f} kWh short."
    ]
