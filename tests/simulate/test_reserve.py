"""The market's pay, a day-ahead commitment, and the score of tracking."""

import json
from datetime import timedelta

import numpy as np
import polars as pl
import pytest
from fleets import IDEAL_CARS, fleet, signal

import kilowait
from kilowait.control.commitments import best_amount_kw
from kilowait.report.caveats import caveats
from kilowait.simulate.performance_score import performance_score
from kilowait.site.commitment import CommitmentTerms

COMMITTING = {"commit": True, "commit_min_kw": 0, "commit_min_price": 5, "policies": "optimal"}


@pytest.fixture(scope="module")
def week(sample):
    first = sample.sessions["arrival"].min()
    return sample.sessions.filter(pl.col("arrival") < first + timedelta(days=9))


@pytest.fixture(scope="module")
def run(sample):
    market = {"prices": sample.prices, "reserve_prices": sample.reserve_prices}
    market |= {"day_ahead": sample.day_ahead, "timezone": "America/Chicago"}
    return lambda sessions, **options: kilowait.backtest(sessions=sessions, **market | options)


@pytest.mark.parametrize(
    ("reserve", "prices", "rule", "up_pay", "down_pay"),
    [
        ("headroom", {"up": 8, "down": 2}, "paper", 2.5, 2.5),
        ("headroom", {"up": 8, "down": 2}, "market", 8, 2),
        ("headroom", {"regulation": 6}, "market", 3, 3),
        ("up-down", {"up": 8, "down": 2}, "market", 8, 2),
        ("up-down", {"regulation": 6}, "market", 3, 3),
        ("up-down", {"regulation": 6}, "paper", 6, 6),
    ],
)
def test_each_rule_pays_what_it_says(run, sample, reserve, prices, rule, up_pay, down_pay):
    listed = sample.reserve_prices.select("start", **prices)
    cars = fleet(np.random.default_rng(0))
    result = run(cars, reserve=reserve, reserve_prices=listed, reserve_pay=rule, policies="optimal")
    up_kw, down_kw = (
        result.schedule("optimal").select("reserve_up_kw", "reserve_down_kw").sum().row(0)
    )
    assert down_kw > 0
    paid = (up_kw * up_pay + down_kw * down_pay) / 4 / 1000
    assert result.policies["optimal"].reserve_revenue == pytest.approx(paid)
    assert json.loads(result.to_json())["reserve_pay"] == rule
    assert any(f"the {rule}'s rule" in sentence for sentence in caveats(result))


def test_foreseeing_the_calls_pays(run, week, monkeypatch):
    terms = {"reserve": "up-down", "regulation_signal": signal(np.random.default_rng(0), -0.1)}
    foreseen = run(week, policies="optimal", **terms).policies["optimal"]
    monkeypatch.setattr("kilowait.control.calls.PastCalls.add", lambda *arguments: None)
    unforeseen = run(week, policies="optimal", **terms).policies["optimal"]
    assert foreseen.cost < unforeseen.cost
    assert foreseen.shortfall_kwh == pytest.approx(unforeseen.shortfall_kwh)


@pytest.mark.parametrize("seed", range(8))
def test_the_amount_is_the_best_of_all(seed):
    rng = np.random.default_rng(seed)
    past_kw, min_kw = rng.integers(0, 100, 12).astype(float), rng.integers(0, 90)
    terms = CommitmentTerms(share=rng.uniform(0, 0.5), penalty=rng.uniform(0, 3))

    def profit(kw):
        held_kw = np.minimum(past_kw, kw)
        return ((1 - terms.share) * held_kw - terms.penalty * (kw - held_kw)).mean()

    best = max(map(profit, [0, *range(min_kw, 101)]))
    assert profit(best_amount_kw(past_kw, terms, min_kw)) == pytest.approx(best)


@pytest.mark.parametrize(("reserve", "min_price"), [("headroom", 14), ("up-down", 5)])
def test_a_commitment_is_billed(run, sample, week, reserve, min_price):
    listed = sample.reserve_prices.select("start", up=9, down=5)
    terms = {"commit_share": 0.2, "commit_penalty": 2, "reserve_prices": listed}
    terms |= {"commit_min_price": min_price - 0.01}
    result = run(week, reserve=reserve, reserve_pay="market", **COMMITTING | terms)
    promised_kw = result.runs["optimal"].reserve.committed_kw.sum(axis=0)
    held_kw = result.schedule("optimal").select("reserve_up_kw", "reserve_down_kw").sum().row(0)
    pay, penalty = np.array([held_kw, promised_kw - held_kw]) @ [9, 5] / 4000 * [0.8, 2]
    assert result.policies["optimal"].reserve_revenue == pytest.approx(pay - penalty)
    assert result.commitment.penalty == pytest.approx(penalty)
    assert result.policies["optimal"].shortfall_kwh == result.policies["hindsight"].shortfall_kwh
    assert json.loads(result.to_json())["commitment"]["hours"] > 24


