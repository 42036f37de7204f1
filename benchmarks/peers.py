"""kilowait against other ways to get the same answer. Each returns (ours, theirs) in seconds."""

import numpy as np
import scipy.sparse
from quantecon.markov import DiscreteDP, backward_induction

import kilowait
from benchmarks.measure import chain, seconds
from kilowait._support.arrays import Floats
from kilowait.policy import tables
from kilowait.policy.problem import DecisionProblem
from kilowait.policy.records import ALL_PIECES, StageCosts, Tables, TableSpecs
from kilowait.prices.products import Product
from kilowait.simulate.paths import FleetPolicy
from kilowait.site.loads import Loads

SLOTS, SHORTFALL = 96, 300.0
MODEL = chain(SLOTS)
PRICE, TRANSITION = MODEL.prices.energy[0, 0], MODEL.transitions[0]
COSTS = StageCosts.of(MODEL, Product.NONE)
SPECS = TableSpecs(
    deadline=np.array([SLOTS]),
    last_piece=np.array([ALL_PIECES]),
    shortfall_price=np.array([SHORTFALL]),
    blocks=np.array([SLOTS]),
)


def our_table() -> Tables:
    return tables.compute(COSTS, SPECS, range(SLOTS))


def check_against_table(values: Floats) -> None:
    """`values[slot, need, state]` is the cost to go once the slot's state is seen."""
    table = our_table()
    for slot in range(SLOTS - 1):
        later = np.diff(values[slot + 1], axis=0) @ TRANSITION.T
        np.testing.assert_allclose(tables.rows_of([table], slot, SLOTS)[0], later, atol=1e-7)


def markov_vs_quantecon() -> list[float]:
    need, state, charge = np.indices((SLOTS + 1, len(PRICE), 2)).reshape(3, -1)
    need, state, charge = (column[charge <= need] for column in (need, state, charge))
    to_need = scipy.sparse.eye(SLOTS + 1)
    moves = scipy.sparse.kron(to_need, TRANSITION, "csr")[(need - charge) * len(PRICE) + state]
    # The discount must be below 1 for QuantEcon not to warn; this one changes nothing.
    problem = DiscreteDP(
        -PRICE[state] * charge, moves, 1 - 1e-16, need * len(PRICE) + state, charge
    )
    final = np.repeat(-SHORTFALL * np.arange(SLOTS + 1), len(PRICE))

    def theirs() -> Floats:
        return backward_induction(problem, SLOTS, final)[0]

    check_against_table(-theirs().reshape(SLOTS + 1, SLOTS + 1, -1))
    return seconds(our_table, theirs)


def markov_vs_numpy_dp() -> list[float]:
    averages = np.ascontiguousarray(TRANSITION.T)

    def theirs() -> tuple[Floats, np.ndarray]:
        values = np.empty((SLOTS + 1, SLOTS + 1, len(PRICE)))
        charges = np.empty((SLOTS, SLOTS, len(PRICE)), bool)
        wait, charge = np.empty_like(values[0]), np.empty_like(values[0, 1:])
        values[:, 0], values[SLOTS] = 0, SHORTFALL * np.arange(SLOTS + 1)[:, None]
        for slot in reversed(range(SLOTS)):
            np.dot(values[slot + 1], averages, out=wait)
            np.add(wait[:-1], PRICE, out=charge)
            np.less_equal(charge, wait[1:], out=charges[slot])
            np.minimum(charge, wait[1:], out=values[slot, 1:])
        return values, charges

    check_against_table(theirs()[0])
    return seconds(our_table, theirs, rounds=200)


def simulation_vs_numpy() -> list[float]:
    """A thousand cars on each of a thousand price paths. Both sides read the same tables."""
    slots, rng = 48, np.random.default_rng(0)
    model = kilowait.models.normal(30 + 10 * np.sin(np.arange(slots) / 4), 10, slot_minutes=60)
    arrival, stay = np.sort(rng.uniform(0, 24, 1000)), rng.uniform(3, 24, 1000)
    need_kwh = np.minimum(rng.uniform(2, 40, 1000), 7 * stay)
    loads = Loads(arrival, arrival + stay, need_kwh, np.full(1000, 7.0), np.full(1000, np.inf))
    problem = DecisionProblem(model, Product.NONE)
    observed, policy = problem.observe_paths(*model.sample(1000, rng)), FleetPolicy(problem, loads)
    index = policy.index
    rows = np.array([tables.rows_of([policy.tables], slot, 24)[..., 0] for slot in range(slots)])
    block_kwh = index.share * loads.slot_kwh[:, None]

    def theirs() -> Floats:
        need, energy = np.repeat(need_kwh[:, None], 1000, axis=1), np.empty((slots, 1000))
        for slot, price in enumerate(observed.prices.energy):
            cap = loads.presence(slot) * loads.slot_kwh
            here = np.flatnonzero(cap)
            used, table = np.unique(index.table_of[here, :2], return_inverse=True)
            cheaper = np.array([np.searchsorted(rows[slot, t], price) for t in used], float)
            weights = np.zeros((len(here), len(used)))
            np.add.at(weights, (np.arange(len(here))[:, None], table), block_kwh[here, :2])
            take, left = weights @ cheaper.reshape(len(used), 1000), need[here]
            np.subtract(left, take, out=take)
            np.clip(take, 0, cap[here, None], out=take)
            need[here] = np.subtract(left, take, out=left)
            take.sum(axis=0, out=energy[slot])
        return energy

    def ours() -> Floats:
        return policy.energy_kwh(observed)

    np.testing.assert_allclose(ours(), theirs(), atol=1e-6)
    return seconds(ours, theirs)
