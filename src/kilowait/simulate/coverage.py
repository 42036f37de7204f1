"""Choosing the sessions of a backtest, and checking that each has the prices that it needs."""

import math
from datetime import date, timedelta

import numpy as np

from kilowait._support import clock
from kilowait._support.arrays import Floats
from kilowait._support.errors import InputError
from kilowait.prices.fitted import MIN_HISTORY_DAYS
from kilowait.prices.market import Market
from kilowait.prices.products import Product
from kilowait.prices.series import MarketSeries
from kilowait.site.sessions import Sessions

Day = date | str | None


def days_s(start: Day, end: Day, timezone: str) -> tuple[float, float]:
    """The start of the first day and the end of the last. One that is not given is infinite."""
    first_s = _midnight_s("start", start, timezone) if start else -math.inf
    last_s = _midnight_s("end", end, timezone, days_later=1) if end else math.inf
    return first_s, last_s


def within_days(sessions: Sessions, start: Day, end: Day, timezone: str) -> Sessions:
    """The sessions that lie between two days, both included."""
    first_s, last_s = days_s(start, end, timezone)
    inside = (sessions.arrival_s >= first_s) & (sessions.departure_s <= last_s)
    if not inside.any():
        raise InputError(f"{sessions.source} has no session between --start and --end. Widen them.")
    return sessions.without(~inside, "outside the chosen days")


def with_all_prices(
    sessions: Sessions, series: MarketSeries, market: Market, product: Product
) -> Sessions:
    """The sessions that touch no gap in the prices. Any outside their span are refused."""
    if not series.has_prices:
        return sessions
    needed = [
        (series.paid, market.energy),
        (series.day_ahead, market.day_ahead),
        (series.forecast, market.forecast),
    ]
    if series.reserve and product is not Product.NONE:
        needed.append((series.reserve.up, market.prices.up + market.prices.down))
    for given, prices in needed:
        if given and prices is not None:
            _check_span(sessions, market, prices, given.source)
            sessions = _without_gaps(sessions, market, prices, given.source)
    _check_history(sessions, market, series.paid.source)
    return sessions


def _midnight_s(field: str, day: date | str, timezone: str, days_later: int = 0) -> float:
    midnight = clock.read_moment(field, str(day), timezone).replace(hour=0, minute=0, second=0)
    return (midnight + timedelta(days_later)).timestamp()


def _check_span(sessions: Sessions, market: Market, prices: Floats, source: str) -> None:
    priced = np.flatnonzero(np.isfinite(prices))
    first, stop = (priced[0], priced[-1] + 1) if len(priced) else (0, 0)
    too_early = sessions.arrival_s < market.time_s(first)
    outside = too_early | (sessions.departure_s > market.time_s(stop))
    if not outside.any():
        return
    session = int(outside.argmax())
    arrival = clock.spell(sessions.arrival_s[session], market.timezone)
    departure = clock.spell(sessions.departure_s[session], market.timezone)
    span = f"{market.spell(first)} to {market.spell(stop)}" if stop else "none of that time"
    option = "--start" if too_early[session] else "--end"
    or_leave_out = "" if outside.all() else f", or leave them out with {option} DATE"
    raise InputError(
        f"{sessions.origins[session]}: the session runs from {arrival} to {departure}, but "
        f"{source} covers {span}. {outside.sum():,} of {len(sessions):,} sessions lie outside. "
        f"Give prices that cover them{or_leave_out}."
    )


def _without_gaps(sessions: Sessions, market: Market, prices: Floats, source: str) -> Sessions:
    loads = sessions.loads(market)
    missing_before = np.append(0, np.isnan(prices).cumsum())
    touching = missing_before[loads.deadline] > missing_before[loads.first_slot]
    if touching.all():
        raise InputError(f"Every session touches a long gap in {source}. Fill in the prices.")
    return sessions.without(touching, f"touching a long gap in {source}")


def _check_history(sessions: Sessions, market: Market, source: str) -> None:
    """Refuse to start before there are enough prices for a model."""
    session = int(sessions.arrival_s.argmin())
    first_slot = int(market.position(sessions.arrival_s)[session])
    days_so_far = np.isfinite(market.energy).cumsum() / market.slots_a_day
    ready_slot = int(np.searchsorted(days_so_far, MIN_HISTORY_DAYS)) + 1
    if first_slot >= ready_slot:
        return
    days = days_so_far[first_slot - 1] if first_slot else 0
    ready_day = clock.moment(
        int(market.time_s(ready_slot - 1)) + clock.DAY_S, market.timezone
    ).date()
    or_later = f", or begin later with --start {ready_day}" if ready_slot < market.slots else ""
    raise InputError(
        f"{sessions.origins[session]}: only {days:.1f} days of prices in {source} come before this "
        f"session, and the price model needs {MIN_HISTORY_DAYS} days of history. "
        f"Give earlier prices{or_later}."
    )
