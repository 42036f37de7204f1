import asyncio
import sqlite3
import threading
from contextlib import closing
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler
from pathlib import Path

import httpx
import polars as pl
import pytest
from sites import EVENING_S, TOKEN, asynchronous, iso, running

import kilowait
from kilowait.live.store import Session, Store
from kilowait.live.web import guard

CAR = {"id": "van/1", "departure": iso(EVENING_S + 3600), "energy_kwh": 10, "max_kw": 7}


@asynchronous
async def test_all_but_three_paths_need_the_token(tmp_path):
    async with (
        running(tmp_path) as site,
        httpx.AsyncClient(base_url=site.address, trust_env=False) as stranger,
    ):
        paths = (await stranger.get("/openapi.json")).json()["paths"]
        routes = [(method, path) for path in paths for method in paths[path]]
        routes += [
            ("get", path) for path in ("/", "/metrics", "/status", "/plotly.js", "/docs", "/login")
        ]
        for method, path in routes:
            answer = await stranger.request(method, path, headers={"Authorization": "Bearer wrong"})
            assert answer.status_code == (200 if path in ("/health", "/login") else 401), path
        assert "kilowait_sessions 0" in (await site.client.get("/metrics")).text

        assert (await stranger.post("/login", json={"token": "wrong"})).status_code == 401
        await stranger.post("/login", json={"token": TOKEN})
        assert (await stranger.get("/v1/sessions")).status_code == 200
        assert (await stranger.post("/v1/sessions", json=CAR)).status_code == 401


@asynchronous
async def test_bodies_and_rates_are_limited(tmp_path, monkeypatch):
    bucket = guard.Bucket
    monkeypatch.setattr(guard, "Bucket", lambda *_: bucket(0, 3))
    async with running(tmp_path) as site:
        assert (
            await site.client.post("/v1/sessions", content=b" " * 10_000_001)
        ).status_code == 413
        assert [(await site.client.get("/health")).status_code for _ in "123"] == [200, 200, 429]


@asynchronous
async def test_a_session_from_start_to_end_with_every_request_repeated(tmp_path):
    async with running(tmp_path) as site:

        async def twice(*request):
            return [await site.ask(*request) for _ in "12"][-1]

        async def setpoint():
            (only,) = await site.ask("GET", "/v1/setpoints")
            return only["power_kw"], only["reason"]

        assert await twice("POST", "/v1/sessions", CAR) == {"stored": 0}
        assert await setpoint() == (pytest.approx(7), "prices-stale")
        await site.advance(3600)
        assert await setpoint() == (pytest.approx(7), "overdue")
        assert (await site.ask("GET", "/v1/sessions/van/1"))["delivered_kwh"] == pytest.approx(7)
        assert (await twice("PUT", "/v1/sessions/van/1/meter", {"delivered_kwh": 6}))[
            "delivered_kwh"
        ] == 6
        assert (await twice("PUT", "/v1/sessions/van/1/meter", {"delivered_kwh": 2}))[
            "delivered_kwh"
        ] == 6
        in_wh = await site.client.put("/v1/sessions/van/1/meter", json={"delivered_kwh": 6500})
        assert in_wh.status_code == 422
        await twice("PATCH", "/v1/sessions/van/1", {"energy_kwh": 6})
        assert await setpoint() == (0, "full")
        await twice("DELETE", "/v1/sessions/van/1")
        await site.ask("POST", "/v1/sessions", CAR | {"energy_kwh": 6})
        assert (await site.client.post("/v1/sessions", json=CAR)).status_code == 409
        assert await site.ask("GET", "/v1/sessions") == []


@pytest.mark.parametrize(
    ("path", "body", "words"),
    [
        ("sessions", CAR | {"max_kw": -1}, "max_kw"),
        ("sessions", [CAR, CAR | {"id": "b", "departure": "2025-06-11T07:00"}], "1.departure"),
        (
            "sessions",
            [CAR, CAR | {"id": "b", "departure": iso(EVENING_S - 1)}],
            "after its arrival",
        ),
        ("prices/real-time", [{"start": iso(EVENING_S), "minutes": 15, "price": "NaN"}], "price"),
        ("prices/real-time", [{"start": "2035-01-01T00:00Z", "minutes": 15, "price": 1}], "ahead"),
        ("prices/real-time/openadr", {"intervals": [{"payloads": []}]}, "needs a start"),
        ("regulation", {"signal": 2}, "signal"),
    ],
)
@asynchronous
async def test_bad_requests_are_explained_and_store_nothing(tmp_path, path, body, words):
    async with running(tmp_path) as site:
        answer = await site.client.post(f"/v1/{path}", json=body)
        assert (answer.status_code, words in answer.json()["detail"]) == (422, True), answer.text
        assert await site.ask("GET", "/v1/sessions") == []


