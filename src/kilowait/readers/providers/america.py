"""The providers of prices in the United States."""

import json
from collections.abc import Iterator
from dataclasses import replace
from datetime import date, time, timedelta
from itertools import groupby

from kilowait.readers.layouts import Layout
from kilowait.readers.providers.provider import Area, Login, Provider, Query, RateLimit, Request


def _comed_requests(query: Query) -> Iterator[Request]:
    for part in query._replace(end=min(query.end, query.now)).in_parts(days=30):
        # Both times are included, and each stamp ends its interval.
        first, last = part.start + timedelta(minutes=1), part.end
        times = {"datestart": f"{first:%Y%m%d%H%M}", "dateend": f"{last:%Y%m%d%H%M}"}
        yield Request("/api", {"type": "5minutefeed", **times})


COMED = Provider(
    name="comed",
    base_url="https://hourlypricing.comed.com",
    timezone="America/Chicago",
    requests=_comed_requests,
    rate_limit=RateLimit(30, per_s=60),
    markets=("real-time",),
    real_time_minutes=60,
    layout=Layout("ComEd", unit="USD ct/kWh", stamps="end", minutes=5),
)

_NYISO_ZONES = (
    *("CAPITL", "CENTRL", "DUNWOD", "GENESE", "HUD VL", "LONGIL", "MHK VL", "MILLWD"),
    *("N.Y.C.", "NORTH", "WEST", "H Q", "NPX", "O H", "PJM"),
)
_DAYS_WITH_OWN_FILES = 7


def _nyiso_requests(query: Query) -> Iterator[Request]:
    """Recent days have a file each. Each month has an archive."""
    report = "damlbmp" if query.market == "day-ahead" else "realtime"

    def file_of(day: date, ending: str) -> Request:
        return Request(f"/public/csv/{report}/{day:%Y%m%d}{report}_zone{ending}")

    today = query.now.date()
    last_day = today + timedelta(1) if query.market == "day-ahead" else today
    days = [day for day in query.days if day <= last_day]
    old_days = [day for day in days if (today - day).days >= _DAYS_WITH_OWN_FILES]
    for month, its_days in groupby(old_days, key=lambda day: day.replace(day=1)):
        own_files = tuple(file_of(day, ".csv") for day in its_days)
        yield replace(file_of(month, "_csv.zip"), otherwise=own_files)
    yield from (file_of(day, ".csv") for day in days[len(old_days) :])


NYISO = Provider(
    name="nyiso",
    base_url="https://mis.nyiso.com",
    timezone="America/New_York",
    requests=_nyiso_requests,
    areas={name: Area(name) for name in _NYISO_ZONES},
    area_example="N.Y.C.",
    area_is_location=True,
    markets=("day-ahead", "real-time"),
    published_at=time(11),
    real_time_minutes=5,
    not_yet_statuses=(204, 404),
    not_yet=rb"Time Stamp",  # a header with no rows
)

_ERCOT_REPORTS = {
    "day-ahead": "np4-190-cd/dam_stlmnt_pnt_prices",
    "real-time": "np6-905-cd/spp_node_zone_hub",
}
_ERCOT_LOGIN = "https://ercotb2c.b2clogin.com/ercotb2c.onmicrosoft.com/B2C_1_PUBAPI-ROPC-FLOW/oauth2/v2.0/token"
_ERCOT_CLIENT_ID = "fec253ea-0d06-4272-a5e6-b478baeecd70"  # It is the same for everyone.


def _ercot_login(query: Query) -> Login:
    form = {
        "grant_type": "password",
        "username": query.credentials["username"],
        "password": query.credentials["password"],
        "scope": f"openid {_ERCOT_CLIENT_ID} offline_access",
        "client_id": _ERCOT_CLIENT_ID,
        "response_type": "id_token",
    }
    return Login(Request(_ERCOT_LOGIN, form=form), token_field="id_token")


def _ercot_requests(query: Query) -> Iterator[Request]:
    for part in query.in_parts(days=92):
        params = {
            "deliveryDateFrom": part.days[0].isoformat(),
            "deliveryDateTo": part.days[-1].isoformat(),
            "settlementPoint": query.area.upper(),
            "size": "20000",
            "page": "1",
        }
        key = {"Ocp-Apim-Subscription-Key": query.credentials["token"]}
        yield Request(f"/api/public-reports/{_ERCOT_REPORTS[query.market]}", params, key)


def _ercot_next_page(request: Request, reply: bytes) -> Request | None:
    page = int(request.params["page"])
    if page >= json.loads(reply).get("_meta", {}).get("totalPages", 0):
        return None
    return replace(request, params={**request.params, "page": page + 1})


ERCOT = Provider(
    name="ercot",
    base_url="https://api.ercot.com",
    timezone="America/Chicago",
    requests=_ercot_requests,
    next_page=_ercot_next_page,
    rate_limit=RateLimit(30, per_s=60),
    other_areas=r"\w+",
    area_example="LZ_HOUSTON",
    area_is_location=True,
    markets=("real-time", "day-ahead"),
    published_at=time(13, 30),
    credentials=("token", "username", "password"),
    login=_ercot_login,
    refusal=rb'"(?:message|error_description)":\s*"([^"]+)',
)
