"""Two general providers: any URL, and any OpenADR 3 server."""

import json
import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from datetime import datetime, time, timedelta
from urllib.parse import quote

import polars as pl

from kilowait._support import clock
from kilowait._support.errors import InputError
from kilowait.readers import openadr
from kilowait.readers.providers.provider import Login, Provider, Query, Request
from kilowait.readers.tables.table import Table, read_tables

# {date}, {start:%Y%m%d} or {end:unix}. Other braces stay, as a URL may hold JSON.
_PLACEHOLDER = r"\{(date|start|end|area)(?::([^{}]*))?\}"
_SHORTEST_KEY = 12
_NO_SUCH_FILE = (400, 403, 410, 422)  # Some servers say this in the place of 404.
_VARIABLE = r"\$\{([A-Za-z_]\w*)\}"


def is_url(text: str) -> bool:
    """Whether `text` is the address of something on the web."""
    return text.lower().startswith(("http://", "https://"))


def has_times(url: str) -> bool:
    """Whether a URL asks for the prices of some time."""
    return any(name != "area" for name, _ in re.findall(_PLACEHOLDER, url))


def of_url(url: str, headers: Mapping[str, str], timezone: str) -> Provider:
    """A provider at `url`. Messages do not name that, because it may hold a key."""
    names = {name for name, _ in re.findall(_PLACEHOLDER, url)}
    variables = re.findall(_VARIABLE, " ".join([url, *headers.values()]))
    url = _with_variables(url)
    headers = {name: _with_variables(value) for name, value in headers.items()}
    # Any long word in the query or in a header may be a key.
    words = re.split(r"[&=\s]", " ".join([url.partition("?")[2], *headers.values()]))
    secrets = [os.environ[name].strip() for name in variables]
    secrets += [word for word in words if len(word) >= _SHORTEST_KEY]

    def requests(query: Query) -> Iterator[Request]:
        if "date" not in names:
            yield Request(_filled_in(url, query), headers=headers)
            return
        by_url = {}  # A pattern such as {date:%Y-%m} gives many days the same URL.
        for day in reversed(query.days):
            midnight = datetime.combine(day, time(), query.start.tzinfo)
            its_url = _filled_in(url, query._replace(start=midnight, end=midnight + timedelta(1)))
            not_yet = _NO_SUCH_FILE if midnight > query.now else ()
            by_url[its_url] = Request(its_url, headers=headers, not_yet_statuses=not_yet)
        yield from by_url.values()

    return Provider(
        name="its server",
        base_url="",
        timezone=timezone,
        requests=requests,
        published_at=None,
        secrets=tuple(secrets),
        other_areas=r"[\w.-]+" if "area" in names else None,
        area_example="SE3" if "area" in names else None,
        not_yet_statuses=(204, 404) if has_times(url) else (),
    )


def _with_variables(text: str) -> str:
    def value(match: re.Match[str]) -> str:
        if match[1] not in os.environ:
            raise InputError(f"The environment variable {match[1]} is not set. Set it.")
        return os.environ[match[1]].strip()

    return re.sub(_VARIABLE, value, text)


def _filled_in(url: str, query: Query) -> str:
    def value(match: re.Match[str]) -> str:
        name, pattern = match.groups()
        if name == "area":
            return query.area
        moment = query.end if name == "end" else query.start
        if pattern in ("unix", "unix_ms"):
            return str(int(moment.timestamp()) * (1000 if pattern == "unix_ms" else 1))
        return quote(moment.strftime(pattern or "%Y-%m-%d"), safe="/:")

    return re.sub(_PLACEHOLDER, value, url)


_EVENTS_A_PAGE = 50


def _vtn_login(query: Query) -> Login | None:
    """A VTN gives out tokens for a user name, which it calls the client id, and a secret."""
    if "username" not in query.credentials:
        return None
    form = {
        "grant_type": "client_credentials",
        "client_id": query.credentials["username"],
        "client_secret": query.credentials.get("password", ""),
    }
    return Login(Request("/auth/token", form=form), token_field="access_token")


def _vtn_requests(query: Query) -> Iterator[Request]:
    program = {"programID": query.area} if query.area else {}
    token = query.credentials.get("token")
    bearer = {"Authorization": f"Bearer {token}"} if token else {}
    yield Request("/events", {**program, "skip": 0, "limit": _EVENTS_A_PAGE}, bearer)


def _vtn_next_page(request: Request, reply: bytes) -> Request | None:
    if len(json.loads(reply)) < _EVENTS_A_PAGE:
        return None
    skip = int(request.params["skip"]) + _EVENTS_A_PAGE
    return replace(request, params={**request.params, "skip": skip})


def _vtn_tables(replies: list[bytes], query: Query) -> list[Table]:
    events = [event for reply in replies for event in openadr.read_events(reply)]
    priced = [event for event in events if event.has_prices]
    if len(programs := {event.program_id for event in priced}) > 1:
        raise InputError(
            f"The VTN has prices of several programs. Give --area, as one of: "
            f"{', '.join(sorted(map(str, programs)))}."
        )
    window = openadr.Window(query.start.timestamp(), query.end.timestamp(), query.now.timestamp())
    intervals = openadr.prices_of(priced, window)
    if not intervals:
        return []
    start_s, end_s, prices = map(pl.Series, zip(*intervals, strict=True))
    columns = {
        "start": clock.datetimes(start_s, "UTC"),
        "end": clock.datetimes(end_s, "UTC"),
        f"price {priced[0].currency or ''}/MWh": prices,
    }
    return read_tables(pl.DataFrame(columns))


OPENADR = Provider(
    name="openadr",
    base_url="",
    timezone="UTC",
    requests=_vtn_requests,
    published_at=None,
    days_ahead=7,
    lists_all=True,
    next_page=_vtn_next_page,
    other_areas=".+",  # the id of a program
    optional_credentials=("token", "username", "password"),
    login=_vtn_login,
    refusal=rb'"(?:detail|error_description)":\s*"([^"]+)',
    tables=_vtn_tables,
)
