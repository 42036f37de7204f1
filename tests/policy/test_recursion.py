"""The compiled kernels against `recursion.py`, and that against the scenario tree."""

import numpy as np
import pytest
from oracles import tree_cost
from strategies import PRODUCTS, random_chain

import kilowait
from kilowait.policy import recursion, tables
from kilowait.policy.records import ALL_PIECES, StageCosts, TableSpecs
from kilowait.prices.products import Product


def reference(chain, reserve, deadline, blocks, shortfall_price, leave_chance=None):
    """The piece prices `[slot, piece, state]` and the table, written from the products' terms."""
    energy, up, down = (chain[name][:deadline] for name in ("energy", "up", "down"))
    both_ways = np.maximum(up + down, 0) / 2
    pieces = {
        "none": [energy],
        "unreserved": [energy - both_ways],
        "headroom": [energy - both_ways, energy + both_ways],
        "up-down": [energy - np.maximum(up, 0) + np.maximum(down, 0)],
    }[reserve]
    idle_pay = np.maximum(down, 0) if reserve == "up-down" else np.zeros_like(down)
    prices = np.stack(pieces, axis=1)
    table = recursion.thresholds(
        prices, chain["transition"], blocks, shortfall_price, idle_pay, leave_chance
    )
    return prices, table


@pytest.mark.parametrize("reserve", PRODUCTS)
@pytest.mark.parametrize("seed", range(12))
def test_a_stack_of_tables_equals_the_reference(reserve, seed):
    rng = np.random.default_rng(seed)
    slots, count = int(rng.integers(2, 30)), int(rng.integers(1, 6))
    chain = random_chain(rng, slots, states=int(rng.integers(1, 25)))
    specs = TableSpecs(
        deadline=np.sort(rng.integers(1, slots + 1, count))[::-1].copy(),
        last_piece=np.full(count, ALL_PIECES),
        shortfall_price=rng.choice([30.0, 300.0, 20_000.0], count),
        blocks=rng.integers(1, 2 * slots, count),
    )
    chances = rng.choice([0, 0.01, 0.3, 1], (count, slots)) * (seed % 2)
    if chances.any():
        specs = specs._replace(leave_chance=chances, leave_price=specs.shortfall_price)
    costs = StageCosts.of(kilowait.models.chain(**chain, slot_minutes=60), Product(reserve))
    stack = tables.compute(costs, specs, range(slots))
    for table, (deadline, blocks) in enumerate(zip(specs.deadline, specs.blocks, strict=True)):
        _, expected = reference(
            chain, reserve, deadline, blocks, specs.shortfall_price[table], chances[table]
        )
        rows = [tables.rows_of([stack], slot, blocks)[table] for slot in range(deadline)]
        np.testing.assert_allclose(rows, expected, atol=1e-8)


@pytest.mark.parametrize("reserve", PRODUCTS)
@pytest.mark.parametrize("seed", range(6))
def test_a_load_draws_what_the_reference_draws(reserve, seed):
    rng = np.random.default_rng(seed)
    chain = random_chain(rng, slots=8, states=4)
    chain["energy"] += rng.random((8, 4))  # rounding would decide a tie
    prices, table = reference(chain, reserve, deadline=8, blocks=16, shortfall_price=50)
    block_kwh = 10 / prices.shape[1]
    load = kilowait.Load(70, 10, 480, shortfall_price=50)
    policy = kilowait.solve(kilowait.models.chain(**chain, slot_minutes=60), load, reserve=reserve)
    for slot, state in np.ndindex(8, 4):
        need_kwh = rng.uniform(0, 70)
        blocks = recursion.blocks_drawn(
            table[slot, :, state], prices[slot, :, state], need_kwh / block_kwh
        )
        decision = policy.decide(slot, state=state, need_kwh=need_kwh)
        assert decision.energy_kwh == pytest.approx(blocks * block_kwh)


@pytest.mark.parametrize("reserve", PRODUCTS)
@pytest.mark.parametrize("seed", range(4))
def test_the_reference_adds_up_to_the_cost_of_the_scenario_tree(reserve, seed):
    chain = random_chain(np.random.default_rng(seed), slots=4, states=3)
    _, table = reference(chain, reserve, deadline=4, blocks=5, shortfall_price=300)
    block_kwh = 5 if reserve == "headroom" else 10
    # The thresholds of slot 0 are the slopes of the cost from slot 1 on, given state 0 now.
    later = {name: values[1:] for name, values in chain.items()}
    later["initial"] = chain["transition"][0, 0]
    load = {"max_kw": 10, "departure_minute": 180, "shortfall_price": 300}
    for blocks in range(1, 6):
        cost = tree_cost(later, load | {"energy_kwh": blocks * block_kwh}, reserve, "before", 60)
        assert table[0, :blocks, 0].sum() * block_kwh / 1000 == pytest.approx(cost, abs=1e-7)
