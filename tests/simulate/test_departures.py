"""Backtests in which cars leave when they like."""

import json
from datetime import timedelta

import numpy as np
import polars as pl
import pytest
from fleets import SLOT, START, by_slot, fleet, hours_present, with_statements

import kilowait

DEMAND = ("import.spot = 1", "demand = [{per_kw = 10}]")
CHEAP_NIGHTS = 'import = {per_kwh = 0.3, periods = [{per_kwh = -0.2, hours = "00:00-06:00"}]}'
ZONE = {"timezone": "America/Chicago"}


@pytest.fixture(params=["alone", "limit", "tariff", "reserve"])
def site(request, tariff):
    options = {"alone": {}, "limit": {"site_limit": 25}, "tariff": {"tariff": tariff(*DEMAND)}}
    return {"reserve": "none"} | options.get(request.param, {"reserve": "up-down"})


def one_car(leaves_hours, stated_hours, kwh=14):
    times = {"arrival": 0, "departure": leaves_hours, "stated_departure": stated_hours}
    columns = {name: [START + timedelta(hours=hours)] for name, hours in times.items()}
    return pl.DataFrame(columns | {"energy_kwh": [float(kwh)], "max_kw": [7.0]})


@pytest.mark.parametrize(
    "options",
    [
        {"departures": "stated"},
        {"departures": "learned", "shortfall_price": 300},
        {"departures": "learned", "readiness": 80},
    ],
    ids=str,
)
def test_when_a_car_really_leaves_changes_no_decision_before_it_leaves(run, site, options):
    def days_later(days):
        cars = with_statements(np.random.default_rng(days + 9), count=10)
        return cars.with_columns(pl.selectors.datetime() + timedelta(days))

    long_stay = one_car(leaves_hours=30, stated_hours=11, kwh=40)
    sooner = long_stay.with_columns(departure=pl.col("arrival") + timedelta(hours=3, minutes=7))
    others = pl.concat(map(days_later, (-1, 0, 1)))
    results = [
        run(pl.concat([others, car], how="diagonal_relaxed"), **site | options)
        for car in (long_stay, sooner)
    ]
    leaves = START + timedelta(hours=3)
    for policy in results[0].policies:
        early, late = (
            [result.schedule(policy).filter(when)["energy_kwh"] for result in results]
            for when in (pl.col("start") < leaves, pl.col("start") >= leaves)
        )
        is_same = np.allclose(*early, atol=1e-6)
        assert is_same == (policy != "hindsight"), policy
        assert late[0].sum() > late[1].sum()
        if policy != "hindsight":  # in the step in which it leaves, the others do as they did
            of_others = (pl.col("start") == leaves) & (pl.col("id") != str(len(others) + 1))
            assert np.allclose(
                *(r.schedule(policy).filter(of_others)["energy_kwh"] for r in results)
            )


def test_true_statements_are_as_good_as_known_departures(run, site):
    cars = fleet(np.random.default_rng(3), count=6)
    cars = cars.with_columns(stated_departure="departure")
    known, stated = (run(cars, departures=kind, **site) for kind in ("known", "stated"))
    assert stated.policies["optimal"].shortfall_kwh == 0
    known_cost, stated_cost = (
        each.policies["optimal"].energy_cost + each.policies["optimal"].demand_cost
        for each in (known, stated)
    )
    assert stated_cost == pytest.approx(known_cost, rel=0.02)


@pytest.mark.parametrize(
    ("leaves", "stated", "options", "cost", "short_kwh"),
    [
        pytest.param(12, 12, {}, 1.4, 0, id="on-time"),
        pytest.param(6, 12, {}, 0.7, 7, id="leaves-after-one-cheap-hour"),
        pytest.param(5.1, 12, {}, 0.07, 13.3, id="leaves-within-a-slot"),
        pytest.param(3, 12, {"min_kwh": 5}, 1.5, 9, id="has-its-minimum"),
        pytest.param(12, 1, {}, 4.2, 0, id="goes-on-past-its-statement"),
    ],
)
def test_a_car_leaves_at_its_real_time(tariff, leaves, stated, options, cost, short_kwh):
    given = {"tariff": tariff(CHEAP_NIGHTS), "departures": "stated", **ZONE}
    result = kilowait.backtest(sessions=one_car(leaves, stated), **given | options)
    ours = result.policies["optimal"]
    assert (ours.cost, ours.shortfall_kwh) == pytest.approx((cost, short_kwh))
    assert ours.short_share == (short_kwh > 0)
    assert ours.mean_short_kwh == (pytest.approx(short_kwh) if short_kwh else None)
    assert result.policies["hindsight"].shortfall_kwh == 0


def test_every_policy_draws_the_minimum_at_once(run, tariff):
    cars = fleet(np.random.default_rng(4))
    reach_kwh = (hours_present(cars, 64) * cars["max_kw"].to_numpy()[:, None]).cumsum(axis=1)
    due_kwh = np.minimum(reach_kwh, np.minimum(cars["energy_kwh"].to_numpy(), 5)[:, None])
    for site in ({}, {"tariff": tariff(*DEMAND)}):
        result = run(cars, min_kwh=5, **site)
        for policy in result.policies.keys() - {"hindsight"}:
            assert (by_slot(result, policy)[0].cumsum(axis=1) >= due_kwh - 1e-6).all(), policy


