"""Each provider, against a loopback server that plays its recorded replies."""

import asyncio
import io
import json
import logging
import re
import zipfile
from datetime import UTC, datetime, timedelta
from types import SimpleNamespace
from urllib.parse import parse_qsl

import polars as pl
import pytest
from providers import COPENHAGEN, Answer, energinet, playing

import kilowait
from kilowait.readers.providers import client

SECRET = "s3cret/token+of=the-test"
NO_DATA = b"""<Acknowledgement_MarketDocument><Reason><code>999</code>
<text>No matching data found for Data item</text></Reason></Acknowledgement_MarketDocument>"""


@pytest.fixture(autouse=True)
def _quick_and_signed_in(monkeypatch):
    monkeypatch.setattr(client, "BACK_OFF_S", (0.01, 0.02, 0.03))
    for name in ("ENTSOE_TOKEN", "TIBBER_TOKEN", "ERCOT_TOKEN", "ERCOT_PASSWORD"):
        monkeypatch.setenv(name, SECRET)
    monkeypatch.setenv("ERCOT_USERNAME", "someone")


@pytest.fixture
def reply(shared):
    return lambda name: (shared / "data/replies" / name).read_bytes()


def rows_of(series):
    return [
        (start.astimezone(UTC).strftime("%Y-%m-%d %H:%M"), *rest)
        for start, *rest in series.frame.rows()
    ]


@pytest.mark.parametrize(
    ("provider", "area", "file", "path", "currency", "count", "first"),
    [
        (
            "awattar",
            "de",
            "awattar_de.json",
            "/v1/marketdata",
            "EUR",
            17,
            ("2025-08-02 05:00", 60, 84.7),
        ),
        (
            "energy-charts",
            "DE-LU",
            "energy_charts_de.json",
            "/price",
            "EUR",
            48,
            ("2024-12-09 23:00", 60, 92.85),
        ),
        (
            "energinet",
            "DK1",
            "energinet_elspotprices.json",
            "/dataset/DayAheadPrices",
            "EUR",
            5,
            ("2022-07-18 17:00", 60, 53.669998),
        ),
        (
            "octopus",
            "C",
            "octopus_agile.json",
            "/v1/products/AGILE-24-10-01/electricity-tariffs/"
            "E-1R-AGILE-24-10-01-C/standard-unit-rates/",
            "GBP",
            5,
            ("2024-05-07 19:30", 30, 225.435),
        ),
        (
            "tibber",
            None,
            "tibber_quarter_hourly.json",
            "/v1-beta/gql",
            None,
            192,
            ("2025-09-18 22:00", 15, 268.8),
        ),
        # Its stamps end the intervals, and the oldest is 17:35.
        (
            "comed",
            None,
            "comed_5minutefeed_excerpt.json",
            "/api",
            "USD",
            9,
            ("2026-11-02 17:30", 5, -20),
        ),
        (
            "entsoe",
            "ES",
            "entsoe_es_60_to_15_minutes.xml",
            "/api",
            "EUR",
            384,
            ("2025-09-28 22:00", 15, 51.6),
        ),
    ],
)
def test_a_recorded_reply_is_read(reply, provider, area, file, path, currency, count, first):
    with playing(reply(file)) as server:
        series = kilowait.download(provider, area=area, base_url=server.url)
    assert [request.path for request in server.requests] == [path]
    assert (series.currency, len(series.frame), rows_of(series)[0]) == (currency, count, first)


def test_entsoe_gives_the_main_auction_with_its_omitted_points(reply):
    text = reply("entsoe_de_two_sequences.xml").decode()
    expected = []
    for series in text.split("<TimeSeries>")[1:]:
        if "Component.position>1<" in series:
            points = dict(re.findall(r"<position>(\d+)</position>\s*<price.amount>([^<]+)", series))
            for position in range(1, 97):
                expected.append(float(points.get(str(position)) or expected[-1]))
    with playing(text.encode()) as server:
        series = kilowait.download(
            "entsoe", area="de", start="2026-02-02", end="2026-02-03", base_url=server.url
        )
    assert series.frame["price"].to_list() == expected
    params = server.requests[0].params
    assert (params["in_Domain"], params["securityToken"]) == ("10Y1001A1001A82H", SECRET)
    assert (params["periodStart"], params["periodEnd"]) == ("202602012300", "202602032300")


