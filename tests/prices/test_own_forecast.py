"""A user's own probabilistic forecast, and a model that was fitted beforehand."""

from datetime import date, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy.stats import norm

import kilowait
from kilowait.prices.forecast.quantiles import at_levels

ZONE = "America/Chicago"
DAYS = {"start": date(2025, 7, 2), "end": date(2025, 7, 5), "timezone": ZONE}
MIDNIGHT = datetime(2025, 7, 4, tzinfo=ZoneInfo(ZONE))


def run(sample, **changes):
    given = {"prices": sample.prices, "sessions": sample.sessions, "policies": "optimal"}
    return kilowait.backtest(**given | DAYS | changes)


def around(prices, spread):
    """Quantiles whose median misses each price by a little."""
    price = pl.col("price") + pl.Series(np.random.default_rng(0).normal(0, 0.05, len(prices)))
    return prices.select("start", q10=price - spread, q50=price, q90=price + spread)


def test_quantiles_of_a_normal_distribution_give_all_its_others():
    levels, wanted = np.array([0.1, 0.5, 0.8]), np.array([0.001, 0.3, 0.7, 0.99])
    given = norm.ppf(levels[:, None], [30, -5], [10, 2])
    assert at_levels(levels, given, wanted) == pytest.approx(
        norm.ppf(wanted[:, None], [30, -5], [10, 2])
    )


def test_narrow_true_quantiles_are_nearly_hindsight(sample):
    own = run(sample, forecast=around(sample.prices, 0.1)).policies["optimal"].captured
    assert run(sample).policies["optimal"].captured < 0.9 < 0.97 < own


def test_the_width_of_the_quantiles_is_the_width_of_the_plan(sample):
    car = {"energy_kwh": 30, "by": "07:00", "max_kw": 7.2, "now": "2025-07-01T22:00"}
    narrow, wide = (
        np.ptp(kilowait.plan(sample.prices, forecast=around(sample.prices, s), **car).cost_range)
        for s in (0.01, 10)
    )
    assert wide > 100 * narrow


def test_quantile_columns_count_only_once_they_are_published(sample):
    plain = around(sample.prices, 5)
    other = plain.with_columns(
        pl.when(pl.col("start") >= MIDNIGHT).then(pl.col(name) + 500).otherwise(name).alias(name)
        for name in ("q10", "q50", "q90")
    )
    loads = [run(sample, forecast=each, published_at="21:15").load for each in (plain, other)]
    first_change = loads[0].filter(loads[0]["optimal"] != loads[1]["optimal"])["start"][0]
    assert MIDNIGHT.replace(day=3, hour=21, minute=15) <= first_change < MIDNIGHT


def test_a_function_is_asked_in_time_order_and_sees_only_the_past(sample):
    asked, price = [], sample.prices["price"].to_numpy()

    def cheating(known):
        asked.append(known.time)
        now = (known.time - sample.prices["start"][0]) // timedelta(minutes=15)
        assert known.past.tolist() == price[:now].tolist()
        return {0.1: price[now : now + 300] - 0.1, 0.9: price[now : now + 300] + 0.1}

    result = run(sample, forecast=cheating, policies=["optimal", "certainty-equivalent"])
    assert result.policies["optimal"].captured > 0.99
    assert result.policies["certainty-equivalent"].captured > 0.99
    assert asked == sorted(set(asked))


@pytest.mark.parametrize(
    ("answer", "words"),
    [
        ([1, 2], "at 2025-07-02 .* returned list"),
        ({1.5: [1]}, "1.5 is not a new level"),
        ({"q1": [1], "q2": [2]}, "levels 0.01, 0.02 all lie on one side"),
        ({0.1: [1], 0.9: [1, 2]}, "all of one length"),
        ({0.5: [1, np.nan]}, r"quantile 0.5\[1\] is nan"),
    ],
)
def test_mistakes_of_a_function_are_named(sample, answer, words):
    with pytest.raises(kilowait.InputError, match=words):
        run(sample, forecast=lambda known: answer)


@pytest.mark.parametrize(
    ("titles", "factor", "words"),
    [
        (["q1", "q2", "q3"], 1, "levels 0.01, 0.02, 0.03 all lie on one side"),
        (["low", "mean", "high"], 1, "If they are quantiles, title them like q10"),
        (["q10", "q50", "q90"], 0.001, "about 1,000 times smaller"),
    ],
)
def test_mistakes_of_a_table_are_named(sample, titles, factor, words):
    table = around(sample.prices, 5).with_columns(pl.exclude("start") * factor)
    table.columns = ["start", *titles]
    with pytest.raises(kilowait.InputError, match=words):
        run(sample, forecast=table)


def test_a_model_fitted_to_the_same_history_gives_the_same_backtest(sample, command, tmp_path):
    walked = run(sample)
    history = sample.prices.filter(pl.col("start") < walked.load["start"][0])
    model = kilowait.fit(history, timezone=ZONE)
    fitted = run(sample, model=model)
    assert_frame_equal(fitted.load, walked.load)
    assert fitted.notes == walked.notes

    model.save(tmp_path / "model.json")
    assert run(sample, model=tmp_path / "model.json").policies == fitted.policies
    prices, _, _, sessions = sample.write(tmp_path)
    days = [f"--{option}={value}" for option, value in DAYS.items()]
    files = ["--prices", prices, "--sessions", sessions, "--model", tmp_path / "model.json"]
    _, out, _ = command("backtest", *files, *days)
    assert f"{fitted.policies['optimal'].cost:.2f}" in out


def test_a_model_that_has_seen_the_tested_days_is_used_and_flagged(sample):
    result = run(sample, model=kilowait.fit(sample.prices, model="normal", timezone=ZONE))
    assert any("which flatters it" in note for note in result.notes)
    assert result.policies["optimal"].cost != run(sample).policies["optimal"].cost
