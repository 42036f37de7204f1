"""Prices that arrive by themselves, deciding on them at once, and what each session then costs."""

import asyncio
import csv
import io
import json
from datetime import datetime

import numpy as np
import polars as pl
import pytest
from providers import COPENHAGEN, Answer, energinet, playing
from sites import EVENING_S, TOKEN, iso, running, site_with

import kilowait
from kilowait.live.cards import explanation
from kilowait.live.setpoints import Reason, Setpoint
from kilowait.readers.providers import client

pytestmark = pytest.mark.anyio

HOUR_S, DAY_S = 3600, 86400
NIGHT = [90, 80, 70, 20, 60, 10, 50, 30]  # for each hour from EVENING_S on
DAY_AHEAD = {"price_known": "day-ahead"}


def rows(prices, start_s=EVENING_S, minutes=60):
    return [
        {"start": iso(start_s + 60 * minutes * n), "minutes": minutes, "price": float(price)}
        for n, price in enumerate(prices)
    ]


def car(energy_kwh, hours=8, id="car"):
    departure = iso(EVENING_S + hours * HOUR_S)
    return {"id": id, "departure": departure, "energy_kwh": energy_kwh, "max_kw": 10}


async def powers_kw(site, hours):
    powers = []
    for _ in range(4 * hours):
        powers.append((await site.ask("GET", "/v1/setpoints"))[0]["power_kw"])
        await site.advance(900)
    await site.steer()
    return np.reshape(powers, (hours, 4)).mean(axis=1).tolist()


def stored(site, kind="real-time"):
    prices = sorted(site.service.controller.store.prices(kind))
    return [((start - EVENING_S) / 60, (end - EVENING_S) / 60, p) for start, end, p in prices]


async def faults(site):
    return (await site.ask("GET", "/status"))["faults"]


@pytest.mark.parametrize(
    ("market", "kind"), [(DAY_AHEAD, "real-time"), (DAY_AHEAD, "day-ahead"), ({}, "real-time")]
)
async def test_known_prices_are_followed_exactly_with_no_history(tmp_path, market, kind):
    async with running(tmp_path, market=market) as site:
        await site.ask("POST", f"/v1/prices/{kind}", rows(NIGHT))
        await site.ask("POST", "/v1/sessions", car(25))
        (plan,) = await site.ask("GET", "/v1/plans")
        assert await faults(site) == []
        assert await powers_kw(site, 8) == pytest.approx([0, 0, 0, 10, 0, 10, 0, 5])
    assert [period["energy_kwh"] for period in plan["periods"]] == pytest.approx([10, 10, 5])
    assert (plan["cost"], plan["saving"]) == pytest.approx((0.45, 2.05 - 0.45))


async def test_before_tomorrow_is_published_a_car_does_not_wait_for_unknown_hours(tmp_path):
    async with running(tmp_path, market=DAY_AHEAD) as site:
        await site.ask("POST", "/v1/prices/real-time", rows(NIGHT[:4]))
        await site.ask("POST", "/v1/sessions", car(20))
        assert await powers_kw(site, 4) == pytest.approx([0, 0, 10, 10])


async def test_day_ahead_prices_alone_tell_which_setting_to_change(tmp_path):
    async with running(tmp_path) as site:
        await site.ask("POST", "/v1/prices/day-ahead", rows(NIGHT))
        assert ['set price_known = "day-ahead"' in fault for fault in await faults(site)] == [True]


async def test_real_time_prices_that_come_early_and_are_not_used_are_pointed_out(tmp_path):
    async with running(tmp_path) as site:
        await site.ask("POST", "/v1/prices/real-time", rows(NIGHT * 31, EVENING_S - 10 * DAY_S))
        await site.steer()
        await site.service.controller.fitting
        await site.steer()
        assert 'set price_known = "day-ahead"' in (await site.ask("GET", "/status"))["advice"]


async def test_newer_prices_take_the_place_of_older_ones_whatever_their_lengths(tmp_path):
    async with running(tmp_path) as site:
        await site.ask("POST", "/v1/prices/real-time", rows([1, 2, 3, 4, 5], minutes=15))
        await site.ask("POST", "/v1/prices/real-time", rows([60]))
        await site.ask("POST", "/v1/prices/real-time", rows([7], EVENING_S + 900, minutes=30))
        assert stored(site) == [(0, 15, 60), (15, 45, 7), (45, 60, 60), (60, 75, 5)]


