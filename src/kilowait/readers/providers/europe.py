"""The providers of European day-ahead prices."""

import base64
import json
from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime, time, timedelta
from urllib.parse import parse_qsl, urlsplit

from kilowait._support import clock
from kilowait._support.clock import DAY_S, HOUR_S
from kilowait.readers.layouts import Layout
from kilowait.readers.providers.provider import Area, Provider, Query, RateLimit, Request, utc
from kilowait.readers.providers.zones import SHARED_ZONES, ZONES

_ZONE_NAMES = {name: name for name in ZONES} | SHARED_ZONES
_ENTSOE_PAGE = 100


def _entsoe_requests(query: Query) -> Iterator[Request]:
    for part in query.in_parts(days=360):
        params = {
            "documentType": "A44",
            "in_Domain": query.area,
            "out_Domain": query.area,
            "contract_MarketAgreement.type": "A01",
            "periodStart": utc(part.start, "%Y%m%d%H%M"),
            "periodEnd": utc(part.end, "%Y%m%d%H%M"),
            "securityToken": query.credentials["token"],
        }
        yield Request("/api", params)


def _entsoe_next_page(request: Request, reply: bytes) -> Request | None:
    if reply.count(b"</TimeSeries>") < _ENTSOE_PAGE:
        return None
    offset = int(request.params.get("offset", 0)) + _ENTSOE_PAGE
    return replace(request, params={**request.params, "offset": offset})


ENTSOE = Provider(
    name="entsoe",
    base_url="https://web-api.tp.entsoe.eu",
    timezone="Europe/Brussels",
    requests=_entsoe_requests,
    next_page=_entsoe_next_page,
    rate_limit=RateLimit(400, per_s=60),
    areas={name: ZONES[zone] for name, zone in _ZONE_NAMES.items()},
    other_areas=r"\d\d[YZ][\w-]{13}",
    area_example="NL",
    credentials=("token",),
    # A day may have only the series of the second auction so far.
    not_yet=rb"No matching data found|<Publication_MarketDocument",
    refusal=rb"<text>([^<]+)",
)


def _energy_charts_requests(query: Query) -> Iterator[Request]:
    for part in query.in_parts(days=366):
        yield Request("/price", {"bzn": query.area, "start": utc(part.start), "end": utc(part.end)})


ENERGY_CHARTS = Provider(
    name="energy-charts",
    base_url="https://api.energy-charts.info",
    timezone="Europe/Berlin",
    requests=_energy_charts_requests,
    rate_limit=RateLimit(2, per_s=60),
    areas={name: Area(zone, ZONES[zone].timezone) for name, zone in _ZONE_NAMES.items()},
    other_areas=r"[A-Z]{2}-[\w-]+",
    area_example="DE-LU",
    layout=Layout("energy-charts", unit="EUR/MWh", stamps="start", price=("price",)),
    not_yet_statuses=(204, 404),
)


def _awattar_requests(query: Query) -> Iterator[Request]:
    for part in query.in_parts(days=366):
        start_ms, end_ms = (1000 * int(moment.timestamp()) for moment in (part.start, part.end))
        yield Request("/v1/marketdata", {"start": start_ms, "end": end_ms})


AWATTAR = Provider(
    name="awattar",
    base_url="https://api.awattar.de",
    timezone="Europe/Berlin",
    requests=_awattar_requests,
    rate_limit=RateLimit(100, per_s=DAY_S),
    areas={"DE": Area("DE"), "AT": Area("AT", "Europe/Vienna", "https://api.awattar.at")},
    area_example="DE",
    published_at=time(14),
    layout=Layout("aWATTar", unit="EUR/MWh", price=("marketprice",)),
)

_QUARTER_HOURS_FROM = datetime(2025, 10, 1, tzinfo=clock.zone("Europe/Copenhagen"))


