from datetime import timedelta

import numpy as np
import polars as pl
import pytest
from fleets import IDEAL_CARS, SLOT, START, by_slot, fleet, hours_present, limit_table, signal
from polars.testing import assert_frame_equal
from scipy.optimize import linprog
from strategies import PRODUCTS

import kilowait


def best_possible(sessions, limit_kw, prices):
    """The most energy, and then the least cost, by two dense linear programs."""
    cap = hours_present(sessions, len(limit_kw)) * sessions["max_kw"].to_numpy()[:, None]
    cars, slots = cap.shape
    rows = np.vstack([np.kron(np.eye(cars), np.ones(slots)), np.tile(np.eye(slots), cars)])
    limits, bounds = [*sessions["energy_kwh"], *limit_kw / 4], [(0, c) for c in cap.ravel()]
    kwh = -linprog(-np.ones(cap.size), rows, limits, bounds=bounds).fun
    cost = linprog(
        np.tile(prices, cars), rows, limits, np.ones((1, cap.size)), [kwh - 1e-9], bounds
    ).fun
    return kwh, cost / 1000


@pytest.mark.parametrize("seed", range(24))
def test_invariants_of_random_sites(run, sample, seed):
    rng, reserve = np.random.default_rng(seed), PRODUCTS[seed % 4]
    sessions, limit_kw = fleet(rng), np.repeat(rng.uniform(0, 40, 16), 4)
    options = {"min_kw": 1.38, "min_run_minutes": rng.choice([0, 40])} if rng.random() < 0.5 else {}
    if reserve != "none" and rng.random() < 0.5:
        options["regulation_signal"] = signal(rng, rng.choice([-0.6, 0, 0.6]))
        options |= IDEAL_CARS
    result = run(
        sessions, reserve=reserve, site_limit=limit_table(limit_kw + 3), building_load=3, **options
    )
    cap = hours_present(sessions, 64) * sessions["max_kw"].to_numpy()[:, None]
    prices = sample.prices.join_asof(sample.reserve_prices, on="start")
    price, up_price, down_price = prices.filter(pl.col("start") >= START)[:64, 1:].to_numpy().T
    hard = reserve in ("headroom", "up-down")
    for name, totals in result.policies.items():
        energy, up, down = by_slot(result, name)
        is_called = "regulation_signal" in options and name != "hindsight"
        most_kwh = energy + down if hard and not is_called else energy
        assert (most_kwh.sum(axis=0) <= limit_kw / 4 + 1e-6).all(), name
        assert ((energy >= -1e-9) & (most_kwh <= cap + 1e-6)).all(), name
        assert (energy.sum(axis=1) <= sessions["energy_kwh"].to_numpy() + 1e-6).all()
        assert totals.delivered_kwh <= result.policies["hindsight"].delivered_kwh + 1e-5
        assert totals.delivered_kwh + totals.shortfall_kwh == pytest.approx(
            sessions["energy_kwh"].sum()
        )
        paid = up @ (up_price + down_price) / 2
        if reserve == "up-down":
            paid = up @ up_price + down @ down_price
        assert totals.cost == pytest.approx((energy @ price - paid).sum() / 1000, abs=1e-9)
        if hard and totals.tracking_error is not None:
            assert totals.tracking_error == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("seed", range(16))
def test_cars_that_are_all_there_get_as_much_as_any_schedule_gives(run, sample, seed):
    rng = np.random.default_rng(seed)
    sessions, limit_kw = fleet(rng, together=True), rng.uniform(0, rng.uniform(20, 70), 34)
    prices = sample.prices.filter(pl.col("start") >= START)["price"][:34].to_numpy()
    kwh, cost = best_possible(sessions, limit_kw, prices)
    policies = run(sessions, reserve="none", site_limit=limit_table(limit_kw)).policies
    for name in ("optimal", "certainty-equivalent", "day-ahead", "hindsight"):
        assert policies[name].delivered_kwh == pytest.approx(kwh, abs=1e-4), name
    assert policies["hindsight"].cost == pytest.approx(cost, abs=1e-5)


def test_a_shortfall_is_shared_in_equal_charging_time(run):
    cars = {
        "arrival": START,
        "departure": START + 16 * SLOT,
        "energy_kwh": [12, 30],
        "max_kw": [4, 8],
    }
    rows = run(pl.DataFrame(cars), site_limit=7.5, policies="optimal").sessions
    assert rows.filter(policy="optimal")["shortfall_kwh"].to_list() == pytest.approx([4, 8])


@pytest.mark.parametrize("reserve", PRODUCTS)
@pytest.mark.parametrize("price_known", ["before", "after"])
def test_a_limit_that_never_binds_changes_nothing(run, reserve, price_known):
    sessions, terms = (
        fleet(np.random.default_rng(1)),
        {"reserve": reserve, "price_known": price_known},
    )
    free, limited = (run(sessions, site_limit=kw, **terms).policies for kw in (None, 1000))
    for name, totals in free.items():
        assert limited[name].cost == pytest.approx(totals.cost, abs=1e-5), name


