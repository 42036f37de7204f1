"""A stationary battery."""

import json
from datetime import timedelta

import numpy as np
import polars as pl
import pytest
from fleets import START, signal
from oracles import best_battery_profit

import kilowait

SIZE = {"capacity_kwh": 100, "max_kw": 40}
DAYS = {"start": "2025-06-10", "end": "2025-06-13"}
FLAT = ("[import]", "per_kwh = 0.3", "[export]", "per_kwh = 0.05")


@pytest.fixture(scope="module")
def run(market):
    return lambda **options: kilowait.battery(
        **market | SIZE | DAYS | {"reserve": "none"} | options
    )


def in_five_minutes(prices, seed=0):
    frame = pl.concat(
        prices.frame.select(pl.col("start") + timedelta(minutes=minutes), "price")
        for minutes in (0, 5, 10)
    ).sort("start")
    noise = np.random.default_rng(seed).standard_t(2, len(frame))
    return frame.with_columns(price=pl.col("price") + 8 * noise)


@pytest.mark.parametrize("terms", [{}, {"efficiency": 0.97, "wear": 0, "max_kw": 17}])
def test_hindsight_is_the_best_and_known_prices_come_close(market, terms):
    paid = market["prices"].frame.with_columns(pl.col("price").abs())
    terms = {"efficiency": 0.9, "wear": 10, **SIZE} | terms
    result = kilowait.battery(
        paid, price_known="day-ahead", timezone="America/Chicago", **DAYS | terms
    )
    best = best_battery_profit(result.schedule()["price"].to_numpy(), hours=0.25, **terms)
    assert result.policies["hindsight"].profit == pytest.approx(best)
    left_over = result.schedule()["stored_kwh"][-1] * paid["price"].median() / 1000
    assert 0.97 * best < result.policies["optimal"].profit + left_over
    assert result.policies["optimal"].profit <= best


@pytest.mark.parametrize("price_known", ["before", "after"])
@pytest.mark.parametrize("minutes", [5, 15])
def test_each_policy_keeps_its_bounds_and_earns_what_its_schedule_says(
    run, market, minutes, price_known
):
    prices = in_five_minutes(market["prices"]) if minutes == 5 else market["prices"]
    result = run(
        prices=prices, floor_kwh=20, export_limit=25, site_limit=30, price_known=price_known
    )
    assert list(result.policies) == ["optimal", "certainty-equivalent", "day-ahead", "hindsight"]
    for name, totals in result.policies.items():
        steps = result.schedule(name)
        energy_kwh = steps["power_kw"].to_numpy() * minutes / 60
        stored_kwh = 20 + np.where(energy_kwh > 0, energy_kwh * 0.9, energy_kwh / 0.9).cumsum()
        assert steps["stored_kwh"].to_numpy() == pytest.approx(stored_kwh)
        assert 20 - 1e-6 <= stored_kwh.min() < stored_kwh.max() <= 100 + 1e-6
        assert (steps["power_kw"].min(), steps["power_kw"].max()) == pytest.approx((-25, 30))
        fed_kwh = -energy_kwh.clip(max=0).sum()
        assert totals.profit == pytest.approx(
            -(energy_kwh @ steps["price"].to_numpy() + 10 * fed_kwh) / 1000
        )
        assert totals.cycles == pytest.approx(fed_kwh / 0.9 / 100)
        assert totals.captured <= 1


@pytest.mark.parametrize("minutes", [5, 15])
def test_no_decision_rests_on_a_later_price_or_load(run, market, tariff, minutes):
    prices = in_five_minutes(market["prices"]) if minutes == 5 else market["prices"].frame
    load = prices.select("start", kw=30 + 25 * np.sin(np.arange(len(prices)) * minutes / 229))
    moment, is_later = (
        START + timedelta(minutes=45),
        pl.col("start") >= START + timedelta(minutes=45),
    )
    terms = {
        "tariff": tariff("[import]", "spot = 1", "[[demand]]", "per_kw = 5"),
        "end": "2025-06-11",
    }
    ours = run(prices=prices, building_load=load, **terms)
    others = run(
        prices=prices.with_columns(pl.col("price") + 300 * is_later),
        building_load=load.with_columns(pl.col("kw") + 30 * is_later),
        **terms,
    )
    for policy in ("optimal", "certainty-equivalent", "day-ahead"):
        is_same = ours.schedule(policy)["power_kw"] == others.schedule(policy)["power_kw"]
        assert is_same.filter(ours.schedule()["start"] < moment).all()
        assert not is_same.all()


