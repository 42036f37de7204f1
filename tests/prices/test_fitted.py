import json
from datetime import date, datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl
import pytest
from scipy.signal import lfilter

import kilowait
from kilowait.prices.forecast.regression import Regression

ZONE = "America/Chicago"
STORED = Path(__file__).parents[1] / "stored"
CAR = {"energy_kwh": 30, "by": "07:00", "max_kw": 7.2, "now": "2025-07-01T22:07", "timezone": ZONE}


def optimal(sample, **changes):
    given = {"prices": sample.prices, "sessions": sample.sessions, "day_ahead": sample.day_ahead}
    days = {"start": date(2025, 7, 2), "end": date(2025, 7, 15), "timezone": ZONE}
    return kilowait.backtest(**given | days | changes, policies="optimal").policies["optimal"]


def test_regression_finds_its_weights_despite_holes_and_outliers():
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(2, 5000))
    target = 1 + 2 * a - 3 * b + 0.01 * rng.normal(size=5000) + 50 * (rng.random(5000) < 0.02)
    columns = {"a": a, "b": b, "flat": 0 * a, "absent": np.nan * a}
    fitted = Regression.fit(columns, target, ridge_penalty=1, rounds=5)
    assert [weight for _, weight in fitted.terms.values()] == pytest.approx([2, -3, 0, 0], abs=0.01)
    part = fitted.effect_of({"a": np.array([1.0, np.nan])}, 2)
    assert part == pytest.approx([2 * (1 - a.mean()), 0], abs=0.01)


@pytest.mark.parametrize("factor", [0.001, 160])
def test_the_currency_changes_no_decision(sample, factor):
    scaled = {
        name: getattr(sample, name).with_columns(pl.col(pl.Float64) * factor)
        for name in ("prices", "day_ahead", "reserve_prices")
    }
    plain = optimal(sample, reserve_prices=sample.reserve_prices)
    assert optimal(sample, **scaled).cost == pytest.approx(factor * plain.cost, rel=1e-4)


@pytest.mark.parametrize("minutes", [5, 30, 60])
def test_other_slot_lengths(sample, minutes):
    fine = sample.prices.upsample("start", every="5m").fill_null(strategy="forward")
    prices = fine.group_by_dynamic("start", every=f"{minutes}m").agg(pl.col("price").mean())
    result = optimal(sample, prices=prices)
    assert (result.shortfall_kwh, result.captured > 0.6) == (0, True)


@pytest.mark.parametrize("day_ahead", [True, False])
def test_two_weeks_of_history_are_enough(sample, day_ahead):
    recent = pl.col("start") >= datetime(2025, 6, 18, tzinfo=ZoneInfo(ZONE))
    changes = {"day_ahead": sample.day_ahead.filter(recent) if day_ahead else None}
    long = optimal(sample, **changes).captured
    assert optimal(sample, prices=sample.prices.filter(recent), **changes).captured > long - 0.1


@pytest.mark.parametrize("shift", [-150, 400])
def test_a_shift_of_level_is_followed(sample, shift):
    moved = pl.col("price") + shift * (pl.col("start").dt.date() >= date(2025, 6, 20))
    changes = {name: getattr(sample, name).with_columns(moved) for name in ("prices", "day_ahead")}
    assert optimal(sample, **changes).captured > optimal(sample).captured - 0.15


def test_a_perfect_forecast_is_nearly_hindsight(sample):
    assert optimal(sample, forecast=sample.prices).captured > 0.97


def test_a_forecast_with_no_history_is_taken_as_it_is(sample):
    future = sample.prices.filter(pl.col("start").dt.date() >= date(2025, 7, 1))
    assert optimal(sample, forecast=future, day_ahead=None).captured > 0.85