def entsoe_days(first, count):
    def series(day):
        start, end = (
            f"{datetime(2024, 1, 1, tzinfo=UTC) + timedelta(day + more):%FT%RZ}" for more in (0, 1)
        )
        return (
            "<TimeSeries><currency_Unit.name>EUR</currency_Unit.name><curveType>A03</curveType>"
            "<price_Measure_Unit.name>MWH</price_Measure_Unit.name>"
            f"<Period><timeInterval><start>{start}</start><end>{end}</end></timeInterval>"
            "<resolution>PT60M</resolution>"
            f"<Point><position>1</position><price.amount>{day}</price.amount></Point>"
            "</Period></TimeSeries>"
        )

    days = "".join(map(series, range(first, first + count)))
    return f"<Publication_MarketDocument>{days}</Publication_MarketDocument>".encode()


def test_entsoe_is_asked_page_by_page_and_year_by_year():
    with playing(
        entsoe_days(0, 100), entsoe_days(100, 100), Answer(NO_DATA, 400), NO_DATA
    ) as server:
        series = kilowait.download(
            "entsoe", area="NL", start="2024-01-01", end="2025-03-01", base_url=server.url
        )
    assert [r.params.get("offset") for r in server.requests] == [None, "100", "200", None]
    assert series.frame["price"].to_list() == [day for day in range(200) for _ in range(24)]
    assert "The prices end at 2024-07-19" in series.notes[-1]


def test_octopus_follows_its_links_past_an_empty_page_but_never_to_another_server(reply):
    recorded = json.loads(reply("octopus_agile.json"))["results"]

    def page(rows, following):
        link = following and f"https://elsewhere.invalid/rates/?page={following}"
        return {"next": link, "results": rows}

    with playing(page(recorded[:2], 2), page([], 3), page(recorded[2:], None)) as server:
        series = kilowait.download("octopus", area="c", base_url=f"{server.url}/v1")
    assert [request.params.get("page") for request in server.requests] == [None, "2", "3"]
    assert server.requests[0].path.startswith("/v1/products/")
    assert series.frame["price"].to_list() == pytest.approx(
        [10 * row["value_inc_vat"] for row in recorded[::-1]]
    )


@pytest.mark.parametrize("has_archive", [True, False])
def test_nyiso_gives_the_25_hours_of_an_autumn_day(reply, has_archive):
    day, archive = reply("nyiso_20171105damlbmp_zone.csv"), io.BytesIO()
    with zipfile.ZipFile(archive, "w") as files:
        files.writestr("20171105damlbmp_zone.csv", day)
    with playing(archive.getvalue() if has_archive else Answer(status=404), day) as server:
        series = kilowait.download(
            "nyiso", area="nyc", start="2017-11-05", end="2017-11-05", base_url=server.url
        )
    files = ["20171101damlbmp_zone_csv.zip", "20171105damlbmp_zone.csv"][: 2 - has_archive]
    assert [request.path for request in server.requests] == [
        f"/public/csv/damlbmp/{f}" for f in files
    ]
    expected = pl.read_csv(day).filter(Name="N.Y.C.")["LBMP ($/MWHr)"]
    assert series.frame["price"].to_list() == expected.to_list()
    assert (len(expected), rows_of(series)[0][0]) == (25, "2017-11-05 04:00")


def test_ercot_logs_in_again_when_its_token_has_expired_and_reads_every_page():
    """The replies are simulated, in the form that ERCOT documents."""
    titles = "deliveryDate deliveryHour deliveryInterval settlementPoint settlementPointType"
    fields = [{"name": name} for name in f"{titles} settlementPointPrice DSTFlag".split()]

    def page(is_repeated, price):
        rows = [["2024-11-03", 2, n, "LZ_WEST", "LZ", price + n, is_repeated] for n in (1, 2, 3, 4)]
        return {"_meta": {"totalPages": 2}, "fields": fields, "data": rows}

    answers = [
        {"id_token": "one"},
        page(False, 10),
        Answer(status=401),
        {"id_token": "two"},
        page(True, 20),
    ]
    with playing(*answers) as server:
        series = kilowait.download(
            "ercot", area="lz_west", start="2024-11-03", end="2024-11-03", base_url=server.url
        )
    login, first, _, _, second = server.requests
    assert dict(parse_qsl(login.body))["password"] == SECRET
    assert (first.headers["Authorization"], second.headers["Authorization"]) == (
        "Bearer one",
        "Bearer two",
    )
    assert (second.params["page"], second.headers["Ocp-Apim-Subscription-Key"]) == ("2", SECRET)
    assert series.frame["price"].to_list() == [11, 12, 13, 14, 21, 22, 23, 24]
    assert rows_of(series)[0][0] == "2024-11-03 06:00"


