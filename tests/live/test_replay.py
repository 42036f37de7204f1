"""The service, fed a day through its API, does what a backtest of that day does."""

import asyncio
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import polars as pl
import pytest
from polars.testing import assert_frame_equal
from sites import running

import kilowait

START = datetime(2025, 6, 10, 12, tzinfo=ZoneInfo("America/Chicago"))
SLOT = timedelta(minutes=15)
NIGHT_FEE = 'import = {spot = 1, periods = [{per_kwh = 0.02, hours = "23:00-03:00"}]}'


class Replay:
    """Tells a site each price and each car as it becomes known."""

    def __init__(self, site, sample, cars):
        self.site, self.sample, self.cars = site, sample, cars
        self.drawn_kwh = dict.fromkeys(cars["id"], 0.0)
        self.paid_until = self.published_until = START - timedelta(999)

    async def slot(self, now):
        """The setpoints of one slot. Each car's meter counts the power that it was sent."""
        self.site.now_s = now.timestamp()
        await self.push_prices(now)
        await self.report_cars(now)
        await self.site.service.controller.refresh()
        await self.site.service.controller.fitting
        setpoints = await self.site.ask("GET", "/v1/setpoints")
        for setpoint in setpoints:
            car = self.cars.row(by_predicate=pl.col("id") == setpoint["id"], named=True)
            stay = min(car["departure"], now + SLOT) - now
            setpoint["sent_kwh"] = setpoint["power_kw"] * (stay / timedelta(hours=1))
            self.drawn_kwh[car["id"]] += setpoint["sent_kwh"]
        return [setpoint | {"start": now} for setpoint in setpoints]

    async def push_prices(self, now):
        days = 2 if (now.hour, now.minute) >= (13, 30) else 1
        published = now.replace(hour=0, minute=0) + timedelta(days)
        paid = pl.col("start").is_between(self.paid_until, now + SLOT, "left")
        ahead = pl.col("start").is_between(self.published_until, published, "left")
        self.paid_until, self.published_until = now + SLOT, published
        await self.site.push("real-time", self.sample.prices.filter(paid), 15)
        await self.site.push("day-ahead", self.sample.day_ahead.filter(ahead), 60)
        for way in ("up", "down"):
            reserve = self.sample.reserve_prices.filter(ahead)
            await self.site.push(f"reserve-{way}", reserve, 60, way)

    async def report_cars(self, now):
        near = (pl.col("arrival") <= now) & (pl.col("departure") > now - SLOT)
        for car in self.cars.filter(near).to_dicts():
            times = {end: car[end].isoformat() for end in ("arrival", "departure")}
            await self.site.ask("POST", "/v1/sessions", car | times)
            path = f"/v1/sessions/{car['id']}"
            await self.site.ask(
                "PUT", f"{path}/meter", {"delivered_kwh": self.drawn_kwh[car["id"]]}
            )
            if car["departure"] <= now:
                await self.site.ask("DELETE", path)


@pytest.mark.parametrize(
    ("reserve", "limit_kw", "lines"),
    [
        ("none", None, []),
        ("none", 14, []),
        ("headroom", None, []),
        ("none", None, ["vat = 0.25", NIGHT_FEE, "demand = [{per_kw = 10}]"]),
    ],
)
def test_a_replayed_day_sends_the_power_of_the_backtest(
    sample, tmp_path, tariff, reserve, limit_kw, lines
):
    # The service is asked once in each slot, so the cars arrive as a slot starts.
    cars = sample.sessions.filter(
        pl.col("arrival") >= START, pl.col("departure") < START + 96 * SLOT
    ).with_columns(pl.col("arrival").dt.truncate(SLOT))
    if limit_kw or lines:  # it would hand on the power of a car that leaves, if it were asked then
        cars = cars.with_columns(pl.col("departure").dt.truncate(SLOT) + SLOT)
    markets = {name: getattr(sample, name) for name in ("prices", "day_ahead", "reserve_prices")}
    quiet = pl.DataFrame({"seconds": [0, 2], "regd": [0.0, 0.0]}) if reserve != "none" else None
    terms = {"reserve": reserve, "site_limit": limit_kw, "regulation_signal": quiet}
    path = tariff(*lines) if lines else None
    result = kilowait.backtest(sessions=cars, policies="optimal", tariff=path, **markets, **terms)

    async def setpoints():
        market = {"reserve": reserve, "tariff": path}
        settings = {"market": market, "site": {"limit_kw": limit_kw, "min_kw": 0}}
        async with running(tmp_path, **settings) as site:
            replay = Replay(site, sample, cars)
            return [row for now in result.load["start"] for row in await replay.slot(now)]

    sent = pl.DataFrame(asyncio.run(setpoints()), infer_schema_length=None).sort("id", "start")
    expected = result.schedule("optimal").sort("id", "start")
    compared = ["id", "start", "energy_kwh", "reserve_up_kw", "reserve_down_kw"]
    assert_frame_equal(sent[compared], expected[compared], abs_tol=1e-5)
    assert sent["sent_kwh"].to_list() == pytest.approx(expected["energy_kwh"].to_list(), abs=1e-5)
    if limit_kw:
        site_kw = sent.group_by("start").agg(pl.col("power_kw").sum())["power_kw"]
        assert site_kw.max() == pytest.approx(limit_kw)