def test_the_normal_model_is_calibrated_on_normal_prices(sample):
    noise = np.random.default_rng(1).normal(size=len(sample.prices))
    prices = sample.prices.with_columns(price=40 + pl.col("start").dt.hour() + 8 * pl.Series(noise))
    checks = kilowait.fit(prices, model="normal", timezone=ZONE).calibration
    assert checks["held"].to_numpy() == pytest.approx(checks["range"].to_numpy(), abs=0.12)
    last_fifth = pl.col("start") > prices["start"][-1] - timedelta(days=23)
    wilder = prices.with_columns(pl.col("price") + 99 * pl.Series(noise) * last_fifth)
    assert kilowait.fit(wilder, model="normal", timezone=ZONE).calibration["held"].max() < 0.4


def test_ranges_hold_a_day_ahead_though_errors_last():
    """Much of the error lasts for hours, so a forecast for tomorrow must be the wider one."""
    start = pl.datetime_range(
        date(2024, 1, 1), date(2025, 1, 1), "15m", time_zone="UTC", eager=True
    )
    held = []
    for seed in range(3):
        shocks, noise = np.random.default_rng(seed).normal(size=(2, len(start)))
        lasting = lfilter([1], [1, -0.985], shocks)
        prices = pl.DataFrame({"start": start, "price": 100 + lasting + noise})
        expected = prices[::4].with_columns(price=100.0 + pl.col("start").dt.hour() / 100)
        checks = kilowait.fit(prices, day_ahead=expected, timezone="UTC").calibration
        held.append(checks.filter(pl.col("lead_hours") >= 12, range=0.8)["held"].mean())
    assert np.mean(held) == pytest.approx(0.8, abs=0.06)


def test_a_battery_runs_on_a_model_stored_without_moves(sample):
    given = {"day_ahead": sample.day_ahead, "timezone": ZONE, "start": "2025-07-21"}
    result = kilowait.battery(
        sample.prices, capacity_kwh=10, max_kw=5, model=STORED / "model_markov_v1.json", **given
    )
    assert result.policies["optimal"].captured > 0.2
    assert "Fit it again" in " ".join(result.notes)


def test_a_saved_model_keeps_its_chains(sample, tmp_path):
    market = {"prices": sample.prices, "day_ahead": sample.day_ahead, "timezone": ZONE}
    model, path = kilowait.fit(**market), tmp_path / "model.json"
    model.save(path)

    def profit(model):
        given = {"capacity_kwh": 10, "max_kw": 5, "start": "2025-07-21", "policies": "optimal"}
        return kilowait.battery(**market, **given, model=model).policies["optimal"].profit

    assert profit(path) == profit(model)
    stored = json.loads(path.read_text())
    stored["model"]["moves"]["by_hour"].pop()
    path.write_text(json.dumps(stored))
    with pytest.raises(kilowait.InputError, match="differ in size"):
        profit(path)


@pytest.mark.parametrize("name", ["markov", "normal"])
def test_models_stored_in_version_1_plan_as_they_did(name):
    start = pl.datetime_range(
        datetime(2025, 6, 1, tzinfo=ZoneInfo(ZONE)),
        datetime(2025, 7, 3, tzinfo=ZoneInfo(ZONE)),
        "15m",
        eager=True,
    )
    prices = pl.DataFrame({"start": start, "price": 30 + 12 * np.sin(np.arange(len(start)) / 15)})
    model = kilowait.FittedModel.load(STORED / f"model_{name}_v1.json")
    plan = kilowait.plan(prices, day_ahead=prices[::4], model=model, **CAR)
    assert plan.expected_cost == pytest.approx(
        {"markov": 0.95049, "normal": 0.27641}[name], rel=1e-4
    )


def test_a_model_refuses_other_slots_and_a_damaged_file(sample, tmp_path):
    model = kilowait.FittedModel.load(STORED / "model_markov_v1.json")
    with pytest.raises(kilowait.InputError, match="fitted to 15-minute prices"):
        kilowait.plan(sample.day_ahead, model=model, **CAR)
    stored = json.loads((STORED / "model_markov_v1.json").read_text())
    stored["model"]["errors"].pop()
    (tmp_path / "model.json").write_text(json.dumps(stored))
    with pytest.raises(kilowait.InputError, match="differ in size"):
        kilowait.FittedModel.load(tmp_path / "model.json")