def test_it_stores_solar_power_that_would_earn_little_or_be_curtailed(tariff):
    site = {"solar": "00:00=0,10:00=12,14:00=0", "building_load": 2, "timezone": "UTC"}
    site |= {"tariff": tariff(*FLAT), "capacity_kwh": 9, "max_kw": 5, **DAYS}
    free, limited = (kilowait.battery(export_limit=kw, **site) for kw in (None, 0))
    drawn_kwh, fed_kwh = 4 * 9 / 0.9, 4 * 9 * 0.9
    gain = fed_kwh * (0.3 - 0.01)
    assert free.policies["optimal"].profit == pytest.approx(gain - drawn_kwh * 0.05, rel=1e-3)
    assert limited.policies["optimal"].profit == pytest.approx(gain, rel=1e-3)
    assert limited.policies["optimal"].captured == pytest.approx(1, abs=1e-3)


def test_it_shaves_the_peak(tariff):
    terms = tariff("[import]", "per_kwh = 0.1", "[[demand]]", "per_kw = 10")
    site = {"building_load": "00:00=20,12:00=60,14:00=20", "timezone": "UTC", "tariff": terms}
    result = kilowait.battery(capacity_kwh=50, max_kw=40, **site | DAYS)
    shaved_kw = 50 * 0.9 / 2
    assert result.policies["optimal"].site_peak_kw == pytest.approx(60 - shaved_kw, abs=0.1)
    assert result.policies["optimal"].demand_saving == pytest.approx(10 * shaved_kw, abs=1)


def test_beside_cars_it_lowers_the_bill_that_they_leave(market, sample, tariff):
    terms = market | DAYS | {"tariff": tariff("[import]", "spot = 1", "[[demand]]", "per_kw = 10")}
    terms |= {"sessions": sample.sessions, "reserve": "none", "policies": "optimal"}
    cars, result = kilowait.backtest(**terms), kilowait.battery(**SIZE | terms)
    steps, totals = result.schedule(), result.policies["optimal"]
    assert (steps["site_kw"] - steps["power_kw"]).max() == pytest.approx(
        cars.policies["optimal"].peak_kw
    )
    bought_kw = steps["site_kw"].clip(lower_bound=0)
    after = (bought_kw * steps["price"]).sum() / 4000 + 10 * bought_kw.max() + totals.wear_cost
    assert totals.profit == pytest.approx(cars.policies["optimal"].cost - after)


@pytest.mark.parametrize("product", ["headroom", "up-down"])
def test_its_reserve_is_backed_by_power_and_energy_whatever_the_calls(run, sample, product):
    dear = sample.reserve_prices.select("start", up=40, down=30)
    terms = {"reserve": product, "reserve_prices": dear, "policies": "optimal"}
    calm, called = (
        run(regulation_signal=each, **terms)
        for each in (None, signal(np.random.default_rng(0), 0.6))
    )
    for policy in ("optimal", "hindsight"):
        steps = calm.schedule(policy)
        up_kw, down_kw, stored_kwh = steps.select("reserve_up_kw", "reserve_down_kw", "stored_kwh")
        assert (up_kw - steps["power_kw"]).max() <= 40 + 1e-6 >= (down_kw + steps["power_kw"]).max()
        assert (
            (up_kw / 2 / 0.9 - stored_kwh).max()
            <= 1e-6
            >= (down_kw / 2 * 0.9 + stored_kwh - 100).max()
        )
        pay = (up_kw * 40 + down_kw * 30) if product == "up-down" else up_kw * 35
        assert calm.policies[policy].reserve_revenue == pytest.approx(pay.sum() / 4000)
    assert 0.9 < calm.policies["optimal"].captured <= 1
    stored_kwh = called.schedule()["stored_kwh"]
    assert -1e-6 <= stored_kwh.min() < stored_kwh.max() <= 100 + 1e-6
    assert called.policies["optimal"].wear_cost > 3 * calm.policies["optimal"].wear_cost


def test_it_rests_in_a_gap_of_the_prices(run, market):
    is_gap = pl.col("start").is_between(START, START + timedelta(hours=20))
    result = run(prices=market["prices"].frame.filter(~is_gap))
    for policy in result.policies:
        assert not result.schedule(policy).filter(pl.col("price").is_null())["power_kw"].abs().sum()
    assert "rests in 20 hours" in " ".join(result.notes)