def _energinet_requests(query: Query) -> Iterator[Request]:
    by_data_set = {
        "Elspotprices": query._replace(end=min(query.end, _QUARTER_HOURS_FROM)),
        "DayAheadPrices": query._replace(start=max(query.start, _QUARTER_HOURS_FROM)),
    }
    for data_set, its_time in by_data_set.items():
        for part in its_time.in_parts(days=366):
            params = {
                "start": f"{part.start:%Y-%m-%dT%H:%M}",
                "end": f"{part.end:%Y-%m-%dT%H:%M}",
                "filter": json.dumps({"PriceArea": [query.area]}, separators=(",", ":")),
                "limit": "0",  # all the rows
            }
            yield Request(f"/dataset/{data_set}", params)


ENERGINET = Provider(
    name="energinet",
    base_url="https://api.energidataservice.dk",
    timezone="Europe/Copenhagen",
    requests=_energinet_requests,
    rate_limit=RateLimit(20, per_s=60),
    areas={name: Area(name) for name in ("DK1", "DK2", "DE", "NO2", "SE3", "SE4")},
    area_example="DK1",
    area_is_location=True,
    layout=Layout("Energinet", unit="/MWh", stamps="start"),
    price_titles={"EUR": (".*priceeur", ".*pricedkk"), "DKK": (".*pricedkk",)},
)

_AGILE = "AGILE-24-10-01"


def _octopus_requests(query: Query) -> Iterator[Request]:
    product = query.area.removeprefix("E-1R-").rpartition("-")[0]
    path = f"/v1/products/{product}/electricity-tariffs/{query.area}/standard-unit-rates/"
    times = {"period_from": utc(query.start), "period_to": utc(query.end)}
    yield Request(path, {**times, "page_size": 1500})


def _octopus_next_page(request: Request, reply: bytes) -> Request | None:
    """Only the query of the link is followed, so that no reply can lead to another server."""
    link = json.loads(reply).get("next")
    return replace(request, params=dict(parse_qsl(urlsplit(link).query))) if link else None


OCTOPUS = Provider(
    name="octopus",
    base_url="https://api.octopus.energy",
    timezone="Europe/London",
    requests=_octopus_requests,
    next_page=_octopus_next_page,
    rate_limit=RateLimit(100, per_s=HOUR_S),
    areas={region: Area(f"E-1R-{_AGILE}-{region}") for region in "ABCDEFGHJKLMNP"},
    other_areas=r"E-1R-[A-Z\d-]+-[A-P]",
    area_example="C",
    published_at=time(16),
    includes_fees=True,
    refusal=rb'"detail":\s*"([^"]+)',
)

_TIBBER_PRICE = "{ startsAt total currency }"
_TIBBER_PAGE = 672  # quarter-hours


def _tibber_requests(query: Query) -> Iterator[Request]:
    def asking_for(prices: str) -> Request:
        text = f"{{ viewer {{ homes {{ id appNickname currentSubscription {{ {prices} }} }} }} }}"
        bearer = {"Authorization": f"Bearer {query.credentials['token']}"}
        return Request("/v1-beta/gql", headers=bearer, json={"query": text})

    today = query.now.replace(hour=0, minute=0, second=0, microsecond=0)
    for part in query._replace(end=min(query.end, today)).in_parts(days=6):
        cursor = base64.b64encode((part.start - timedelta(minutes=15)).isoformat().encode())
        page = f'resolution: QUARTER_HOURLY, first: {_TIBBER_PAGE}, after: "{cursor.decode()}"'
        yield asking_for(f"priceInfoRange({page}) {{ nodes {_TIBBER_PRICE} }}")
    if query.end > today:
        days = f"today {_TIBBER_PRICE} tomorrow {_TIBBER_PRICE}"
        yield asking_for(f"priceInfo(resolution: QUARTER_HOURLY) {{ {days} }}")


TIBBER = Provider(
    name="tibber",
    base_url="https://api.tibber.com",
    timezone="Europe/Berlin",
    requests=_tibber_requests,
    rate_limit=RateLimit(100, per_s=300),
    other_areas=".+",  # the name of one of several homes
    area_is_location=True,
    includes_fees=True,
    credentials=("token",),
    refusal=rb'"errors":[^]]*?"message":\s*"([^"]+)',
)
