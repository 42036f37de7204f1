"""Fetches the prices of one area from one provider."""

import asyncio
import os
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from datetime import time
from typing import NamedTuple, cast

from kilowait._support import clock
from kilowait._support.errors import InputError, one_of
from kilowait._support.progress import Progress
from kilowait.prices.series import PriceSeries
from kilowait.readers.price_options import PriceOptions
from kilowait.readers.prices import prices_in
from kilowait.readers.providers import america, europe, general
from kilowait.readers.providers.client import Client
from kilowait.readers.providers.provider import Provider, Query, Request
from kilowait.readers.tables.containers import Download
from kilowait.readers.tables.formats import HTML_START
from kilowait.readers.tables.table import NoRowsError, Table, read_tables

PROVIDERS = {
    provider.name: provider
    for provider in (
        *(europe.ENTSOE, europe.ENERGY_CHARTS, europe.AWATTAR, europe.ENERGINET),
        *(europe.OCTOPUS, europe.TIBBER, america.COMED, america.NYISO, america.ERCOT),
        general.OPENADR,
    )
}
_MOST_PAGES = 500
_EMPTY_PAGE_BYTES = 2000  # Two pages that are longer, and equal, show that paging is ignored.
_LICENCE = rb'"license_info":\s*"([^"]{1,300})'


class Order(NamedTuple):
    """What a user asks of a provider, or of a URL.

    The currency counts only where a provider has several, and the headers only for a URL.
    Credentials that are missing come from the environment.
    """

    provider: str
    area: str | None = None
    market: str | None = None
    base_url: str | None = None
    currency: str | None = None
    headers: Mapping[str, str] | None = None
    credentials: Mapping[str, str] | None = None


