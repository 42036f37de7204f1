import asyncio
import base64
import json
import math
from datetime import datetime
from zoneinfo import ZoneInfo

import polars as pl
import pytest
from sites import EVENING_S, PASSWORD, iso, running
from websockets.asyncio.client import connect
from websockets.exceptions import ConnectionClosed, InvalidStatus

from kilowait.live.simulated import SimulatedCharger

LIMIT_KW, NEED_KWH = 12, 20


class Fussy(SimulatedCharger):
    def accepts(self, level, schedule):
        return (level, schedule["chargingRateUnit"]) == (0, "W")


class Rejecting(SimulatedCharger):
    def accepts(self, level, schedule):
        return False


class Ignoring(SimulatedCharger):
    allowed_kw = math.inf


class Slow(SimulatedCharger):
    @property
    def power_kw(self):
        return super().power_kw / 2


async def night(folder, sample, version, kind=SimulatedCharger, trouble=None):
    """Three cars from 20:00 to 07:00. Gives what they got, the site's power, and the faults."""
    async with running(folder, chargers="abc", site={"limit_kw": LIMIT_KW}) as site:
        now = datetime.fromtimestamp(EVENING_S, ZoneInfo("America/Chicago"))
        until = now if trouble == "stale" else now.replace(day=11, hour=9)
        await site.push("real-time", sample.prices.filter(pl.col("start") <= until).tail(1500), 15)
        odd = await site.charger("a", version, kind)
        for name in "bc":
            await site.charger(name, version)
        await site.steer()
        await site.service.controller.fitting
        for charger in site.chargers:
            await charger.plug_in(NEED_KWH + 30 * (kind is SimulatedCharger))
        power_kw, faults = [], set()
        for minute in range(0, 11 * 60, 3):
            if trouble == "offline" and minute in (90, 420):
                await (odd.disconnect() if minute == 90 else odd.connect(site.address))
            if trouble != "dead" or minute < 300:
                await site.steer()
            power_kw.append(sum(charger.power_kw for charger in site.chargers))
            await site.advance(180)
            if minute % 30 == 0 and trouble != "dead":
                faults.update((await site.ask("GET", "/status"))["faults"])
        got_kwh = [charger.register_kwh - 1000 for charger in site.chargers]
        assert [s["metered_kwh"] for s in await site.ask("GET", "/v1/sessions")] == pytest.approx(
            got_kwh, abs=1e-3
        )
        return got_kwh, power_kw, " ".join(faults), site.service.steering.sent


@pytest.mark.parametrize(
    ("version", "kind", "trouble", "shown"),
    [
        ("1.6", SimulatedCharger, "stale", "Prices are stale"),
        ("1.6", SimulatedCharger, "offline", "a is offline"),
        ("2.0.1", SimulatedCharger, "offline", "a is offline"),
        ("2.0.1", SimulatedCharger, "dead", ""),
        ("1.6", Fussy, None, ""),
        ("2.0.1", Slow, None, ""),
        ("2.0.1", Rejecting, None, "a rejects"),
        ("1.6", Ignoring, None, "a ignores"),
    ],
)
def test_every_car_finishes_within_the_limit(tmp_path, sample, version, kind, trouble, shown):
    got_kwh, power_kw, faults, sent = asyncio.run(night(tmp_path, sample, version, kind, trouble))
    assert min(got_kwh) >= NEED_KWH - 1e-3
    # Only the meter can show that a charger ignores its profile, and that takes two readings.
    assert max(power_kw[2 * (kind is Ignoring) :]) <= LIMIT_KW + 1e-6
    assert (shown in faults, bool(faults)) == (True, bool(shown))
    assert sent < 3 * 11 * 8


def test_a_full_battery_and_a_car_from_the_api_share_the_limit_with_a_third(tmp_path):
    async def run():
        async with running(
            tmp_path, chargers="ab", site={"limit_kw": 7.4, "departure": "01:00"}
        ) as site:
            small, large = [await site.charger(name, "1.6") for name in "ab"]
            await site.steer()
            await small.plug_in(2)
            await large.plug_in(50)
            for minute in range(0, 300, 2):
                if minute == 30:
                    van = {
                        "id": "van",
                        "departure": iso(site.now_s + 3600),
                        "energy_kwh": 6,
                        "max_kw": 7,
                    }
                    await site.ask("POST", "/v1/sessions", van)
                await site.steer()
                van_kw = sum(
                    s["power_kw"]
                    for s in await site.ask("GET", "/v1/setpoints")
                    if s["id"] == "van"
                )
                assert van_kw + small.power_kw + large.power_kw <= 7.4 + 1e-6
                await site.advance(120)
            assert large.register_kwh - 1000 >= NEED_KWH - 1e-3

    asyncio.run(run())


def open_socket(site, name, password, version="1.6"):
    secret = base64.b64encode(f"{name}:{password}".encode()).decode()
    address, headers = f"ws{site.address[4:]}/ocpp/{name}", {"Authorization": f"Basic {secret}"}
    return connect(address, subprotocols=[f"ocpp{version}"], additional_headers=headers, proxy=None)


async def answer_to(socket, frame):
    await socket.send(frame)
    while (message := json.loads(await asyncio.wait_for(socket.recv(), 10)))[0] == 2:
        pass
    return message


def test_wrong_passwords_and_malformed_messages_disturb_no_one(tmp_path):
    start = {"connectorId": 1, "idTag": "x", "meterStart": 0, "timestamp": "2025-06-11T00:59:00Z"}
    malformed = [
        "{",
        "[]",
        "7",
        b"\xff",
        '[2,"1"]',
        '[2,"1","Nope",{}]',
        '[2,"1","../x",{}]',
        '[2,1,"Heartbeat",{}]',
        '[9,"1"]',
        "[" * 9000,
    ]
    malformed += [
        json.dumps([2, "1", "StartTransaction", payload])
        for payload in ({}, [], start | {"connectorId": "a"})
    ]

    async def run():
        async with running(tmp_path, chargers="ab") as site:
            good = await site.charger("b", "2.0.1")
            for name, password in (("a", PASSWORD + "b"), ("nobody", PASSWORD)):
                with pytest.raises(InvalidStatus, match="401"):
                    await open_socket(site, name, password)
            async with open_socket(site, "a", PASSWORD + "a") as socket:
                for frame in malformed:
                    assert (await answer_to(socket, frame))[0] == 4, frame
                first, again = [
                    await answer_to(socket, json.dumps([2, "2", "StartTransaction", start]))
                    for _ in "12"
                ]
                assert first == again
                unknown = {"transactionId": -1, "meterStop": 0, "timestamp": start["timestamp"]}
                assert (await answer_to(socket, json.dumps([2, "3", "StopTransaction", unknown])))[
                    0
                ] == 3
                with pytest.raises(ConnectionClosed, match="1009"):
                    await answer_to(socket, " " * 1_100_000)
            await good.plug_in(10)
            await site.steer()
            assert good.allowed_kw == pytest.approx(7.36)
            assert len(await site.ask("GET", "/v1/sessions")) == 2

    asyncio.run(run())
