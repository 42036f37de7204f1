"""A plan for one car, from now until it leaves."""

import json
import math
import time as system_time
from dataclasses import asdict, dataclass, replace
from datetime import datetime, time, timedelta
from typing import Unpack

import numpy as np
import polars as pl

from kilowait._support import clock
from kilowait._support.clock import DAY_S, ISO_8601
from kilowait._support.errors import InputError
from kilowait._support.files import PathLike
from kilowait._support.notebook import html_table
from kilowait.policy.decisions import Decision
from kilowait.policy.single import Policy, Simulation, solve
from kilowait.policy.thresholds import Thresholds
from kilowait.prices.fitted import FittedModel, fit_model, one_outlook
from kilowait.prices.market import Market
from kilowait.prices.model import PriceModel
from kilowait.readers.market import MarketFiles, MarketOptions
from kilowait.readers.prices import Prices
from kilowait.site.loads import DUST_KWH, Load

MAX_PLAN_DAYS = 8
_SIMULATED_FUTURES = 4000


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
        The cost falls between these in 8 of 10 simulated futures.
    slots
        For each slot: its `start`, `expected_price` and `expected_kw`; the median `need_kwh` as
        it begins; the `price_limit` up to which the car charges with that need, and
        `price_limit_if_waited` with all of it. A limit is infinite if any price will do.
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
    thresholds: Thresholds
    notes: tuple[str, ...]

    def _repr_html_(self) -> str:
        caption = (
            f"Plan from {self.now:%Y-%m-%d %H:%M} to {self.by:%Y-%m-%d %H:%M}. It draws "
            f"{self.decision.power_kw:.1f} kW now, and should cost {self.expected_cost:.2f}."
        )
        return html_table(" ".join([caption, *self.notes]), self.slots, most_rows=48)

    def to_json(self) -> str:
        """What `kilowait plan --json` prints. As in table files, 1e30 stands for any price."""
        limits = pl.col("price_limit", "price_limit_if_waited").clip(-1e30, 1e30)
        fields = {name: value for name, value in vars(self).items() if name != "thresholds"} | {
            "now": self.now.isoformat(),
            "by": self.by.isoformat(),
            "decision": asdict(self.decision),
            "slots": self.slots.with_columns(
                limits, pl.col("start").dt.strftime(ISO_8601)
            ).to_dicts(),
        }
        return json.dumps(fields, indent=2, allow_nan=False)


def plan(
    prices: Prices,
    *,
    energy_kwh: float,
    by: datetime | time | str,
    max_kw: float,
    now: datetime | str | None = None,
    model: FittedModel | PathLike = "markov",
    reserve: str | None = None,
    shortfall_price: float = math.inf,
    efficiency: float = 1.0,
    **market_options: Unpack[MarketOptions],
) -> Plan:
    """Plan `energy_kwh` by the time `by`, at up to `max_kw`.

    Parameters
    ----------
    prices
        Real-time prices up to now. Later ones are not looked at.
    by
        A date and time, or the next time that the market's clocks show a time such as "07:00".
    now
        By default the present; or, if the prices end more than a day ago, their last slot.
    model
        What `fit` returned, or its file, or the name of a model to fit to `prices`.

    The other parameters are as for `backtest`.
    """
    files = MarketFiles.read(prices, market_options)
    start, notes = _start(now, files)
    end = _deadline(by, start)
    if now is None and not notes:
        # Whatever is in the files at present has been published.
        files = replace(files, publication=replace(files.publication, published_at=None))
    market = files.market(until_s=math.ceil(end.timestamp())).as_of(int(start.timestamp()))
    arrival, departure = market.position(np.array([start.timestamp(), end.timestamp()]))
    slot = math.floor(arrival)
    latest = _latest_known_slot(market, slot, end, files.series.paid.source)
    notes += _notes_on_missing_prices(files, market, start, latest)

    chosen = files.model(model)
    fitted = fit_model(market, latest + 1, chosen) if isinstance(chosen, str) else chosen
    issuer = fitted.issuer(market, range(latest, latest + 1))
    outlook = one_outlook(issuer, market, latest, math.ceil(departure), files.forecast_function)
    outlook = outlook.given(1, market.energy[latest]).since(slot - latest)
    load = Load(
        energy_kwh,
        max_kw,
        departure_minute=(departure - slot) * market.slot_minutes,
        arrival_minute=(arrival - slot) * market.slot_minutes,
        shortfall_price=shortfall_price,
        efficiency=efficiency,
    )
    price_known = files.publication.price_known
    policy = solve(outlook, load, reserve=files.product(reserve), price_known=price_known)
    notes += _notes_on_shortfall(policy, start, end)
    simulation = policy._simulation(_SIMULATED_FUTURES, seed=0)
    slots = _coming_slots(policy, outlook, simulation, market, slot)
    price = float(slots["expected_price"][0])
    mean_state = min(float(np.dot(outlook.initial, range(outlook.states))), outlook.states - 1)
    low_cost, high_cost = np.quantile(simulation.cost, [0.1, 0.9]).tolist()
    return Plan(
        now=start,
        by=end,
        price=price,
        decision=policy.decide(0, price, state=mean_state),
        expected_cost=policy.expected_cost,
        cost_range=(low_cost, high_cost),
        shortfall_kwh=policy.shortfall_kwh,
        currency=market.currency,
        slots=slots,
        thresholds=replace(policy.thresholds, start=slots["start"][0].isoformat()),
        notes=(*files.notes, *notes),
    )


