"""Backtests under a tariff, against sums and programs that share no code with them."""

import json
from datetime import timedelta
from itertools import combinations

import numpy as np
import polars as pl
import pytest
from fleets import SLOT, START, fleet, hours_present
from scipy.optimize import linprog

import kilowait

ZONE = {"timezone": "America/Chicago"}
DEMAND = "demand = [{per_kw = 10}]"
CHEAP_NIGHTS = 'import = {per_kwh = 0.3, periods = [{per_kwh = -0.2, hours = "00:30-04:30"}]}'
EVENING = {"start": "2025-06-10", "end": "2025-06-11"}
QUARTERS = 2 * 96  # of those two days, of which START is number 76
MIDNIGHT = START - 76 * SLOT


def power_table(kw, start=MIDNIGHT):
    return pl.DataFrame({"start": [start + n * SLOT for n in range(len(kw))], "kw": kw})


def one_car(energy_kwh=20.0, hours=12, max_kw=10.0, day=0):
    arrival = START + timedelta(day)
    stay = {"arrival": [arrival], "departure": [arrival + timedelta(hours=hours)]}
    return pl.DataFrame(stay | {"energy_kwh": [energy_kwh], "max_kw": [max_kw]})


def least_added_cost(sessions, buying, selling, base_kw, charges, most_kw=np.inf):
    """A dense program over cars, purchases and peaks. A charge is its price and its intervals."""
    hours = np.pad(hours_present(sessions, QUARTERS - 76), [(0, 0), (76, 0)])
    cars, by_quarter = len(sessions), np.eye(QUARTERS)
    cars_kwh, no_peaks = np.tile(by_quarter, cars), np.zeros((QUARTERS, len(charges)))
    rows, at_most = [np.hstack([cars_kwh, -by_quarter, no_peaks])], [-base_kw / 4]
    for (_, intervals), peak in zip(charges, np.eye(len(charges)), strict=True):
        mean_kw = 4 * intervals / intervals.sum(axis=1, keepdims=True)
        peaks = np.tile(-peak, (len(intervals), 1))
        rows.append(np.hstack([np.zeros((len(intervals), cars * QUARTERS)), mean_kw, peaks]))
        at_most.append(np.zeros(len(intervals)))
    needs = np.pad(np.kron(np.eye(cars), np.ones(QUARTERS)), [(0, 0), (0, QUARTERS + len(charges))])
    # All that passes the meter counts at the selling price, and what is bought at the rest too.
    cost = np.r_[np.tile(selling, cars), buying - selling, [per_kw for per_kw, _ in charges]]
    most_kwh = (hours * sessions["max_kw"].to_numpy()[:, None]).ravel()
    bounds = [(0, kwh) for kwh in most_kwh] + [(0, None)] * QUARTERS + [(0, most_kw)] * len(charges)

    def least(need_kwh):
        return linprog(cost, np.vstack(rows), np.concatenate(at_most), needs, need_kwh, bounds).fun

    with_cars = least(sessions["energy_kwh"].to_numpy())
    return np.inf if with_cars is None else with_cars - least(np.zeros(cars))


def market_prices(sample):
    """Those of the two days, per kWh."""
    days = sample.prices.filter(pl.col("start") >= MIDNIGHT).head(QUARTERS)
    return days["price"].to_numpy() / 1000


