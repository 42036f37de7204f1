"""What a backtest found."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from functools import cached_property

import numpy as np
import polars as pl

from kilowait._support import clock
from kilowait._support.errors import one_of
from kilowait._support.notebook import html_table, text_table
from kilowait.simulate import readiness
from kilowait.simulate.commitment_result import CommitmentResult
from kilowait.simulate.comparison import Captured, break_even_demand_charge, saving_interval
from kilowait.simulate.hindsight import HINDSIGHT
from kilowait.simulate.notes import notes_on
from kilowait.simulate.run import Run
from kilowait.simulate.setup import Setup
from kilowait.simulate.sizing import Sizing
from kilowait.simulate.two_way_result import TwoWayResult

_BILLS_SCHEMA = {"policy": str, "month": str} | dict.fromkeys(
    ["energy", "fees", "demand", "fixed", "export", "total", "peak_kw"], float
)


@dataclass(frozen=True)
class PolicyResult:
    """One policy's totals. Money is in the currency of the prices.

    Attributes
    ----------
    cost
        `energy_cost`, `fee_cost`, `demand_cost` and `wear_cost`, less `reserve_revenue`. Under a
        tariff, the first three are what the cars add to the site's bill, with VAT.
    energy_cost
        The market's part of that, and the export pay that is lost on solar energy.
    fee_cost, demand_cost
        The tariff's prices per kWh, and its demand charges. They are 0 without a tariff.
    wear_cost
        The wear from feeding back.
    shortfall_cost
        The energy not drawn, at the shortfall price; 0 if none was set.
    peak_kw
        The fleet's highest mean power over a step: a slot, or under a limit or a tariff a
        quarter-hour at most.
    site_peak_kw
        The same at the site's meter. Under a tariff it counts the building and the solar roof.
    saving
        How much less than the reference policy it cost, shortfall cost included.
    saving_low, saving_high
        Its 95% interval, from resampling whole weeks, or under a demand charge whole billing
        periods. It is None with fewer than four of them.
    captured
        Its saving as a share of the saving of `hindsight`, once the energy that it delivered less
        is charged for. It is None if there was nothing to save, or if there is no fair figure.
    starts
        How often a charger was switched on.
    deliverable_share, tracking_error, tracking_score
        From a regulation signal that is played against simulated cars: the share of the offered
        reserve that a full call would get, the mean distance between call and response as a share
        of the mean call, and PJM's score from 0 to 1. They are None if no reserve was called.
    short_share, mean_short_kwh
        The share of the cars that left over 0.5 kWh short, and what those lacked on average. The
        second is None if no car did.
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
    fee_cost: float = 0.0
    demand_cost: float = 0.0
    site_peak_kw: float = 0.0
    short_share: float = 0.0
    mean_short_kwh: float | None = None
    tracking_score: float | None = None
    wear_cost: float = 0.0