@asynchronous
async def test_an_openadr_event_becomes_prices(tmp_path):
    def prices(*values):
        return {"payloads": [{"type": "GHG", "values": [9]}, {"type": "PRICE", "values": values}]}

    event = {
        "programID": "p",
        "payloadDescriptors": [{"payloadType": "PRICE", "units": "KWH", "currency": "USD"}],
        "intervalPeriod": {"start": iso(EVENING_S), "duration": "PT30M"},
        "intervals": [
            prices(0.08),
            prices(0.01, 0.02),
            prices(0.03) | {"intervalPeriod": {"duration": "PT1H"}},
        ],
    }
    async with running(tmp_path) as site:
        assert [await site.ask("POST", "/v1/prices/day-ahead/openadr", event) for _ in "12"] == [
            {"stored": 4},
            {"stored": 0},
        ]
        stored = site.service.controller.store.prices("day-ahead")
    minutes = [((a - EVENING_S) / 60, (b - EVENING_S) / 60, price) for a, b, price in stored]
    assert minutes == [(0, 30, 80), (30, 45, 10), (45, 60, 20), (60, 120, 30)]


@asynchronous
async def test_the_bid_and_regulation_agree_with_the_setpoints(tmp_path, sample):
    async with running(tmp_path, market={"reserve": "up-down"}, site={"limit_kw": 15}) as site:
        past = pl.col("start").dt.epoch("s") <= EVENING_S
        await site.push(
            "real-time",
            sample.prices.filter(past).with_columns(
                price=pl.col("price") - 30 * (pl.col("start").dt.epoch("s") == EVENING_S)
            ),
            15,
        )
        for way in ("up", "down"):
            await site.push(
                f"reserve-{way}",
                sample.reserve_prices.filter(past).with_columns(up=9, down=1),
                60,
                way,
            )
        await site.ask(
            "POST",
            "/v1/sessions",
            [CAR | {"id": id, "departure": iso(EVENING_S + 14_400)} for id in "ab"],
        )
        await site.service.controller.refresh()
        await site.service.controller.fitting
        offer = await site.ask("GET", "/v1/bid")
        steps = [step["power_kw"] for step in offer["steps"]]
        assert (steps == sorted(steps), steps[-1]) == (True, pytest.approx(14))
        down, still, up = [
            sum((await site.ask("POST", "/v1/regulation", {"signal": s}))["power_kw"].values())
            for s in (-1, 0, 0.5)
        ]
        assert still - up == pytest.approx(offer["reserve_up_kw"] / 2)
        assert up < still <= down <= 15 + 1e-9
        await site.ask("PATCH", "/v1/sessions/a", {"charge_now": True})
        at_any_price = (await site.ask("GET", "/v1/bid"))["steps"][0]
        assert (offer["steps"][0]["power_kw"], at_any_price["power_kw"]) == pytest.approx((0, 7))


@asynchronous
async def test_feeds_are_read_from_a_file_and_a_url_and_faults_hide_the_url(tmp_path):
    (tmp_path / "p.csv").write_text("Zeit;Preis [ct/kWh]\n10.06.2025 20:00;3,5\n10.06.2025 21:00;4")
    with HTTPServer(
        ("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path)
    ) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}"
        sources = {
            "real-time": "p.csv",
            "day-ahead": f"{url}/p.csv",
            "reserve": f"{url}/no?key=secret",
        }
        async with (
            running(tmp_path, feeds=[{"kind": k, "source": s} for k, s in sources.items()]) as site,
            asyncio.timeout(30),
        ):
            store, faults = site.service.controller.store, site.service.controller.faults
            while not (store.prices("real-time") and store.prices("day-ahead") and list(faults)):
                await asyncio.sleep(0.05)
            assert (
                store.prices("day-ahead")[0]
                == store.prices("real-time")[0]
                == (EVENING_S, EVENING_S + 3600, 35)
            )
            assert list(faults) == [
                "Feed 3 (reserve): its server answered 404. Check the area, the dates and the "
                "address."
            ]
        server.shutdown()


def test_a_database_of_version_1_opens_whole_and_a_later_one_is_refused(tmp_path):
    path = tmp_path / "kilowait.db"
    with closing(sqlite3.connect(path)) as database:
        database.executescript((Path(__file__).parents[1] / "stored/service_v1.sql").read_text())
    with closing(Store(path)) as store:
        assert store.open_sessions() == [
            Session("a", 1, 9, 20, 7, True, 3, 2, 0.5, None, "c", 1, "5", 100, "van", "driver van")
        ]
        assert store.prices("real-time") == [(0, 900, 31.5)]
        assert store.profiles() == {("c", 1): (3.5, 60)}
        with pytest.raises(kilowait.InputError, match="other kilowait"):
            Store(path)
    with closing(sqlite3.connect(path)) as database:
        database.execute("PRAGMA user_version=99")
    with pytest.raises(kilowait.InputError, match="later release"):
        Store(path)