@pytest.mark.parametrize("seed", range(4))
def test_hindsight_is_the_cheapest_and_every_cost_is_what_the_bill_gains(run, sample, tariff, seed):
    rng = np.random.default_rng(seed)
    sessions, building_kw, solar_kw = fleet(rng, 5), *rng.uniform(0, 12, (2, QUARTERS))
    path = tariff(
        "vat = 0.25\nimport = {spot = 1, per_kwh = 0.3}\nexport = {spot = 0.5}",
        'demand = [{per_kw = 0.4}, {per_kw = 2, hours = "20:00-23:00", interval_minutes = 60}]',
    )
    site = {"building_load": power_table(building_kw), "solar": power_table(solar_kw)}
    result = run(sessions, tariff=path, reserve="none", **site, **EVENING)

    price, base_kw = market_prices(sample), building_kw - solar_kw
    buying, selling = 1.25 * (price + 0.3), 0.5 * price
    evening_hours = np.kron(np.eye(48), np.ones(4))[[20, 21, 22, 44, 45, 46]]
    charges = [(1.25 * 0.4, np.eye(QUARTERS)), (1.25 * 2, evening_hours)]
    best = least_added_cost(sessions, buying, selling, base_kw, charges)
    assert result.policies["hindsight"].cost == pytest.approx(best, abs=1e-4)

    def total(net_kw):
        bought_kw, sold_kw = np.maximum(net_kw, 0), np.maximum(-net_kw, 0)
        peaks = sum(p * (each @ bought_kw / each.sum(axis=1)).max() for p, each in charges)
        return (bought_kw @ buying - sold_kw @ selling) / 4 + peaks

    quarter = ((result.load["start"] - MIDNIGHT) / SLOT).cast(int)
    for name, totals in result.policies.items():
        with_cars = total(base_kw + np.bincount(quarter, result.load[name], QUARTERS))
        assert totals.cost == pytest.approx(with_cars - total(base_kw)), name
        assert result.bills.filter(policy=name)["total"].item() == pytest.approx(with_cars)
        assert result.sessions.filter(policy=name)["cost"].sum() == pytest.approx(totals.cost)
        assert totals.shortfall_kwh == 0


@pytest.mark.parametrize("step_charge", [0.05, 0.5, 50])
def test_hindsight_chooses_the_cheapest_of_norways_steps(run, sample, tariff, step_charge):
    sessions, tops_kw = fleet(np.random.default_rng(1), 4), [5, 10, 15, 99]
    steps = [[from_kw, n * step_charge] for n, from_kw in enumerate([0, *tops_kw[:-1]])]
    path = tariff("import.spot = 1", f"demand = [{{interval_minutes = 60, steps = {steps}}}]")
    result = run(sessions, tariff=path, reserve="none", policies="hindsight", **EVENING)
    price, hours = market_prices(sample), [(0, np.kron(np.eye(48), np.ones(4)))]
    best = min(
        least_added_cost(sessions, price, price, 0 * price, hours, top_kw - 1e-3) + n * step_charge
        for n, top_kw in enumerate(tops_kw)
    )
    assert result.policies["hindsight"].cost == pytest.approx(best, abs=1e-4)


def test_a_peak_of_three_days_is_the_mean_of_the_highest(tariff):
    needs_kwh = [12.0, 3.0, 6.0, 9.0]
    cars = pl.concat(one_car(kwh, hours=3, day=day) for day, kwh in enumerate(needs_kwh))
    path = tariff("import.per_kwh = 0", "demand = [{per_kw = 1, peaks = 3}]")
    result = kilowait.backtest(sessions=cars, tariff=path, policies="hindsight", **ZONE)
    highest_mean_kw = max(np.mean(three) / 3 for three in combinations(needs_kwh, 3))
    assert result.policies["hindsight"].cost == pytest.approx(highest_mean_kw)


def test_a_time_of_use_tariff_needs_no_prices_and_charges_early_in_one_run(tariff):
    result = kilowait.backtest(sessions=one_car(), tariff=tariff(CHEAP_NIGHTS), **ZONE)
    costs = {name: result.policies[name].cost for name in ("optimal", "immediate", "hindsight")}
    assert costs == pytest.approx({"optimal": 2, "immediate": 6, "hindsight": 2})
    charging = result.load.filter(pl.col("optimal") > 0)["start"].dt.strftime("%H:%M")
    assert (charging[0], charging[-1], len(charging)) == ("00:30", "02:15", 8)
    assert json.loads(result.to_json())["currency"] == "USD"


def test_prices_that_a_tariff_does_not_follow_change_nothing_and_get_a_note(run, tariff):
    result = run(one_car(), tariff=tariff(CHEAP_NIGHTS), reserve="none")
    assert result.policies["optimal"].cost == pytest.approx(2)
    assert any("does not follow the market" in note for note in result.notes)


def test_a_solar_surplus_is_used_and_costs_its_export_price(tariff):
    path = tariff("import.per_kwh = 0.3\nexport.per_kwh = 0.05")
    sunny_mornings = {"solar": "00:00=0,08:00=6,12:00=0", "building_load": 1}
    result = kilowait.backtest(sessions=one_car(25, 20), tariff=path, **sunny_mornings, **ZONE)
    for name in ("optimal", "certainty-equivalent", "hindsight"):
        assert result.policies[name].cost == pytest.approx(20 * 0.05 + 5 * 0.3, abs=0.01), name


