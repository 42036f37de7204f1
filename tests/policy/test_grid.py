"""The thresholds on a grid, against the exact solver and against a linear program."""

import numpy as np
import pytest
from scipy.optimize import linprog

import kilowait
from kilowait.policy.grid import GridTables
from kilowait.prices.model import PriceModel, Quote
from kilowait.prices.products import Product, UpDown
from kilowait.site.loads import EarlyLeaving, Loads

YES = np.ones(1, bool)


def cost_after_first_slot(model, load, product, calls, least=0.0, can_regulate=True):
    """By the state of slot 0, for a load that arrives as that slot ends."""
    loads, leaving = (kind.of([load], model.slot_minutes) for kind in (Loads, EarlyLeaving))
    grid = GridTables(model, Product(product), calls, range(1))
    (table,) = grid.of(loads, np.array([least]), YES & can_regulate, leaving)
    parts = max(round(model.slot_minutes / 4), 4)
    row = round(parts * loads.need_kwh.item() / loads.slot_kwh.item())
    return table[0, row] * loads.slot_kwh.item() / 1000


def random_chain(rng, slots):
    up, down = rng.uniform(0, 15, (2, slots))
    return kilowait.models.ar1(
        rng.uniform(10, 60, slots), std=15, phi=0.6, up=up, down=down, slot_minutes=15
    )


@pytest.mark.parametrize("product", ["unreserved", "headroom", "up-down"])
@pytest.mark.parametrize("seed", range(4))
def test_without_calls_it_costs_what_the_exact_solver_says(product, seed):
    rng = np.random.default_rng(seed)
    model = random_chain(rng, slots=9)
    leaving = {"shortfall_price": 90, "leave_chance": [0] + [0.1] * 8} if seed % 2 else {}
    load = kilowait.Load(0.5 * rng.integers(1, 25), 8, 135, arrival_minute=15, **leaving)
    exact = kilowait.solve(model, load, reserve=product).expected_cost
    ours = model.initial @ cost_after_first_slot(model, load, product, calls=None)
    assert ours == pytest.approx(exact, rel=1e-9)


def cheapest_by_linear_program(prices, need, calls, is_symmetric):
    """Each slot has an energy, an up and a down offer, all in what a whole slot delivers."""
    slots = len(prices.energy)
    one, none, before = np.eye(slots), np.zeros((slots, slots)), np.tri(slots, k=-1)
    mean = np.hstack([one, -calls.up * one, calls.down * one])
    highest, lowest = np.hstack([one, none, one]), np.hstack([one, -one, none])
    later = np.arange(slots)[::-1]
    rows = [highest, -lowest, before @ mean + highest, -before @ mean - lowest]
    limits = [np.ones(slots), np.zeros(slots), np.full(slots, need), later - need]
    equal = np.hstack([none, one, -one]) if is_symmetric else np.zeros((1, 3 * slots))
    pay = Product.HEADROOM.rates(prices) if is_symmetric else (prices.up, prices.down)
    costs = prices.energy @ mean - np.r_[np.zeros(slots), *pay]
    return linprog(costs, np.vstack(rows), np.hstack(limits), equal, np.zeros(len(equal))).fun


@pytest.mark.parametrize("product", ["headroom", "up-down"])
@pytest.mark.parametrize("seed", range(6))
def test_with_calls_a_finer_grid_closes_in_on_the_linear_program(product, seed):
    rng, calls = np.random.default_rng(seed), UpDown(0.1, 0.25)
    prices = Quote(rng.uniform(10, 60, 13), *rng.uniform(0, 25, (2, 13)))
    need, shares_lost = rng.integers(4, 40) / 4, []
    best = cheapest_by_linear_program(prices.at(np.s_[1:]), need, calls, product == "headroom")
    for minutes in (16, 64, 256):  # the grid's step is what is drawn in four minutes
        model = PriceModel.certain(minutes, prices.at(np.s_[:, None]))
        load = kilowait.Load(1000 * need, 60_000 / minutes, 13 * minutes, arrival_minute=minutes)
        (ours,) = cost_after_first_slot(model, load, product, calls)
        (without_reserve,) = cost_after_first_slot(model, load, product, calls, can_regulate=False)
        shares_lost.append((ours - best) / (without_reserve - best))
    assert (np.diff([*shares_lost, 0]) <= 1e-9).all()
    assert shares_lost[-1] < 0.01


@pytest.mark.parametrize("product", ["unreserved", "headroom", "up-down"])
@pytest.mark.parametrize("seed", range(4))
def test_selling_never_costs_more_than_the_exact_policy_without_reserve(product, seed):
    rng = np.random.default_rng(seed)
    model = random_chain(rng, slots=9)
    load = kilowait.Load(0.5 * rng.integers(1, 25), 8, 135, arrival_minute=15)
    calls, none = UpDown(*rng.uniform(0, 0.5, 2)), kilowait.solve(model, load).expected_cost
    costs = [
        model.initial @ cost_after_first_slot(model, load, product, calls, least)
        for least in (0, 0.63, 1)
    ]
    assert costs[0] < none
    assert max(costs) <= none + 1e-12
    unable = model.initial @ cost_after_first_slot(model, load, product, calls, can_regulate=False)
    assert unable == pytest.approx(none, rel=1e-9)
