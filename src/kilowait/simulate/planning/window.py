"""The time that a plan covers, and what is known of its prices."""

import math
import time as system_time
from dataclasses import replace
from datetime import datetime, time
from typing import NamedTuple

import numpy as np

from kilowait._support import clock
from kilowait._support.clock import DAY_S
from kilowait._support.errors import InputError
from kilowait._support.files import PathLike
from kilowait.prices.fitted import MIN_HISTORY_DAYS, FittedModel, fit_model, one_outlook
from kilowait.prices.forecast.chains import Chain
from kilowait.prices.forecasters import known_outlook
from kilowait.prices.market import Market
from kilowait.prices.model import PriceModel, Quote
from kilowait.prices.timeline import Timeline
from kilowait.readers.market import MarketFiles
from kilowait.readers.weekly import read_weekly_times

MAX_PLAN_DAYS = 8


class Window(NamedTuple):
    """From now until the car leaves."""

    start: datetime
    end: datetime
    market: Market  # without the days that are not yet published
    outlook: PriceModel  # from the slot of `start` on
    notes: list[str]
    counted: PriceModel | None = None  # the same with the chain for ranges, if it has one

    @property
    def futures(self) -> PriceModel:
        """The model that says how far the cost may stray."""
        return self.counted or self.outlook

    @property
    def mean_state(self) -> float:
        """The state of the prices that is expected now."""
        outlook = self.outlook
        return min(float(np.dot(outlook.initial, range(outlook.states))), outlook.states - 1)

    @property
    def first_slot(self) -> int:
        """The market's slot in which it starts."""
        return math.floor(self.position_in(self.market)[0])

    @property
    def minutes(self) -> tuple[float, float]:
        """Its start and its end, counted from the start of its first slot."""
        start, end = (np.array(self.position_in(self.market)) - self.first_slot).tolist()
        return start * self.market.slot_minutes, end * self.market.slot_minutes

    def position_in(self, timeline: Timeline) -> tuple[float, float]:
        """Its start and its end, counted in the slots of `timeline`."""
        start, end = timeline.position(np.array([self.start.timestamp(), self.end.timestamp()]))
        return float(start), float(end)


def window_of(
    files: MarketFiles,
    now: datetime | str | None,
    by: datetime | time | str,
    model: FittedModel | PathLike,
) -> Window:
    """Read `now` and `by`, and forecast the prices between them."""
    start, notes = _start(now, files)
    end = _deadline(by, start)
    is_present = now is None and not notes
    if files.stated_timezone is None and _is_time_of_day(by):
        notes.append(f"No time zone is known, so {by} is taken to be in UTC. Give --timezone.")
    if is_present:
        # Whatever is in the files at present has been published.
        files = replace(files, publication=replace(files.publication, published_at=None))
    files = files.spanning(start.timestamp(), end.timestamp())
    market = files.market(until_s=math.ceil(end.timestamp())).as_of(int(start.timestamp()))
    arrival, departure = market.position(np.array([start.timestamp(), end.timestamp()]))
    slot, stop = math.floor(arrival), math.ceil(departure)
    if not market.has_prices:
        zeros = PriceModel.certain(market.slot_minutes, Quote(*np.zeros((3, stop - slot, 1))))
        return Window(start, end, market, zeros, notes)

    chosen = files.model(model)
    lacks_history = isinstance(chosen, str) and _days_before(market, slot) < MIN_HISTORY_DAYS
    is_covered = slot >= 0 and market.priced_until(slot) >= stop
    rules = market.publication
    if is_covered and (rules.pays_day_ahead or (is_present and not rules.price_known.lag)):
        return Window(start, end, market, known_outlook(market, range(slot, stop)), notes)
    if lacks_history and rules.pays_day_ahead and 0 <= slot < market.priced_until(slot):
        notes.append(_note_on_guessed_prices(market, slot))
        return Window(start, end, market, known_outlook(market, range(slot, stop)), notes)
    if lacks_history and is_covered:
        raise InputError(
            f"{files.series.paid.source} has too little history for a forecast, but it reaches to "
            "the departure. If those prices are known the day before, give --price-known day-ahead."
        )

    latest = _latest_known_slot(market, slot, end, files.series.paid.source)
    notes += _notes_on_missing_prices(files, market, start, latest)
    fitted = fit_model(market, latest + 1, chosen) if isinstance(chosen, str) else chosen
    issuer = fitted.issuer(market, range(latest, latest + 1))

    def outlook(chain: Chain) -> PriceModel:
        issued = one_outlook(issuer, market, range(latest, stop), files.forecast_function, chain)
        return issued.given(1, market.energy[latest]).since(slot - latest)

    return Window(start, end, market, outlook(Chain.CHARGING), notes, outlook(Chain.RANGES))


def _days_before(market: Market, slot: int) -> float:
    """How many days of prices there are up to `slot`."""
    return float(np.isfinite(market.energy[: max(slot + 1, 0)]).sum() / market.slots_a_day)


def _note_on_guessed_prices(market: Market, slot: int) -> str:
    return (
        f"The prices from {market.spell(market.priced_until(slot))} on are not known yet, so those "
        "of the day before stand in for them. Plan again when they have come."
    )


def _start(now: datetime | str | None, files: MarketFiles) -> tuple[datetime, list[str]]:
    prices, timezone = files.series.paid, files.timezone
    if now is not None:
        return clock.read_moment("now", now, timezone), []
    present_s = int(system_time.time())
    if not files.series.has_prices or prices.start_s <= present_s < prices.end_s + DAY_S:
        return clock.moment(present_s, timezone), []
    note = "The prices do not reach the present, so this plan starts at their last slot. See --now."
    return clock.moment(prices.end_s - prices.step_s, timezone), [note]


def _is_time_of_day(by: datetime | time | str) -> bool:
    return isinstance(by, time) or (
        isinstance(by, str) and (len(by) <= len("07:00:00") or "=" in by)
    )


def _deadline(by: datetime | time | str, start: datetime) -> datetime:
    if not isinstance(by, datetime) and _is_time_of_day(by):
        return read_weekly_times("by", by).next_after(start)
    assert not isinstance(by, time)
    end = clock.read_moment("by", by, str(start.tzinfo))
    if not 0 < end.timestamp() - start.timestamp() <= MAX_PLAN_DAYS * DAY_S:
        raise InputError(
            f"by is {end:%Y-%m-%d %H:%M}, and the plan starts at {start:%Y-%m-%d %H:%M}. "
            f"Give a time in the {MAX_PLAN_DAYS} days after that."
        )
    return end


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
