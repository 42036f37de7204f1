"""What `battery` found."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import cached_property

import numpy as np
import polars as pl

from kilowait._support import clock
from kilowait._support.errors import one_of
from kilowait._support.notebook import html_table, text_table
from kilowait.simulate.battery.run import BatteryRun, Earnings
from kilowait.simulate.hindsight import HINDSIGHT

_SIZE_COLUMNS = ("capacity_kwh", "max_kw", "profit", "profit_per_kwh", "cycles", "site_peak_kw")
_LEAST_PROFIT = 0.005


@dataclass(frozen=True)
class BatteryTotals:
    """One policy's totals, against the same site without the battery.

    Attributes
    ----------
    profit
        `energy_saving`, `demand_saving` and `reserve_revenue`, less `wear_cost`. The price of the
        battery itself is not counted.
    captured
        Its profit as a share of that of `hindsight`, or None if that made none.
    cycles
        How many times its capacity was taken out of it.
    site_peak_kw
        The highest mean power that the site bought in one step.
    """

    profit: float
    captured: float | None
    energy_saving: float
    demand_saving: float
    reserve_revenue: float
    wear_cost: float
    cycles: float
    site_peak_kw: float


class BatteryResult:
    """The outcome of `battery`. Its tables are Polars data frames.

    Attributes
    ----------
    policies
        The `BatteryTotals` of each policy, by name.
    sizes
        For each size that was compared, its `capacity_kwh` and `max_kw`, and the `profit`,
        `profit_per_kwh`, `cycles` and `site_peak_kw` of `optimal`.
    notes
        How the input was read.

    Notes
    -----
    `setup`, `battery` and `runs` serve the report. They are not public.
    """

    def __init__(self, runs: Mapping[str, BatteryRun], by_size: Sequence[BatteryRun]) -> None:
        self.runs = runs
        self.setup, self.battery = runs[HINDSIGHT].setup, runs[HINDSIGHT].battery
        self.notes = self.setup.notes
        best_profit = float(runs[HINDSIGHT].earnings().profit.sum())
        self.policies: Mapping[str, BatteryTotals] = {
            name: _totals(run, best_profit) for name, run in runs.items()
        }
        rows = [asdict(run.battery) | asdict(_totals(run, best_profit=0)) for run in by_size]
        for row in rows:
            row["profit_per_kwh"] = row["profit"] / row["capacity_kwh"]
        self.sizes = pl.DataFrame(rows, schema=dict.fromkeys(_SIZE_COLUMNS, float))

    def __repr__(self) -> str:
        return "\n".join([self._caption, text_table(self.summary[:, :3]), *self.notes])

    def _repr_html_(self) -> str:
        return html_table(" ".join([self._caption, *self.notes]), self.summary)

    @property
    def _caption(self) -> str:
        currency = self.setup.market.currency or "the currency of the prices"
        size = f"{self.battery.capacity_kwh:,g} kWh and {self.battery.max_kw:,g} kW"
        return f"A battery of {size}. Amounts are in {currency}."

    @cached_property
    def summary(self) -> pl.DataFrame:
        """`policies` as a data frame, a row each."""
        rows = [{"policy": name, **asdict(totals)} for name, totals in self.policies.items()]
        return pl.DataFrame(rows).cast({pl.Null: pl.Float64})

    @cached_property
    def months(self) -> pl.DataFrame:
        """For each `policy` and `month`, the `profit` and its parts."""
        month = np.unique(clock.month_of(self.setup.days))
        names = month.astype("datetime64[M]").astype(str)
        earnings = {name: run.earnings() for name, run in self.runs.items()}
        return pl.concat(
            pl.DataFrame({"policy": name, "month": names, "profit": each.profit, **each._asdict()})
            for name, each in earnings.items()
        )

    def schedule(self, policy: str = "optimal") -> pl.DataFrame:
        """For each step: its `start`, the market's `price`, `power_kw`, `stored_kwh` at its end,
        `reserve_up_kw`, `reserve_down_kw`, and `site_kw` at the meter. Feeding back is negative."""
        run, steps = self.runs[one_of("policy", policy, self.runs)], self.setup.site.steps
        columns = {
            "start": clock.datetimes(steps.time_s(np.array(self.setup.steps)), steps.timezone),
            "price": self.setup.prices.energy * (1 if self.setup.market.has_prices else np.nan),
            "power_kw": run.power_kw,
            "stored_kwh": run.stored_kwh,
            "reserve_up_kw": run.schedule.reserve_up_kwh / steps.slot_hours,
            "reserve_down_kw": run.schedule.reserve_down_kwh / steps.slot_hours,
            "site_kw": self.setup.others_kw + run.power_kw,
        }
        return pl.DataFrame(columns, nan_to_null=True)

    def to_json(self) -> str:
        """What `kilowait battery --json` prints."""
        document = {
            "policies": {name: asdict(totals) for name, totals in self.policies.items()},
            "battery": asdict(self.battery),
            "currency": self.setup.market.currency,
            "reserve": self.setup.site.product,
            "reserve_pay": self.setup.pay_rule,
            "sizes": self.sizes.to_dicts(),
            "notes": self.notes,
        }
        return json.dumps(document, indent=2, allow_nan=False)


def _totals(run: BatteryRun, best_profit: float) -> BatteryTotals:
    earnings = run.earnings()
    profit = float(earnings.profit.sum())
    return BatteryTotals(
        profit=profit,
        captured=profit / best_profit if best_profit >= _LEAST_PROFIT else None,
        **{part: float(getattr(earnings, part).sum()) + 0.0 for part in Earnings._fields},
        cycles=run.battery.cycles(run.fed_kwh.sum()),
        site_peak_kw=float(max((run.setup.others_kw + run.power_kw).max(), 0)),
    )
