"""Every faster way through a backtest gives the schedule of the plain loop around `step`."""

import pickle
from datetime import timedelta

import numpy as np
import polars as pl
import pytest
from fleets import START, fleet, limit_table, signal, with_statements
from polars.testing import assert_frame_equal
from strategies import PRODUCTS

import kilowait
from kilowait.simulate import parts


def assert_same_schedules(ours, theirs):
    for name in theirs.policies:
        assert_frame_equal(ours.schedule(name), theirs.schedule(name), abs_tol=1e-6)


def assert_same_without_shortcuts(run, monkeypatch, sessions, **options):
    quick = run(sessions, **options)
    monkeypatch.setattr(parts, "shortcut", lambda *_: None)
    assert_same_schedules(quick, run(sessions, **options))
    return quick


@pytest.mark.parametrize("reserve", PRODUCTS)
@pytest.mark.parametrize(
    "options", [{}, {"price_known": "after"}, {"model": "normal"}, {"shortfall_price": 20}], ids=str
)
def test_on_an_ideal_site(run, monkeypatch, reserve, options):
    sessions = fleet(np.random.default_rng(len(str(options))), count=20)
    assert_same_without_shortcuts(run, monkeypatch, sessions, reserve=reserve, **options)


@pytest.mark.parametrize("reserve", ["none", "headroom", "up-down"])
@pytest.mark.parametrize(
    "options",
    [
        {"min_kwh": 4},
        {"departures": "stated"},
        {"departures": "stated", "shortfall_price": 25, "min_kwh": 2},
        {"departures": "learned", "shortfall_price": 90},
        {"departures": "learned", "readiness": 60},
    ],
    ids=str,
)
def test_with_drivers_who_leave_early(run, monkeypatch, reserve, options):
    sessions = with_statements(np.random.default_rng(len(str(options))), count=20)
    assert_same_without_shortcuts(run, monkeypatch, sessions, reserve=reserve, **options)


@pytest.mark.parametrize("seed", range(8))
def test_blind_policies_under_a_limit_that_binds_now_and_then(run, monkeypatch, seed):
    rng = np.random.default_rng(seed)
    limit = limit_table(np.where(rng.random(64) < 0.15, rng.uniform(0, 8, 64), 60))
    blind = ["immediate", "average-rate", "least-laxity"]
    options = {"reserve": "none", "site_limit": limit, "policies": blind}
    sessions = fleet(rng, count=12)
    limited = assert_same_without_shortcuts(run, monkeypatch, sessions, **options)
    free = run(sessions, reserve="none", policies="average-rate")
    assert limited.policies["average-rate"].cost != free.policies["average-rate"].cost


class Counting:
    name, steps = "counting", 0

    def request(self, observation):
        self.steps += 1
        return kilowait.Request(observation.max_kw / 2)


@pytest.mark.parametrize("limit_kw", [None, 25])
def test_the_parts_of_a_backtest_add_up_to_the_whole(sample, monkeypatch, limit_kw):
    two_months = pl.col("arrival").is_between(START + timedelta(19), START + timedelta(22))
    given = vars(sample) | {"sessions": sample.sessions.filter(two_months), "site_limit": limit_kw}
    if limit_kw:
        given["regulation_signal"] = signal(np.random.default_rng(0), bias=0)

    def backtest(threads):
        monkeypatch.setenv("KILOWAIT_THREADS", threads)
        own, shares = Counting(), []
        policies = [own, "optimal", "day-ahead", "average-rate"]
        result = kilowait.backtest(**given, policies=policies, progress=shares.append)
        assert (own.steps > 0, shares[-1], sorted(shares)) == (True, 1, shares)
        return result

    def as_helpers_would(work, jobs, helpers, work_here):
        assert len(jobs) > 2
        yield jobs[0], work_here(jobs[0])
        copy = pickle.loads(pickle.dumps(work))
        yield from ((job, copy(job)) for job in reversed(jobs[1:]))

    whole = backtest("1")
    monkeypatch.setattr(parts, "_WORTH_HELPERS", 0)
    monkeypatch.setattr("kilowait.simulate.replay.with_helpers", as_helpers_would)
    shared = backtest("2")
    assert_same_schedules(shared, whole)
    assert shared.to_json() == whole.to_json()