def test_later_cars_change_no_earlier_decision(run, sample):
    sessions = sample.sessions.filter(
        pl.col("arrival") > START - timedelta(1.9), pl.col("departure") < START + timedelta(2)
    )
    doubled = sessions.with_columns(
        pl.col("energy_kwh", "max_kw") * (1 + (pl.col("arrival") >= START + 4 * SLOT))
    )
    loads = [
        run(s, reserve="none", site_limit=12).load.drop("hindsight") for s in (sessions, doubled)
    ]
    assert_frame_equal(*(load.filter(pl.col("start") < START + 4 * SLOT) for load in loads))
    assert not loads[0]["optimal"].equals(loads[1]["optimal"])


@pytest.mark.parametrize("reserve", PRODUCTS[1:])
@pytest.mark.parametrize("bias", [-2, 0, 2])
def test_no_call_leaves_a_car_short(run, reserve, bias):
    rng = np.random.default_rng(2)
    sessions = fleet(rng)
    result = run(sessions, reserve=reserve, regulation_signal=signal(rng, bias), **IDEAL_CARS)
    assert result.summary["shortfall_kwh"].max() == 0
    ours, ideal = result.policies["optimal"], run(sessions, reserve=reserve).policies["optimal"]
    assert ours.reserve_revenue > 0
    assert result.added_costs["regulation"] == pytest.approx(ours.cost - ideal.cost)
    assert (ours.deliverable_share < 0.99) == (reserve == "unreserved")


def test_a_least_power_narrows_the_reserve_and_a_least_run_holds(run):
    car = pl.DataFrame(
        {"arrival": [START], "departure": START + 90 * SLOT, "energy_kwh": 60, "max_kw": 7}
    )
    ideal = run(car, reserve="headroom", policies="optimal").policies["optimal"]
    result = run(car, reserve="headroom", min_kw=2, min_run_minutes=120, policies="optimal")
    energy, up, _ = by_slot(result, "optimal", slots=90)[:, 0]
    runs = np.diff(np.flatnonzero(np.diff(energy > 0, prepend=False, append=False)))[::2]
    assert (runs[:-1] >= 8).all()
    assert len(runs) <= result.policies["optimal"].starts < ideal.starts
    assert ((energy - up)[up > 0] >= 0.5 - 1e-9).all()
    assert result.added_costs["chargers"] == pytest.approx(
        result.policies["optimal"].cost - ideal.cost
    )


def test_cars_take_turns_if_their_least_powers_do_not_fit_together(run):
    cars = pl.DataFrame(
        {"arrival": [START] * 10, "departure": START + 16 * SLOT, "energy_kwh": 4.14, "max_kw": 7.4}
    )
    result = run(
        cars, reserve="none", site_limit=14, min_kw=4.14, policies=["optimal", "average-rate"]
    )
    for name in ("optimal", "least-laxity", "average-rate"):
        energy, _, _ = by_slot(result, name, slots=16)
        running = (energy > 1e-6).sum(axis=0)
        assert np.median(running) <= 3, name
    assert result.policies["optimal"].shortfall_kwh == 0


def test_a_sweep_equals_separate_runs_and_shows_in_the_report(run, page, tmp_path):
    sessions = fleet(np.random.default_rng(3))
    result = run(sessions, sweep_limits=[8, 30], policies="optimal")
    for limit_kw, name, *figures in result.sizing.rows():
        alone = run(sessions, site_limit=limit_kw, policies=name).policies[name]
        assert figures == pytest.approx([alone.cost, alone.shortfall_kwh, alone.peak_kw])
    page.goto(kilowait.write_report(result, tmp_path)[0].as_uri())
    assert "The cheapest connection size is 30 kW" in page.text_content("#findings")
    assert page.errors == []


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"site_limit": "0"}, "above 0"),
        ({"site_limit": "7:00=lots"}, "Write it like 00:00=80"),
        ({"site_limit": limit_table([5.0]).with_columns(pl.col("start") + timedelta(1))}, "cover"),
        ({"site_limit": pl.concat([limit_table([5.0])] * 2)}, "one row for each time"),
        ({"site_limit": limit_table([63.0]).rename({"kw": "limit (A)"})}, "not a power"),
        ({"building_load": 5}, "--site-limit"),
        ({"min_run_minutes": 5}, "--min-kw"),
        (
            {"regulation_signal": pl.DataFrame({"seconds": [0, 2], "regd": [0, 7]})},
            "row 2.*-1 to 1",
        ),
    ],
)
def test_bad_sites_are_explained(run, options, words):
    with pytest.raises(kilowait.InputError, match=words):
        run(fleet(np.random.default_rng(0)), **options)
