"""Keeps the service's prices up to date from files, URLs and providers."""

import asyncio
import math
from dataclasses import replace
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

from kilowait._support import clock
from kilowait._support.clock import DAY_S, HOUR_S
from kilowait._support.errors import InputError
from kilowait.live.config import Feed, log
from kilowait.live.controller import Controller
from kilowait.live.feed_settings import as_settings, fetcher_of, options_of
from kilowait.live.prices import AHEAD_DAYS, Kind
from kilowait.prices.grid import Interval
from kilowait.prices.series import PriceSeries
from kilowait.readers.price_series import DOUBT_OF_UNIT
from kilowait.readers.prices import prices_in, reserve_prices_in
from kilowait.readers.providers.general import has_times, is_url
from kilowait.readers.tables.table import Table, read_tables

HISTORY_DAYS = 35
_WAIT_FOR_PUBLICATION_S = 600
_LONGEST_WAIT_S = 3 * HOUR_S  # Prices are sometimes corrected.
_FIRST_BACK_OFF_S, _LONGEST_BACK_OFF_S = 60, 1800


def intervals(series: PriceSeries) -> list[Interval]:
    """List the start, end and price of each interval of a series. Gaps are left out."""
    priced = np.isfinite(series.values)
    starts_s = series.starts_s[priced].tolist()
    prices = series.values[priced].tolist()
    return [
        (start_s, start_s + series.step_s, price)
        for start_s, price in zip(starts_s, prices, strict=True)
    ]