def _latest_known_slot(market: Market, slot: int, end: datetime, source: str) -> int:
    """The last slot whose price is known in `slot`, and is in the files."""
    known = market.energy[: max(market.publication.latest_real_time(slot) + 1, 0)]
    priced = np.flatnonzero(np.isfinite(known))
    if len(priced) < 2 or end.timestamp() - market.time_s(priced[-1]) > MAX_PLAN_DAYS * DAY_S:
        raise InputError(
            f"{source} has no price in the {MAX_PLAN_DAYS} days before "
            f"{end:%Y-%m-%d %H:%M} that is known now. Give recent prices, or an earlier --by."
        )
    return int(priced[-1])


def _notes_on_missing_prices(
    files: MarketFiles, market: Market, start: datetime, latest: int
) -> list[str]:
    notes, now_s = [], start.timestamp()
    slot = math.floor(market.position(np.array(now_s)))
    if latest < market.publication.latest_real_time(slot):
        notes.append(
            f"The latest price is that of {market.spell(latest)}; the model covers the rest."
        )
    for series in files.series.by_title.values():
        if series is not files.series.paid and not series.start_s <= now_s < series.end_s:
            notes.append(f"{series.source} has no price for now, so the plan leans less on it.")
    return notes


def _notes_on_shortfall(policy: Policy, start: datetime, end: datetime) -> list[str]:
    if not policy.shortfall_kwh:
        return []
    load = policy.load
    minutes_needed = min(math.ceil(60 * load.energy_kwh / load.efficiency / load.max_kw), 10**7)
    enough = datetime.fromtimestamp(start.timestamp() + 60 * minutes_needed, start.tzinfo)
    return [
        f"Only {load.energy_kwh - policy.shortfall_kwh:.1f} of {load.energy_kwh:g} kWh fit before "
        f"{end:%H:%M} at {load.max_kw:g} kW. Leave at {enough:%H:%M on %Y-%m-%d} to get it all."
    ]


def _coming_slots(
    policy: Policy, model: PriceModel, simulation: Simulation, market: Market, first_slot: int
) -> pl.DataFrame:
    """`Plan.slots`."""
    load, table, energy_kwh = policy.load, policy.thresholds, simulation.energy_kwh
    received_before_kwh = (energy_kwh.cumsum(axis=0) - energy_kwh) * load.efficiency
    need_kwh = np.median(load.energy_kwh - received_before_kwh, axis=1)
    need_kwh[need_kwh < DUST_KWH] = 0
    starts_s = market.time_s(first_slot + np.array(policy.slots))
    return pl.DataFrame(
        {
            "start": clock.datetimes(starts_s, market.timezone),
            "expected_price": (model.probabilities * model.prices.energy.mean(axis=1)).sum(axis=1),
            "expected_kw": energy_kwh.mean(axis=1) / table.hours,
            "need_kwh": need_kwh,
            "price_limit": [table.limit(slot, need_kwh[slot]) for slot in policy.slots],
            "price_limit_if_waited": [table.limit(slot, load.energy_kwh) for slot in policy.slots],
        }
    )


def _start(now: datetime | str | None, files: MarketFiles) -> tuple[datetime, list[str]]:
    prices, timezone = files.series.paid, files.timezone
    if now is not None:
        return clock.read_moment("now", now, timezone), []
    present_s = int(system_time.time())
    if prices.start_s <= present_s < prices.end_s + DAY_S:
        return clock.moment(present_s, timezone), []
    note = "The prices do not reach the present, so this plan starts at their last slot. See --now."
    return clock.moment(prices.end_s - prices.step_s, timezone), [note]


def _deadline(by: datetime | time | str, start: datetime) -> datetime:
    if isinstance(by, str) and len(by) <= len("07:00:00"):
        by = clock.read_time_of_day("by", by)
    if isinstance(by, time):
        end = datetime.combine(start.date(), by, start.tzinfo)
        return end if end.timestamp() > start.timestamp() else end + timedelta(days=1)
    end = clock.read_moment("by", by, str(start.tzinfo))
    if not 0 < end.timestamp() - start.timestamp() <= MAX_PLAN_DAYS * DAY_S:
        raise InputError(
            f"by is {end:%Y-%m-%d %H:%M}, and the plan starts at {start:%Y-%m-%d %H:%M}. "
            f"Give a time in the {MAX_PLAN_DAYS} days after that."
        )
    return end