def test_energinet_is_asked_on_its_own_clock_for_the_data_set_of_each_time(command, tmp_path):
    out = tmp_path / "prices.csv"
    with playing({"records": []}, energinet()) as server:
        code, printed, error = command(
            *(
                "download",
                "energinet",
                "--area",
                "DK2",
                "--start",
                "2025-09-30",
                "--end",
                "2025-10-26",
            ),
            *("--currency", "dkk", "--base-url", server.url, "--out", out),
        )
    assert (code, printed, "in DKK per MWh" in error) == (0, "", True)
    assert [(r.path, r.params["start"]) for r in server.requests] == [
        ("/dataset/Elspotprices", "2025-09-30T00:00"),
        ("/dataset/DayAheadPrices", "2025-10-01T00:00"),
    ]
    lines = out.read_text().splitlines()
    assert lines[:2] == ["start,minutes,price", "2025-10-01T00:00:00+02:00,15,900.0"]
    assert len(lines) == 1 + 26 * 96 + 4  # The last day has 25 hours.


def test_tibber_needs_a_name_if_there_are_several_homes():
    def home(name, total):
        today = [
            {"startsAt": f"2025-01-02T0{h}:00:00+01:00", "total": total, "currency": "NOK"}
            for h in (0, 1)
        ]
        return {
            "id": name[0],
            "appNickname": name,
            "currentSubscription": {"priceInfo": {"today": today}},
        }

    with playing(
        {"data": {"viewer": {"homes": [home("Town", 1.5), home("Cabin", 0.5)]}}}
    ) as server:
        with pytest.raises(kilowait.InputError, match="--area from: Cabin, Town"):
            kilowait.download("tibber", base_url=server.url)
        series = kilowait.download("tibber", area="cabin", base_url=server.url)
    assert (series.frame["price"].to_list(), series.currency) == ([500, 500], "NOK")
    assert server.requests[0].headers["Authorization"] == f"Bearer {SECRET}"


@pytest.mark.parametrize(
    ("provider", "area", "answer"),
    [
        ("entsoe", "NL", NO_DATA),
        ("entsoe", "NL", Answer(NO_DATA, 400)),
        ("energy-charts", "NL", Answer(b"no content", 404)),
        ("energy-charts", "NL", {"unix_seconds": [1733785200, 1733788800], "price": [None, None]}),
        ("awattar", "AT", {"object": "list", "data": []}),
        ("energinet", "DK1", {"total": 0, "records": []}),
        ("octopus", "A", {"count": 0, "next": None, "results": []}),
        ("tibber", None, {"data": {"viewer": {"homes": [{"priceInfo": {"tomorrow": []}}]}}}),
        ("comed", None, []),
        ("nyiso", "WEST", Answer(status=404)),
    ],
)
def test_each_way_to_say_not_yet_is_understood(provider, area, answer):
    with playing(answer) as server, pytest.raises(kilowait.InputError, match="has no prices from"):
        kilowait.download(provider, area=area, base_url=server.url)


def test_failures_and_time_outs_are_tried_again(monkeypatch):
    monkeypatch.setattr(client, "TIMEOUT_S", 1)
    troubles = [Answer(status=503), Answer(delay_s=3), Answer(status=429)]
    with playing(*troubles, energinet()) as server:
        assert len(kilowait.download("energinet", area="DK1", base_url=server.url).frame) >= 92
    assert len(server.requests) == 4


@pytest.mark.parametrize(
    ("provider", "answer", "requests", "words"),
    [
        ("entsoe", Answer(status=500), 4, "answered 500. Try again later"),
        ("entsoe", Answer(f"<text>Bad token {SECRET}</text>".encode(), 401), 1, "Bad token ***"),
        ("entsoe", Answer(status=429, headers=[("Retry-After", 600)]), 1, "again in 10 minutes"),
        ("entsoe", b"<html>Maintenance</html>", 1, "holds no prices"),
        ("entsoe", b"<Publication_MarketDocument><Time", 1, "not valid XML"),
        ("entsoe", {"error": "unknown"}, 1, "holds no prices"),
        ("tibber", {"errors": [{"message": f"invalid token {SECRET}"}]}, 1, "invalid token ***"),
        ("tibber", Answer(status=302, headers=[("Location", "/elsewhere")]), 1, "It has moved"),
        ("ercot", Answer({"error_description": "Wrong password"}, 400), 1, "The login failed"),
    ],
)
def test_errors_say_what_to_do_and_hold_no_secret(
    command, caplog, provider, answer, requests, words
):
    caplog.set_level(logging.DEBUG)
    with playing(answer) as server:
        code, out, error = command("download", provider, "--area", "NL", "--base-url", server.url)
    assert (code, out, len(server.requests)) == (2, "", requests)
    assert words in error
    assert "s3cret" not in error + caplog.text


