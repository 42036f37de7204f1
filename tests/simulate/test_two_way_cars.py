"""Cars that feed back, in backtests and in plans."""

import json
from datetime import timedelta

import numpy as np
import polars as pl
import pytest
from fleets import START, by_slot, fleet, hours_present, with_statements

import kilowait

ROUND_TRIP = 0.81
EXPORTING = ("[import]", "spot = 1", "per_kwh = 0.02", "[export]", "spot = 1")
PLANNERS = ["optimal", "certainty-equivalent", "day-ahead", "hindsight"]


@pytest.fixture(scope="module")
def spiky(market):
    """Real-time prices with a dear hour in each of the first evening's two halves."""
    hours = (pl.col("start") - START).dt.total_hours()
    is_dear = (pl.col("start") >= START) & hours.is_in([2, 6])
    return market["prices"].frame.with_columns(price=pl.when(is_dear).then(900).otherwise("price"))


def needs_kwh(result, cars, policy):
    energy_kwh = by_slot(result, policy)[0]
    met_kwh = np.where(energy_kwh > 0, energy_kwh, energy_kwh / ROUND_TRIP)
    return cars["energy_kwh"].to_numpy()[:, None] - met_kwh.cumsum(axis=1)


@pytest.mark.parametrize(
    "site",
    [
        {},
        {"depth_kwh": 6, "discharge_kw": 3},
        {"depth_kwh": 6, "site_limit": 30, "export_limit": 5},
        {"depth_kwh": 6, "tariff": (*EXPORTING, "[[demand]]", "per_kw = 0.5"), "building_load": 3},
    ],
)
@pytest.mark.parametrize("seed", range(2))
def test_every_car_keeps_its_floor_and_leaves_full(run, spiky, tariff, seed, site):
    cars = fleet(np.random.default_rng(seed))
    site = site | ({"tariff": tariff(*site["tariff"])} if "tariff" in site else {})
    result = run(cars, prices=spiky, two_way=True, policies=PLANNERS, **site)
    most_kw = np.broadcast_to(site.get("discharge_kw", cars["max_kw"].to_numpy()), len(cars))
    for policy in PLANNERS:
        need_kwh, energy_kwh = needs_kwh(result, cars, policy), by_slot(result, policy)[0]
        depth_kwh = cars["energy_kwh"].to_numpy() + site.get("depth_kwh", 0)
        assert (need_kwh.max(axis=1) <= depth_kwh + 1e-6).all()
        assert need_kwh.min() >= -1e-6
        assert need_kwh[:, -1] == pytest.approx(0, abs=1e-5)
        assert (-energy_kwh <= most_kw[:, None] * hours_present(cars, 64) + 1e-6).all()
        total_kw = 4 * energy_kwh.sum(axis=0)
        assert -site.get("export_limit", np.inf) - 1e-6 <= total_kw.min()
        assert total_kw.max() <= site.get("site_limit", np.inf) + 1e-6
        assert result.policies["hindsight"].cost <= result.policies[policy].cost + 1e-6
    assert result.two_way.gain > 0.3
    assert by_slot(result, "optimal-one-way")[0].min() == 0


def test_the_gain_and_the_cycles_add_up(run, spiky):
    cars, terms = fleet(np.random.default_rng(0)), {"prices": spiky, "policies": "optimal"}
    result = run(cars, two_way=True, depth_kwh=8, wear=40, battery_kwh=50, **terms)
    rows = result.schedule("optimal").join(
        spiky.select(pl.col("start").dt.convert_time_zone("America/Chicago"), "price"), on="start"
    )
    fed_kwh = -rows["energy_kwh"].clip(upper_bound=0).sum()
    cost = (rows["energy_kwh"] * rows["price"]).sum() / 1000 + 40 * fed_kwh / 1000
    one_way = run(cars, reserve="none", **terms).policies["optimal"].cost
    assert result.policies["optimal"].cost == pytest.approx(cost)
    assert result.two_way.gain == pytest.approx(one_way - cost)
    assert result.two_way.extra_cycles == pytest.approx(fed_kwh / 0.9 / 50)
    assert json.loads(result.to_json())["two_way"]["fed_back_kwh"] == pytest.approx(fed_kwh)


def test_an_export_that_earns_nothing_is_not_made(run, spiky, tariff):
    car = fleet(np.random.default_rng(1), count=1, together=True)
    car = car.with_columns(departure=START + timedelta(hours=10), energy_kwh=5)
    terms = {"prices": spiky, "two_way": True, "depth_kwh": 9, "policies": "optimal"}
    unpaid = tariff("[import]", "spot = 1")
    assert run(car, tariff=unpaid, **terms).two_way.fed_back_kwh == 0
    beside_a_building = run(car, tariff=unpaid, building_load=2, **terms)
    assert beside_a_building.load["optimal"].min() == pytest.approx(-2)


@pytest.mark.parametrize(("slot", "price"), [(7, 900), (16, 5), (22, 900)])
def test_no_decision_rests_on_a_later_price(run, spiky, slot, price):
    cars, moment = fleet(np.random.default_rng(0)), START + timedelta(minutes=15 * slot)
    changed = spiky.with_columns(
        price=pl.when(pl.col("start") >= moment).then(price).otherwise("price")
    )
    ours, others = (
        by_slot(run(cars, prices=each, two_way=True, depth_kwh=6, policies="optimal"), "optimal")[0]
        for each in (spiky, changed)
    )
    assert (ours[:, :slot] == others[:, :slot]).all()
    assert (ours[:, slot:] != others[:, slot:]).any()


