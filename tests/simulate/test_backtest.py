import json
from datetime import date, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl
import pytest
from oracles import tree_cost
from polars.testing import assert_frame_equal
from scipy.stats import ttest_1samp
from strategies import PRODUCTS

import kilowait

CHICAGO = ZoneInfo("America/Chicago")
WEEK = {"start": date(2025, 6, 27), "end": date(2025, 7, 3), "timezone": "America/Chicago"}


def run(sample, **changes):
    given = {
        name: getattr(sample, name)
        for name in ("prices", "sessions", "day_ahead", "reserve_prices")
    }
    return kilowait.backtest(**given | WEEK | changes)


def scrambled(frame, since):
    factor = pl.Series(np.random.default_rng(0).uniform(-1, 9, len(frame)))
    later = pl.col("start") >= since
    return frame.with_columns(
        pl.when(later).then(pl.col(name) * factor).otherwise(name).alias(name)
        for name in frame.columns[1:]
    )


@pytest.mark.parametrize("price_known", ["before", "after"])
@pytest.mark.parametrize(
    ("moment", "first_unpublished_day"),
    [
        pytest.param((6, 29, 13, 30), (6, 30), id="just-before-publication"),
        pytest.param((6, 29, 21, 15), (7, 1), id="inside-a-plan"),
        pytest.param((7, 1, 0, 15), (7, 2), id="just-after-a-refit"),
    ],
)
def test_later_prices_change_no_earlier_decision(
    sample, price_known, moment, first_unpublished_day
):
    now = datetime(2025, *moment, tzinfo=CHICAGO)
    unseen = now - timedelta(minutes=15 * (price_known == "after"))
    unpublished = datetime(2025, *first_unpublished_day, tzinfo=CHICAGO)
    plain = run(sample, price_known=price_known).load
    changed = run(
        sample,
        price_known=price_known,
        prices=scrambled(sample.prices, unseen),
        day_ahead=scrambled(sample.day_ahead, unpublished),
        reserve_prices=scrambled(sample.reserve_prices, unpublished),
    ).load
    early = pl.col("start") < now
    assert_frame_equal(
        *(load.filter(early).drop("hindsight") for load in (plain, changed)), check_exact=True
    )
    assert not plain["optimal"].equals(changed["optimal"])


def test_day_ahead_prices_are_used_from_the_moment_they_are_published(sample):
    changed = scrambled(sample.day_ahead, datetime(2025, 6, 30, tzinfo=CHICAGO))
    plain, other = (
        run(sample, day_ahead=d, published_at="17:45").load for d in (sample.day_ahead, changed)
    )
    for name in ("optimal", "day-ahead"):
        first = plain.filter(plain[name] != other[name])["start"][0]
        assert (
            timedelta(0)
            <= first - datetime(2025, 6, 29, 17, 45, tzinfo=CHICAGO)
            < timedelta(hours=6)
        )


def test_a_tariff_is_followed_exactly_while_it_is_known_and_never_read_sooner(sample):
    tariff = {"price_known": "day-ahead", "day_ahead": None, "reserve_prices": None}
    result = run(sample, prices=sample.day_ahead, **tariff)
    rows = result.sessions.filter(
        pl.col("arrival").dt.hour() >= 14,
        pl.col("departure").dt.date() <= pl.col("arrival").dt.date() + timedelta(days=1),
    )
    ours, best = (rows.filter(policy=name)["cost"].to_numpy() for name in ("optimal", "hindsight"))
    assert len(ours) > 50
    assert ours == pytest.approx(best, abs=1e-9)
    changed = scrambled(sample.day_ahead, datetime(2025, 6, 30, tzinfo=CHICAGO))
    early = pl.col("start") < datetime(2025, 6, 29, 13, 30, tzinfo=CHICAGO)
    loads = (result.load, run(sample, prices=changed, **tariff).load)
    assert_frame_equal(*(load.filter(early).drop("hindsight") for load in loads), check_exact=True)


def test_the_day_ahead_plan_is_hindsight_if_real_time_follows_it(sample):
    rows = run(sample, prices=sample.day_ahead, policies="day-ahead").sessions.filter(
        pl.col("arrival").dt.date() == pl.col("departure").dt.date()
    )
    ours, best = (rows.filter(policy=name)["cost"].sum() for name in ("day-ahead", "hindsight"))
    assert ours == pytest.approx(best, abs=1e-4)


