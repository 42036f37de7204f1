"""Loads that feed back, under a stated price model."""

import math

import numpy as np
import pytest
from oracles import two_way_tree_cost

from kilowait import Aggregator, InputError, Load, TwoWay, models, solve


def random_problem(seed, lowest_price=0):
    rng = np.random.default_rng(seed)
    slots, states = rng.integers(2, 5), rng.integers(1, 4)
    chain = {
        "initial": rng.dirichlet(np.ones(states)),
        "transition": rng.dirichlet(np.ones(states), (slots - 1, states)),
        "energy": np.sort(rng.uniform(lowest_price, 150, (slots, states))),
    }
    load = {
        "energy_kwh": rng.uniform(0, 15),
        "max_kw": rng.uniform(3, 11),
        "arrival_minute": rng.choice([0, 25, 70]),
        "departure_minute": 60 * slots - rng.choice([0, 35]),
        "efficiency": rng.choice([1, 0.85]),
    }
    if rng.random() < 0.6:
        load |= {"shortfall_price": rng.choice([90.0, 300.0])}
        load |= {"leave_chance": rng.choice([0, 0.3], slots).tolist()}
    depth_kwh = load["energy_kwh"] + rng.uniform(0.1, 12)
    return (
        chain,
        load,
        {"max_kw": rng.uniform(2, 9), "depth_kwh": depth_kwh, "wear": rng.choice([0, 10])},
    )


def policy_of(chain, load, two_way, **options):
    prices = models.chain(**chain, slot_minutes=60)
    return solve(prices, Load(**load, two_way=TwoWay(**two_way)), **options)


def test_it_sells_high_and_buys_back():
    prices, need_kwh, powers_kw = [200, 20, 30], 2, []
    car = Load(need_kwh, 10, 180, efficiency=0.8, two_way=TwoWay(4, depth_kwh=12, wear=10))
    policy = solve(models.known(prices, slot_minutes=60), car)
    for slot, price in enumerate(prices):
        powers_kw.append(power_kw := policy.decide(slot, price, need_kwh=need_kwh).power_kw)
        need_kwh -= power_kw * 0.8 if power_kw > 0 else power_kw / 0.8
    refill_kwh = (2 + 4 / 0.8) / 0.8
    assert powers_kw == pytest.approx([-4, refill_kwh, 0])
    assert policy.expected_cost == pytest.approx((refill_kwh * 20 - 4 * (200 - 10)) / 1000)
    assert policy.marginal_value() == pytest.approx(20)


@pytest.mark.parametrize("price_known", ["before", "after"])
@pytest.mark.parametrize("seed", range(40))
def test_it_costs_what_a_program_over_the_whole_tree_does(seed, price_known):
    chain, load, two_way = random_problem(seed)
    best = two_way_tree_cost(chain, load, two_way, price_known, slot_minutes=60)
    policy = policy_of(chain, load, two_way | {"step_kwh": 0.0003}, price_known=price_known)
    assert policy.expected_cost == pytest.approx(best, abs=3e-5)


def test_the_error_keeps_its_bound_and_shrinks_with_the_step():
    problems, errors = [random_problem(seed) for seed in range(40)], []
    best = np.array([two_way_tree_cost(*each, "before", slot_minutes=60) for each in problems])
    for step_kwh in (2, 0.5, 0.125):
        costs = [policy_of(c, x, t | {"step_kwh": step_kwh}).expected_cost for c, x, t in problems]
        slots, price_range, efficiency = 4, 300, 0.85
        assert (costs - best).min() > -1e-9
        assert (costs - best).max() <= slots * step_kwh / efficiency * price_range / 4 / 1000
        errors.append((costs - best).mean())
    assert errors[0] > 4 * errors[1] > 16 * errors[2] > 0


@pytest.mark.parametrize("seed", range(12))
def test_simulation_matches_the_expected_cost(seed):
    policy = policy_of(*random_problem(seed))
    costs = policy.simulate(20_000)
    assert costs.mean() == pytest.approx(policy.expected_cost, abs=costs.std() / 35 + 3e-4)


