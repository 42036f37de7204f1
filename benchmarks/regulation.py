"""A regulation signal every 4 s, to 500 simulated OCPP 2.1 chargers on loopback."""

import asyncio
import math
import time
from datetime import UTC, datetime, timedelta
from pathlib import Path

import httpx
import numpy as np

import kilowait
from benchmarks.service import CHARGERS, SECRET, served
from kilowait.live.config_file import read_config
from kilowait.live.ocpp.wire import stamp
from kilowait.live.simulated import SimulatedCharger

LIMIT_KW, SIGNALS, PERIOD_S, METER_EVERY = 3200, 45, 4, 7


def regulation_of_500() -> dict[str, float]:
    """The time from posting a signal until the last charger has its limit."""
    leaves = datetime.now(UTC) + timedelta(hours=9)
    settings = (
        'market.reserve = "headroom"',
        "profiles.min_interval_minutes = 1",
        f'site = {{limit_kw = {LIMIT_KW}, energy_kwh = 36, departure = "{leaves:%H:%M}"}}',
    )
    with served(*settings) as (address, path):
        return asyncio.run(_measure(address, path))


async def _measure(address: str, path: Path) -> dict[str, float]:
    headers = {"Authorization": f"Bearer {SECRET}"}
    async with httpx.AsyncClient(
        base_url=address, headers=headers, trust_env=False, timeout=60
    ) as api:
        await _push_prices(api)
        settings = read_config(path).chargers.items()
        chargers = [SimulatedCharger(name, each, "2.1", time.time()) for name, each in settings]
        for charger in chargers:
            await charger.connect(address)
            await charger.advance(time.time())
            await charger.plug_in(50)
        await _until_all_offer(api, chargers)
        delays_s, totals_kw = [], []
        for number in range(SIGNALS):
            sent_s = time.time()
            reports = [
                each.advance(sent_s) for each in chargers[number % METER_EVERY :: METER_EVERY]
            ]
            delay_s, *_ = await asyncio.gather(
                _follow(api, chargers, math.sin(number + 1)), *reports
            )
            delays_s.append(delay_s)
            totals_kw.append(sum(charger.power_kw for charger in chargers))
            await asyncio.sleep(sent_s + PERIOD_S - time.time())
        await asyncio.gather(*(charger.disconnect() for charger in chargers))
    for minutes in range(1, 121):  # as if the controller had died
        await asyncio.gather(*(each.advance(sent_s + 60 * minutes) for each in chargers))
        totals_kw.append(sum(charger.power_kw for charger in chargers))
    assert max(totals_kw) <= LIMIT_KW + 1e-6
    return {
        "median_s": float(np.median(delays_s)),
        "slowest_s": max(delays_s),
        "swing_kw": float(np.ptp(totals_kw[:SIGNALS])),
        "highest_kw": max(totals_kw),
    }


async def _push_prices(api: httpx.AsyncClient) -> None:
    """Simulated energy prices, and reserve that is worth offering in every slot."""
    slot_s = time.time() // 900 * 900
    history = enumerate(kilowait.sample_data().prices["price"], start=-2)
    prices = [{"start": stamp(slot_s - 900 * n), "minutes": 15, "price": p} for n, p in history]
    for kind in ("reserve-up", "reserve-down"):
        rows = [row | {"price": 200} for row in prices]
        (await api.post(f"/v1/prices/{kind}", json=rows)).raise_for_status()
    (await api.post("/v1/prices/real-time", json=prices)).raise_for_status()


async def _until_all_offer(api: httpx.AsyncClient, chargers: list[SimulatedCharger]) -> None:
    """A new car offers nothing until its meter has shown what it takes."""
    async with asyncio.timeout(900):
        offering = 0
        while offering < CHARGERS or not all(len(each.profiles) == 3 for each in chargers):
            await asyncio.sleep(21)
            await asyncio.gather(*(charger.advance(time.time()) for charger in chargers))
            offering = sum(x["reserve_up_kw"] > 0 for x in (await api.get("/v1/setpoints")).json())


async def _follow(api: httpx.AsyncClient, chargers: list[SimulatedCharger], signal: float) -> float:
    """How long it takes until every charger has a new limit, which is then checked."""
    before_kw, started = [each.allowed_kw for each in chargers], time.perf_counter()
    posting = asyncio.create_task(api.post("/v1/regulation", json={"signal": signal}))
    async with asyncio.timeout(30):
        while any(each.allowed_kw == kw for each, kw in zip(chargers, before_kw, strict=True)):
            await asyncio.sleep(0.01)
    delay_s = time.perf_counter() - started
    asked_kw = sum((await posting).json()["power_kw"].values())
    assert math.isclose(sum(each.allowed_kw for each in chargers), asked_kw, rel_tol=0.02)
    return delay_s