def test_power_below_the_buildings_peak_is_free(tariff):
    path = tariff(CHEAP_NIGHTS, DEMAND)
    site = {"building_load": "00:00=2,09:00=12,17:00=2", "start": "2025-06-01", **ZONE}
    optimal = kilowait.backtest(sessions=one_car(), tariff=path, **site).policies["optimal"]
    assert (optimal.demand_cost, optimal.cost) == pytest.approx((0, 2), abs=1e-3)


@pytest.fixture(scope="module")
def days_of_cars():
    """Four evenings in a row, of which the last is that of START."""
    times, rng = pl.col("arrival", "departure"), np.random.default_rng(5)
    return pl.concat(fleet(rng).with_columns(times - timedelta(back)) for back in (3, 2, 1, 0))


@pytest.mark.parametrize("changed", ["solar", "building_load", "sessions"])
def test_no_decision_rests_on_later_sun_load_or_arrivals(tariff, days_of_cars, changed):
    rng, first, cut = np.random.default_rng(0), START - timedelta(6), START + 8 * SLOT
    inputs = {
        "sessions": days_of_cars,
        "solar": power_table(rng.uniform(0, 20, 8 * 96), first),
        "building_load": power_table(rng.uniform(5, 15, 8 * 96), first),
    }
    terms = {"tariff": tariff(CHEAP_NIGHTS, DEMAND), **ZONE}
    before = kilowait.backtest(**inputs, **terms).load
    time, amount = ("arrival", "energy_kwh") if changed == "sessions" else ("start", "kw")
    is_later = pl.col(time) >= cut + (SLOT if changed == "sessions" else 0 * SLOT)
    other = inputs[changed].with_columns(pl.col(amount) * pl.when(is_later).then(0.1).otherwise(1))
    after = kilowait.backtest(**inputs | {changed: other}, **terms).load
    so_far = pl.col("start") <= cut  # even the sun of the present step is not known
    for name in ("optimal", "certainty-equivalent", "load-manager"):
        assert before.filter(so_far)[name].equals(after.filter(so_far)[name]), name
    assert not before["optimal"].equals(after["optimal"])


def test_the_load_manager_is_blind_to_prices_and_lowers_the_peak(sample, tariff, days_of_cars):
    terms = {"tariff": tariff("import.spot = 1", DEMAND), "policies": "load-manager", **ZONE}
    backwards = sample.prices.with_columns(pl.col("price").reverse())
    one, other = (kilowait.backtest(p, days_of_cars, **terms) for p in (sample.prices, backwards))
    assert one.load["load-manager"].equals(other.load["load-manager"])
    assert one.policies["load-manager"].peak_kw < 0.7 * one.policies["immediate"].peak_kw
    assert one.policies["load-manager"].shortfall_kwh == 0


def test_a_limit_holds_for_cars_building_and_solar_together(tariff, days_of_cars):
    base = {"building_load": "00:00=4,20:00=9", "solar": "00:00=0,18:00=3,21:00=0"}
    terms = {"tariff": tariff(CHEAP_NIGHTS), "site_limit": 25, **base, **ZONE}
    for name, totals in kilowait.backtest(sessions=days_of_cars, **terms).policies.items():
        assert totals.site_peak_kw == pytest.approx(25), name


def test_at_the_break_even_demand_charge_the_saving_is_gone(sample):
    result = kilowait.backtest(sample.prices, sample.sessions, policies="optimal", **ZONE)
    months = result.load.group_by(pl.col("start").dt.month())
    peaks_kw = months.agg(pl.col("optimal", "immediate").max()).sum()
    added_kw = (peaks_kw["optimal"] - peaks_kw["immediate"]).item()
    saving = result.policies["immediate"].cost - result.policies["optimal"].cost
    assert result.break_even_demand_charge * added_kw == pytest.approx(saving)