def test_the_interval_is_that_of_the_weekly_savings(sample):
    result = run(sample, start=None, end=None, policies=[])
    rows = result.sessions.pivot("policy", index=["id", "arrival"], values="cost")
    week = (pl.col("arrival") - pl.col("arrival").min()).dt.total_days() // 7
    saved = (pl.col("immediate") - pl.col("hindsight")).sum()
    weekly = rows.group_by(week).agg(saved)["immediate"].to_numpy()
    best = result.policies["hindsight"]
    low, high = len(weekly) * np.array(ttest_1samp(weekly, 0).confidence_interval())
    assert (best.saving_low, best.saving_high) == pytest.approx((low, high), abs=0.1 * (high - low))
    assert run(sample, policies=[]).policies["hindsight"].saving_low is None


@pytest.mark.parametrize("reserve", PRODUCTS)
@pytest.mark.parametrize("price_known", ["before", "after"])
def test_every_car_is_filled_and_none_beats_hindsight(sample, reserve, price_known):
    result = run(sample, reserve=reserve, price_known=price_known, efficiency=0.95)
    rows = result.sessions
    best = rows.filter(policy="hindsight")
    hours = (best["departure"] - best["arrival"]).dt.total_seconds() / 3600
    possible_kwh = np.minimum(best["energy_kwh"], 0.95 * hours * best["max_kw"]).to_numpy()
    for name, totals in result.policies.items():
        own = rows.filter(policy=name)
        assert own["delivered_kwh"].to_numpy() == pytest.approx(possible_kwh, abs=1e-5)
        assert (own["cost"] >= best["cost"] - 1e-8).all()
        assert totals.cost == pytest.approx(own["cost"].sum())
        assert totals.delivered_kwh == pytest.approx(0.95 * result.load[name].sum() / 4)
    assert result.policies["optimal-energy-only"].reserve_revenue == 0


@pytest.mark.parametrize("reserve", PRODUCTS)
def test_hindsight_is_the_linear_program_of_each_session(sample, reserve):
    result = run(sample, reserve=reserve, shortfall_price=22, policies=[])
    prices = sample.prices.join_asof(sample.reserve_prices, on="start")
    for session in result.sessions.filter(policy="hindsight").head(12).iter_rows(named=True):
        start = pl.col("start")
        own = prices.filter(
            start > session["arrival"] - timedelta(minutes=15), start < session["departure"]
        )
        chain = {"initial": [1], "transition": np.ones((len(own), 1, 1))}
        chain |= {
            a: own.select(b).to_numpy()
            for a, b in [("energy", "price"), ("up", "up"), ("down", "down")]
        }
        load = {key: session[key] for key in ("energy_kwh", "max_kw")} | {"shortfall_price": 22}
        for end in ("arrival", "departure"):
            load[f"{end}_minute"] = (session[end] - own["start"][0]) / timedelta(minutes=1)
        best = tree_cost(chain, load, reserve, "before", 15)
        assert session["cost"] + session["shortfall_cost"] == pytest.approx(best, abs=1e-7)


@pytest.mark.parametrize(("day", "hours"), [((3, 9), 23), ((11, 2), 25)])
def test_a_clock_change_inside_the_window(day, hours):
    midnight = datetime(2025, *day, tzinfo=CHICAGO)
    around = (midnight + timedelta(days=days) for days in (-10, 2))
    prices = pl.DataFrame({"start": pl.datetime_range(*around, "15m", eager=True), "price": 50.0})
    sessions = pl.DataFrame(
        {"id": ["a"], "arrival": midnight, "departure": midnight + timedelta(days=1)}
    ).with_columns(energy_kwh=30, max_kw=1)
    result = kilowait.backtest(prices, sessions, timezone="America/Chicago")
    assert len(result.load) == 4 * hours
    assert f"{30 - hours}.00 kWh short" in result.notes[-1]
    for totals in result.policies.values():
        assert (totals.cost, totals.shortfall_kwh) == pytest.approx((0.05 * hours, 30 - hours))
    assert json.loads(result.to_json())["policies"]["optimal"]["captured"] is None


def test_threads_change_nothing_and_progress_reaches_the_end(sample, monkeypatch):
    shares, results = [], []
    for threads in "12":
        monkeypatch.setenv("KILOWAIT_THREADS", threads)
        results.append(run(sample, progress=shares.append).to_json())
    assert results[0] == results[1]
    assert shares[-1] == 1


def test_unsold_reserve_needs_no_prices_and_left_out_sessions_are_noted(sample):
    result = run(
        sample, reserve="none", reserve_prices=sample.reserve_prices[:500], policies="optimal"
    )
    assert result.policies["optimal"].cost > 0
    assert "outside the chosen days" in result.notes[0]