def test_the_rate_limit_is_kept(monkeypatch):
    """Three years take three requests, and energy-charts allows two a minute."""
    clock = SimpleNamespace(now_s=0.0)

    async def sleep(seconds):
        clock.now_s += seconds

    def answer(request):
        sent_s.append(clock.now_s)
        return {"unix_seconds": [1733785200, 1733788800], "price": [1, 2]}

    sent_s = []
    monkeypatch.setattr(client, "time", SimpleNamespace(monotonic=lambda: clock.now_s))
    monkeypatch.setattr(client, "asyncio", SimpleNamespace(sleep=sleep, wait_for=asyncio.wait_for))
    with playing(answer) as server:
        kilowait.download(
            "energy-charts", area="NL", start="2022-06-01", end="2025-01-01", base_url=server.url
        )
    assert sent_s == [0, 0, 60]


def test_a_url_takes_dates_and_headers_and_the_readers_options(command, monkeypatch):
    monkeypatch.setenv("MY_KEY", SECRET)

    def day(request):
        date = request.path.split("/")[1]
        rows = [{"from": f"{date} {hour}:00", "a": hour, "b": 99} for hour in range(24)]
        return rows if date < "2025-03-03" else Answer(status=404)

    with playing(day) as server:
        code, out, error = command(
            *(
                "download",
                server.url + '/{date}/{area}.json?t={end:unix}&f={"x":1}',
                "--area",
                "SE3",
            ),
            *("--start", "2025-03-01", "--end", "2025-03-03", "--header", "X-Key: ${MY_KEY}"),
            *("--timezone", "Europe/Copenhagen", "--column", "price=a", "--unit", "ct/kWh"),
        )
    assert (code, len(out.splitlines())) == (0, 49), error
    assert out.splitlines()[2] == "2025-03-01T01:00:00+01:00,60,10.0"
    first = server.requests[-1]
    end_s = int(datetime(2025, 3, 2, tzinfo=COPENHAGEN).timestamp())
    assert (first.path, first.params) == ("/2025-03-01/SE3.json", {"t": str(end_s), "f": '{"x":1}'})
    assert first.headers["X-Key"] == SECRET


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["nordpool"], "one of: entsoe, energy-charts"),
        (["awattar"], "Give --area DE"),
        (["awattar", "--area", "FR"], "one of: DE, AT"),
        (["comed", "--area", "X"], "Leave out --area"),
        (["comed", "--market", "day-ahead"], "Use one of: real-time"),
        (["comed", "--start", "2025-02-02", "--end", "2025-02-01"], "not before the end"),
        (["comed", "--start", "0225-02-02"], "last 30 years"),
        (["comed", "--header", "A: b"], "--header is for a URL"),
        (["comed", "--unit", "ct/kWh"], "Leave out --unit"),
        (["tibber"], "environment variable TIBBER_TOKEN"),
    ],
)
def test_a_bad_order_is_refused_before_any_request(command, monkeypatch, arguments, words):
    monkeypatch.delenv("TIBBER_TOKEN")
    with playing([]) as server:
        code, _, error = command("download", *arguments, "--base-url", server.url)
    assert (code, words in error, server.requests) == (2, True, []), error


def test_a_key_in_a_url_is_not_repeated(command, monkeypatch):
    monkeypatch.setenv("MY_KEY", "s3cret")
    rows = [{"time": "2025-01-02T00:00Z", "zone": zone, "price": 9} for zone in ("s3cret", "b")]
    with playing(rows) as server:
        code, _, error = command("download", server.url + "/?key=${MY_KEY}")
    assert (code, "from: b, ***" in error) == (2, True), error


def test_it_works_inside_an_event_loop_as_in_a_notebook():
    async def cell(url):
        return kilowait.download("energinet", area="DK1", base_url=url)

    with playing(energinet()) as server:
        assert asyncio.run(cell(server.url)).currency == "EUR"
