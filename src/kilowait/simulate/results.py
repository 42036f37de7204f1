"""What a backtest found."""

import json
import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy.special import ndtri, stdtrit

from kilowait._support import clock
from kilowait._support.arrays import Floats
from kilowait._support.errors import one_of
from kilowait.simulate.engine import Schedule
from kilowait.simulate.setup import Setup
from kilowait.site.loads import DUST_KWH

_WEEK_S = 7 * clock.DAY_S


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
    starts
        How often a charger was switched on.
    deliverable_share, tracking_error
        Under a regulation signal: the share of the offered reserve that chargers and site could
        carry, and the share of the called energy that was not delivered. Else None.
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
    starts: int
    deliverable_share: float | None
    tracking_error: float | None


class Bill(NamedTuple):
    """One policy's accounts, for each session."""

    energy_cost: Floats
    reserve_revenue: Floats
    delivered_kwh: Floats
    shortfall_kwh: Floats
    shortfall_cost: Floats

    @classmethod
    def of(cls, schedule: Schedule, setup: Setup) -> "Bill":
        """Settle `schedule` at the prices that came true."""
        visits = setup.visits
        prices = setup.market.prices.at(visits.slot)
        revenue = setup.product.revenue(prices, schedule.up_kwh, schedule.down_kwh)
        drawn_kwh = visits.by_load(schedule.energy_kwh)
        undrawn_kwh = visits.loads.need_kwh - drawn_kwh
        undrawn_kwh[undrawn_kwh < 10 * DUST_KWH] = 0
        price = setup.shortfall_price if math.isfinite(setup.shortfall_price) else 0
        return cls(
            energy_cost=visits.by_load(schedule.energy_kwh * prices.energy) / 1000,
            reserve_revenue=visits.by_load(revenue) / 1000,
            delivered_kwh=drawn_kwh * setup.efficiency,
            shortfall_kwh=undrawn_kwh * setup.efficiency,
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
    added_costs
        What `optimal` paid for real `regulation` calls and real `chargers`, where those were
        given, over a run without them.
    sizing
        The `cost`, `shortfall_kwh` and `peak_kw` of `optimal` and `least-laxity` at each of
        `sweep_limits`.
    notes
        How the input was read, and what was left out.
    simulated
        Whether the prices and sessions were simulated, as in `demo`.
    """

    def __init__(
        self,
        setup: Setup,
        schedules: Mapping[str, Schedule],
        ideals: Mapping[str, Schedule],
        sized: Mapping[tuple[float, str], Schedule],
    ) -> None:
        self._setup = setup
        self._schedules = dict(schedules)
        self._bills = {name: Bill.of(schedule, setup) for name, schedule in schedules.items()}
        self.reference = setup.reference
        self.notes = (*setup.notes, *_too_short(setup))
        self.simulated = False
        self.policies: Mapping[str, PolicyResult] = {name: self._totals(name) for name in schedules}
        self.added_costs: Mapping[str, float] = {
            cause: float((self._bills["optimal"].total - Bill.of(ideal, setup).total).sum())
            for cause, ideal in ideals.items()
        }
        self._ideal_starts = _starts(ideals["chargers"], setup, 0) if "chargers" in ideals else None
        self.sizing = pl.DataFrame(
            [_sized(kw, name, schedule, setup) for (kw, name), schedule in sized.items()],
            {
                "limit_kw": float,
                "policy": str,
                "cost": float,
                "shortfall_kwh": float,
                "peak_kw": float,
            },
            orient="row",
        )

    def __repr__(self) -> str:
        return f"Backtest of {len(self._setup.sessions):,} sessions\n{self.summary}"

    @cached_property
    def summary(self) -> pl.DataFrame:
        """`policies` as a data frame, a row each."""
        rows = [{"policy": name, **asdict(result)} for name, result in self.policies.items()]
        return pl.DataFrame(rows)

    @cached_property
    def sessions(self) -> pl.DataFrame:
        """A row for each session and policy, with its energy and money."""
        recorded = self._setup.sessions.frame.with_columns(
            pl.col("arrival", "departure").dt.convert_time_zone(self._setup.market.timezone)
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
        market, slots = self._setup.market, self._setup.slots
        start = clock.datetimes(market.time_s(np.array(slots)), market.timezone)
        return pl.DataFrame({"start": start} | {name: self._kw(name) for name in self._bills})

    def saving_interval(self, policy: str, against: str) -> tuple[float, float] | None:
        """The 95% interval of what `policy` saved against another, from resampling whole weeks.

        Weeks keep together the sessions that met the same prices. With fewer than four it is None.
        """
        ours, theirs = (self._bills[one_of("policy", n, self._bills)] for n in (policy, against))
        sessions = self._setup.sessions
        since_s = sessions.arrival_s - sessions.arrival_s.min()
        weeks = int(sessions.departure_s.max() - sessions.arrival_s.min() + clock.DAY_S) // _WEEK_S
        # The days left over join the last week.
        week = np.minimum(since_s // _WEEK_S, weeks - 1)
        if len(np.unique(week)) < 4:
            return None
        weekly = np.bincount(week, theirs.total - ours.total)
        count = len(weekly)
        resampled = np.random.default_rng(0).choice(weekly, (4000, count)).sum(axis=1)
        # Resampling few weeks understates their spread. This widens it as Student's t does.
        wider = stdtrit(count - 1, 0.975) / ndtri(0.975) * math.sqrt(count / (count - 1))
        low, high = weekly.sum() + wider * (np.quantile(resampled, [0.025, 0.975]) - weekly.sum())
        return float(low), float(high)

    def to_json(self) -> str:
        """What `kilowait backtest --json` prints."""
        policies = {name: asdict(result) for name, result in self.policies.items()}
        about = {
            "sessions": len(self._setup.sessions),
            "currency": self._setup.market.currency,
            "reserve": self._setup.product,
            "price_known": self._setup.price_known,
            "simulated": self.simulated,
            "reference": self.reference,
            "added_costs": self.added_costs,
            "sizing": self.sizing.to_dicts(),
            "notes": self.notes,
        }
        return json.dumps({"policies": policies, **about}, indent=2, allow_nan=False)

    def _kw(self, name: str) -> Floats:
        return _power_kw(self._schedules[name], self._setup)

    def _totals(self, name: str) -> PolicyResult:
        bill = self._bills[name]
        sums = {field: float(values.sum()) for field, values in bill._asdict().items()}
        cost = sums["energy_cost"] - sums["reserve_revenue"]
        reference = self._bills[self.reference].total
        saving = float((reference - bill.total).sum())
        possible = float((reference - self._bills["hindsight"].total).sum())
        low, high = self.saving_interval(name, self.reference) or (None, None)
        schedule, site = self._schedules[name], self._setup.site
        deliverable, called, missed = schedule.calls_kwh.tolist()
        return PolicyResult(
            cost=cost,
            **sums,
            peak_kw=float(self._kw(name).max()),
            cost_per_mwh=1000 * cost / sums["delivered_kwh"] if sums["delivered_kwh"] else None,
            saving=saving,
            saving_low=low,
            saving_high=high,
            captured=saving / possible if possible > 1e-9 * np.abs(reference).sum() else None,
            starts=_starts(schedule, self._setup, site.least_kwh * (name != "hindsight")),
            deliverable_share=deliverable / float((schedule.up_kwh + schedule.down_kwh).sum())
            if called
            else None,
            tracking_error=missed / called if called else None,
        )


def _power_kw(schedule: Schedule, setup: Setup) -> Floats:
    slot = setup.visits.slot - setup.slots.start
    return np.bincount(slot, schedule.energy_kwh) / setup.market.slot_hours


def _starts(schedule: Schedule, setup: Setup, least_kwh: float) -> int:
    visits = setup.visits
    on = schedule.energy_kwh > DUST_KWH
    least_share = np.minimum(least_kwh / visits.loads.slot_kwh[visits.load], 1)
    stays_on = on & (schedule.energy_kwh >= least_share * visits.cap_kwh - DUST_KWH)
    return int(on.sum() - (on[1:] & stays_on[:-1] & (np.diff(visits.load) == 0)).sum())


def _sized(limit_kw: float, name: str, schedule: Schedule, setup: Setup) -> tuple[object, ...]:
    bill, peak_kw = Bill.of(schedule, setup), _power_kw(schedule, setup).max()
    cost = (bill.energy_cost - bill.reserve_revenue).sum()
    return limit_kw, name, cost, bill.shortfall_kwh.sum(), peak_kw


def _too_short(setup: Setup) -> list[str]:
    loads = setup.visits.loads
    lacking_kwh = (loads.need_kwh - loads.reach_kwh(0)) * setup.efficiency
    short = np.flatnonzero(lacking_kwh > 10 * DUST_KWH)
    if not len(short):
        return []
    return [
        f"Sessions that ask for more than their window allows: {len(short):,} (the first is "
        f"{setup.sessions.origins[int(short[0])]}). Even flat out they are "
        f"{lacking_kwh[short].sum():,.2f} kWh short."
    ]