def test_the_minimum_stays_and_a_car_that_has_left_feeds_nothing(run, spiky):
    cars = with_statements(np.random.default_rng(3))
    result = run(
        cars, prices=spiky, two_way=True, min_kwh=2, departures="stated", policies="optimal"
    )
    energy_kwh = by_slot(result, "optimal")[0]
    gained_kwh = cars["energy_kwh"].to_numpy()[:, None] - needs_kwh(result, cars, "optimal")
    assert gained_kwh[energy_kwh < 0].min() >= 2 - 1e-6
    assert (
        -energy_kwh <= cars["max_kw"].to_numpy()[:, None] * hours_present(cars, 64) + 1e-9
    ).all()


def test_an_own_strategy_may_ask_to_feed_back_but_not_too_much(run):
    class Greedy:
        name = "greedy"

        def request(self, observation):
            return kilowait.Request(power_kw=0, discharge_kw=np.inf)

    cars = fleet(np.random.default_rng(0))
    result = run(cars, two_way=True, depth_kwh=3, policies=Greedy())
    need_kwh = needs_kwh(result, cars, "greedy")
    assert (need_kwh.max(axis=1) - cars["energy_kwh"]).max() == pytest.approx(3)
    assert result.policies["greedy"].shortfall_kwh == 0


def test_the_report_tells_of_the_gain(run, spiky, tmp_path, page):
    result = run(fleet(np.random.default_rng(0)), prices=spiky, two_way=True, depth_kwh=6)
    page.goto(kilowait.write_report(result, tmp_path)[0].as_uri())
    assert "Feeding back gained" in page.inner_text("#findings")
    assert "Battery wear" in page.inner_text("#bill")
    assert not page.errors


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"wear": 5}, "--wear goes with --two-way"),
        ({"two_way": True, "wear": -1}, "wear is -1"),
        ({"two_way": True, "round_trip": 81}, "round_trip is 81"),
        ({"two_way": True, "efficiency": 0.8, "round_trip": 1}, "round_trip is 1"),
        ({"two_way": True, "depth_kwh": 70}, "depth_kwh is 70"),
        ({"two_way": True, "reserve": "headroom"}, "sell no reserve"),
        ({"policies": "optimal-one-way"}, "needs two_way"),
    ],
)
def test_terms_that_make_no_sense_are_refused(run, options, words):
    with pytest.raises(kilowait.InputError, match=words):
        run(fleet(np.random.default_rng(0)), **options)


TONIGHT = {"energy_kwh": 5, "max_kw": 10, "now": START, "by": "22:00", "price_known": "day-ahead"}
TONIGHT |= {"two_way": True, "discharge_kw": 4, "depth_kwh": 10, "timezone": "America/Chicago"}


@pytest.fixture
def tonight():
    hours = [START + timedelta(hours=hour) for hour in range(3)]
    return pl.DataFrame({"start": hours, "price": [300.0, 20.0, 30.0]})


@pytest.mark.parametrize(("lines", "fee"), [(None, 0), (EXPORTING, 20)])
def test_a_plan_sells_high_and_buys_back(tonight, tariff, lines, fee):
    plan = kilowait.plan(tonight, tariff=lines and tariff(*lines), **TONIGHT)
    refill_kwh = 5 + 4 / ROUND_TRIP
    assert plan.decision.power_kw == pytest.approx(-4)
    assert plan.expected_cost == pytest.approx(
        (refill_kwh * (20 + fee) - 4 * (300 - 10)) / 1000, abs=1e-4
    )
    assert plan.saving == pytest.approx(5 * (300 + fee) / 1000 - plan.expected_cost)


def test_a_plan_names_the_price_above_which_it_sells(tonight, command, tmp_path):
    plan = kilowait.plan(tonight, **TONIGHT)
    assert plan.slots["selling_limit"][0] == pytest.approx(20 / ROUND_TRIP + 10)
    assert json.loads(plan.to_json())["slots"][2]["selling_limit"] == 1e30
    tonight.write_csv(tmp_path / "tonight.csv")
    arguments = ["plan", "--prices", tmp_path / "tonight.csv", "--price-known", "day-ahead"]
    arguments += ["--energy-kwh", 5, "--max-kw", 10, "--by", "22:00", "--now", START.isoformat()]
    arguments += ["--timezone", "America/Chicago", "--two-way", "--depth-kwh", 5]
    assert "feed back 4." in command(*arguments, "--out", tmp_path)[1]
    assert "cannot hold --two-way" in command(*arguments, "--export-json", tmp_path / "t.json")[2]


def test_a_plan_under_a_tariff_says_when_it_feeds_back_and_charges_in_one_run(command, tariff):
    evening = ("[[import.periods]]", "per_kwh = 0.25", 'hours = "16:00-21:00"')
    path = tariff("[import]", "per_kwh = 0.11", *evening)
    options = "--building-load 2 --energy-kwh 20 --by 07:00 --max-kw 7.2 --timezone UTC"
    options += " --now 2025-07-01T17:00 --two-way --depth-kwh 10"
    _, out, _ = command("plan", "--tariff", str(path), *options.split())
    # It serves the building with 8 kWh, and so draws 20 + 8 / 0.81 in 17 quarter-hours.
    assert "Charges 21:00 to 01:15, and feeds back from now to 21:00" in " ".join(out.split())
