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
from kilowait.policy.decisions import Decision
from kilowait.policy.single import Policy, solve
from kilowait.policy.thresholds import Thresholds
from kilowait.prices.fitted import FittedModel, fit_model, outlooks
from kilowait.prices.market import Market
from kilowait.readers.market import MarketFiles, MarketOptions
from kilowait.readers.prices import Prices
from kilowait.site.loads import DUST_KWH, Load

MAX_PLAN_DAYS = 8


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
    model: FittedModel | str = "markov",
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
        What `fit` returned, or the name of a model to fit to `prices`.

    The other parameters are as for `backtest`.
    """
    files = MarketFiles.read(prices, market_options)
    start, notes = _start(now, files)
    end = _deadline(by, start)
    if now is None and not notes:
        # Whatever is in the files at present has been published.
        files = replace(files, published_at=None)
    market = files.market(until_s=math.ceil(end.timestamp())).as_of(int(start.timestamp()))
    product = files.product(reserve)
    arrival, departure = market.position(np.array([start.timestamp(), end.timestamp()]))
    slot, lag = math.floor(arrival), files.price_known.lag

    priced = np.flatnonzero(np.isfinite(market.energy[: max(slot + 1 - lag, 0)]))
    latest = int(priced[-1]) if len(priced) > 1 else None
    if latest is None or (departure - latest) * market.slot_s > MAX_PLAN_DAYS * DAY_S:
        raise InputError(
            f"{files.prices.source} has no price in the {MAX_PLAN_DAYS} days before "
            f"{end:%Y-%m-%d %H:%M} that is known now. Give recent prices, or an earlier --by."
        )
    if latest < slot - lag:
        notes.append(
            f"The latest price is that of {market.spell(latest)}; the model covers the rest."
        )
    for series in files.series.values():
        if series is not files.prices and not series.start_s <= start.timestamp() < series.end_s:
            notes.append(f"{series.source} has no price for now, so the plan leans less on it.")
    fitted = model if isinstance(model, FittedModel) else fit_model(market, latest + 1, model)
    outlook = outlooks(fitted, market, range(latest, latest + 1))(latest, math.ceil(departure))
    outlook = outlook.given(1, market.energy[latest]).since(slot - latest)

    minutes = market.slot_s / 60
    window = ((departure - slot) * minutes, (arrival - slot) * minutes)
    load = Load(energy_kwh, max_kw, *window, shortfall_price, efficiency)
    policy = solve(outlook, load, reserve=product, price_known=files.price_known)
    if policy.shortfall_kwh:
        minutes = math.ceil(60 * energy_kwh / efficiency / max_kw)
        enough = clock.moment(start.timestamp() + 60 * min(minutes, 10**7), files.timezone)
        notes.append(
            f"Only {energy_kwh - policy.shortfall_kwh:.1f} of {energy_kwh:g} kWh fit before "
            f"{end:%H:%M} at {max_kw:g} kW. Leave at {enough:%H:%M on %Y-%m-%d} to get it all."
        )
    slots, costs = _foresee(policy, market, slot)
    price = float(slots["expected_price"][0])
    state = min(float(np.dot(outlook.initial, range(outlook.states))), outlook.states - 1)
    return Plan(
        now=start,
        by=end,
        price=price,
        decision=policy.decide(0, price, state=state),
        expected_cost=policy.expected_cost,
        cost_range=(float(np.quantile(costs, 0.1)), float(np.quantile(costs, 0.9))),
        shortfall_kwh=policy.shortfall_kwh,
        currency=market.currency,
        slots=slots,
        thresholds=replace(policy.thresholds, start=slots["start"][0].isoformat()),
        notes=(*files.notes, *notes),
    )


def _foresee(policy: Policy, market: Market, first_slot: int) -> tuple[pl.DataFrame, np.ndarray]:
    """The table of coming slots, and the costs of the simulated futures behind it."""
    load, table, model = policy.load, policy.thresholds, policy._solver.model
    sight, prices = policy._sample(4000, seed=0)
    energy_kwh = policy._follow(sight)
    received_kwh = (energy_kwh.cumsum(axis=0) - energy_kwh) * load.efficiency
    need_kwh = np.median(load.energy_kwh - received_kwh, axis=1)
    need_kwh[need_kwh < DUST_KWH] = 0
    slots = {
        "start": clock.datetimes(
            market.time_s(first_slot + np.array(policy.slots)), market.timezone
        ),
        "expected_price": (model.chances * model.prices.energy.mean(axis=1)).sum(axis=1),
        "expected_kw": energy_kwh.mean(axis=1) / table.hours,
        "need_kwh": need_kwh,
        "price_limit": [table.limit(slot, need_kwh[slot]) for slot in policy.slots],
        "price_limit_if_waited": [table.limit(slot, load.energy_kwh) for slot in policy.slots],
    }
    return pl.DataFrame(slots), policy._cost(energy_kwh, sight.prices, prices)


def _start(now: datetime | str | None, files: MarketFiles) -> tuple[datetime, list[str]]:
    prices, timezone = files.prices, files.timezone
    if now is not None:
        return clock.read_moment("now", now, timezone), []
    if prices.start_s <= (present_s := int(system_time.time())) < prices.end_s + DAY_S:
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
