"""Regulation over OCPP, and the service's day-ahead commitment."""

import asyncio
import json
import math
from contextlib import asynccontextmanager
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from sites import EVENING_S, PASSWORD, asynchronous, iso, running

from kilowait.live.simulated import SimulatedCharger

NEEDS = {"energy_kwh": 30, "departure": "06:00", "limit_kw": 24}


async def push_prices(site, sample):
    """Energy costs the same all night, and reserve pays well."""
    known = pl.col("start").dt.epoch("s") <= EVENING_S + 20 * 3600
    for way, price in (("up", 30), ("down", 20)):
        await site.push(
            f"reserve-{way}", sample.reserve_prices.filter(known).with_columns(price=price), 60
        )
    await site.push("real-time", sample.prices.filter(known).with_columns(price=30), 15)


@asynccontextmanager
async def selling(folder, sample, tables=None, **settings):
    market = {"reserve": "headroom", "price_known": "day-ahead"}
    tables = {
        name: {"password": PASSWORD + name, "max_kw": 7.36} | table
        for name, table in (tables or {}).items()
    }
    async with running(folder, market=market, site=NEEDS, tables=tables, **settings) as site:
        await push_prices(site, sample)
        yield site


async def settle(site):
    await site.steer()
    site.service.regulator.steer()
    await asyncio.gather(*site.service.regulator.sending.values())


async def plugged_in(site, versions, kind=SimulatedCharger):
    cars = [await site.charger(name, version, kind) for name, version in versions.items()]
    for car in cars:
        await car.plug_in(60)
    await settle(site)
    for _ in range(32):  # until they are measured, and a slot has begun
        await site.advance(30)
        await settle(site)
    return cars


async def call(site, signal):
    answer = await site.ask("POST", "/v1/regulation", {"signal": signal})
    await asyncio.gather(*site.service.regulator.sending.values())
    return answer["power_kw"]


@pytest.mark.parametrize(
    ("version", "table", "follows"),
    [
        ("2.1", {}, True),
        ("2.1", {"regulation": False}, False),
        ("2.0.1", {}, False),
        ("2.0.1", {"regulation": True}, True),
        ("1.6", {}, False),
        ("1.6", {"regulation": True}, True),
    ],
)
@asynchronous
async def test_only_a_charger_that_may_follow_offers_reserve(
    tmp_path, sample, version, table, follows
):
    async with selling(tmp_path, sample, {"a": table}) as site:
        (car,) = await plugged_in(site, {"a": version})
        bid, base_kw = await site.ask("GET", "/v1/bid"), car.power_kw
        assert (bid["reserve_up_kw"] > 2) == follows
        assert any(step["reserve_up_kw"] for step in bid["steps"]) == follows
        for signal in (1, -1, 0.5):
            await call(site, signal)
            assert car.power_kw == pytest.approx(base_kw - signal * bid["reserve_up_kw"], abs=0.05)
        assert not list(site.service.controller.faults)


@asynchronous
async def test_the_limit_holds_under_any_signal_and_after_the_controller_has_died(tmp_path, sample):
    rng, versions = np.random.default_rng(0), dict.fromkeys("abc", "2.1") | {"old": "1.6"}
    async with selling(tmp_path, sample, {name: {} for name in versions}) as site:
        cars, totals_kw = await plugged_in(site, versions), []
        for _ in range(120):
            await call(site, rng.choice([-1, -1, 1, 0.3]))
            totals_kw.append(sum(car.power_kw for car in cars))
            await site.advance(30)
            await settle(site)
            totals_kw.append(sum(car.power_kw for car in cars))
        assert np.ptp(totals_kw) > 4
        assert [each["max_kw"] for each in await site.ask("GET", "/v1/sessions")] == [7.36] * 4
        assert not list(site.service.controller.faults)
        await call(site, 1)
    for _ in range(240):
        await site.advance(30)
        totals_kw.append(sum(car.power_kw for car in cars))
    assert max(totals_kw) <= 24 + 1e-6
    assert totals_kw[-1] == pytest.approx(24, abs=0.1)