def test_normal_prices_too():
    car = Load(8, 7, 360, efficiency=0.9, two_way=TwoWay(7, depth_kwh=20, wear=5))
    prices = models.normal([60, 80, 50, 30, 40, 60], std=20, slot_minutes=60)
    policy = solve(prices, car)
    assert policy.simulate(40_000).mean() == pytest.approx(policy.expected_cost, abs=0.005)
    assert policy.expected_cost < solve(prices, Load(8, 7, 360, efficiency=0.9)).expected_cost - 0.1


@pytest.mark.parametrize("seed", range(20))
def test_it_keeps_its_depth_and_finishes_at_negative_prices_too(seed):
    chain, load, two_way = random_problem(seed, lowest_price=-400)
    load |= {"shortfall_price": math.inf, "leave_chance": 0.0}
    policy, efficiency = policy_of(chain, load, two_way), load["efficiency"]
    energy_kwh = policy._simulation(200, seed).energy_kwh
    gained_kwh = np.where(energy_kwh > 0, energy_kwh * efficiency, energy_kwh / efficiency)
    need_kwh = load["energy_kwh"] - gained_kwh.cumsum(axis=0)
    assert -1e-9 <= need_kwh.min() <= need_kwh.max() <= two_way["depth_kwh"] + 1e-9
    assert need_kwh[-1] == pytest.approx(np.full(200, policy.shortfall_kwh), abs=1e-7)


@pytest.mark.parametrize("seed", range(10))
def test_a_bid_clears_where_the_load_decides(seed):
    rng, (_, load, two_way) = np.random.default_rng(seed), random_problem(seed)
    prices = models.empirical(rng.uniform(-50, 150, (4, 5)), slot_minutes=60)
    load |= {"arrival_minute": 0, "departure_minute": 240, "leave_chance": 0.0}
    policy = solve(prices, Load(**load, two_way=TwoWay(**two_way)))
    bid = policy.bid(1)
    for price in rng.uniform(-150, 400, 30):
        assert bid.at(price)[0] == pytest.approx(policy.decide(1, price).power_kw, abs=1e-6)


def test_a_fleet_adds_up_its_one_way_and_two_way_loads():
    prices, seen = models.known([200, 20, 90, 30], slot_minutes=60), [200, 20, 90, 30]
    loads = {"van": Load(12, 7, 240), "car": Load(2, 7, 240, efficiency=0.9, two_way=TwoWay(5, 14))}
    fleet, fed_kw = Aggregator(prices), []
    fleet.add(loads)
    for slot, price in enumerate(seen):
        alone_kw = [
            solve(prices, load).decide(slot, price, need_kwh=fleet.need_kwh[id]).power_kw
            for id, load in loads.items()
        ]
        if slot == 2:
            fleet.update_prices(models.known(seen[2:], slot_minutes=60))
        decisions = fleet.decide(price)
        assert decisions.power_kw == pytest.approx(alone_kw)
        assert fleet.bid().at(price)[0] == pytest.approx(sum(alone_kw))
        fed_kw.append(-alone_kw[1])
        left = fleet.advance(dict(zip(loads, decisions.energy_kwh, strict=True)))
    assert fed_kw[0] == pytest.approx(5)
    assert left == pytest.approx({"van": 0, "car": 0})


@pytest.mark.parametrize(
    ("attempt", "words"),
    [
        (lambda prices: TwoWay(5, 10, wear=-1), "two_way.wear"),
        (lambda prices: Load(11, 7, 60, two_way=TwoWay(5, 10)), "two_way.depth_kwh"),
        (lambda prices: Load(1, 7, 60, two_way={"max_kw": 5}), "TwoWay"),
        (lambda prices: solve(prices, Load(1, 7, 60, two_way=TwoWay(5, 9, 0, 1e-9))), "step_kwh"),
        (lambda prices: solve(prices, Load(1, 7, 60, two_way=TwoWay(5, 9))).thresholds, "two_way"),
        (
            lambda prices: solve(prices, Load(1, 7, 60, two_way=TwoWay(5, 9)), reserve="headroom"),
            "sells no reserve",
        ),
    ],
)
def test_what_cannot_be_is_refused_by_name(attempt, words):
    with pytest.raises(InputError, match=words):
        attempt(models.known([10], slot_minutes=60))
