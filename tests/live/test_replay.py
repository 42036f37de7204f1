import asyncio
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl
import pytest
from sites import running

import kilowait

START = datetime(2025, 6, 10, 12, tzinfo=ZoneInfo("America/Chicago"))
SLOT = timedelta(minutes=15)


@pytest.mark.parametrize(
    ("reserve", "limit_kw"), [("none", None), ("none", 14), ("headroom", None)]
)
def test_a_replayed_day_gives_the_decisions_of_the_backtest(sample, tmp_path, reserve, limit_kw):
    cars = sample.sessions.filter(
        pl.col("arrival") >= START, pl.col("departure") < START + 96 * SLOT
    )
    markets = {name: getattr(sample, name) for name in ("prices", "day_ahead", "reserve_prices")}
    quiet = pl.DataFrame({"seconds": [0, 2], "regd": [0.0, 0.0]}) if reserve != "none" else None
    terms = {"reserve": reserve, "site_limit": limit_kw, "regulation_signal": quiet}
    result = kilowait.backtest(sessions=cars, policies="optimal", **markets, **terms)
    expected = result.load.select("start", "optimal")

    async def replay():
        settings = {"market": {"reserve": reserve}, "site": {"limit_kw": limit_kw, "min_kw": 0}}
        async with running(tmp_path, **settings) as site:
            drawn, kw, offered, pushed = {}, [], 0, [START - timedelta(999)] * 2
            for now in expected["start"]:
                site.now_s = now.timestamp()
                published = now.replace(hour=0, minute=0) + timedelta(
                    1 + ((now.hour, now.minute) >= (13, 30))
                )
                paid = pl.col("start").is_between(pushed[0], now + SLOT, "left")
                ahead = pl.col("start").is_between(pushed[1], published, "left")
                pushed = [now + SLOT, published]
                await site.push("real-time", sample.prices.filter(paid), 15)
                await site.push("day-ahead", sample.day_ahead.filter(ahead), 60)
                for way in ("up", "down"):
                    await site.push(f"reserve-{way}", sample.reserve_prices.filter(ahead), 60, way)
                near = (pl.col("arrival") < now + SLOT) & (pl.col("departure") > now - SLOT)
                for car in cars.filter(near).to_dicts():
                    times = {end: car[end].isoformat() for end in ("arrival", "departure")}
                    await site.ask("POST", "/v1/sessions", car | times)
                    await site.ask(
                        "PUT",
                        f"/v1/sessions/{car['id']}/meter",
                        {"delivered_kwh": drawn.setdefault(car["id"], 0)},
                    )
                    if car["departure"] <= now:
                        await site.ask("DELETE", f"/v1/sessions/{car['id']}")
                await site.service.controller.refresh()
                await site.service.controller.fitting
                setpoints = await site.ask("GET", "/v1/setpoints")
                for setpoint in setpoints:
                    drawn[setpoint["id"]] += setpoint["energy_kwh"]
                assert sum(s["power_kw"] for s in setpoints) <= (limit_kw or np.inf) + 1e-6
                kw.append(4 * sum(s["energy_kwh"] for s in setpoints))
                offered += (await site.ask("GET", "/v1/bid"))["reserve_up_kw"] / 4
            return kw, list(drawn.values()), offered

    kw, drawn_kwh, offered = asyncio.run(replay())
    assert kw == pytest.approx(expected["optimal"].to_list(), abs=1e-5)
    assert drawn_kwh == pytest.approx(
        result.sessions.filter(policy="optimal")["delivered_kwh"].to_list()
    )
    assert offered == pytest.approx(result._schedules["optimal"].up_kwh.sum())
    assert limit_kw is None or max(kw) == pytest.approx(limit_kw)