def test_each_size_earns_what_it_does_alone(run):
    compared = run(sizes=[(300, 150), 50], policies="optimal").sizes
    assert compared.select("capacity_kwh", "max_kw").rows() == [(50, 40), (100, 40), (300, 150)]
    alone = run(capacity_kwh=300, max_kw=150, policies="optimal").policies["optimal"]
    assert compared["profit"][2] == pytest.approx(alone.profit)


def test_the_command_and_its_report(command, market, tmp_path, page):
    market["prices"].frame.write_csv(tmp_path / "prices.csv")
    arguments = [
        "battery",
        "--prices",
        tmp_path / "prices.csv",
        "--capacity-kwh",
        100,
        "--max-kw",
        40,
    ]
    code, out, _ = command(*arguments, "--sizes", "50:20", "--json", "--out", tmp_path)
    profit = json.loads(out)["policies"]["optimal"]["profit"]
    assert code == 0
    assert pl.read_csv(tmp_path / "months.csv").filter(policy="optimal")[
        "profit"
    ].sum() == pytest.approx(profit)
    page.goto((tmp_path / "report.html").as_uri())
    assert "A battery of 100 kWh and 40 kW would have earned" in page.inner_text("h1")
    assert "50 kWh, 20 kW" in page.inner_text("#sizes")
    assert not page.errors
    assert command(*arguments, "--sizes", "big")[0] == 2


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"floor_kwh": 101}, "floor_kwh is 101"),
        ({"efficiency": 90}, "efficiency is 90"),
        ({"efficiency": 0}, "efficiency is 0"),
        ({"wear": -1}, "wear is -1"),
        ({"export_limit": -1}, "export_limit is -1"),
        ({"reserve": "unreserved"}, "headroom or up-down"),
        ({"start": "2025-06-03"}, "too few prices"),
        ({"start": "2026-01-01", "end": None}, "no price between"),
        ({"solar": 5}, "Give --tariff"),
        ({"policies": "immediate"}, "Use one of"),
    ],
)
def test_what_cannot_be_is_refused_by_name(run, options, words):
    with pytest.raises(kilowait.InputError, match=words):
        run(**options)


def test_it_buys_nothing_that_it_cannot_use(run, tariff):
    days = {"timezone": "UTC", "start": "2025-07-01", "end": "2025-07-03"}
    without_a_load = kilowait.battery(tariff=tariff(*FLAT), **SIZE, **days)
    assert without_a_load.policies["optimal"].profit == 0
    assert without_a_load.schedule()["price"].is_null().all()
    assert run(export_limit=0).policies["optimal"].profit >= 0


def test_wear_that_looks_like_a_cost_per_kwh_is_noted(run):
    assert "give 50" in " ".join(run(wear=0.05, policies="optimal").notes)


@pytest.mark.long
def test_a_year_of_five_minute_prices_in_new_york(shared):
    def with_blanks_as_zero(*names):
        files = (shared / f"data/nyiso/{name}.csv" for name in names)
        frames = (pl.read_csv(each, schema_overrides={"price": pl.Float64}) for each in files)
        return pl.concat(frames).fill_null(0)

    policies = kilowait.battery(
        with_blanks_as_zero("realtime_2017", "realtime_2018"),
        day_ahead=with_blanks_as_zero("dayahead_2017_2019"),
        timezone="America/New_York",
        capacity_kwh=1000,
        max_kw=500,
        start="2018-01-01",
        policies="certainty-equivalent",
    ).policies
    assert policies["optimal"].captured > max(0.78, policies["certainty-equivalent"].captured)


@pytest.mark.long
@pytest.mark.parametrize("year", [2023, 2024])
def test_a_year_in_houston(shared, year):
    folder = shared / "data/ercot"
    policies = kilowait.battery(
        folder / "realtime_2022_2024.csv",
        day_ahead=folder / "dayahead_2022_2024.csv",
        timezone="America/Chicago",
        capacity_kwh=1000,
        max_kw=500,
        start=f"{year}-01-01",
        end=f"{year}-12-31",
    ).policies
    assert policies["optimal"].captured > max(0.8, policies["certainty-equivalent"].captured)
