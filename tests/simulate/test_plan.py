import json
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import polars as pl
import pytest

import kilowait

NOW = datetime(2025, 7, 1, 22, 7, tzinfo=ZoneInfo("America/Chicago"))
CAR = {"energy_kwh": 30, "by": "07:00", "max_kw": 7.2, "now": NOW, "timezone": "America/Chicago"}


def test_a_plan_fills_the_car_and_its_limit_matches_its_decision(sample):
    plan = kilowait.plan(sample.prices, reserve_prices=sample.reserve_prices, **CAR)
    assert plan.by == NOW.replace(day=2, hour=7, minute=0)
    assert (plan.slots["expected_kw"] * plan.thresholds.hours).sum() == pytest.approx(30)
    assert plan.cost_range[0] < plan.expected_cost < plan.cost_range[1]
    assert (plan.decision.power_kw > 0) == (plan.price <= plan.slots["price_limit"][0])
    assert len(json.loads(plan.to_json())["slots"]) == 36


@pytest.mark.parametrize(("price_known", "minutes_unseen"), [("before", 0), ("after", 15)])
def test_later_prices_are_not_looked_at(sample, price_known, minutes_unseen):
    known = sample.prices.filter(pl.col("start") <= NOW - timedelta(minutes=minutes_unseen))
    whole, cut = (kilowait.plan(p, price_known=price_known, **CAR) for p in (sample.prices, known))
    assert whole.to_json() == cut.to_json()


def test_the_first_limit_is_where_the_decision_turns(sample):
    def plan_at(price):
        current = pl.col("start") == NOW.replace(minute=0)
        changed = pl.when(current).then(price).otherwise("price").alias("price")
        return kilowait.plan(sample.prices.with_columns(changed), model=model, **CAR)

    model = kilowait.fit(sample.prices, timezone="America/Chicago")
    limit = plan_at(60.0).slots["price_limit"][0]
    assert plan_at(-5.0).slots["price_limit"][0] == pytest.approx(limit, abs=0.5)
    assert plan_at(limit - 0.5).decision.power_kw > 0 == plan_at(limit + 0.5).decision.power_kw


@pytest.mark.parametrize(("now", "published"), [("13:29", False), ("13:31", True)])
def test_day_ahead_prices_count_once_published_even_if_real_time_is_stale(sample, now, published):
    stale = sample.prices.filter(pl.col("start") < NOW.replace(hour=11))
    dearer = pl.col("price") + 500 * (pl.col("start").dt.date() > NOW.date())
    plain, changed = (
        kilowait.plan(stale, day_ahead=day_ahead, **CAR | {"now": f"2025-07-01T{now}"}).to_json()
        for day_ahead in (sample.day_ahead, sample.day_ahead.with_columns(dearer))
    )
    assert (plain != changed) == published


def test_the_rest_of_a_slot_counts_and_too_much_need_is_explained(sample):
    plan = kilowait.plan(sample.prices, **CAR | {"by": "23:07"})
    assert plan.decision.energy_kwh == pytest.approx(7.2 * 8 / 60)
    assert plan.shortfall_kwh == pytest.approx(30 - 7.2)
    assert "Leave at 02:17" in plan.notes[-1]


def test_stale_prices_still_give_a_plan_and_say_so(sample):
    plan = kilowait.plan(sample.prices.filter(pl.col("start") < NOW - timedelta(hours=5)), **CAR)
    assert "latest price is that of 2025-07-01 17:00" in plan.notes[-1]
    assert plan.shortfall_kwh == 0


def test_a_saved_model_plans_as_the_fitted_one(sample, tmp_path):
    history = sample.prices.filter(pl.col("start") <= NOW)
    kilowait.fit(history, timezone="America/Chicago").save(tmp_path / "model.json")
    saved = kilowait.plan(history, model=kilowait.FittedModel.load(tmp_path / "model.json"), **CAR)
    assert saved.to_json() == kilowait.plan(history, **CAR).to_json()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"by": "7am"}, "Write it like 07:00"),
        ({"by": "2025-06-01T07:00"}, "days after that"),
        ({"now": "2031-01-01T00:00"}, "Give recent prices"),
        ({"energy_kwh": -3}, "energy_kwh is -3"),
    ],
)
def test_bad_requests_are_explained(sample, changes, message):
    with pytest.raises(kilowait.InputError, match=message):
        kilowait.plan(sample.prices, **CAR | changes)


NIGHT = [90, 80, 70, 20, 10, 30, 50, 60]  # for each hour from 23:00 on


