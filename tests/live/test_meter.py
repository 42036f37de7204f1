"""The service under a tariff, with the readings of the site's meter."""

import asyncio

import pytest
from sites import EVENING_S, iso, running

import kilowait

CHEAP_NIGHTS = 'import = {per_kwh = 0.3, periods = [{per_kwh = -0.2, hours = "00:30-04:30"}]}'
FLAT, DEMAND = "import.per_kwh = 0.2", "demand = [{per_kw = 10}]"
VAN = {"id": "van", "departure": iso(EVENING_S + 10 * 3600), "energy_kwh": 30, "max_kw": 22}
YESTERDAY = {"start": iso(EVENING_S - 30 * 3600), "minutes": 15, "power_kw": 20}


def serve(folder, scenario, now_s=EVENING_S, **settings):
    async def main():
        async with running(folder, now_s, market={"tariff": "tariff.toml"}, **settings) as site:
            return await scenario(site)

    return asyncio.run(main())


async def power_kw(site):
    return sum(car["power_kw"] for car in await site.ask("GET", "/v1/setpoints"))


async def peak_kw(site):
    (charge,) = (await site.ask("GET", "/v1/meter"))["demand_charges"]
    return charge["peak_kw"]


def test_a_time_of_use_tariff_is_followed_without_any_prices(tariff, tmp_path):
    async def scenario(site):
        await site.ask("POST", "/v1/sessions", VAN)
        (waiting,) = await site.ask("GET", "/v1/setpoints")
        site.now_s += 4.5 * 3600
        return waiting["reason"], await power_kw(site), (await site.ask("GET", "/status"))["faults"]

    tariff(CHEAP_NIGHTS)
    assert serve(tmp_path, scenario) == ("waiting", pytest.approx(22), [])


@pytest.mark.parametrize("prices", [FLAT, "import.spot = 1"], ids=["flat", "no-price-has-come"])
def test_the_months_peak_outlasts_a_restart_and_ends_with_the_month(tariff, tmp_path, prices):
    async def read(site):
        return [await site.ask("POST", "/v1/meter", YESTERDAY) for _ in range(2)]

    async def charge(site):
        van = VAN | {"id": str(site.now_s), "departure": iso(site.now_s + 10 * 3600)}
        await site.ask("POST", "/v1/sessions", van)
        found = await peak_kw(site), await power_kw(site)
        await site.ask("DELETE", f"/v1/sessions/{van['id']}")
        return found

    tariff(prices, DEMAND)
    assert serve(tmp_path, read) == [{"stored": 1}, {"stored": 0}]
    assert serve(tmp_path, charge) == pytest.approx((20, 20))
    peak_in_july_kw, van_in_july_kw = serve(tmp_path, charge, EVENING_S + 21 * 86400)
    assert (peak_in_july_kw, van_in_july_kw) == pytest.approx((0, 3), abs=0.1)


def test_without_readings_the_cars_alone_set_the_peak(tariff, tmp_path):
    async def hurry(site):
        await site.ask("POST", "/v1/sessions", VAN | {"departure": iso(EVENING_S + 3600)})
        await power_kw(site)
        site.now_s += 1800
        await power_kw(site)

    tariff(FLAT, DEMAND)
    serve(tmp_path, hurry)
    assert serve(tmp_path, peak_kw, EVENING_S + 1800) == pytest.approx(22)


def test_chargers_make_room_for_a_building_that_jumps(tariff, tmp_path):
    async def scenario(site):
        await site.ask("POST", "/v1/meter", YESTERDAY)
        chargers = [await site.charger(name, "1.6") for name in "abc"]
        for charger in chargers:
            await charger.plug_in(20)
        bought_kwh = [0.0] * 3
        for minute in range(45):
            building_kw = 14 if minute >= 2 else 2  # just after the first profiles
            site_kw = building_kw + sum(charger.power_kw for charger in chargers)
            await site.ask("POST", "/v1/meter", {"power_kw": site_kw})
            await site.steer()
            site_kw = building_kw + sum(charger.power_kw for charger in chargers)
            assert minute != 3 or site_kw < 20.3  # a lower profile does not wait for ten minutes
            bought_kwh[minute // 15] += site_kw / 60
            await site.advance(60)
        return [4 * kwh for kwh in bought_kwh]

    tariff(FLAT, DEMAND)
    # Profiles rise only every ten minutes, so some of the 20 kW that are paid for go unused.
    for mean_kw in serve(tmp_path, scenario, chargers="abc"):
        assert 15 < mean_kw < 20.3


@pytest.mark.parametrize(
    ("body", "words"),
    [
        ({"power_kw": 5, "minutes": 15}, "both start and minutes"),
        (YESTERDAY | {"start": iso(EVENING_S - 3599)}, "five minutes"),
        (YESTERDAY | {"start": iso(EVENING_S)}, "not over yet"),
        ([{"power_kw": 5}, {"power_kw": 6}], "no start"),
    ],
)
def test_a_bad_reading_is_refused_with_its_remedy(tariff, tmp_path, body, words):
    async def scenario(site):
        answer = await site.client.post("/v1/meter", json=body)
        return answer.status_code, words in answer.text, await peak_kw(site)

    tariff(FLAT, DEMAND)
    assert serve(tmp_path, scenario) == (422, True, 0)


def test_a_meter_that_falls_silent_is_reported(tariff, tmp_path):
    async def scenario(site):
        await site.ask("POST", "/v1/meter", {"power_kw": 5})
        before = (await site.ask("GET", "/status"))["faults"]
        site.now_s += 3 * 3600
        return before, (await site.ask("GET", "/status"))["faults"]

    tariff(FLAT, DEMAND)
    before, (fault,) = serve(tmp_path, scenario)
    assert (before, "silent" in fault) == ([], True)


def test_a_bad_tariff_stops_the_service_from_starting(tariff, tmp_path):
    tariff("import.per_kwh = 200")
    with pytest.raises(kilowait.InputError, match=r"import\.per_kwh"):
        serve(tmp_path, peak_kw)


def test_a_sparse_meter_neither_forgets_the_building_nor_pays_for_a_spike(tariff, tmp_path):
    async def scenario(site):
        await site.ask("POST", "/v1/meter", YESTERDAY)
        await site.ask("POST", "/v1/meter", {"power_kw": 90})
        site.now_s += 1800
        await site.ask("POST", "/v1/meter", {"power_kw": 12})
        await site.ask("POST", "/v1/sessions", VAN)
        site.now_s += 240
        return await peak_kw(site), await power_kw(site)

    tariff(FLAT, DEMAND)
    assert serve(tmp_path, scenario) == pytest.approx((20, 8))


def test_a_reading_in_watts_is_refused(tariff, tmp_path):
    async def scenario(site):
        await site.ask("POST", "/v1/meter", YESTERDAY)
        answer = await site.client.post("/v1/meter", json={"power_kw": 18_000})
        return answer.status_code, "Give it in kW" in answer.text

    tariff(FLAT, DEMAND)
    assert serve(tmp_path, scenario) == (422, True)
