"""What drivers ask of the service, and what it learns of them."""

import asyncio
from datetime import datetime

import pytest
from sites import EVENING_S, PASSWORD, TOKEN, iso, running

import kilowait
from kilowait.live.config_file import read_config
from kilowait.live.ocpp.wire import stamp
from kilowait.live.simulated import _Event, _Request

HOUR_S, DAY_S = 3600, 86_400
# It is 20:00 on a Tuesday, and energy is cheap from 02:00.
CHEAP_NIGHTS = 'import = {per_kwh = 0.3, periods = [{per_kwh = -0.2, hours = "02:00-06:00"}]}'
MORNING = iso(EVENING_S + 11 * HOUR_S)
CAR = {"id": "car", "departure": MORNING, "max_kw": 7}


@pytest.fixture
def serve(tariff, tmp_path):
    tariff(CHEAP_NIGHTS)

    def run(scenario, now_s=EVENING_S, chargers=(), drivers=None, **site):
        async def main():
            settings = {"market": {"tariff": "tariff.toml"}, "site": site, "drivers": drivers or {}}
            async with running(tmp_path, now_s, chargers, **settings) as started:
                return await scenario(started)

        return asyncio.run(main())

    return run


async def setpoints(site):
    return {each["id"]: each for each in await site.ask("GET", "/v1/setpoints")}


async def session(site):
    (only,) = await site.ask("GET", "/v1/sessions")
    return only


async def follow(site, hours, minutes=15):
    for _ in range(round(60 * hours / minutes)):
        await site.steer()
        await site.advance(60 * minutes)
    await site.steer()


def hours_until(time):
    return (datetime.fromisoformat(time).timestamp() - EVENING_S) / HOUR_S


@pytest.mark.parametrize(("days_later", "hours"), [(0, 11), (3, 14), (4, 35)])
def test_departures_follow_the_weekday(serve, days_later, hours):
    async def scenario(site):
        await (await site.charger("a", "1.6")).plug_in(20)
        return hours_until((await session(site))["departure"]) - 24 * days_later

    week = "Mon-Fri=07:00, Sat=10:00"
    assert serve(scenario, EVENING_S + days_later * DAY_S, "a", departure=week) == hours


def test_the_minimum_comes_first_and_the_rest_waits(serve):
    async def scenario(site):
        await site.ask("POST", "/v1/sessions", CAR | {"energy_kwh": 21, "min_kwh": 7})
        first, (plan,) = (await setpoints(site))["car"], await site.ask("GET", "/v1/plans")
        await follow(site, hours=3)
        assert (first["reason"], first["power_kw"]) == ("minimum", 7)
        assert (await session(site))["delivered_kwh"] == pytest.approx(7)
        assert hours_until(plan["ready"]) == 8  # two cheap hours from 02:00
        await follow(site, hours=5)
        assert (await setpoints(site))["car"]["reason"] == "full"

    serve(scenario)


def test_cars_under_a_limit_are_ready_by_when_they_were_expected_to_be(serve):
    async def scenario(site):
        cars = [CAR | {"id": str(kwh), "energy_kwh": kwh} for kwh in (4, 12, 20)]
        await site.ask("POST", "/v1/sessions", [*cars, CAR | {"energy_kwh": 200, "max_kw": 1}])
        plans = {plan["id"]: plan["ready"] for plan in await site.ask("GET", "/v1/plans")}
        assert plans.pop("car") is None
        for _ in range(4 * 11):
            await follow(site, hours=0.25)
            for id, setpoint in (await setpoints(site)).items():
                if setpoint["reason"] == "full" and id in plans:
                    now_hours = (site.now_s - EVENING_S) / HOUR_S
                    assert 0 <= hours_until(plans.pop(id)) - now_hours < 1.5
        assert plans == {}

    serve(scenario, limit_kw=12, min_kw=0)


