"""What `plan` returns."""

import json
from dataclasses import asdict, dataclass
from datetime import datetime
from typing import NamedTuple

import polars as pl

from kilowait._support.clock import ISO_8601
from kilowait._support.notebook import html_table
from kilowait.policy.decisions import Decision
from kilowait.policy.thresholds import Thresholds

SIMULATED_FUTURES = 4000
COST_RANGE_LEVELS = [0.1, 0.9]


class Course(NamedTuple):
    """What in a `Plan` depends on the way of planning."""

    decision: Decision
    expected_cost: float
    cost_range: tuple[float, float]
    slots: pl.DataFrame
    cost_at_once: float  # of charging at full power from now on
    thresholds: Thresholds | None = None
    demand_cost: float = 0.0
    left_out_kwh: float = 0.0  # what a schedule does not deliver


@dataclass(frozen=True, eq=False)
class Plan:
    """The outcome of `plan`.

    Attributes
    ----------
    now, by
        The window that was planned.
    price
        The energy price of the current slot; the expected one if it is not known. [per MWh]
    decision
        What to do until the current slot ends.
    cost_range
        The cost falls between these in 8 of 10 simulated futures of the prices.
    slots
        For each slot: its `start`, `expected_price` and `expected_kw`; the median `need_kwh` as
        it begins; the `price_limit` up to which the car charges with that need, and
        `price_limit_if_waited` with all of it. A limit is infinite if any price will do.
        With a least power, `charging_minutes` says for how long each `expected_kw` holds.
        A car that may feed back does so above `selling_limit`, and its power is then negative.
    thresholds
        None if a tariff makes the price of a kWh depend on the power. The plan is then the
        schedule in `expected_kw`, and its price limits are null. It is None for a two-way car too.
    under_tariff
        Whether all prices include a tariff's fees and VAT. Costs are then what the car adds to
        the site's bill.
    demand_cost
        The part of `expected_cost` that pays for a higher peak.
    saving
        How much less it is expected to cost than charging at full power from now on.
    """

    now: datetime
    by: datetime
    price: float
    decision: Decision
    expected_cost: float
    cost_range: tuple[float, float]
    shortfall_kwh: float
    currency: str | None
    slots: pl.DataFrame
    thresholds: Thresholds | None
    notes: tuple[str, ...]
    under_tariff: bool = False
    demand_cost: float = 0.0
    saving: float = 0.0

    @property
    def has_limits(self) -> bool:
        """Whether it goes by price limits, and is no fixed schedule."""
        return not self.slots["price_limit"].has_nulls()

    def _repr_html_(self) -> str:
        cost = f"{self.expected_cost:.2f} {self.currency or ''}".strip()
        caption = (
            f"Plan from {self.now:%Y-%m-%d %H:%M} to {self.by:%Y-%m-%d %H:%M}. It draws "
            f"{self.decision.power_kw:.1f} kW now, and should cost {cost}."
        )
        return html_table(" ".join([caption, *self.notes]), self.slots, most_rows=48)

    def to_json(self) -> str:
        """What `kilowait plan --json` prints. As in table files, 1e30 stands for any price."""
        limits = pl.col("^.*_limit.*$").clip(-1e30, 1e30)
        fields = {name: value for name, value in vars(self).items() if name != "thresholds"} | {
            "now": self.now.isoformat(),
            "by": self.by.isoformat(),
            "decision": asdict(self.decision),
            "slots": self.slots.with_columns(
                limits, pl.col("start").dt.strftime(ISO_8601)
            ).to_dicts(),
        }
        return json.dumps(fields, indent=2, allow_nan=False)
