"""The flow method against a dense linear program."""

import numpy as np
import pytest
from scipy.optimize import linprog

from kilowait.control.site_plan.flow import cheapest_flow
from kilowait.control.site_plan.supply import Supply
from kilowait.site.loads import Loads


def least_cost(loads, price, capacity_kwh, worth):
    """The cost of the energy, less what it is worth."""
    slot = np.arange(len(price))[:, None]
    presence = np.minimum(loads.departure, slot + 1) - np.maximum(loads.arrival, slot)
    cap_kwh = np.maximum(presence, 0) * loads.slot_kwh
    by_slot = np.kron(np.eye(len(price)), np.ones(loads.size))
    by_load = np.tile(np.eye(loads.size), len(price))
    return linprog(
        np.repeat(price - worth, loads.size),
        np.vstack([by_slot, by_load]),
        [*capacity_kwh, *loads.need_kwh],
        bounds=[(0, kwh) for kwh in cap_kwh.ravel()],
    ).fun


@pytest.mark.parametrize("seed", range(30))
def test_the_flow_is_cheapest_and_knows_what_capacity_is_worth(seed):
    rng = np.random.default_rng(seed)
    slots, count = 12, int(rng.integers(1, 10))
    arrival, departure = np.sort(rng.uniform(0, slots, (2, count)), axis=0)
    slot_kwh = rng.choice([1.0, 2.0, 3.0], count)
    need_kwh = rng.uniform(0.1, 1.1, count) * (departure - arrival) * slot_kwh
    loads = Loads(arrival, departure, need_kwh, slot_kwh, np.full(count, np.inf))
    price, capacity_kwh = rng.normal(30, 20, slots), rng.uniform(0, 5, slots)
    worth = rng.choice([40, 500])

    flow = cheapest_flow(loads, Supply(price, capacity_kwh), worth)
    best = least_cost(loads, price, capacity_kwh, worth)
    assert flow.energy_kwh.sum(axis=1) @ (price - worth) == pytest.approx(best, abs=1e-6)
    assert (flow.energy_kwh.sum(axis=1) <= capacity_kwh + 1e-9).all()
    assert (flow.energy_kwh.sum(axis=0) <= need_kwh + 1e-9).all()
    for slot, more_kwh in enumerate(1e-5 * np.eye(slots)):
        saved = (best - least_cost(loads, price, capacity_kwh + more_kwh, worth)) / 1e-5
        assert flow.marginal_price[slot] - price[slot] == pytest.approx(saved, abs=0.01)
