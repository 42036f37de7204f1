"""Two-way cars and a battery in the service."""

import asyncio
import json
from pathlib import Path

import aiomqtt
import numpy as np
import pytest
from brokers import until
from sites import EVENING_S, PASSWORD, asynchronous, iso, running

from kilowait import InputError
from kilowait.live.config_file import read_config
from kilowait.live.exports import within_export_room
from kilowait.live.metering.readings import Reading
from kilowait.live.setpoints import Reason, Setpoint
from kilowait.live.visits import Visits

KNOWN = {"price_known": "day-ahead", "slot_minutes": 60}
# The second hour is dear, and the night is cheap.
PRICES = [
    {"start": iso(EVENING_S + 3600 * hour), "minutes": 60, "price": price}
    for hour, price in enumerate([60, 900, 60, 10, 11, 12, 13, *[60] * 30])
]
CAR = {"id": "car", "departure": iso(EVENING_S + 7 * 3600), "energy_kwh": 5, "max_kw": 7}
BATTERY = {"capacity_kwh": 10, "max_kw": 4, "floor_kwh": 2, "may_discharge": True}
TWO_WAY = {"password": PASSWORD + "a", "max_kw": 7.36, "two_way": True}
NEEDS = {"energy_kwh": 5, "departure": "03:00", "discharge_kw": 5, "depth_kwh": 3}


async def settle(site):
    await site.steer()
    await asyncio.gather(*site.service.regulator.sending.values())


async def through_the_night(site, **changes):
    """The power of a car from the API, in every five minutes until it leaves."""
    await site.ask("POST", "/v1/prices/real-time", PRICES)
    await site.ask("POST", "/v1/sessions", CAR | changes)
    powers_kw = []
    for _ in range(84):
        (setpoint,) = await site.ask("GET", "/v1/setpoints")
        assert (setpoint["power_kw"] < 0) == (setpoint["reason"] == "feeding-back")
        powers_kw.append(setpoint["power_kw"])
        site.now_s += 300
    return powers_kw


def gains_kwh(powers_kw, hours):
    """At the meter, after each of them."""
    total_kwh = 0
    return [total_kwh := total_kwh + hours * (kw if kw > 0 else kw / 0.81) for kw in powers_kw]