async def test_the_history_has_each_cost_with_fees_across_a_restart_and_for_good(tmp_path, tariff):
    market = DAY_AHEAD | {"tariff": tariff("vat = 0.25", "import = {spot = 1, per_kwh = 0.1}")}
    async with running(tmp_path, market=market) as site:
        await site.ask("POST", "/v1/prices/real-time", rows(NIGHT))
        await site.ask("POST", "/v1/sessions", car(25, id="=1+1"))
        await powers_kw(site, 4)
    async with running(tmp_path, site.now_s, market=market) as site:
        await powers_kw(site, 4)
        await site.ask("DELETE", "/v1/sessions/=1+1")
        (soon,) = await site.ask("GET", "/v1/history")
        await site.advance(2 * DAY_S)
        await site.steer()
        await site.ask("POST", "/v1/prices/real-time", rows([999] * 8))
        assert await site.ask("GET", "/v1/history") == [soon]
        assert await site.ask("GET", "/v1/history?until=2025-06-11T00:00Z") == []
        (row,) = csv.DictReader(io.StringIO((await site.client.get("/v1/history.csv")).text))
    assert (soon["energy_kwh"], soon["currency"]) == (25, "USD")
    assert (soon["cost"], soon["saving"]) == pytest.approx((1.25 * (0.45 + 2.5), 1.25 * 1.6))
    assert (row["id"], float(row["cost"])) == ("'=1+1", soon["cost"])


async def test_a_session_without_prices_has_no_cost(tmp_path):
    async with running(tmp_path) as site:
        await site.ask("POST", "/v1/sessions", car(5))
        await powers_kw(site, 1)
        await site.ask("DELETE", "/v1/sessions/car")
        (past,) = await site.ask("GET", "/v1/history")
    assert (past["energy_kwh"], past["cost"], past["saving"]) == (5, None, None)


@pytest.mark.parametrize(
    ("reason", "price", "limit", "numbers"),
    [
        (Reason.CHEAP, 20, 30, ["$0.020", "$0.030"]),
        (Reason.CHEAP, 3.81, -7.97, []),
        (Reason.WAITING, 30, 20, ["$0.030", "$0.020"]),
        (Reason.WAITING, 20, 30, []),
        (Reason.WAITING, 20.2, 20.1, []),
        (Reason.DEADLINE, 30, 20, []),
    ],
)
def test_a_reason_names_only_numbers_that_agree_with_it(reason, price, limit, numbers):
    words = explanation(Setpoint(0, reason, price_limit=limit), price, "USD").split()
    assert [word for word in words if word.startswith("$")] == numbers


async def test_under_a_model_each_limit_agrees_with_its_reason(tmp_path, sample):
    prices = sample.prices.with_columns(time_s=pl.col("start").dt.epoch("s"))
    async with running(tmp_path, site={"limit_kw": 25}) as site:
        await site.push("real-time", prices.filter(pl.col("time_s") < EVENING_S), 15)
        cars = [car(8 + 7 * n, hours=9 + n, id=str(n)) for n in range(5)]
        await site.ask("POST", "/v1/sessions", cars)
        seen = set()
        for _ in range(48):
            now = prices.filter(time_s=site.now_s)
            await site.push("real-time", now, 15)
            for setpoint in await site.ask("GET", "/v1/setpoints"):
                if setpoint["reason"] in ("cheap", "waiting") and setpoint["price_limit"]:
                    seen.add((setpoint["reason"], now["price"][0] <= setpoint["price_limit"]))
            await site.advance(900)
    assert seen == {("cheap", True), ("waiting", False)}


# Feeds.


def danish_s(day, hour):
    return datetime(2026, 1, day, hour, tzinfo=COPENHAGEN).timestamp()


@pytest.mark.parametrize("kind", [{}, {"kind": "day-ahead"}, {"kind": "real-time"}])
async def test_a_provider_gives_today_first_then_history_and_then_tomorrow(tmp_path, kind):
    with playing(energinet(lambda: site.now_s)) as server:
        feed = {"provider": "energinet", "area": "DK1", "base_url": server.url} | kind
        site = site_with(tmp_path, danish_s(20, 11), feeds=[feed], market={"currency": "DKK"})
        (poller,), controller = site.service.pollers, site.service.controller
        assert await poller.poll()
        assert [request.params["start"][:10] for request in server.requests] == [
            "2026-01-20",
            "2025-12-16",
        ]
        assert poller.wait_s() == 2 * HOUR_S  # until 13:00

        site.now_s = danish_s(20, 12) + 3300
        assert await poller.poll()
        assert (poller.wait_s(), len(server.requests)) == (600, 3)
        site.now_s += 600
        assert await poller.poll()
        assert poller.wait_s() == 3 * HOUR_S
    await site.steer()
    assert (controller.history[-1].price, list(controller.faults)) == (900, [])
    assert controller.book.snapshot(site.now_s).priced_until_s == danish_s(22, 0)
    assert controller.fit is not None


