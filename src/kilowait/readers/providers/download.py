"""`kilowait.download`."""

import asyncio
import math
import time
from collections.abc import Coroutine, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from datetime import date, datetime, timedelta
from typing import Any, TypeVar, Unpack

from kilowait._support import clock
from kilowait._support.errors import InputError, check_keywords
from kilowait._support.progress import Progress
from kilowait.prices.series import PriceSeries
from kilowait.readers.price_options import PriceOptions
from kilowait.readers.providers.fetcher import Fetcher, Order

Result = TypeVar("Result")

_MOST_YEARS = 30


def download(
    provider: str,
    *,
    area: str | None = None,
    start: date | str | None = None,
    end: date | str | None = None,
    market: str | None = None,
    currency: str | None = None,
    base_url: str | None = None,
    headers: Mapping[str, str] | None = None,
    progress: Progress | None = None,
    **options: Unpack[PriceOptions],
) -> PriceSeries:
    """Fetch prices from a provider, or from a URL. docs/providers.md lists them.

    Parameters
    ----------
    start, end
        Dates or times on the area's clock. A date as the end is included. By default they are
        today and tomorrow.
    market
        `day-ahead` or `real-time`, where a provider has both.
    currency
        The currency that the prices must be in. Energinet has both EUR and DKK.
    base_url
        Another server that answers as the provider's does.
    headers
        What to send with each request to a URL.

    Tokens come from the environment. The other keywords are described in `PriceOptions`.
    """
    check_keywords(options, PriceOptions)
    currency = currency and currency.upper()
    order = Order(
        provider, area=area, market=market, base_url=base_url, currency=currency, headers=headers
    )
    fetcher, now_s = Fetcher(order, options), time.time()
    timezone = options.get("timezone") or fetcher.timezone
    from_s, until_s = _times_s(start, end, clock.moment(now_s, timezone))

    series = fetcher.prices_in(_wait_for(fetcher.tables(from_s, until_s, now_s, progress)))
    # A URL with no dates may hold any time, so only a time that was asked for cuts the prices.
    series = series and series.between(from_s if start else -math.inf, until_s if end else math.inf)
    if series is None:
        raise InputError(
            f"{fetcher.provider.name} has no prices from {clock.spell(from_s, timezone)} to "
            f"{clock.spell(until_s, timezone)}. Check the area and the dates, or wait until they "
            "are published."
        )
    if currency and series.currency not in (None, currency):
        raise InputError(
            f"{fetcher.provider.name} has these prices only in {series.currency}. Leave out "
            "--currency."
        )
    notes = list(series.notes)
    if start and series.start_s > from_s:
        notes.append(f"The prices begin only at {clock.spell(series.start_s, timezone)}.")
    if end and series.end_s < until_s:
        notes.append(f"The prices end at {clock.spell(series.end_s, timezone)} so far.")
    return replace(series, currency=series.currency or currency, notes=tuple(notes))


def _times_s(
    start: date | str | None, end: date | str | None, now: datetime
) -> tuple[float, float]:
    def read(field: str, given: date | str) -> datetime:
        try:
            moment = clock.read_moment(field, str(given), str(now.tzinfo))
        except InputError:
            raise InputError(f"{field} is {given!r}. Write it like 2025-06-30.") from None
        if not -_MOST_YEARS <= moment.year - now.year <= 1:
            raise InputError(f"{field} is {given}. Give a date of the last {_MOST_YEARS} years.")
        return moment

    today = now.replace(hour=0, minute=0, second=0, microsecond=0)
    until = read("end", end) if end else today + timedelta(days=2)
    if end and len(str(end)) <= len("2025-01-31"):
        until += timedelta(days=1)
    since = read("start", start) if start else min(today, until - timedelta(days=1))
    if not end:
        until = max(until, since + timedelta(days=1))
    if since >= until:
        raise InputError(f"The start is not before the end, {until:%Y-%m-%d %H:%M}. Give --end.")
    return since.timestamp(), until.timestamp()


def _wait_for(work: Coroutine[Any, Any, Result]) -> Result:
    """Run `work`, even in a notebook, whose thread has an event loop already."""
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        pass
    else:
        with ThreadPoolExecutor(max_workers=1) as thread:
            return thread.submit(asyncio.run, work).result()
    return asyncio.run(work)