@asynchronous
async def test_a_signal_that_stops_is_not_followed_for_long(tmp_path, sample):
    async with selling(tmp_path, sample, {"a": {}}) as site:
        (car,) = await plugged_in(site, {"a": "2.1"})
        base_kw = car.power_kw
        await call(site, 1)
        for _ in range(6):
            await site.advance(15)
            await settle(site)
        assert car.power_kw == pytest.approx(base_kw, abs=0.3)


@asynchronous
async def test_a_charger_that_refuses_the_signal_is_shown_and_offers_nothing(tmp_path, sample):
    class OneLevel(SimulatedCharger):
        def accepts(self, level, schedule):
            return level < 2

    async with selling(tmp_path, sample, {"a": {}}) as site:
        await plugged_in(site, {"a": "2.1"}, OneLevel)
        assert (await site.ask("GET", "/v1/bid"))["reserve_up_kw"] == 0
        assert "did not take the regulation signal" in " ".join(site.service.controller.faults)


@asynchronous
async def test_a_strict_client_follows_a_signal(tmp_path, sample, node_environment):
    async with selling(tmp_path, sample, {"a": {}}) as site:
        arguments = [f"ws{site.address[4:]}/ocpp", "a", PASSWORD + "a", iso(EVENING_S)]
        client = await asyncio.create_subprocess_exec(
            "node",
            Path(__file__).with_name("regulated.cjs"),
            *arguments,
            stdin=asyncio.subprocess.PIPE,
            stdout=asyncio.subprocess.PIPE,
            env=node_environment,
        )

        async def amps_after(seconds):
            site.now_s += seconds
            client.stdin.write(b"%d\n" % seconds)
            return json.loads(await asyncio.wait_for(client.stdout.readline(), 60))

        for _ in range(32):
            await amps_after(30)
            await settle(site)
        for signal in map(math.sin, range(8)):
            (power_kw,) = (await call(site, signal)).values()
            assert await amps_after(4) == pytest.approx(power_kw / 0.23, abs=0.3)
        assert (await site.ask("GET", "/v1/bid"))["reserve_up_kw"] > 2
        client.stdin.close()
        assert await client.wait() == 0


def cars(day, count=4):
    leaves = iso(EVENING_S + 86_400 * day + 6 * 3600)
    return [
        {"id": f"{day}/{n}", "departure": leaves, "energy_kwh": 25, "max_kw": 7}
        for n in range(count)
    ]


@asynchronous
async def test_a_session_may_keep_out_of_regulation(tmp_path, sample):
    async with selling(tmp_path, sample) as site:
        willing, unwilling = cars(0, count=2)
        await site.ask("POST", "/v1/sessions", [willing, unwilling | {"can_regulate": False}])
        offers_kw = [each["reserve_up_kw"] for each in await site.ask("GET", "/v1/setpoints")]
        assert (offers_kw[0] > 2, offers_kw[1]) == (True, 0)


