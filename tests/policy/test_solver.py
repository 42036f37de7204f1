import itertools
import math

import numpy as np
import pytest
from hypothesis import given, settings
from oracles import tree_cost
from scipy.stats import norm
from strategies import PRODUCTS, SLOT_MINUTES, policy_of, problems, random_chain, random_load

from kilowait import InputError, Load, models, solve


def schedule_kw(prices, need_kwh, **window):
    load = Load(need_kwh, 7, **{"departure_minute": 60 * len(prices), **window})
    policy, powers = solve(models.known(prices, slot_minutes=60), load), []
    for slot in policy.slots:
        decision = policy.decide(slot, prices[slot], need_kwh=need_kwh)
        need_kwh -= decision.energy_kwh
        powers.append(decision.power_kw)
    return powers


@pytest.mark.parametrize(
    ("prices", "need_kwh", "window", "expected_kw"),
    [
        pytest.param([9, 2, 5], 7, {}, [0, 7, 0], id="cheapest-hour"),
        pytest.param([9, 2, 5], 10, {}, [0, 7, 3], id="part-of-a-second-hour"),
        pytest.param([9, 2, 5], 0, {}, [0, 0, 0], id="no-need"),
        pytest.param([0.1, 0.1, 0.1], 10, {}, [7, 3, 0], id="flat-prices-charge-early"),
        pytest.param([0, -9, -2], 10, {}, [0, 7, 3], id="negative-prices-are-ordinary"),
        pytest.param([9000, 2, 5], 30, {}, [7, 7, 7], id="too-much-charges-flat-out"),
        pytest.param([1, 2, 5], 5, {"arrival_minute": 30}, [7, 1.5, 0], id="late-arrival"),
        pytest.param([9, 5, 1], 5, {"departure_minute": 150}, [0, 1.5, 7], id="early-departure"),
        pytest.param(
            [9, 5, 2],
            7,
            {"shortfall_price": 99, "leave_chance": [0, 0.1, 0]},
            [0, 7, 0],
            id="may-leave",
        ),
        pytest.param([9, 2, 5], 20, {"shortfall_price": 6}, [0, 7, 7], id="fuel-is-cheaper"),
    ],
)
def test_schedule_on_known_prices(prices, need_kwh, window, expected_kw):
    assert schedule_kw(prices, need_kwh, **window) == pytest.approx(expected_kw)


@settings(max_examples=400)
@given(problems())
def test_expected_cost_is_that_of_the_scenario_tree(problem):
    best = tree_cost(**problem, slot_minutes=SLOT_MINUTES)
    assert policy_of(**problem).expected_cost == pytest.approx(best, abs=1e-7)


@settings(max_examples=150)
@given(problems())
def test_following_the_decisions_on_every_path_costs_what_was_predicted(problem):
    chain, load, policy = problem["chain"], problem["load"], policy_of(**problem)
    slots, states = chain["energy"].shape
    mean_cost = 0
    for path in itertools.product(range(states), repeat=slots):
        need, cost, there = load["energy_kwh"], 0, 1
        for t in policy.slots:
            state = path[t] if problem["price_known"] == "before" else path[t - 1] * (t > 0)
            decision = policy.decide(t, state=state, need_kwh=need)
            start = max(load["arrival_minute"], t * SLOT_MINUTES)
            hours = (min(load["departure_minute"], (t + 1) * SLOT_MINUTES) - start) / 60
            energy, up, down = (chain[name][t, path[t]] for name in ("energy", "up", "down"))
            paid = up * decision.reserve_up_kw + down * decision.reserve_down_kw
            cost += there * energy * decision.energy_kwh
            cost -= there * paid * hours * (1 if problem["reserve"] == "up-down" else 0.5)
            need -= decision.energy_kwh * load["efficiency"]
            assert decision.power_kw <= load["max_kw"] + 1e-9
            if "leave_chance" in load:
                leaves = there * load["leave_chance"][t]
                cost += leaves * load["shortfall_price"] * need / load["efficiency"]
                there -= leaves
        if math.isfinite(load["shortfall_price"]):
            cost += there * load["shortfall_price"] * need / load["efficiency"]
        else:
            assert need == pytest.approx(policy.shortfall_kwh, abs=1e-6)
        steps = [chain["transition"][t, path[t], path[t + 1]] for t in range(slots - 1)]
        mean_cost += chain["initial"][path[0]] * math.prod(steps) * cost / 1000
    assert mean_cost == pytest.approx(policy.expected_cost, abs=1e-7)


@given(problems())
def test_marginal_value_rises_with_the_need_and_is_the_slope_of_the_cost(problem):
    load, policy = problem["load"], policy_of(**problem)
    values = [policy.marginal_value(need_kwh=x) for x in np.linspace(0, load["energy_kwh"], 9)]
    assert all(a <= b + 1e-9 for a, b in itertools.pairwise(values))
    if load["energy_kwh"] > 0.01 and math.isfinite(values[-1]):
        less = load | {"energy_kwh": load["energy_kwh"] - 1e-5 * load["efficiency"]}
        slope = (policy.expected_cost - policy_of(**problem | {"load": less}).expected_cost) * 1e8
        assert slope == pytest.approx(values[-1], abs=1e-3)