def night_file(folder, first="2025-01-14T23:00+01:00", prices=NIGHT):
    start = datetime.fromisoformat(first)
    rows = (f"{(start + timedelta(hours=n)).isoformat()},{p}" for n, p in enumerate(prices))
    (folder / "night.csv").write_text("\n".join(["start,EUR/MWh", *rows]))
    return folder / "night.csv"


def night_plan(command, folder, *more):
    return command(
        *("plan", "--prices", night_file(folder), "--timezone", "Europe/Oslo", "--by", "07:00"),
        *("--now", "2025-01-14T23:00", "--max-kw", 10, *more),
    )


def test_known_prices_need_no_history_and_the_plan_opens_with_a_sentence(command, tmp_path):
    code, out, _ = night_plan(command, tmp_path, "--energy-kwh", 25, "--price-known", "day-ahead")
    assert (code, out.splitlines()[0]) == (0, "Charges 02:00 to 05:00, and saves €1.60.")
    assert "Expected cost until Wed 07:00: €0.45." in out
    code, _, error = night_plan(command, tmp_path, "--energy-kwh", 25)
    assert (code, "give --price-known day-ahead" in error) == (2, True)


def test_at_present_all_the_prices_in_a_file_are_known(tmp_path):
    hour = datetime.now(UTC).replace(minute=0, second=0, microsecond=0)
    path = night_file(tmp_path, (hour - timedelta(hours=1)).isoformat())
    plan = kilowait.plan(path, energy_kwh=20, max_kw=10, by=hour + timedelta(hours=7))
    assert plan.expected_cost == pytest.approx(0.3)


def test_a_least_power_shortens_a_slot_that_would_have_less(command, tmp_path):
    more = ("--price-known", "day-ahead", "--energy-kwh", 21, "--min-kw", 4)
    assert night_plan(command, tmp_path, *more)[1].startswith("Charges 02:00 to 04:15")
    slots = json.loads(night_plan(command, tmp_path, *more, "--json")[1])["slots"]
    assert [slot["expected_kw"] for slot in slots] == pytest.approx([0, 0, 0, 10, 10, 4, 0, 0])
    assert sum(s["expected_kw"] * s["charging_minutes"] / 60 for s in slots) == pytest.approx(21)
    assert "min_kw is 11" in night_plan(command, tmp_path, *more[:4], "--min-kw", 11)[2]


def test_a_plan_offers_only_reserve_above_the_least_power(sample):
    terms = CAR | {"reserve_prices": sample.reserve_prices.select("start", up=40, down=40)}
    none = kilowait.plan(sample.prices, reserve="none", **terms)
    free, tiny, high = (
        kilowait.plan(sample.prices, reserve="headroom", min_kw=min_kw, **terms)
        for min_kw in (0, 0.01, 4.2)
    )
    assert tiny.expected_cost == pytest.approx(free.expected_cost, abs=0.03)
    assert tiny.expected_cost + 0.3 < high.expected_cost < none.expected_cost
    rich = terms | {"reserve_prices": sample.reserve_prices.select("start", up=900, down=900)}
    now = kilowait.plan(sample.prices, reserve="headroom", min_kw=4.2, **rich | {"by": "03:00"})
    middle_kw, half_the_gap_kw = (7.2 + 4.2) / 2, (7.2 - 4.2) / 2
    assert now.decision.power_kw == pytest.approx(middle_kw)
    assert now.decision.reserve_up_kw == pytest.approx(half_the_gap_kw)


def test_the_range_of_a_plan_with_a_least_power_holds_the_risk_of_leaving(sample):
    terms = CAR | {"reserve_prices": sample.reserve_prices, "reserve": "headroom"}
    terms |= {"leave_chance": 0.02, "shortfall_price": 300}
    free, tiny = (kilowait.plan(sample.prices, min_kw=kw, **terms) for kw in (0, 0.01))
    assert tiny.cost_range == pytest.approx(free.cost_range, abs=0.7)


def test_a_plan_under_a_demand_charge_is_not_paid_below_the_least_power(sample, tmp_path):
    tariff = tmp_path / "tariff.toml"
    tariff.write_text('currency = "USD"\n[import]\nspot = 1\n[[demand]]\nper_kw = 10\n')
    terms = CAR | {"reserve_prices": sample.reserve_prices.select("start", up=900, down=900)}
    none, free, high = (
        kilowait.plan(sample.prices, tariff=tariff, reserve=product, min_kw=kw, **terms)
        for product, kw in (("none", 0), ("headroom", 0), ("headroom", 4.2))
    )
    assert free.expected_cost + 10 < high.expected_cost == pytest.approx(none.expected_cost)