async def test_a_provider_that_fails_is_shown_without_its_token_until_it_is_back(
    tmp_path, monkeypatch, caplog
):
    monkeypatch.setattr(client, "BACK_OFF_S", ())
    refusal = Answer({"errors": [{"message": "t0ken is wrong"}]}, 401)
    today = [{"startsAt": iso(EVENING_S + 900 * n), "total": 0.3} for n in range(4)]
    with playing(refusal, {"data": {"today": today}}) as server:
        feed = {"provider": "tibber", "token": "t0ken", "base_url": server.url}
        site = site_with(tmp_path, feeds=[feed])
        (poller,), shown = site.service.pollers, site.service.controller.faults
        assert not await poller.poll()
        assert ["Feed 1 (tibber): tibber answered 401: *** is" in f for f in shown] == [True]
        assert await poller.poll()
    assert (list(shown), "t0ken" in caplog.text, stored(site)[0]) == ([], False, (0, 15, 300))


async def test_a_url_by_days_gives_what_it_has_and_its_gaps_are_filled_after_a_restart(tmp_path):
    days = {"2025-06-10", "2025-06-09"}

    def day(request):
        date = request.path[1:]
        prices = [{"start": f"{date}T{hour:02}:00-05:00", "price": 30} for hour in range(24)]
        return prices if date in days else Answer(status=403)

    async def hours_after_a_poll():
        site = site_with(tmp_path, feeds=[{"source": server.url + "/{date}"}])
        assert await site.service.pollers[0].poll()
        hours, shown = len(stored(site)), list(site.service.controller.faults)
        site.service.controller.store.close()
        return hours, shown

    with playing(day) as server:
        assert await hours_after_a_poll() == (48, [])
        days.add("2025-06-08")
        assert await hours_after_a_poll() == (72, [])


async def test_a_late_car_is_planned_until_it_is_full(tmp_path):
    async with running(tmp_path, market=DAY_AHEAD) as site:
        await site.ask("POST", "/v1/prices/real-time", rows(NIGHT))
        await site.ask("POST", "/v1/sessions", car(25, hours=1))
        (card,) = (await site.ask("GET", "/status"))["cars"]
    assert (card["plan"], card["ready"], card["cost"]) == (
        "Charges from now to 22:30",
        "Late",
        "2.05",
    )


async def test_a_feed_is_told_of_keys_and_following_that_works(tmp_path):
    (tmp_path / "p.csv").write_text("Zeit;Ost;West\n06/10/2025 20:00;1,5;2,5")

    async def poll(**keys):
        site = site_with(tmp_path, feeds=[{"source": "p.csv", **keys}])
        await site.service.pollers[0].poll()
        told, prices = " ".join(site.service.controller.faults), stored(site)
        site.service.controller.store.close()
        return told, prices

    assert "the key location from: Ost, West" in (await poll())[0]
    keys = {"columns": {"price": "West"}}
    assert 'date_order = "dmy" or date_order = "mdy"' in (await poll(**keys))[0]
    assert 'give unit = "ct/kWh"' in (await poll(**keys, date_order="mdy"))[0]
    keys |= {"date_order": "mdy", "unit": "ct/kWh", "exchange_rate": 2}
    assert await poll(**keys) == ("", [(0, 15, 50)])


@pytest.mark.parametrize(
    ("feed", "market", "words"),
    [
        ({}, {}, "either a source or a provider"),
        ({"provider": "awattar"}, {}, 'Give area = "DE".'),
        ({"provider": "comed"}, DAY_AHEAD, "no day-ahead prices"),
        ({"provider": "openadr"}, {}, "the key base_url"),
        ({"source": "p.csv", "token": "x"}, {}, "A file has no token"),
    ],
)
def test_a_feed_that_cannot_work_is_refused_at_the_start(tmp_path, feed, market, words):
    with pytest.raises(kilowait.InputError, match=f"Feed 1: .*{words}"):
        site_with(tmp_path, feeds=[feed], market=market)


# OpenADR 3.

CALLBACK = "/v1/prices/real-time/openadr"


def event(*prices, start=None, length="PT1H", **fields):
    intervals = [{"payloads": [{"type": "PRICE", "values": [price / 1000]}]} for price in prices]
    period = {"start": start or iso(EVENING_S), "duration": length}
    return {"programID": "p", "intervalPeriod": period, "intervals": intervals, **fields}