def test_a_need_in_percent_follows_what_the_driver_enters(serve):
    async def scenario(site):
        percents = {"battery_kwh": 60, "soc_percent": 20, "target_percent": 80, "min_percent": 30}
        for _ in range(2):
            await site.ask("POST", "/v1/sessions", CAR | percents)
        first = await session(site)
        assert (first["energy_kwh"], first["min_kwh"]) == pytest.approx((45, 7.5))
        await site.ask("PUT", "/v1/sessions/car/meter", {"delivered_kwh": 10})
        changed = await site.ask("PATCH", "/v1/sessions/car", {"soc_percent": 50})
        assert changed["energy_kwh"] == pytest.approx(10 + 18 / 0.8)
        changed = await site.ask("PATCH", "/v1/sessions/car", {"energy_kwh": 12})
        assert (changed["energy_kwh"], changed["target_percent"]) == (12, None)
        await site.ask("PATCH", "/v1/sessions/car", {"until_full": True, "soc_percent": 100})
        assert (await setpoints(site))["car"]["reason"] == "full"
        await site.ask("PATCH", "/v1/sessions/car", {"soc_percent": 10})  # it was a slip
        assert (await setpoints(site))["car"]["reason"] != "full"

    serve(scenario, efficiency=0.8)


@pytest.mark.parametrize("version", ["1.6", "2.0.1"])
def test_a_need_in_percent_follows_what_the_car_reports(serve, version):
    async def scenario(site):
        await (charger := await site.charger("a", version)).plug_in(60)
        needs_kwh = []
        for percent in (0, 50, 51, 80):
            sample = {"measurand": "SoC", "value": str(percent) if version == "1.6" else percent}
            reading = {"timestamp": stamp(site.now_s), "sampledValue": [sample]}
            where = "connectorId" if version == "1.6" else "evseId"
            await charger._call(_Request("MeterValues", {where: 1, "meterValue": [reading]}))
            needs_kwh.append((await session(site))["energy_kwh"])
        return needs_kwh

    needs = {"battery_kwh": 90, "target_percent": 80, "energy_kwh": 11}
    assert serve(scenario, chargers="a", **needs) == pytest.approx([11, 30, 30, 0])


def test_until_full_goes_past_the_usual_energy_and_learns_it(serve):
    async def scenario(site):
        charger, expected_kwh = await site.charger("a", "1.6"), []
        for takes_kwh in (9, 8, 9, 3):
            await charger.plug_in(takes_kwh)
            expected_kwh.append((await session(site))["energy_kwh"])
            await follow(site, hours=10, minutes=10)
            assert charger.wanted_kwh == 0
            await charger.unplug()
            await site.advance(14 * HOUR_S)
        return expected_kwh

    expected_kwh = serve(scenario, chargers="a", until_full=True, energy_kwh=4)
    assert expected_kwh == pytest.approx([4, 9, 9, 9], abs=0.01)


async def teach(site, leaves_hours, days=40):
    """Each driver comes at 20:00, and is full when they leave."""
    site.now_s -= days * DAY_S
    for day in range(days):
        arrival_s = site.now_s
        cars = [{"id": f"{who} {day}", "driver": who, "max_kw": 7} for who in leaves_hours]
        await site.ask("POST", "/v1/sessions", [car | {"energy_kwh": 0} for car in cars])
        for who, hours in leaves_hours.items():
            site.now_s = arrival_s + hours * HOUR_S
            await site.ask("DELETE", f"/v1/sessions/{who} {day}")
        site.now_s = arrival_s + DAY_S


def test_learned_departures_outlast_a_restart(serve):
    serve(lambda site: teach(site, {"baker": 5, "clerk": 11}), departures="learned")

    async def tonight(site):
        cars = [{"id": who, "driver": who, "max_kw": 7} for who in ("baker", "clerk")]
        await site.ask("POST", "/v1/sessions", [car | {"energy_kwh": 14} for car in cars])
        plans = await site.ask("GET", "/v1/plans")
        await follow(site, hours=5)
        return plans, [car["delivered_kwh"] for car in await site.ask("GET", "/v1/sessions")]

    plans, delivered_kwh = serve(tonight, departures="learned", readiness=90)
    assert [hours_until(plan["likely_departure"]) for plan in plans] == pytest.approx(
        [5, 11], abs=1
    )
    assert delivered_kwh == pytest.approx([14, 0])