@pytest.mark.parametrize("reserve", PRODUCTS)
@pytest.mark.parametrize("price_known", ["before", "after"])
@pytest.mark.parametrize("kind", ["chain", "normal", "empirical"])
def test_simulation_gives_the_predicted_cost(kind, reserve, price_known):
    rng = np.random.default_rng(3)
    chain = random_chain(rng, 12, 4)
    energy, offers = np.minimum(chain.pop("energy"), 90), {"up": chain["up"], "down": chain["down"]}
    prices = {
        "chain": lambda: models.chain(**chain, energy=energy, slot_minutes=30),
        "normal": lambda: models.normal(energy[:, 0], 15, up=9, down=4, slot_minutes=30),
        "empirical": lambda: models.empirical(energy, **offers, slot_minutes=30),
    }[kind]()
    policy = solve(prices, Load(17, 7.2, 341, 40), reserve=reserve, price_known=price_known)
    costs = policy.simulate(40_000, seed=1)
    assert abs(costs.mean() - policy.expected_cost) < 4 * costs.std() / math.sqrt(len(costs))


@pytest.mark.parametrize("reserve", PRODUCTS)
def test_simulation_lets_a_load_leave_early(reserve):
    prices = models.normal(np.linspace(60, 10, 12), 15, up=9, down=4, slot_minutes=30)
    load = Load(17, 7.2, 341, 40, shortfall_price=200, leave_chance=0.02)
    policy = solve(prices, load, reserve=reserve)
    costs = policy.simulate(40_000, seed=1)
    assert abs(costs.mean() - policy.expected_cost) < 4 * costs.std() / math.sqrt(len(costs))


def test_a_device_table_and_a_bid_weigh_the_chance_of_leaving():
    load = Load(7, 7, 120, shortfall_price=300, leave_chance=[0.1, 0])
    policy = solve(models.known([40, 20], slot_minutes=60), load)
    assert policy.thresholds.limit(0, 7) == pytest.approx(0.1 * 300 + 0.9 * 20)
    assert policy.bid(0).price[1] == pytest.approx(48)


@pytest.mark.parametrize(
    ("terms", "words"),
    [
        ({"leave_chance": [0, 1.2, 0]}, r"leave_chance\[1\] is 1.2"),
        ({"leave_chance": -0.1}, "leave_chance is -0.1"),
        ({"leave_chance": [0, math.nan, 0]}, r"leave_chance\[1\] is nan"),
        ({"leave_chance": [0.1]}, "leave_chance has 1 entries"),
        ({"leave_chance": 0.1, "shortfall_price": math.inf}, "needs a shortfall_price"),
    ],
)
def test_a_bad_chance_is_refused_by_name(terms, words):
    with pytest.raises(InputError, match=words):
        schedule_kw([9, 2, 5], 7, **{"shortfall_price": 300} | terms)


def test_two_normal_slots_match_the_closed_form():
    policy = solve(models.normal([30, 30], 10, slot_minutes=60), Load(1, 1, 120))
    assert 1000 * policy.expected_cost == pytest.approx(30 - 10 / math.sqrt(2 * math.pi))


@pytest.mark.parametrize("reserve", PRODUCTS)
@pytest.mark.parametrize("seed", range(5))
def test_independent_models_agree_with_each_other(reserve, seed):
    rng = np.random.default_rng(seed)
    load, mean = Load(**random_load(rng, 6)), rng.uniform(-10, 60, 6)
    terms = {"slot_minutes": SLOT_MINUTES, "up": rng.uniform(0, 9, 6), "down": 3}

    def cost(prices):
        return solve(prices, load, reserve=reserve).expected_cost

    samples = mean[:, None] + 12 * norm.ppf((np.arange(4000) + 0.5) / 4000)
    few, even = samples[:, ::1000], np.full((4, 4), 0.25)
    assert cost(models.normal(mean, 0, **terms)) == pytest.approx(cost(models.known(mean, **terms)))
    assert cost(models.normal(mean, 12, **terms)) == pytest.approx(
        cost(models.empirical(samples, **terms)), abs=1e-4
    )
    assert cost(models.empirical(few, **terms)) == pytest.approx(
        cost(models.chain(even[0], even, few, **terms))
    )


def test_averaged_ties_still_charge_now():
    thirds = np.full((3, 3), 1 / 3)
    prices = models.chain(thirds[0], thirds, np.full((40, 3), 0.7), slot_minutes=60)
    assert solve(prices, Load(7, 7, 2400)).decide(0, 0.7).power_kw == 7


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Load(-1, 7, 60), "energy_kwh is -1"),
        (lambda: Load(1, math.nan, 60), "max_kw is nan"),
        (lambda: Load(1, 7, 30, arrival_minute=40), "departure_minute is 30.* above 40"),
        (lambda: Load(1, 7, 60, efficiency=90), "efficiency is 90"),
        (lambda: models.normal([1, 2], [1, 2, 3], slot_minutes=60), "std holds 3 numbers. Give 2"),
        (lambda: models.normal([1, 2], [1, -2], slot_minutes=60), r"std\[1\] is -2"),
        (lambda: models.known([1, math.inf], slot_minutes=60), r"energy\[1\] is inf"),
        (lambda: models.known([1], up=1, slot_minutes=60), "Only one of up and down"),
        (lambda: models.empirical([[1, 2], [3]], slot_minutes=60), "samples must hold only"),
        (lambda: models.chain([0.5], [[1]], [[1]], slot_minutes=60), "initial sums to 0.5"),
        (
            lambda: models.chain([1, 0], [[[1, 0], [0.6, 0.6]]], np.eye(2), slot_minutes=60),
            r"transition\[0\]\[1\] sums to 1.2",
        ),
        (lambda: solve(models.known([1], slot_minutes=60), Load(1, 7, 61)), "prices cover 60"),
        (
            lambda: solve(models.known([1], slot_minutes=60), Load(1, 7, 60), reserve="all"),
            "Use one of: none, unreserved, headroom, up-down",
        ),
    ],
)
def test_bad_input_is_refused_by_name(make, message):
    with pytest.raises(InputError, match=message):
        make()