class Fetcher:
    """It keeps count of its requests, so one should serve for as long as prices are wanted."""

    def __init__(self, order: Order, options: PriceOptions) -> None:
        self.provider = provider = _provider_of(order, options.get("timezone"))
        self.market = one_of("market", order.market or provider.markets[0], provider.markets)
        self._area = provider.area(order.area)
        self.timezone = self._area.timezone or provider.timezone
        if options.get("unit") and not general.is_url(order.provider):
            raise InputError(f"{provider.name} knows the unit of its prices. Leave out --unit.")
        self._options = options
        self._layout = provider.layout
        if self._layout and provider.price_titles:
            usual, *_ = provider.price_titles.values()
            titles = provider.price_titles.get(order.currency or "", usual)
            self._layout = replace(self._layout, price=titles)

        base_url = order.base_url or self._area.base_url or provider.base_url
        if not (general.is_url(base_url) or general.is_url(order.provider)):
            raise InputError(f"{provider.name} needs an address. Give --base-url https://HOST.")
        self._credentials = _credentials_of(provider, order.credentials or {})
        self._client = Client(provider, base_url, [*self._credentials.values(), *provider.secrets])
        self._licences: list[str] = []

    @property
    def published_at(self) -> time | None:
        """The time of day at which new prices come, if they come just once a day."""
        return self.provider.published_at if self.market == "day-ahead" else None

    async def tables(
        self,
        from_s: float,
        until_s: float,
        now_s: float,
        progress: Progress | None = None,
        *,
        may_be_partial: bool = False,
    ) -> list[Table]:
        """What the provider has for this time. It may send more, or nothing.

        If it `may_be_partial`, a failure after the first reply only ends the asking.
        """
        start, end, now = (clock.moment(s, self.timezone) for s in (from_s, until_s, now_s))
        query = Query(self._area.code, self.market, start, end, now, self._credentials)
        requests, replies = list(self.provider.requests(query)), []
        for done, request in enumerate(requests, 1):
            try:
                replies += await self._pages(request, query)
            except InputError:
                if may_be_partial and replies:
                    break
                raise
            if progress:
                progress(done / len(requests))
        try:
            return await asyncio.to_thread(self._tables_in, replies, query)
        except InputError as error:
            raise InputError(self._client.without_secrets(str(error))) from None

    def prices_in(self, tables: list[Table]) -> PriceSeries | None:
        """Read the tables that were fetched. They may hold no price yet."""
        if not tables:
            return None
        own: PriceOptions = {"timezone": self.timezone}
        if self.provider.area_is_location and self._area.code:
            own["location"] = self._area.code
        given = {name: value for name, value in self._options.items() if value}
        try:
            series = prices_in(tables, cast(PriceOptions, own | given), self._layout)
        except NoRowsError:
            return None
        except InputError as error:
            message = self._client.without_secrets(str(error))
            is_area = self.provider.area_is_location
            raise InputError(
                message.replace("--location", "--area") if is_area else message
            ) from None
        terms = [
            f"The terms of these prices: {licence}" for licence in dict.fromkeys(self._licences)
        ]
        notes = tuple(map(self._client.without_secrets, (*series.notes, *terms)))
        return replace(series, source=self.provider.name, notes=notes)

    async def _pages(self, first: Request, query: Query) -> list[bytes]:
        """All the pages of the reply to one request."""
        pages: list[bytes] = []
        request: Request | None = first
        while request is not None:
            content = await self._client.get(request, self.provider.login(query))
            if content is None:
                for other in request.otherwise:
                    pages += await self._pages(other, query)
                break
            if len(pages) == _MOST_PAGES:
                raise InputError(
                    f"{self.provider.name} sends over {_MOST_PAGES} pages. Ask for less."
                )
            is_repeat = content in pages[-1:] and len(content) > _EMPTY_PAGE_BYTES
            pages.append(content)
            try:
                following = self.provider.next_page(request, content)
            except (ValueError, TypeError, AttributeError, RecursionError):
                raise self._no_prices_in(content) from None
            request = None if is_repeat or following == request else following
        return pages

    def _tables_in(self, replies: list[bytes], query: Query) -> list[Table]:
        if self.provider.tables:
            return self.provider.tables(replies, query)
        self._licences = [
            text.decode(errors="replace")
            for reply in replies
            for text in re.findall(_LICENCE, reply)
        ]
        return [table for content in dict.fromkeys(replies) for table in self._tables_of(content)]

    def _tables_of(self, content: bytes) -> list[Table]:
        """A reply with no dated rows must be the provider's way to say "not yet"."""
        if re.match(HTML_START, content[:200].decode(errors="replace")):
            raise self._no_prices_in(content)
        tables = []
        with suppress(NoRowsError):
            tables = read_tables(Download(f"the reply of {self.provider.name}", content))
        if any(table.holding("date") for table in tables):
            return tables
        words = self._client.own_words(content)
        says = content if words is None else words.encode()
        if content.strip() and not re.search(self.provider.not_yet, says):
            raise self._no_prices_in(content)
        return []

    def _no_prices_in(self, content: bytes) -> InputError:
        words = self._client.own_words(content)
        fault = f"says: {words.rstrip('.')}" if words else "sent something that holds no prices"
        return InputError(
            f"{self.provider.name} {fault}. Check the token, the area and the address."
        )


def _provider_of(order: Order, timezone: str | None) -> Provider:
    if general.is_url(order.provider):
        if order.base_url or order.market:
            raise InputError("--base-url and --market are for a named provider. Leave them out.")
        return general.of_url(order.provider, order.headers or {}, timezone or "UTC")
    if order.provider.lower() not in PROVIDERS:
        # It is not repeated, because it may be a mistyped URL that holds a key.
        raise InputError(
            f"There is no such provider. Give a URL, or one of: {', '.join(PROVIDERS)}."
        )
    if order.headers:
        raise InputError("--header is for a URL. A named provider sets its own, so leave it out.")
    return PROVIDERS[order.provider.lower()]


def _credentials_of(provider: Provider, given: Mapping[str, str]) -> dict[str, str]:
    names = (*provider.credentials, *provider.optional_credentials)
    if unused := given.keys() - names:
        raise InputError(f"{provider.name} takes no {min(unused)}. Leave it out.")
    found = {
        name: given.get(name) or os.environ.get(provider.variable_of(name), "") for name in names
    }
    for name in provider.credentials:
        if not found[name].strip():
            raise InputError(
                f"{provider.name} needs your {name}. Put it in the environment variable "
                f"{provider.variable_of(name)}, or in a feed's settings as {name}."
            )
    return {name: secret.strip() for name, secret in found.items() if secret.strip()}