@pytest.mark.parametrize("min_kw", [0, 4.2])
def test_firm_departures_are_met_though_learned_ones_fill_the_site(serve, min_kw):
    async def scenario(site):
        others = [{"id": str(n), "energy_kwh": 60, "max_kw": 7} for n in range(3)]
        firm = [
            CAR | {"id": str(minute), "departure": iso(EVENING_S + 60 * minute), "energy_kwh": 3.3}
            for minute in (38, 66, 101)
        ]
        await site.ask("POST", "/v1/sessions", others + firm)
        for minute in range(1, 102):
            await follow(site, hours=1 / 60, minutes=1)
            if minute in (38, 66, 101):
                left = await site.ask("DELETE", f"/v1/sessions/{minute}")
                assert left["delivered_kwh"] > 3.29

    serve(scenario, departures="learned", limit_kw=8, min_kw=min_kw)


def test_a_firm_car_waits_for_a_low_price_where_a_strange_one_does_not(serve):
    async def scenario(site):
        cars = [CAR | {"id": str(firm), "energy_kwh": 7, "firm": firm} for firm in (True, False)]
        await site.ask("POST", "/v1/sessions", cars)
        return [each["power_kw"] for each in (await setpoints(site)).values()]

    assert serve(scenario, departures="learned") == [0, 7]


def test_a_late_id_tag_brings_its_needs_but_keeps_a_departure_that_was_set(serve):
    async def scenario(site):
        await (charger := await site.charger("a", "2.0.1")).plug_in(60)
        path = f"/v1/sessions/{(await session(site))['id']}"
        await site.ask("PATCH", path, {"departure": iso(EVENING_S + 3 * HOUR_S)})
        event = charger._request_201(_Event("Updated", site.now_s, 1_000_000))
        event.payload["idToken"] = {"idToken": "AB12", "type": "ISO14443"}
        await charger._call(event)
        known = await session(site)
        return hours_until(known["departure"]), known["firm"], known["energy_kwh"], known["min_kwh"]

    drivers = {"ann": {"id_tag": "ab12", "energy_kwh": 9, "min_kwh": 2, "departure": "09:00"}}
    assert serve(scenario, chargers="a", drivers=drivers, departures="learned") == (3, True, 9, 2)


@pytest.mark.parametrize(
    ("body", "words"),
    [
        ({"target_percent": 80, "soc_percent": 20}, "Give battery_kwh"),
        ({"target_percent": 80, "battery_kwh": 60}, "Give soc_percent"),
        ({"target_percent": 120, "battery_kwh": 60, "soc_percent": 20}, "target_percent"),
        ({"target_percent": 80, "until_full": True}, "not both"),
        ({"target_percent": 0.8, "battery_kwh": 60, "soc_percent": 20}, "looks like a share"),
        ({}, "energy_kwh"),
        ({"energy_kwh": 5, "departure": None}, "departure"),
    ],
)
def test_a_bad_need_is_refused_by_name(serve, body, words):
    async def scenario(site):
        answer = await site.client.post("/v1/sessions", json=CAR | body)
        return answer.status_code, words in answer.text, await site.ask("GET", "/v1/sessions")

    assert serve(scenario) == (422, True, [])


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        (
            f'[drivers.van]\nid_tag = "{PASSWORD}"\ntarget_percent = 80',
            "drivers.van.target_percent",
        ),
        ("[site]\nreadiness = 95", "site.readiness needs"),
        ('[site]\ndeparture = "Mon-Fri=07:00,Fri=09:00"', "site.departure.*Friday twice"),
        ('[site]\ndeparture = "Mo-Fr=07:00"', "site.departure.*Write it like"),
        ("[site]\ndeparture = '7 am'", "site.departure.*Write it like"),
    ],
)
def test_bad_settings_are_refused_by_name(tmp_path, lines, words):
    (path := tmp_path / "kilowait.toml").write_text(f'server.token = "{TOKEN}"\n{lines}')
    with pytest.raises(kilowait.InputError, match=words):
        read_config(path)