class Poller:
    """Reads one feed. Messages call it by its number, because its URL may contain a key."""

    def __init__(self, feed: Feed, number: int, folder: Path, controller: Controller) -> None:
        self._name = f"Feed {number} ({feed.provider or feed.kind})"
        if feed.provider and is_url(feed.provider):
            raise InputError(
                f"Feed {number}: a URL is a source, and not a provider. Rename the key."
            )
        self._feed = feed
        self._usual_wait_s = 60 * feed.every_minutes
        self._folder = folder
        self._controller = controller
        self._kind: Kind = "reserve-up" if feed.kind == "reserve" else feed.kind
        self._options = options_of(feed, controller.config.market)
        try:
            self._fetcher = fetcher_of(feed, controller.config.market, controller.book.currency)
        except InputError as error:
            raise InputError(f"Feed {number}: {as_settings(str(error))}") from None
        source = feed.source.get_secret_value() if feed.source else ""
        self._asks_by_time = bool(self._fetcher) and (bool(feed.provider) or has_times(source))
        # Before the first poll adds any: the time from which prices are missing.
        first_s, last_s = controller.book.span_s(self._kind)
        oldest_s = controller.now() - HISTORY_DAYS * DAY_S
        self._missing_from_s = oldest_s if first_s > oldest_s + DAY_S else max(last_s, oldest_s)
        self._logged: set[str] = set()

    async def run(self) -> None:
        """Poll for ever."""
        back_off_s = _FIRST_BACK_OFF_S
        while True:
            if await self.poll():
                wait_s, back_off_s = self.wait_s(), _FIRST_BACK_OFF_S
            else:
                wait_s, back_off_s = back_off_s, min(2 * back_off_s, _LONGEST_BACK_OFF_S)
            has_own_pace = "every_minutes" in self._feed.model_fields_set
            await asyncio.sleep(
                self._usual_wait_s if has_own_pace else max(wait_s, self._least_wait_s)
            )

    async def poll(self) -> bool:
        """Read the feed once, and return whether that went well. A fault is shown."""
        fault = None
        try:
            await self._update()
        except InputError as error:
            fault = f"{self._name}: {as_settings(str(error))}"
        except Exception as error:  # Polling must go on, whatever the server or the disk does.
            fault = f"{self._name} could not be read ({type(error).__name__}). Check its source."
        self._controller.faults.report(self._name, fault)
        return fault is None

    def wait_s(self) -> float:
        """How long until there may be new prices. Day-ahead prices come once a day."""
        fetcher = self._fetcher
        if fetcher is None or fetcher.published_at is None:
            return self._usual_wait_s
        _, last_s = self._controller.book.span_s(self._kind)
        now_s = self._controller.now()
        if last_s < now_s:
            return _WAIT_FOR_PUBLICATION_S
        # A market's day may end an hour or two off the local midnight.
        last_day = clock.moment(last_s - DAY_S / 2, fetcher.timezone)
        due = datetime.combine(last_day.date(), fetcher.published_at, last_day.tzinfo)
        return min(max(due.timestamp() - now_s, _WAIT_FOR_PUBLICATION_S), _LONGEST_WAIT_S)

    @property
    def _least_wait_s(self) -> float:
        """Polls use at most half of a provider's rate limit, which leaves room to try again."""
        limit = self._fetcher.provider.rate_limit if self._fetcher else None
        return 2 * limit.per_s / limit.requests if limit else 0

    async def _update(self) -> None:
        """The present comes first, so that cars can follow it while the history is on its way."""
        now_s = self._controller.now()
        if not self._asks_by_time:
            await self._take(-math.inf, math.inf)
            return
        assert self._fetcher is not None
        today = clock.moment(now_s, self._fetcher.timezone).replace(
            hour=0, minute=0, second=0, microsecond=0
        )
        today_s = today.timestamp()
        await self._take(
            today_s, (today + timedelta(days=self._fetcher.provider.days_ahead)).timestamp()
        )
        if self._missing_from_s < today_s:
            log.info("%s is fetching the prices of the days before", self._name)
            await self._take(self._missing_from_s // HOUR_S * HOUR_S, today_s)
        _, last_s = self._controller.book.span_s(self._kind)
        self._missing_from_s = max(min(last_s, now_s), today_s - DAY_S) if last_s > 0 else today_s
        if last_s < now_s - DAY_S:
            raise InputError("It has no prices for today. Check its area and its address.")

    async def _take(self, from_s: float, until_s: float) -> None:
        """Give the controller the prices of this time, and any earlier ones that come with them."""
        now_s = self._controller.now()
        if self._fetcher is None:
            assert self._feed.source is not None
            tables = await asyncio.to_thread(
                read_tables, self._folder / self._feed.source.get_secret_value()
            )
        elif self._asks_by_time:
            tables = await self._fetcher.tables(from_s, until_s, now_s)
        else:
            tables = await self._fetcher.tables(now_s, now_s + DAY_S, now_s)
        for kind, series in (await asyncio.to_thread(self._read, tables)).items():
            self._tell_of(series.notes)
            # A tariff of a few long rows may run on for months.
            in_reach = series.between(-math.inf, now_s + (AHEAD_DAYS - 1) * DAY_S) or series
            in_reach = self._in_the_sites_terms(in_reach)
            self._controller.add_prices(kind, intervals(in_reach), in_reach.currency)

    def _read(self, tables: list[Table]) -> dict[Kind, PriceSeries]:
        """A reserve feed gives two series, and any other gives one, if it has prices yet."""
        if self._feed.kind == "reserve" and tables:
            reserve = reserve_prices_in(tables, self._options)
            return {"reserve-up": reserve.up, "reserve-down": reserve.down}
        fetcher = self._fetcher
        series = fetcher.prices_in(tables) if fetcher else prices_in(tables, self._options)
        if series is None and not self._asks_by_time:
            raise InputError("It holds no prices. Check its source.")
        return {self._kind: series} if series else {}

    def _in_the_sites_terms(self, series: PriceSeries) -> PriceSeries:
        if series.has_guessed_step:  # A lone price with no length is that of one slot.
            series = replace(series, step_s=60 * self._controller.config.market.slot_minutes)
        if rate := self._feed.exchange_rate:
            series = replace(series, values=rate * series.values, currency=None)
        return series

    def _tell_of(self, notes: tuple[str, ...]) -> None:
        """A doubtful unit is a fault. Other remarks of the reader go to the log, once each."""
        told = [f"{self._name}: {as_settings(note)}" for note in notes]
        doubt = next((note for note in told if DOUBT_OF_UNIT in note), None)
        self._controller.faults.report(f"{self._name} unit", doubt)
        for note in told:
            if note not in self._logged and note != doubt:
                log.info(note)
        self._logged = set(told)