def test_the_cheapest_limit_is_one_that_fills_every_car(tariff):
    terms = {"sessions": one_car(24), "tariff": tariff(CHEAP_NIGHTS), **ZONE}
    # At 1 kW the bill is the lowest, and the car half empty. At 8 kW, all of it is cheap.
    assert kilowait.backtest(**terms, sweep_limits=[1, 3, 8, 12]).cheapest_limit_kw == 8
    assert kilowait.backtest(**terms, sweep_limits=[1]).cheapest_limit_kw is None


def test_a_batch_takes_a_tariff_and_shows_its_currency(command, tariff, tmp_path):
    tariff(CHEAP_NIGHTS)
    one_car().write_csv(tmp_path / "cars.csv")
    runs = 'tariff = "tariff.toml"\nsessions = "cars.csv"\ntimezone = "America/Chicago"\n'
    (tmp_path / "runs.toml").write_text(f"{runs}[dark]\n[sunny]\nsolar = 10")
    code, out, _ = command("batch", tmp_path / "runs.toml")
    assert (code, out.count("USD")) == (0, 2)
    found = json.loads(command("batch", tmp_path / "runs.toml", "--json")[1])["runs"]
    assert [run["policies"]["optimal"]["cost"] for run in found.values()] == pytest.approx([2, 0])


@pytest.mark.parametrize(
    ("lines", "options", "words"),
    [
        ("import.spot = 1", "--timezone UTC", ["spot", "--prices"]),
        (CHEAP_NIGHTS, "", ["--timezone"]),
        ("import.periods = [{per_kwh = 1}]", "", ["import has no price", "per_kwh"]),
        ("import.per_kwh = 50", "", ["import.per_kwh", "0.05"]),
        ("import.per_kwh = 1\nimport.period = []", "", ["period is not a key", "periods"]),
        (
            'import.periods = [{per_kwh = 1, days = "Mon"}, {per_kwh = 1, hours = "07:00-09:00"}]',
            "",
            ["periods[0]", "periods[1]", "Change"],
        ),
        ("import.spot = 1", "--prices prices.csv --unit EUR/MWh", ["currency", "EUR", "Convert"]),
        ("import.per_kwh = 1", "--day-ahead prices.csv", ["--day-ahead", "--prices"]),
    ],
)
def test_a_bad_tariff_exits_with_the_key_and_the_remedy(
    command, sample, tariff, tmp_path, monkeypatch, lines, options, words
):
    monkeypatch.chdir(tmp_path)
    one_car().write_csv("cars.csv")
    sample.day_ahead.write_csv("prices.csv")
    arguments = ["--sessions", "cars.csv", "--tariff", tariff(lines), *options.split(), "--json"]
    code, out, error = command("backtest", *arguments)
    assert (code, out) == (2, "")
    for word in words:
        assert word in error


@pytest.mark.parametrize("peaks", [1, 3])
def test_a_peak_at_the_top_of_a_step_does_not_open_the_next_one(tariff, peaks):
    steps = "steps = [[0, 50], [2, 100], [5, 200], [10, 400]]"
    path = tariff(
        "import.per_kwh = 0", f"[[demand]]\ninterval_minutes = 60\npeaks = {peaks}", steps
    )
    nights = pl.concat(one_car(30, max_kw=11, day=day) for day in range(12))
    policies = kilowait.backtest(sessions=nights, tariff=path, **ZONE).policies
    assert {name for name, totals in policies.items() if totals.cost != pytest.approx(50)} == {
        "immediate"
    }


def test_a_van_that_comes_early_is_not_expected_again(tariff):
    def vans(day, late_hours):
        arrival = [START + timedelta(day, hours=hours) for hours in late_hours]
        departure = START + timedelta(day, hours=12)
        return pl.DataFrame({"arrival": arrival}).with_columns(
            departure=departure, energy_kwh=24.0, max_kw=11.0
        )

    # Two of the four usually come an hour later. On the last evening, all come at once.
    evenings = pl.concat([*(vans(day, [0, 0, 1, 1]) for day in (-1, 0, 1)), vans(2, [0] * 4)])
    terms = {"tariff": tariff("import.per_kwh = 0.1", DEMAND), "policies": "load-manager", **ZONE}
    peak_kw = kilowait.backtest(sessions=evenings, **terms).policies["load-manager"].peak_kw
    assert peak_kw == pytest.approx(4 * 24 / 12, rel=0.07)