@asynchronous
async def test_an_award_is_held_and_outlasts_a_restart(tmp_path, sample):
    award = {"start": iso(EVENING_S).replace("+00:00", "Z"), "up_kw": 3, "down_kw": 3}
    async with selling(tmp_path, sample, commitment={}) as site:
        await site.ask("POST", "/v1/sessions", cars(0, count=2))
        assert (await site.ask("GET", "/v1/bid"))["reserve_up_kw"] == 0
        for wrong in (
            {"start": iso(EVENING_S + 60)},
            {"up_kw": 2},
            {"start": iso(4e9 // 3600 * 3600)},
        ):
            answer = await site.client.post("/v1/commitment/awards", json=[award | wrong])
            assert answer.status_code == 422
        stored = [await site.ask("POST", "/v1/commitment/awards", [award]) for _ in range(2)]
        assert stored == [{"stored": 1}, {"stored": 0}]
    async with selling(tmp_path, sample, commitment={}) as site:
        assert await site.ask("GET", "/v1/commitment/awards") == [award]
        bid = await site.ask("GET", "/v1/bid")
        assert bid["reserve_up_kw"] == pytest.approx(3)
        assert max(step["reserve_up_kw"] for step in bid["steps"]) == 3
        assert "three similar days" in (await site.ask("GET", "/v1/commitment/offer"))["note"]
        assert not list(site.service.controller.faults)
        await site.ask("POST", "/v1/commitment/awards", [award | {"up_kw": 50, "down_kw": 50}])
        await site.service.tick()
        assert "less reserve than the 50 kW" in " ".join(site.service.controller.faults)


@asynchronous
async def test_the_offer_is_for_the_hours_in_which_cars_were_there(tmp_path, sample):
    week_ago_s, terms = EVENING_S - 7 * 86_400, {"commitment": {"min_kw": 1, "min_price": 12}}
    async with selling(tmp_path, sample, now_s=week_ago_s, **terms) as site:
        await push_prices(site, sample)
        for day in range(-7, -3):
            site.now_s = EVENING_S + 86_400 * day
            await site.ask("POST", "/v1/sessions", cars(day, count=2))
            for _ in range(5):
                await site.service.tick()
                site.now_s += 900
            for car in cars(day, count=2):
                await site.ask("DELETE", f"/v1/sessions/{car['id']}")
            await site.service.tick()
    async with selling(tmp_path, sample, now_s=EVENING_S - 40 * 3600, **terms) as site:
        offer = await site.ask("GET", "/v1/commitment/offer")
    assert (offer["day"], len(offer["hours"])) == ("2025-06-10", 24)
    assert offer["min_price"] == 12
    offered = {hour["start"]: hour["up_kw"] for hour in offer["hours"] if hour["up_kw"]}
    assert offered == {"2025-06-11T01:00:00Z": pytest.approx(5.62, abs=0.01)}


@asynchronous
async def test_cars_leave_a_cheaper_plan_to_hold_an_award_if_the_penalty_is_worth_it(
    tmp_path, sample
):
    held_kw = []
    for penalty in (0, 5):
        (folder := tmp_path / str(penalty)).mkdir()
        async with selling(folder, sample, commitment={"penalty": penalty}) as site:
            await site.ask("POST", "/v1/prices/real-time", [price_now(site, 80)])
            await site.ask("POST", "/v1/sessions", cars(0, count=2))
            award = {"start": iso(EVENING_S), "up_kw": 2, "down_kw": 2}
            await site.ask("POST", "/v1/commitment/awards", [award])
            held_kw.append((await site.ask("GET", "/v1/bid"))["reserve_up_kw"])
    assert held_kw == pytest.approx([0, 2])


def price_now(site, price, minutes=60):
    return {"start": iso(site.now_s // 900 * 900), "minutes": minutes, "price": price}


@asynchronous
async def test_a_car_that_a_spike_has_stopped_is_not_taken_to_be_full(tmp_path, sample):
    async with selling(tmp_path, sample, {"a": {}}) as site:
        (car,) = await plugged_in(site, {"a": "2.1"})
        await site.ask("POST", "/v1/prices/real-time", [price_now(site, 900)])
        (outlet,) = site.service.controller.outlets
        for _ in range(24):
            await settle(site)
            await site.advance(30)
            assert (car.power_kw, outlet.watch.idle_s) == (0, 0)


@asynchronous
async def test_a_call_on_a_session_of_the_api_finds_room_beside_old_chargers(tmp_path, sample):
    async with selling(tmp_path, sample, {"a": {}, "b": {}}) as site:
        chargers = await plugged_in(site, {"a": "1.6", "b": "1.6"})
        await site.advance(840)
        await settle(site)
        await site.ask("POST", "/v1/prices/real-time", [price_now(site, 35)])
        await site.ask("POST", "/v1/sessions", cars(0)[0] | {"max_kw": 16, "energy_kwh": 40})
        await settle(site)
        called_kw = (await call(site, -1))["0/0"]
        assert called_kw == pytest.approx(16)
        assert called_kw + sum(charger.power_kw for charger in chargers) <= 24