def notification(operation, content, kind="EVENT"):
    return {"objectType": kind, "operation": operation, "object": content}


@pytest.mark.parametrize(
    ("body", "expected"),
    [
        pytest.param(notification("CREATE", event(10)), [(0, 60, 10)], id="a callback"),
        pytest.param(notification("UPDATE", {"id": "p"}, "PROGRAM"), [], id="no event"),
        pytest.param(event(10, 20, start="0001-01-01"), [(0, 60, 10), (60, 120, 20)], id="now"),
        pytest.param(event(10, 20, duration="PT90M"), [(0, 60, 10), (60, 90, 20)], id="cut"),
        pytest.param(
            event(10, 20, duration="PT3H"), [(0, 60, 10), (60, 120, 20), (120, 180, 10)], id="loops"
        ),
        pytest.param(event(10, length="P9999Y"), [(0, 8 * 1440 - 60, 10)], id="for ever"),
        pytest.param(
            [event(99, length="PT30M", priority=1), event(10, priority=5)],
            [(0, 30, 99), (30, 60, 10)],
            id="a list, by priority",
        ),
    ],
)
async def test_openadr_events_are_read_as_specified(tmp_path, body, expected):
    async with running(tmp_path, EVENING_S + 40) as site:
        await site.ask("POST", CALLBACK, body)
        assert stored(site) == expected
        assert await site.ask("POST", CALLBACK, body) == {"stored": 0}


async def test_a_callback_is_checked_without_the_token_and_an_event_can_be_withdrawn(tmp_path):
    async with running(tmp_path) as site:
        stranger = {"Authorization": "Bearer " + TOKEN[::-1]}
        echo = await site.client.get(CALLBACK, params={"echo": "<b>"}, headers=stranger)
        assert (echo.text, echo.headers["content-type"].startswith("text/plain")) == ("<b>", True)
        assert (
            await site.client.post(CALLBACK, json=event(1), headers=stranger)
        ).status_code == 401
        await site.ask("POST", CALLBACK, notification("CREATE", event(10, 20)))
        await site.advance(HOUR_S)
        await site.ask("POST", CALLBACK, notification("DELETE", event(10, 20)))
        assert stored(site) == [(0, 60, 10)]


async def test_priority_holds_across_callbacks_and_a_deleted_event_uncovers_the_other(tmp_path):
    urgent = event(99, start=iso(EVENING_S + HOUR_S), id="urgent", priority=0)
    async with running(tmp_path) as site:
        await site.ask("POST", CALLBACK, notification("CREATE", urgent))
        await site.ask("POST", CALLBACK, notification("CREATE", event(1, 2, 3, id="base")))
        assert [price for *_, price in stored(site)] == [1, 99, 3]
        await site.ask("POST", CALLBACK, notification("DELETE", urgent))
        assert [price for *_, price in stored(site)] == [1, 2, 3]
        await site.ask("POST", CALLBACK, notification("UPDATE", event(1, 5, id="base")))
        assert [price for *_, price in stored(site)] == [1, 5]


async def test_an_event_that_a_vtn_no_longer_lists_is_withdrawn(tmp_path):
    events = [event(10), event(20, start=iso(EVENING_S + HOUR_S))]
    with playing(lambda request: events) as server:
        site = site_with(tmp_path, feeds=[{"provider": "openadr", "base_url": server.url}])
        await site.service.pollers[0].poll()
        assert len(stored(site)) == 2
        events.pop()
        await site.service.pollers[0].poll()
    assert stored(site) == [(0, 60, 10)]


async def test_a_vtn_is_polled_with_a_token_that_it_gave_out(tmp_path):
    events = [event(n, start=iso(EVENING_S + n * HOUR_S)) for n in range(60)]

    def vtn(request):
        if request.path == "/v3/auth/token":
            assert "client_secret=hush" in request.body
            return {"access_token": "granted"}
        assert (request.headers["Authorization"], request.params["programID"]) == (
            "Bearer granted",
            "p",
        )
        skip = int(request.params["skip"])
        return json.dumps(events[skip : skip + 50]).encode()

    with playing(vtn) as server:
        feed = {"provider": "openadr", "area": "p", "base_url": f"{server.url}/v3"}
        async with (
            running(tmp_path, feeds=[feed | {"username": "ven", "password": "hush"}]) as site,
            asyncio.timeout(60),
        ):
            while not stored(site):
                await asyncio.sleep(0.05)
            assert stored(site) == [(60 * n, 60 * n + 60, n) for n in range(60)]