@asynchronous
async def test_a_car_feeds_back_down_to_its_floor_and_still_leaves_full(tmp_path):
    async with running(tmp_path, market=KNOWN, site={"min_kw": 0, "export_limit_kw": 4}) as site:
        powers_kw = await through_the_night(site, discharge_kw=6, depth_kwh=1.8)
        assert powers_kw[12:24] == pytest.approx([-4] * 12)
        gained_kwh = gains_kwh(powers_kw, hours=1 / 12)
        assert (min(gained_kwh), gained_kwh[-1]) == pytest.approx((-1.8 / 0.9, 5), abs=0.02)
        await site.ask("POST", "/v1/sessions", CAR | {"discharge_kw": 6, "depth_kwh": 1.8})
        await site.ask("GET", "/v1/setpoints")
        await site.ask("DELETE", "/v1/sessions/car")
        (past,) = await site.ask("GET", "/v1/history")
        paid = sum(kw / 12 * PRICES[step // 12]["price"] for step, kw in enumerate(powers_kw))
        assert past["cost"] == pytest.approx((paid + 4 * 10) / 1000, abs=0.01)


@pytest.mark.parametrize("changes", [{}, {"depth_kwh": 9}, {"discharge_kw": 6, "charge_now": True}])
@asynchronous
async def test_no_car_feeds_back_without_its_owners_leave(tmp_path, changes):
    async with running(tmp_path, market=KNOWN) as site:
        assert min(await through_the_night(site, **changes)) == 0


@asynchronous
async def test_what_was_fed_back_outlasts_a_restart_and_gives_way_to_a_reading(tmp_path):
    async with running(tmp_path, EVENING_S + 3600, market=KNOWN) as site:
        await site.ask("POST", "/v1/prices/real-time", PRICES)
        await site.ask("POST", "/v1/sessions", CAR | {"discharge_kw": 6, "depth_kwh": 20})
        for _ in range(2):
            await site.ask("GET", "/v1/setpoints")
            site.now_s += 600
    async with running(tmp_path, site.now_s, market=KNOWN) as site:
        assert (await site.ask("GET", "/v1/sessions/car"))["fed_back_kwh"] == pytest.approx(1)
        reading = {"delivered_kwh": 0, "fed_back_kwh": 1.7}
        state = await site.ask("PUT", "/v1/sessions/car/meter", reading)
        assert (state["fed_back_kwh"], state["energy_kwh"]) == pytest.approx((1.7, 5))


@asynchronous
async def test_a_late_reading_does_not_undo_what_was_fed_back(tmp_path):
    async with running(tmp_path, EVENING_S + 3600, market=KNOWN) as site:
        await site.ask("POST", "/v1/prices/real-time", PRICES)
        await site.ask("POST", "/v1/sessions", CAR | {"discharge_kw": 6, "depth_kwh": 20})
        await site.ask("GET", "/v1/setpoints")
        site.now_s += 600

        async def after_reading(kwh, age_s):
            reading = {"delivered_kwh": 0, "fed_back_kwh": kwh, "at": iso(site.now_s - age_s)}
            return (await site.ask("PUT", "/v1/sessions/car/meter", reading))["fed_back_kwh"]

        assert await after_reading(0.4, age_s=300) == pytest.approx(0.4 + 6 / 12)
        assert await after_reading(0.1, age_s=500) == pytest.approx(0.4 + 6 / 12)


@asynchronous
async def test_a_car_is_not_taken_below_empty_or_past_its_own_power(tmp_path):
    async with running(tmp_path, market=KNOWN, site={"min_kw": 0}) as site:
        car = {"battery_kwh": 40, "soc_percent": 3, "discharge_kw": 7000, "depth_kwh": 10}
        powers_kw = await through_the_night(site, **car)
        assert -7 <= min(powers_kw) < 0
        assert 0.9 * min(gains_kwh(powers_kw, hours=1 / 12)) == pytest.approx(-1.2, abs=0.02)


@asynchronous
async def test_a_floor_in_percent_needs_the_state_of_charge(tmp_path):
    needs = {"battery_kwh": 60, "min_percent": 40, "discharge_kw": 6, "depth_kwh": 10}
    async with running(tmp_path, market=KNOWN, site=needs) as site:
        assert min(await through_the_night(site)) == 0


@asynchronous
async def test_a_plan_at_known_prices_foretells_the_feeding_and_the_cost(tmp_path):
    terms = {"discharge_kw": 6, "depth_kwh": 1.8}
    async with running(tmp_path, market=KNOWN, site={"min_kw": 0, "export_limit_kw": 4}) as site:
        await site.ask("POST", "/v1/prices/real-time", PRICES)
        await site.ask("POST", "/v1/sessions", CAR | terms)
        (plan,) = await site.ask("GET", "/v1/plans")
        await through_the_night(site, **terms)
        await site.ask("GET", "/v1/setpoints")
        await site.ask("DELETE", "/v1/sessions/car")
        (past,) = await site.ask("GET", "/v1/history")
        (feeding,) = plan["feeding_back"]
        assert feeding["energy_kwh"] == pytest.approx(4, abs=0.05)  # an hour at the export limit
        drawn_kwh = sum(each["energy_kwh"] for each in plan["periods"])
        assert drawn_kwh == pytest.approx(5 + feeding["energy_kwh"] / 0.81)
        assert (plan["cost"], plan["saving"]) == pytest.approx(
            (past["cost"], past["saving"]), abs=0.01
        )


@pytest.mark.parametrize("seed", range(4))
@asynchronous
async def test_the_plans_of_a_mixed_fleet_refill_all_that_they_feed_back(tmp_path, tariff, seed):
    random = np.random.default_rng(seed)
    terms = ("[import]", "spot = 1", "per_kwh = 0.02", "[export]", "spot = 1")
    market = KNOWN | {"tariff": str(tariff(*terms, *["[[demand]]", "per_kw = 0.5"] * (seed % 2)))}
    limits = [{"limit_kw": 20}, {"limit_amps": 32}][seed // 2]
    async with running(tmp_path, EVENING_S + 200, market=market, site=limits) as site:
        await site.ask("POST", "/v1/prices/real-time", PRICES)
        cars = [
            CAR
            | {"id": str(number), "discharge_kw": 5 * (number % 3), "depth_kwh": 4}
            | {"departure": iso(EVENING_S + int(random.uniform(3, 9) * 3600))}
            for number in range(5)
        ]
        await site.ask("POST", "/v1/sessions", cars)
        plans = await site.ask("GET", "/v1/plans")
        assert seed % 2 or any(plan["feeding_back"] for plan in plans)  # a cap may leave no room
        for plan in plans:
            drawn, fed = (
                sum(x["energy_kwh"] for x in plan[k]) for k in ("periods", "feeding_back")
            )
            assert drawn - fed / 0.81 == pytest.approx(5, abs=0.05)
            assert plan["ready"] is not None


@asynchronous
async def test_a_stuck_export_register_does_not_hide_what_was_fed_back(tmp_path):
    settings = {"market": KNOWN, "site": NEEDS, "tables": {"a": TWO_WAY}}
    async with running(tmp_path, EVENING_S + 3000, **settings) as site:
        await site.ask("POST", "/v1/prices/real-time", PRICES)
        await (await site.charger("a", "2.1")).plug_in(20)
        controller, ordered_kwh = site.service.controller, 0
        outlet, visits = controller.outlets.get("a", 1), Visits("a", controller)
        for _ in range(70):
            await settle(site)
            ordered_kwh += outlet.feeding_kw(site.now_s) / 120
            await site.advance(30)
            visits.record(outlet, Reading(registers_kwh={}, exported_kwh=0.0))
        assert outlet.session.fed_back_kwh == pytest.approx(ordered_kwh, abs=0.1)
        assert ordered_kwh > 1
        assert "export register" in " ".join(controller.faults)


@pytest.mark.parametrize(
    ("hour", "soc_percent", "limit", "battery_kw"),
    [(1, 90, {"export_limit_kw": 1}, -1), (3, 5, {"limit_kw": 8}, 8 - 1.38)],
)
@asynchronous
async def test_a_battery_keeps_the_limits_beside_a_car_that_draws_nothing(
    tmp_path, hour, soc_percent, limit, battery_kw
):
    settings = {
        "site": limit | {"energy_kwh": 30, "departure": "23:30"},
        "battery": BATTERY | {"max_kw": 9, "capacity_kwh": 50},
        "tables": {"a": TWO_WAY | {"two_way": False}},
    }
    async with running(tmp_path, EVENING_S + 3600 * hour, market=KNOWN, **settings) as site:
        await site.ask("POST", "/v1/prices/real-time", PRICES)
        await (await site.charger("a", "2.0.1")).plug_in(0.2)
        (session,) = await site.ask("GET", "/v1/sessions")
        await site.ask("PATCH", f"/v1/sessions/{session['id']}", {"charge_now": True})
        for _ in range(24):
            await settle(site)
            await site.advance(30)
        battery = await site.ask("PUT", "/v1/battery", {"soc_percent": soc_percent})
        assert battery["power_kw"] == pytest.approx(battery_kw, abs=0.01)


def test_cars_feed_back_only_into_the_room_that_there_is():
    wanted_kw = {"a": -4, "b": 7, "c": -3, "d": -1}
    setpoints = {id: Setpoint(kw, Reason.CHEAP) for id, kw in wanted_kw.items()}
    given = within_export_room(setpoints, room_kw=5)
    assert [each.power_kw for each in given.values()] == [-4, 7, 0, -1]


class StrictCharger:
    """A two-way charger of OCPP 2.1 that checks every message, in a process of its own."""

    async def start(self, site, environment):
        self._site = site
        self._child = await asyncio.create_subprocess_exec(
            *("node", Path(__file__).with_name("two_way.cjs"), f"ws{site.address[4:]}/ocpp"),
            *("a", PASSWORD + "a", iso(site.now_s)),
            stdin=asyncio.subprocess.PIPE,
            stdout=asyncio.subprocess.PIPE,
            env=environment,
        )
        return self

    async def kw_during(self, seconds):
        self._site.now_s += seconds
        self._child.stdin.write(b"%d\n" % seconds)
        return json.loads(await asyncio.wait_for(self._child.stdout.readline(), 60))

    async def steered_kw(self, minutes):
        powers_kw = []
        for _ in range(2 * minutes):
            powers_kw.append(await self.kw_during(30))
            await settle(self._site)
        return powers_kw

    async def stop(self):
        self._child.stdin.close()
        assert await self._child.wait() == 0


@asynchronous
async def test_a_strict_charger_feeds_back_and_stops_when_the_service_does(
    tmp_path, node_environment
):
    settings = {"market": KNOWN, "site": NEEDS, "tables": {"a": TWO_WAY}}
    async with running(tmp_path, EVENING_S + 3000, **settings) as site:
        await site.ask("POST", "/v1/prices/real-time", PRICES)
        charger = await StrictCharger().start(site, node_environment)
        powers_kw = await charger.steered_kw(minutes=30)
        assert powers_kw[-1] < -2
        powers_kw += [await charger.kw_during(30) for _ in range(4)]
        assert powers_kw[-2:] == [0, 0]
        powers_kw += await charger.steered_kw(minutes=270)
        gained_kwh = gains_kwh(powers_kw, hours=1 / 120)
        assert -3 / 0.9 - 0.1 < min(gained_kwh) < -3
        assert gained_kwh[-1] == pytest.approx(5, abs=0.15)
        assert not list(site.service.controller.faults)
        await charger.stop()


@pytest.mark.parametrize(
    ("version", "table", "words"),
    [("2.0.1", {}, "Have it speak OCPP 2.1"), ("2.1", {"two_way": False}, "set two_way = true")],
)
@asynchronous
async def test_a_charger_that_cannot_feed_back_is_not_told_to(tmp_path, version, table, words):
    settings = {"market": KNOWN, "site": NEEDS, "tables": {"a": TWO_WAY | table}}
    async with running(tmp_path, EVENING_S + 3600, **settings) as site:
        await site.ask("POST", "/v1/prices/real-time", PRICES)
        await (await site.charger("a", version)).plug_in(20)
        for _ in range(20):
            await settle(site)
            await site.advance(30)
        assert (await site.ask("GET", "/v1/setpoints"))[0]["power_kw"] == 0
        assert words in " ".join(site.service.controller.faults)


@asynchronous
async def test_a_battery_trades_within_its_bounds_beside_the_cars(tmp_path):
    async with running(tmp_path, market=KNOWN, site={"limit_kw": 9}, battery=BATTERY) as site:
        await site.ask("POST", "/v1/prices/real-time", PRICES)
        await site.ask("POST", "/v1/sessions", CAR | {"charge_now": True, "energy_kwh": 7})
        stored_kwh, powers_kw = 3.0, []
        for _ in range(24):
            order = await site.ask("PUT", "/v1/battery", {"soc_percent": 10 * stored_kwh})
            powers_kw.append(kw := order["power_kw"])
            stored_kwh += (kw * 0.9 if kw > 0 else kw / 0.9) / 12
            site.now_s += 300
        assert powers_kw[:12] == pytest.approx([9 - 7] * 12)
        assert stored_kwh == pytest.approx(2, abs=0.01)
        site.now_s += 300
        assert (await site.ask("GET", "/v1/battery"))["reason"] == "charge-unknown"


@pytest.mark.parametrize(
    ("terms", "prices", "reason"),
    [({"may_discharge": False}, PRICES, "not-allowed"), ({}, [], "no-prices")],
)
@asynchronous
async def test_a_battery_rests_without_leave_or_prices(tmp_path, terms, prices, reason):
    async with running(tmp_path, EVENING_S + 3600, market=KNOWN, battery=BATTERY | terms) as site:
        await site.ask("POST", "/v1/prices/real-time", prices)
        order = await site.ask("PUT", "/v1/battery", {"soc_percent": 90})
        assert (order["power_kw"], order["reason"]) == (0, reason)
        assert "The battery rests" in " ".join(site.service.controller.faults)


@asynchronous
async def test_a_battery_follows_the_meter_under_a_fitted_model(tmp_path, sample, tariff):
    market = {"tariff": tariff("[import]", "spot = 1", "per_kwh = 0.1")}
    async with running(tmp_path, market=market, battery=BATTERY) as site:
        known = sample.prices.filter(sample.prices["start"].dt.epoch("s") < EVENING_S)
        await site.push("real-time", known, 15)
        await site.ask("POST", "/v1/prices/real-time", [PRICES[0] | {"minutes": 15, "price": 2000}])
        await site.ask("POST", "/v1/meter", {"power_kw": 1.5})
        await site.ask("GET", "/v1/battery")
        await site.service.controller.fitting
        assert (await site.ask("PUT", "/v1/battery", {"soc_percent": 90}))["power_kw"] == -1.5
        site.now_s += 20
        await site.ask("POST", "/v1/meter", {"power_kw": 1})
        assert (await site.ask("GET", "/v1/battery"))["power_kw"] == -2.5


@asynchronous
async def test_a_battery_at_a_strict_charger(tmp_path, node_environment):
    settings = {"market": KNOWN, "battery": BATTERY | {"charger": "a"}, "tables": {"a": TWO_WAY}}
    async with running(tmp_path, EVENING_S + 3000, **settings) as site:
        await site.ask("POST", "/v1/prices/real-time", PRICES)
        charger = await StrictCharger().start(site, node_environment)
        powers_kw = await charger.steered_kw(minutes=70)
        assert max(powers_kw[:20]) == pytest.approx(4, abs=0.1)
        assert 5 + 0.9 * gains_kwh(powers_kw, hours=1 / 120)[-1] == pytest.approx(2, abs=0.1)
        assert not list(site.service.controller.faults)
        await charger.stop()


@asynchronous
async def test_a_battery_and_a_charger_on_mqtt(tmp_path, broker):
    charger = {"protocol": "mqtt", "max_kw": 7.36, "two_way": True}
    settings = {"market": KNOWN, "site": NEEDS | {"discharge_kw": 0}, "battery": BATTERY}
    settings |= {"tables": {"a": charger}, "mqtt": broker.settings}
    async with (
        running(tmp_path, EVENING_S + 3600, **settings) as site,
        aiomqtt.Client("127.0.0.1", broker.port) as client,
    ):
        heard = {}

        async def listen():
            async for message in client.messages:
                heard[message.topic.value.removeprefix("kilowait/")] = message.payload

        await client.subscribe("kilowait/#")
        listening = asyncio.create_task(listen())
        await site.ask("POST", "/v1/prices/real-time", PRICES)
        await until(lambda: heard.get("status") == b"online")
        await client.publish("kilowait/site/battery/report", '{"soc_percent": 90}')
        await until(lambda: json.loads(heard["site/battery/state"])["power_kw"] == -4)

        controller = site.service.controller
        for minute in range(8):
            report = {"plugged": True, "energy_kwh": 100 + min(minute, 2) * 0.12}
            await client.publish("kilowait/a/report", json.dumps(report))
            await until(
                lambda: (
                    controller.outlets.get("a", 1).heard_s == site.now_s
                    and len(controller.sessions)
                )
            )
            await settle(site)
            site.now_s += 60
        assert "a/discharge" not in heard
        await client.publish("kilowait/a/set/discharge_kw", "3")
        await until(lambda: next(iter(controller.sessions.values())).discharge_kw)
        await settle(site)
        assert json.loads(await until(lambda: heard.get("a/discharge")))["kw"] == 3
        await client.publish("kilowait/a/set/discharge_kw", "0")
        await until(lambda: not next(iter(controller.sessions.values())).discharge_kw)
        await settle(site)
        await until(lambda: json.loads(heard["a/discharge"])["kw"] == 0)
        listening.cancel()


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("floor_kwh = 11", "battery.floor_kwh"),
        ("efficiency = 90", "battery.efficiency"),
        ("wear = -1", "battery.wear"),
        ('charger = "none"', "battery.charger"),
    ],
)
def test_a_battery_that_cannot_be_is_refused_by_name(tmp_path, line, words):
    lines = [
        "[server]",
        f'token = "{PASSWORD}"',
        "[battery]",
        "capacity_kwh = 10",
        "max_kw = 5",
        line,
    ]
    (tmp_path / "kilowait.toml").write_text("\n".join(lines))
    with pytest.raises(InputError, match=words):
        read_config(tmp_path / "kilowait.toml")