class Backtest:
    """The outcome of `backtest`. Its tables are Polars data frames, and each has `to_pandas()`.

    Attributes
    ----------
    policies
        The totals of each policy, by name.
    reference
        The policy from which savings are measured.
    added_costs
        What `optimal` paid for real `regulation` calls, real `chargers` and a `commitment`, where
        those were given, over a run without them.
    commitment
        Under a commitment, what `optimal` promised and held, and how large a fleet must be.
    two_way
        If the cars may feed back, what that gained and how much they cycled.
    sizing
        The `cost`, `shortfall_kwh` and `peak_kw` of `optimal` and `least-laxity` at each of
        `sweep_limits`. Under a tariff, that peak is the whole site's.
    cheapest_limit_kw
        Of those limits, the one at which `optimal` costs least and fills every car that can be
        filled. None if there is no such limit.
    break_even_demand_charge
        Without a tariff, the charge per kW of each month's peak at which the saving of `optimal`
        would vanish. None if it would not, or if there is a tariff.
    saving_by_readiness
        For each `readiness` of `sweep_readiness`: how many cars in 100 `optimal` really had
        `ready`, its `saving` and its `shortfall_kwh`. Without a shortfall price, this saving is
        charged for the missing energy at the mean price of the reference policy.
    departure_calibration
        With learned departures: the share of the cars that the model `expected` to leave by some
        times, and the share that had `left` by then.
    notes
        How the input was read, and what was left out.
    simulated
        Whether the sessions were simulated, as in `demo` or for a `fleet`.

    Notes
    -----
    `setup`, `runs`, `ideal_runs`, `accounts`, `sufficient_limits` and `is_demo` serve the report.
    They are not public.
    """

    def __init__(
        self,
        setup: Setup,
        runs: Mapping[str, Run],
        ideal_runs: Mapping[str, Run],
        swept_runs: Mapping[tuple[float, str], Run],
        runs_by_readiness: Mapping[float, Run],
    ) -> None:
        self.setup = setup
        self.runs = runs
        self.ideal_runs = ideal_runs
        self.accounts = {name: run.accounts() for name, run in runs.items()}
        self.reference = setup.reference
        self.notes = (*setup.notes, *notes_on(setup))
        self.simulated = setup.sessions.from_fleet
        self.is_demo = False
        captured = Captured(
            self.accounts[self.reference], self.accounts[HINDSIGHT], runs[HINDSIGHT]
        )
        self.policies: Mapping[str, PolicyResult] = {
            name: self._totals(name, captured) for name in runs
        }
        self.added_costs: Mapping[str, float] = {
            cause: float((self.accounts["optimal"].bill.total - run.accounts().bill.total).sum())
            for cause, run in ideal_runs.items()
        }
        commits = "optimal" in runs and setup.site.commitment
        self.commitment = CommitmentResult.of(runs["optimal"]) if commits else None
        self.two_way = None
        if setup.site.losses:
            ours, one_way = self.accounts["optimal"], self.accounts["optimal-one-way"]
            self.two_way = TwoWayResult.of(runs["optimal"], ours, one_way)
        sizing = Sizing(swept_runs, runs.get("optimal"))
        self.sizing = sizing.table
        self.sufficient_limits = sizing.sufficient
        self.cheapest_limit_kw = sizing.cheapest_kw
        self.saving_by_readiness = readiness.saving_by_readiness(
            runs_by_readiness, self.accounts[self.reference]
        )
        self.departure_calibration = readiness.departure_calibration(setup)
        self.break_even_demand_charge = None
        if "optimal" in runs and setup.site.meter is None:
            self.break_even_demand_charge = break_even_demand_charge(
                runs["optimal"], runs[self.reference], self.policies["optimal"].saving
            )

    def __repr__(self) -> str:
        return "\n".join([self._caption, text_table(self._overview), *self.notes])

    def _repr_html_(self) -> str:
        caption = " ".join([self._caption, *self.notes])
        return html_table(caption, self._overview, most_rows=len(self.policies))

    @property
    def _caption(self) -> str:
        simulated = " simulated" if self.simulated else ""
        currency = self.setup.market.currency or "the currency of the prices"
        return (
            f"Backtest of {len(self.setup.sessions):,}{simulated} sessions. "
            f"Savings are against {self.reference}, in {currency}."
        )

    @property
    def _overview(self) -> pl.DataFrame:
        savings = ["saving", "saving_low", "saving_high", "captured"]
        return self.summary.select("policy", "cost", *savings, "shortfall_kwh", "peak_kw")

    @cached_property
    def summary(self) -> pl.DataFrame:
        """`policies` as a data frame, a row each."""
        rows = [{"policy": name, **asdict(result)} for name, result in self.policies.items()]
        return pl.DataFrame(rows).cast({pl.Null: pl.Float64})

    @cached_property
    def sessions(self) -> pl.DataFrame:
        """A row for each session and policy, with its energy and money.

        What the cars add to a month's demand charges is shared by the energy that each drew.
        """
        recorded = self.setup.sessions.frame.with_columns(
            pl.col("arrival", "departure").dt.convert_time_zone(self.setup.market.timezone)
        )
        return pl.concat(
            recorded.with_columns(
                policy=pl.lit(name),
                cost=accounts.bill.cost,
                energy_cost=accounts.bill.energy_cost,
                reserve_revenue=accounts.bill.reserve_revenue,
                delivered_kwh=accounts.delivered_kwh,
                shortfall_kwh=accounts.shortfall_kwh,
                shortfall_cost=accounts.bill.shortfall_cost,
                fee_cost=accounts.bill.fee_cost,
                demand_cost=accounts.bill.demand_cost,
                **({"wear_cost": accounts.bill.wear_cost} if self.two_way else {}),
            )
            for name, accounts in self.accounts.items()
        )

    @cached_property
    def bills(self) -> pl.DataFrame:
        """The whole site's bill for each `policy` and `month`. It has no rows without a tariff.

        The `total` is `energy`, `fees`, `demand` and `fixed`, less the pay for `export`. VAT is
        included and reserve revenue is not. `peak_kw` is the highest power that the site bought.
        """
        if self.setup.site.meter is None:
            return pl.DataFrame(schema=_BILLS_SCHEMA)
        return pl.concat(_monthly_bills(name, run) for name, run in self.runs.items())

    @cached_property
    def load(self) -> pl.DataFrame:
        """The `start` of each slot, and the fleet's mean power in it under each policy. [kW]"""
        market = self.setup.market
        start = clock.datetimes(market.time_s(np.array(self.setup.slots)), market.timezone)
        return pl.DataFrame(
            {"start": start} | {name: run.slot_kw() for name, run in self.runs.items()}
        )

    def schedule(self, policy: str) -> pl.DataFrame:
        """What each session drew and offered under `policy`, in each step that it was there for.

        The columns are `id`, `start`, `minutes`, `energy_kwh`, `reserve_up_kw` and
        `reserve_down_kw`. The reserve is a mean over the whole step. Energy that is fed back is
        negative.
        """
        run = self.runs[one_of("policy", policy, self.runs)]
        steps = run.site.steps
        return pl.DataFrame(
            {
                "id": self.setup.sessions.ids.gather(run.rows.load),
                "start": clock.datetimes(steps.time_s(run.rows.slot), steps.timezone),
                "minutes": np.full(run.rows.size, steps.slot_s // 60),
                "energy_kwh": run.schedule.energy_kwh,
                "reserve_up_kw": run.schedule.reserve_up_kwh / steps.slot_hours,
                "reserve_down_kw": run.schedule.reserve_down_kwh / steps.slot_hours,
            }
        )

    def saving_interval(self, policy: str, against: str) -> tuple[float, float] | None:
        """The 95% interval of what `policy` saved against another, from resampling whole weeks.

        Weeks keep together the sessions that met the same prices. Under a demand charge, billing
        periods take their place. With fewer than four it is None.
        """
        ours = self.accounts[one_of("policy", policy, self.accounts)]
        theirs = self.accounts[one_of("policy", against, self.accounts)]
        return saving_interval(self.runs[policy], theirs.bill.total - ours.bill.total)

    def to_json(self) -> str:
        """What `kilowait backtest --json` prints."""
        document = {
            "policies": {name: asdict(result) for name, result in self.policies.items()},
            "sessions": len(self.setup.sessions),
            "currency": self.setup.market.currency,
            "reserve": self.setup.site.product,
            "reserve_pay": self.setup.pay_rule,
            "commitment": self.commitment and asdict(self.commitment),
            "two_way": self.two_way and asdict(self.two_way),
            "price_known": self.setup.market.publication.price_known,
            "simulated": self.simulated,
            "reference": self.reference,
            "added_costs": self.added_costs,
            "sizing": self.sizing.to_dicts(),
            "cheapest_limit_kw": self.cheapest_limit_kw,
            "break_even_demand_charge": self.break_even_demand_charge,
            "bills": self.bills.to_dicts(),
            "departures": self.setup.drivers.departures,
            "readiness": self.setup.drivers.readiness,
            "saving_by_readiness": self.saving_by_readiness.to_dicts(),
            "departure_calibration": self.departure_calibration.to_dicts(),
            "notes": self.notes,
        }
        return json.dumps(document, indent=2, allow_nan=False)

    def _totals(self, name: str, captured: Captured) -> PolicyResult:
        run, accounts = self.runs[name], self.accounts[name]
        energy_cost = float(accounts.bill.energy_cost.sum())
        reserve_revenue = float(accounts.bill.reserve_revenue.sum())
        fee_cost = float(accounts.bill.fee_cost.sum())
        demand_cost = float(accounts.bill.demand_cost.sum())
        wear_cost = float(accounts.bill.wear_cost.sum())
        cost = energy_cost + fee_cost + demand_cost - reserve_revenue + wear_cost
        delivered_kwh = float(accounts.delivered_kwh.sum())
        saving_low, saving_high = self.saving_interval(name, self.reference) or (None, None)
        tracking = run.reserve.tracking
        return PolicyResult(
            cost=cost,
            energy_cost=energy_cost,
            reserve_revenue=reserve_revenue,
            delivered_kwh=delivered_kwh,
            shortfall_kwh=float(accounts.shortfall_kwh.sum()),
            shortfall_cost=float(accounts.bill.shortfall_cost.sum()),
            peak_kw=run.peak_kw(),
            cost_per_mwh=1000 * cost / delivered_kwh if delivered_kwh else None,
            saving=float((self.accounts[self.reference].bill.total - accounts.bill.total).sum()),
            saving_low=saving_low,
            saving_high=saving_high,
            captured=captured.by(accounts),
            starts=run.starts(),
            deliverable_share=tracking.deliverable_share if tracking else None,
            tracking_error=tracking.error if tracking else None,
            tracking_score=float(np.mean(tracking.score)) if tracking else None,
            fee_cost=fee_cost,
            demand_cost=demand_cost,
            wear_cost=wear_cost,
            site_peak_kw=float(run.monthly_peaks_kw().max()),
            short_share=readiness.share_short(accounts),
            mean_short_kwh=readiness.mean_short_kwh(accounts),
        )


def _monthly_bills(policy: str, run: Run) -> pl.DataFrame:
    bill = run.site_bill()
    columns = bill._asdict() | {
        "policy": policy,
        "month": bill.month.astype("datetime64[M]").astype(str),
        "total": bill.total,
        "peak_kw": run.monthly_peaks_kw(),
    }
    return pl.DataFrame(columns).select(*_BILLS_SCHEMA)