def test_only_hours_that_meet_the_price_are_awarded(run, sample, week):
    is_dear = pl.col("start").dt.hour() % 2 == 0
    listed = sample.reserve_prices.select(
        "start", regulation=pl.when(is_dear).then(60).otherwise(3)
    )
    terms = COMMITTING | {"commit_min_price": None, "reserve_prices": listed}
    result = run(week, reserve="headroom", **terms)
    held = result.schedule("optimal").filter(pl.col("reserve_up_kw") > 0)
    zone = listed["start"].dtype.time_zone
    assert (
        held.with_columns(pl.col("start").dt.convert_time_zone(zone)).select(is_dear.all()).item()
    )
    assert len(held) > 100


def test_asking_for_nothing_sells_no_less_than_the_usual_price_does(run, week):
    usual, any_price = (
        run(week, reserve="up-down", **COMMITTING | {"commit_min_price": price})
        for price in (None, 0)
    )
    assert any_price.commitment.hours > usual.commitment.hours > 0
    assert any_price.commitment.min_price == 0 < usual.commitment.min_price
    assert any_price.policies["immediate"].reserve_revenue == 0


def test_a_promise_knows_nothing_of_the_cars_that_come_after_the_auction(run, sample, week):
    closes = week["arrival"].max().replace(hour=10, minute=0, second=0) - timedelta(days=4)
    halved = pl.col("energy_kwh", "max_kw") / (1 + (pl.col("arrival") > closes))
    always_dear = sample.reserve_prices.select("start", up=50, down=40)
    terms = COMMITTING | {"commit_penalty": 20, "reserve_prices": always_dear}
    runs = [
        run(each, reserve="up-down", **terms).runs["optimal"]
        for each in (week, week.with_columns(halved))
    ]
    until = int(runs[0].site.steps.position(np.array((closes + timedelta(hours=38)).timestamp())))
    ours, others = (each.reserve.committed_kw for each in runs)
    assert ours[until - 96 : until].any()
    assert (ours[:until] == others[:until]).all()
    assert (ours[until:] != others[until:]).any()


def test_a_fleet_of_the_size_that_the_report_names_takes_part(run, week):
    terms = {"reserve": "headroom", "commit": True, "commit_min_kw": 400, "policies": "optimal"}
    terms |= {"commit_min_price": 3}
    small = run(week, **terms)
    assert (small.commitment.hours, small.policies["optimal"].reserve_revenue) == (0, 0)
    needed = small.commitment.sessions_a_day_needed
    assert f"about {needed:,} sessions a day" in " ".join(caveats(small))
    times = needed / small.commitment.sessions_a_day
    large = run(week.with_columns(pl.col("energy_kwh", "max_kw") * times), **terms)
    committed_kw = large.runs["optimal"].reserve.committed_kw
    assert committed_kw[committed_kw > 0].min() >= 400


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"commit_share": 0.1}, "--commit-share goes with --commit"),
        ({"commit": True, "reserve": "none"}, "none is sold"),
        ({"commit": True, "commit_share": 10}, "commit_share"),
        ({"silent_share": 0.1}, "goes with --regulation-signal"),
        ({"reserve_pay": "both"}, "paper"),
    ],
)
def test_terms_that_make_no_sense_are_refused(run, options, words):
    with pytest.raises(kilowait.InputError, match=words):
        run(fleet(np.random.default_rng(0)), **options)


def test_the_score_of_known_responses():
    called = np.random.default_rng(0).normal(size=360)
    assert performance_score(called, np.roll(called, 1)) == pytest.approx((1, 1, 1))
    assert performance_score(called, np.roll(called, 1) / 4) == pytest.approx(
        (1, 1, 0.25), abs=0.01
    )
    assert performance_score(called, 0 * called) == pytest.approx((0, 0, 0), abs=0.01)
    late = performance_score(called, np.roll(called, 7))  # a minute beyond the latency
    assert late == pytest.approx((1, 0.8, 0), abs=0.03)


def test_each_flaw_of_the_cars_shows_in_the_tracking(run):
    seconds = np.arange(0, 3600, 2)
    wave = pl.DataFrame({"seconds": seconds, "signal": np.sin(seconds * 2 * np.pi / 600)})
    cars = fleet(np.random.default_rng(0), count=150)

    def tracking(**flaws):
        terms = {"reserve": "up-down", "regulation_signal": wave, "policies": "optimal"}
        return run(cars, **terms, **IDEAL_CARS | flaws).policies["optimal"]

    assert tracking().tracking_error == pytest.approx(0, abs=1e-6)
    silent = tracking(silent_share=0.5)
    assert (silent.deliverable_share, silent.tracking_error) == pytest.approx((0.5, 0.5), abs=0.12)
    # A sine that lags by a small angle is off by that angle.
    late = tracking(response_seconds=20)
    assert late.tracking_error == pytest.approx(2 * np.pi * 20 / 600, rel=0.25)
    assert tracking().tracking_score > late.tracking_score > silent.tracking_score
    assert 0.001 < tracking(step_amps=1).tracking_error < tracking(step_amps=8).tracking_error
