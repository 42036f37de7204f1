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
from kilowait.simulate.comparison import Captured, saving_interval
from kilowait.simulate.hindsight import HINDSIGHT
from kilowait.simulate.run import Run
from kilowait.simulate.setup import Setup
from kilowait.site.loads import DUST_KWH

_SIZING_SCHEMA = {
    "limit_kw": float,
    "policy": str,
    "cost": float,
    "shortfall_kwh": float,
    "peak_kw": float,
}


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
        The fleet's highest mean power over a step: a slot, or under a limit a quarter-hour at most.
    saving
        How much less than the reference policy it cost, shortfall cost included.
    saving_low, saving_high
        Its 95% interval, from resampling whole weeks; None with fewer than four weeks.
    captured
        Its saving as a share of the saving of `hindsight`, once the energy that it delivered less
        is charged for. It is None if there was nothing to save, or if there is no fair figure.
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


class Backtest:
    """The outcome of `backtest`. Its tables are Polars data frames, and each has `to_pandas()`.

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
        Whether the sessions were simulated, as in `demo` or for a `fleet`.

    Notes
    -----
    `setup`, `runs`, `ideal_runs` and `accounts` serve the report. They are not public.
    """

    def __init__(
        self,
        setup: Setup,
        runs: Mapping[str, Run],
        ideal_runs: Mapping[str, Run],
        swept_runs: Mapping[tuple[float, str], Run],
    ) -> None:
        self.setup = setup
        self.runs = runs
        self.ideal_runs = ideal_runs
        self.accounts = {name: run.accounts() for name, run in runs.items()}
        self.reference = setup.reference
        self.notes = (*setup.notes, *_notes_on_short_stays(setup))
        self.simulated = setup.sessions.from_fleet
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
        self.sizing = pl.DataFrame(
            [_sizing_row(limit_kw, name, run) for (limit_kw, name), run in swept_runs.items()],
            _SIZING_SCHEMA,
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
        """A row for each session and policy, with its energy and money."""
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
            )
            for name, accounts in self.accounts.items()
        )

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
        `reserve_down_kw`. The reserve is a mean over the whole step.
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

        Weeks keep together the sessions that met the same prices. With fewer than four it is None.
        """
        ours = self.accounts[one_of("policy", policy, self.accounts)]
        theirs = self.accounts[one_of("policy", against, self.accounts)]
        return saving_interval(self.setup.sessions, theirs.bill.total - ours.bill.total)

    def to_json(self) -> str:
        """What `kilowait backtest --json` prints."""
        document = {
            "policies": {name: asdict(result) for name, result in self.policies.items()},
            "sessions": len(self.setup.sessions),
            "currency": self.setup.market.currency,
            "reserve": self.setup.site.product,
            "price_known": self.setup.market.publication.price_known,
            "simulated": self.simulated,
            "reference": self.reference,
            "added_costs": self.added_costs,
            "sizing": self.sizing.to_dicts(),
            "notes": self.notes,
        }
        return json.dumps(document, indent=2, allow_nan=False)

    def _totals(self, name: str, captured: Captured) -> PolicyResult:
        run, accounts = self.runs[name], self.accounts[name]
        energy_cost = float(accounts.bill.energy_cost.sum())
        reserve_revenue = float(accounts.bill.reserve_revenue.sum())
        cost = energy_cost - reserve_revenue
        delivered_kwh = float(accounts.delivered_kwh.sum())
        saving_low, saving_high = self.saving_interval(name, self.reference) or (None, None)
        offered_kwh = float((run.schedule.reserve_up_kwh + run.schedule.reserve_down_kwh).sum())
        calls = run.calls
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
            deliverable_share=float(calls.deliverable_kwh / offered_kwh)
            if calls.called_kwh
            else None,
            tracking_error=float(calls.missed_kwh / calls.called_kwh) if calls.called_kwh else None,
        )


def _sizing_row(limit_kw: float, policy: str, run: Run) -> dict[str, object]:
    accounts = run.accounts()
    return {
        "limit_kw": limit_kw,
        "policy": policy,
        "cost": accounts.bill.cost.sum(),
        "shortfall_kwh": accounts.shortfall_kwh.sum(),
        "peak_kw": run.peak_kw(),
    }


def _notes_on_short_stays(setup: Setup) -> list[str]:
    loads = setup.rows(setup.site).loads
    lacking_kwh = (loads.need_kwh - loads.deliverable_kwh()) * setup.efficiency
    short = np.flatnonzero(lacking_kwh > 10 * DUST_KWH)
    if not len(short):
        return []
    return [
        f"Sessions that ask for more than their window allows: {len(short):,} (the first is "
        f"{setup.sessions.origins[int(short[0])]}). Even flat out they are "
        f"{lacking_kwh[short].sum():,.2f} kWh short."
    ]