def commuters(days=300, cars=12, seed=0):
    """They come at 19:00. Most leave at about 07:00, but some before, at any time."""
    rng, count = np.random.default_rng(seed), days * cars
    hours = np.where(rng.random(count) < 0.1, rng.uniform(2, 12, count), rng.normal(12, 0.5, count))
    arrival = [START + timedelta(int(n // cars)) for n in range(count)]
    departure = [t + timedelta(minutes=int(60 * h)) for t, h in zip(arrival, hours, strict=True)]
    return pl.DataFrame({"arrival": arrival, "departure": departure, "energy_kwh": 7, "max_kw": 7})


def test_a_site_is_about_as_ready_as_was_asked_and_saves_less_the_readier_it_is(tariff):
    hours = [f'{{per_kwh = -0.0{n}, hours = "0{n}:00-0{n + 1}:00"}}' for n in range(1, 6)]
    falling = tariff(f"import = {{per_kwh = 0.2, periods = [{', '.join(hours)}]}}")
    result = kilowait.backtest(
        sessions=commuters(days=120, cars=30),
        tariff=falling,
        departures="learned",
        sweep_readiness=[90, 97, 99.5],
        policies="immediate",
        **ZONE,
    )
    curve = result.saving_by_readiness
    assert (curve["ready"] >= curve["readiness"] - 0.7).all()
    assert curve["ready"].is_sorted()
    assert curve["saving"].is_sorted(descending=True)
    assert curve["ready"][1] < 98
    assert curve["saving"][0] > 2 * curve["saving"][2]


def test_the_sessions_before_the_start_teach_the_model(tariff):
    given = {"tariff": tariff(CHEAP_NIGHTS), "departures": "learned", "policies": "optimal", **ZONE}
    given |= {"shortfall_price": 900, "start": (START + timedelta(40)).date()}
    cars = commuters(days=41, cars=4)
    taught, new = (kilowait.backtest(sessions=s, **given) for s in (cars, cars.tail(4)))
    assert new.policies["optimal"].saving == pytest.approx(0)
    assert taught.policies["optimal"].cost < 0.5 * new.policies["optimal"].cost


def test_a_strategy_sees_a_deadline_and_the_chances_but_not_the_departure(run):
    class Watching:
        name, seen = "watching", []

        def request(self, observation):
            self.seen.append((observation.departure_minute[0], observation.leave_chance(2)[0]))
            return kilowait.Request(0)

    run(one_car(30, 11), departures="learned", policies=Watching())
    deadline_minute, chances = Watching.seen[0]
    assert deadline_minute < 3 * 60
    assert chances == pytest.approx([0.05, 0.05], abs=0.005)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"departures": "stated"}, "needs a column stated_departure"),
        ({"departures": "guessed"}, "known, stated, learned"),
        ({"readiness": 98}, "--departures learned"),
        ({"departures": "learned", "readiness": 0.98}, "readiness is 0.98"),
        ({"departures": "learned", "sweep_readiness": [101]}, "sweep_readiness is 101"),
        ({"min_kwh": -1}, "min_kwh is -1"),
    ],
)
def test_bad_terms_are_refused_by_name(run, options, words):
    with pytest.raises(kilowait.InputError, match=words):
        run(fleet(np.random.default_rng(0)), **options)


def test_the_report_charts_saving_against_readiness(command, tariff, tmp_path, page):
    commuters(days=12, cars=6).write_csv(tmp_path / "log.csv")
    files = ["--sessions", tmp_path / "log.csv", "--tariff", tariff(CHEAP_NIGHTS)]
    options = ["--timezone=America/Chicago", "--departures=learned", "--policy=optimal", "--json"]
    code, out, error = command("backtest", *files, *options, "--out", tmp_path)
    assert (code, json.loads(out)["readiness"]) == (0, 98), error
    page.goto((tmp_path / "report.html").as_uri())
    assert "Departures were learned" in page.inner_text("body")
    assert page.locator("#by-readiness tbody tr").count() == 4
    assert page.locator("#calibration tbody tr").count() == 7
    assert page.errors == []


def test_a_plan_weighs_the_chance_of_leaving(tariff):
    given = {"energy_kwh": 7, "by": "Sat=09:00,Mon-Fri=07:00", "max_kw": 7, "now": START, **ZONE}
    for terms in ([CHEAP_NIGHTS], [CHEAP_NIGHTS, "demand = [{per_kw = 0.001}]"]):
        given |= {"tariff": tariff(*terms), "shortfall_price": 900}
        stays = kilowait.plan(**given)
        may_leave = kilowait.plan(**given, leave_chance="00:00=0,22:45=0.1,23:00=0")
        likely_leaves = kilowait.plan(**given, leave_chance="00:00=0,22:45=0.5,23:00=0")
        costs = [plan.expected_cost for plan in (stays, may_leave, likely_leaves)]
        assert costs == pytest.approx([0.7, 0.9 * 0.7 + 0.1 * 6.3, 2.1], abs=0.01)
        assert stays.by == START + 48 * SLOT
        assert "is 10%" in " ".join(may_leave.notes)
