"""A user's own strategy, compared on equal terms."""

from datetime import timedelta
from types import SimpleNamespace

import numpy as np
import polars as pl
import pytest
from fleets import SLOT, START, by_slot, fleet
from polars.testing import assert_frame_equal

import kilowait
from kilowait import Request


def strategy(request, name="mine"):
    return SimpleNamespace(name=name, request=request)


@pytest.fixture
def sessions():
    return fleet(np.random.default_rng(0))


@pytest.mark.parametrize("terms", [{}, {"site_limit": 9, "min_kw": 1.38, "reserve": "headroom"}])
def test_a_copy_of_the_reference_policy_gets_its_figures(run, sessions, terms):
    flat_out = strategy(lambda seen: Request(seen.max_kw, guard=False))
    result = run(sessions, policies=[flat_out], **terms)
    assert list(result.policies) == ["mine", result.reference, "hindsight"]
    ours, theirs = (vars(result.policies[name]) for name in ("mine", result.reference))
    assert ours == pytest.approx(theirs, abs=1e-9)


def test_the_guard_fills_the_cars_of_a_strategy_that_never_asks(run, sessions):
    guarded = strategy(lambda seen: Request(0), "guarded")
    unguarded = strategy(lambda seen: Request(0, guard=False), "unguarded")
    policies = run(sessions, policies=[guarded, unguarded]).policies
    assert (policies["guarded"].shortfall_kwh, policies["unguarded"].delivered_kwh) == (0, 0)


def test_a_strategy_cannot_pass_a_limit_and_chooses_who_comes_first(run):
    cars = pl.DataFrame(
        {"arrival": START, "departure": START + 40 * SLOT, "energy_kwh": [20, 5], "max_kw": 8}
    )

    def second_car_first(seen):
        seen.capacity_kwh += 99
        seen.most_kwh += 99
        return Request(np.inf, first_kw=np.where(seen.need_kwh <= 5, 1000, 0))

    result = run(cars, reserve="none", site_limit=10, policies=strategy(second_car_first))
    energy_kwh, _, _ = by_slot(result, "mine")
    assert 4 * energy_kwh[:, 0] == pytest.approx([2, 8])


@pytest.mark.parametrize("price_known", ["before", "after"])
def test_it_sees_what_was_published_and_nothing_later(run, sample, price_known):
    car = pl.DataFrame(
        {
            "id": ["a"],
            "arrival": START,
            "departure": START + 96 * SLOT,
            "energy_kwh": 3,
            "max_kw": 4,
        }
    )
    seen = []

    def watch(observation):
        seen.append(observation)
        return Request(0, guard=False)

    run(car, policies=strategy(watch), price_known=price_known, site_limit="00:00=9,19:15=5")
    first = seen[0]
    assert (first.time, first.ids, first.step_minutes) == (START, ["a"], 15)
    assert (*first.need_kwh, *first.max_kw, *first.departure_minute) == (3, 4, 1440)
    assert first.limit_kw(2).tolist() == [9, 5]
    for observation in seen:
        now, prices = observation.time, observation.prices
        paid = sample.prices.filter(pl.col("start") <= now)["price"]
        assert prices.past[-50:].tolist() == paid[-51:-1].to_list()
        assert (prices.past.base, prices.day_ahead.base) == (None, None)  # no view of more
        assert prices.current == paid[-1] if price_known == "before" else np.isnan(prices.current)
        days = 2 if (now.hour, now.minute) >= (13, 30) else 1
        published_until = now.replace(hour=0, minute=0) + timedelta(days)
        assert len(prices.day_ahead) == len(prices.reserve_up) == (published_until - now) / SLOT


def test_later_prices_change_no_earlier_forecast_that_it_asks_for(run, sample, market, sessions):
    def below_the_expected_mean(seen):
        expected = seen.expected_prices(200)
        return Request(seen.max_kw * np.clip(expected.mean() - expected[0], 0, 9) / 9)

    now = START + 12 * SLOT
    prices = market["prices"].frame.select("start", "price")
    later = pl.when(pl.col("start") >= now).then(500).otherwise("price")
    loads = [
        run(sessions, prices=each, policies=strategy(below_the_expected_mean)).load["start", "mine"]
        for each in (prices, prices.with_columns(price=later))
    ]
    assert_frame_equal(*(load.filter(pl.col("start") < now) for load in loads))
    assert not loads[0].equals(loads[1])


def test_time_goes_on_evenly_when_the_clocks_go_back():
    midnight = START.replace(month=11, day=2, hour=0)
    around = (midnight + timedelta(days) for days in (-10, 2))
    prices = pl.DataFrame({"start": pl.datetime_range(*around, "1h", eager=True), "price": 50.0})
    stay = {"arrival": [midnight], "departure": midnight.replace(hour=4)}
    times = []
    watch = strategy(lambda seen: times.append(seen.time) or Request(0, guard=False))
    kilowait.backtest(prices, pl.DataFrame(stay | {"energy_kwh": 1, "max_kw": 1}), policies=watch)
    assert [time.hour for time in times] == [0, 1, 1, 2, 3]
    assert set(np.diff([time.timestamp() for time in times])) == {3600}


@pytest.mark.parametrize(
    ("policies", "words"),
    [
        (["least-laxity"], "needs site_limit"),
        ([len], "an object with a name and a method request"),
        ([SimpleNamespace], "Give an object of it"),
        ([strategy(len, name="optimal")], "'optimal' is taken"),
        ([strategy(len), strategy(len)], "'mine' is taken"),
        ([strategy(len, name="=SUM(A1)")], "starts with a letter"),
        ([strategy(len, name="a<b>")], "starts with a letter"),
        ([strategy(lambda seen: 7)], "'mine', at 2025-06-10 .*returned int"),
        ([strategy(lambda seen: Request(-1))], "power_kw has -1"),
        ([strategy(lambda seen: Request(np.nan))], "power_kw has nan"),
        ([strategy(lambda seen: Request([1] * 99))], "one for each load. There are 1 now"),
    ],
)
def test_mistakes_are_named(run, sessions, policies, words):
    with pytest.raises(kilowait.InputError, match=words):
        run(sessions, policies=policies)


def test_own_strategies_show_in_the_report(run, sessions, page, tmp_path):
    own = [strategy(lambda seen: Request(1), name) for name in ("day", "0.5")]
    page.goto(kilowait.write_report(run(sessions, policies=own), tmp_path)[0].as_uri())
    assert page.locator("dd", has_text="your own strategy").count() == 2
    swatches = page.locator(".swatch").evaluate_all("all => all.map(s => s.style.background)")
    assert len(set(swatches)) == 4
    assert page.errors == []
