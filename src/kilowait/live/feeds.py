"""Keeps the service's prices up to date from files, URLs and providers."""

import asyncio
import math
from collections.abc import Awaitable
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
from kilowait.readers.price_series import NO_UNIT_WORDS
from kilowait.readers.prices import prices_in, reserve_prices_in
from kilowait.readers.providers.fetcher import Fetcher
from kilowait.readers.providers.general import has_times
from kilowait.readers.tables.table import Table, read_tables

HISTORY_DAYS = 35
_WORTH_LOGGING = 12  # new prices at once
_WAIT_FOR_PUBLICATION_S = 600
_LONGEST_WAIT_S = 3 * HOUR_S  # Prices are sometimes corrected.
_FIRST_BACK_OFF_S, _LONGEST_BACK_OFF_S = 60.0, 1800.0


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
        try:
            self._fetcher = fetcher_of(feed, controller.config.market, controller.book.currency)
        except InputError as error:
            raise InputError(f"Feed {number}: {as_settings(str(error))}") from None
        self._name = f"Feed {number} ({feed.provider or feed.kind})"
        self._feed = feed
        self._controller = controller
        self._kind: Kind = "reserve-up" if feed.kind == "reserve" else feed.kind
        self._options = options_of(feed, controller.config.market)
        source = feed.source.get_secret_value() if feed.source else ""
        self._path = folder / source
        self._has_history = bool(feed.provider) or has_times(source)
        self._missing_from_s = controller.now() - HISTORY_DAYS * DAY_S
        self._history_due_s = -math.inf
        self._logged: set[str] = set()

    async def run(self) -> None:
        """Poll for ever."""
        back_off_s = _FIRST_BACK_OFF_S
        while True:
            if await self.poll():
                wait_s, back_off_s = self.wait_s(), _FIRST_BACK_OFF_S
            else:
                wait_s, back_off_s = back_off_s, min(2 * back_off_s, _LONGEST_BACK_OFF_S)
            if "every_minutes" in self._feed.model_fields_set:
                wait_s = 60 * self._feed.every_minutes
            elif self._fetcher:
                # Polls use at most half of the rate limit, which leaves room to try again.
                limit = self._fetcher.provider.rate_limit
                wait_s = max(wait_s, 2 * limit.per_s / limit.requests)
            await asyncio.sleep(wait_s)

    async def poll(self) -> bool:
        """Read the latest prices, and return whether that went well. Then fetch any history."""
        went_well = await self._attempt(self._name, self._read_latest())
        if went_well and self._has_history and self._controller.now() >= self._history_due_s:
            has_history = await self._attempt(f"The history of {self._name}", self._read_history())
            self._history_due_s = -math.inf if has_history else self._controller.now() + HOUR_S
        return went_well

    def wait_s(self) -> float:
        """How long until there may be new prices. Day-ahead prices come once a day."""
        fetcher, now_s = self._fetcher, self._controller.now()
        if fetcher is None or fetcher.published_at is None:
            return 60 * self._feed.every_minutes
        # A market's day may end an hour or two off the local midnight.
        priced_until_s = self._controller.book.first_gap_s(self._kind, now_s)
        last_day = clock.moment(priced_until_s - DAY_S / 2, fetcher.timezone)
        due = datetime.combine(last_day.date(), fetcher.published_at, last_day.tzinfo)
        until_due_s = due.timestamp() - now_s if priced_until_s > now_s else 0
        return min(max(until_due_s, _WAIT_FOR_PUBLICATION_S), _LONGEST_WAIT_S)

    async def _attempt(self, name: str, work: Awaitable[None]) -> bool:
        """Do some work, and show or clear its fault."""
        fault = None
        try:
            await work
        except InputError as error:
            fault = f"{name}: {as_settings(str(error))}"
        except Exception as error:  # Polling must go on, whatever the server or the disk does.
            fault = f"{name} could not be read ({type(error).__name__}). Check its source."
        self._controller.faults.report(name, fault)
        return fault is None

    async def _read_latest(self) -> None:
        controller, fetcher = self._controller, self._fetcher
        if fetcher is None:
            await self._store(await asyncio.to_thread(read_tables, self._path))
            return
        today = self._today(fetcher)
        end = today + timedelta(days=fetcher.provider.days_ahead)
        given = await self._store(
            await fetcher.tables(today.timestamp(), end.timestamp(), controller.now())
        )
        if fetcher.provider.lists_all:
            controller.withdraw_prices(
                self._kind, set(controller.book.intervals(self._kind)) - set(given)
            )
        is_new_day = controller.now() < today.timestamp() + HOUR_S  # Real-time prices come late.
        if not (given or is_new_day):
            raise InputError("It has no prices for today. Check its area and its address.")

    async def _read_history(self) -> None:
        """Fetch the days before today, from the first price that is missing."""
        assert self._fetcher is not None
        now_s, today_s = self._controller.now(), self._today(self._fetcher).timestamp()
        from_s = self._controller.book.first_gap_s(self._kind, self._missing_from_s)
        if from_s < today_s:
            log.info("%s is fetching the prices of the days before", self._name)
            from_s -= from_s % HOUR_S
            await self._store(
                await self._fetcher.tables(from_s, today_s, now_s, may_be_partial=True)
            )
        self._missing_from_s = today_s

    def _today(self, fetcher: Fetcher) -> datetime:
        now = clock.moment(self._controller.now(), fetcher.timezone)
        return now.replace(hour=0, minute=0, second=0, microsecond=0)

    async def _store(self, tables: list[Table]) -> list[Interval]:
        """Give the controller the prices in `tables`, and return them."""
        given: list[Interval] = []
        for kind, as_read in (await asyncio.to_thread(self._series_in, tables)).items():
            self._tell_of(as_read.notes)
            series = self._in_the_sites_terms(as_read)
            given = intervals(series)
            if self._controller.add_prices(kind, given, series.currency) > _WORTH_LOGGING:
                until = clock.spell(series.end_s, self._controller.config.market.timezone)
                log.info("%s gave prices up to %s", self._name, until)
        return given

    def _series_in(self, tables: list[Table]) -> dict[Kind, PriceSeries]:
        """A reserve feed gives two series, and any other gives one, if it has prices yet."""
        if self._feed.kind == "reserve" and tables:
            reserve = reserve_prices_in(tables, self._options)
            return {"reserve-up": reserve.up, "reserve-down": reserve.down}
        fetcher = self._fetcher
        series = fetcher.prices_in(tables) if fetcher else prices_in(tables, self._options)
        return {self._kind: series} if series else {}

    def _in_the_sites_terms(self, series: PriceSeries) -> PriceSeries:
        # A tariff of a few long rows may run on for months.
        reach_s = self._controller.now() + AHEAD_DAYS * DAY_S - series.step_s
        series = series.between(-math.inf, reach_s) or series
        if series.has_guessed_step:  # A lone price with no length is that of one slot.
            series = replace(series, step_s=60 * self._controller.config.market.slot_minutes)
        if rate := self._feed.exchange_rate:
            series = replace(series, values=rate * series.values, currency=None)
        return series

    def _tell_of(self, notes: tuple[str, ...]) -> None:
        """A doubtful unit is a fault. Other remarks of the reader go to the log, once each."""
        told = [f"{self._name}: {as_settings(note)}" for note in notes]
        doubt = next((note for note in told if NO_UNIT_WORDS in note), None)
        self._controller.faults.report(f"{self._name} unit", doubt)
        for note in told:
            if note not in self._logged and note != doubt:
                log.info(note)
        self._logged = set(told)
