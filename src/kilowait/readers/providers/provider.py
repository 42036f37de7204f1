"""What has to be said of a provider, so that its prices can be fetched."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from datetime import date, datetime, time, timedelta
from typing import Any, Literal, NamedTuple

from kilowait._support import clock
from kilowait._support.errors import InputError
from kilowait.readers.layouts import Layout
from kilowait.readers.tables.table import Table, key

MarketName = Literal["day-ahead", "real-time"]


class Query(NamedTuple):
    """Which prices are wanted. The times are on the provider's clock."""

    area: str  # as the provider spells it
    market: MarketName
    start: datetime
    end: datetime
    now: datetime
    credentials: Mapping[str, str]

    def in_parts(self, days: int) -> Iterator["Query"]:
        """The same query, cut into parts of at most so many days."""
        start = self.start
        while start < self.end:
            end = min(start + timedelta(days), self.end)
            yield self._replace(start=start, end=end)
            start = end

    @property
    def days(self) -> list[date]:
        """The days that it touches."""
        first, last = self.start.date(), (self.end - timedelta(seconds=1)).date()
        return [first + timedelta(number) for number in range((last - first).days + 1)]


@dataclass(frozen=True)
class Request:
    """One HTTP request. It is a POST if it has a body."""

    path: str  # from the provider's base URL, or else a whole URL
    params: Mapping[str, str | int] = field(default_factory=dict)
    headers: Mapping[str, str] = field(default_factory=dict)
    json: Any = None
    form: Mapping[str, str] | None = None
    not_yet_statuses: tuple[int, ...] = ()  # beside those of its provider
    otherwise: tuple["Request", ...] = ()  # where to look if the server does not have this


class Login(NamedTuple):
    """A request that is answered with a bearer token."""

    request: Request
    token_field: str


class RateLimit(NamedTuple):
    """The most requests that may be sent in some time."""

    requests: int
    per_s: float


_POLITE = RateLimit(60, per_s=60)  # for a provider that states none


class Area(NamedTuple):
    """A place that has its own price."""

    code: str  # as the provider spells it
    timezone: str | None = None  # if it is not the provider's
    base_url: str | None = None  # the same


@dataclass(frozen=True, kw_only=True)
class Provider:
    """A source of prices. What it leaves out, the reader finds by itself."""

    name: str
    base_url: str
    timezone: str
    requests: Callable[[Query], Iterable[Request]]
    next_page: Callable[[Request, bytes], Request | None] = lambda request, reply: None
    rate_limit: RateLimit = _POLITE

    areas: Mapping[str, Area] = field(default_factory=dict)  # by the name that users give
    other_areas: str | None = None  # a pattern for further names, which are passed on as given
    area_example: str | None = None  # None if it needs no area
    area_is_location: bool = False  # whether a reply may hold other areas too

    markets: tuple[MarketName, ...] = ("day-ahead",)  # the first is the default
    published_at: time | None = time(13)  # when tomorrow's prices are usually there, if known
    days_ahead: int = 2  # how far its prices can reach, from the start of today
    real_time_minutes: Literal[5, 15, 60] = 15  # for how long a real-time price is billed
    includes_fees: bool = False

    credentials: tuple[str, ...] = ()  # the names of the secrets that it needs
    optional_credentials: tuple[str, ...] = ()
    secrets: tuple[str, ...] = ()  # any others that its requests hold
    login: Callable[[Query], Login | None] = lambda query: None

    lists_all: bool = False  # whether a coming price that it leaves out is withdrawn
    layout: Layout | None = None
    price_titles: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # by currency
    # How it says that there are no prices yet: by a status, or in a reply that matches a pattern.
    not_yet_statuses: tuple[int, ...] = (204,)
    not_yet: bytes = rb"\[\s*\]"
    refusal: bytes | None = None  # a pattern for its own words about a request that failed
    tables: Callable[[list[bytes], Query], list[Table]] | None = None  # if replies are no tables

    def area(self, name: str | None) -> Area:
        """The area that a user means. Case and punctuation do not matter."""
        if not name:
            if self.area_example is None:
                return Area("")
            raise InputError(f"{self.name} needs an area. Give --area {self.area_example}.")
        known = {key(each): area for each, area in self.areas.items()}
        known |= {key(area.code): area for area in self.areas.values()}
        if key(name) in known:
            return known[key(name)]
        if self.other_areas and re.fullmatch(self.other_areas, name):
            return Area(name)
        if not (self.areas or self.other_areas):
            raise InputError(f"{self.name} has only one price. Leave out --area.")
        choices = (
            f"one of: {', '.join(self.areas)}" if self.areas else f"one like {self.area_example}"
        )
        raise InputError(f"{self.name} has no area {name!r}. Give {choices}.")

    def variable_of(self, credential: str) -> str:
        """The environment variable that holds one of its secrets."""
        return f"{self.name}_{credential}".upper()


def utc(moment: datetime, pattern: str = "%Y-%m-%dT%H:%MZ") -> str:
    """Write a moment in UTC."""
    return moment.astimezone(clock.zone("UTC")).strftime(pattern)
