"""One batch of a study: a simulated fleet, run along simulated prices under each policy."""

from typing import NamedTuple

import numpy as np

from kilowait._support.arrays import Floats
from kilowait.policy.solver import Sight, Solver
from kilowait.prices import stated
from kilowait.prices.model import Quote
from kilowait.simulate import engine
from kilowait.simulate.paths import fleet_energy
from kilowait.simulate.synthetic import Stays, draw_stays
from kilowait.site.loads import DUST_KWH, Loads
from kilowait.site.session_slots import SessionSlots

POLICIES = [
    "optimal",
    "optimal-energy-only",
    "static-certainty-equivalent",
    "immediate",
    "average-rate",
]
MIN_STAY_HOURS, MAX_STAY_HOURS = 3, 24


class Design(NamedTuple):
    """What all the batches of a study share."""

    mean_prices: Floats  # [hour]
    reserve_prices: Floats  # [hour]
    sigmas: list[float]
    vehicles: int
    stays: Stays | None  # to draw from, in place of the built-in statistics
    seed: int


class Batch(NamedTuple):
    """Its random numbers depend on the seed and its `number` alone, wherever it runs."""

    design: Design
    number: int
    scenarios: int


class Outcome(NamedTuple):
    """Means over a batch, each `[sigma, policy, ...]`."""

    cost: Floats
    daily_peak_to_average: Floats
    load_kw: Floats


def run_batch(batch: Batch) -> Outcome:
    """Every policy and spread meets the same vehicles and the same draws."""
    design, rng = batch.design, np.random.default_rng([batch.design.seed, batch.number])
    loads = _fleet(design, rng)
    # A scenario's second day is the next one's first, so that their loads add up to real days.
    days = rng.standard_normal((24, batch.scenarios + 1))
    noise = np.vstack([days[:, :-1], days[:, 1:]])
    mean, reserve = np.tile(design.mean_prices, 2), np.tile(design.reserve_prices, 2)

    def optimal(sigma: float, product: str, prices: Floats) -> Floats:
        model = stated.normal(mean, sigma, reserve=reserve, slot_minutes=60)
        paid = np.broadcast_to(reserve[:, None], prices.shape)
        sight = Sight(0, np.zeros(prices.shape), Quote(prices, paid, paid))
        return fleet_energy(Solver(model, product), loads, sight)

    visits = SessionSlots.of(loads)
    static = [optimal(0, "none", mean[:, None])]
    static += [
        np.asarray(np.bincount(visits.slot, rule(visits), 48), float)[:, None]
        for rule in (engine.immediate, engine.average_rate)
    ]
    costs, loads_kw = [], []
    for sigma in design.sigmas:
        prices = mean[:, None] + sigma * noise
        responsive = [optimal(sigma, product, prices) for product in ("unreserved", "none")]
        kwh = np.array(np.broadcast_arrays(*responsive, *static))
        # As in the paper, only the first policy sells reserve.
        cost = (kwh * prices).sum(axis=1)
        cost[0] -= np.maximum(reserve, 0) @ kwh[0]
        costs.append(cost.mean(axis=1) / 1000 / design.vehicles)
        loads_kw.append(kwh)
    kw = np.array(loads_kw)
    first, second = kw[:, :, :24], kw[:, :, 24:]
    single = first[..., 1:] + second[..., :-1] if batch.scenarios > 1 else first + second
    # With very few vehicles a day can be idle, and then it is flat.
    peaks = np.maximum(single.max(axis=2) / np.maximum(single.mean(axis=2), DUST_KWH), 1)
    return Outcome(np.array(costs), peaks.mean(axis=-1), (first + second).mean(axis=-1))


def _fleet(design: Design, rng: np.random.Generator) -> Loads:
    pool = np.array(design.stays) if design.stays else np.empty((4, 0))
    while design.stays is None and pool.shape[1] < design.vehicles:
        drawn = np.hstack([draw_stays(kind, design.vehicles, rng) for kind in ("home", "work")])
        pool = np.hstack([pool, drawn[:, drawn[1] >= MIN_STAY_HOURS]])
    chosen = rng.choice(pool.shape[1], design.vehicles, replace=design.stays is not None)
    arrival, stay_hours, energy_kwh, max_kw = np.ascontiguousarray(pool[:, chosen])
    stay_hours = np.minimum(stay_hours, MAX_STAY_HOURS)
    need_kwh = np.minimum(energy_kwh, max_kw * stay_hours)
    return Loads(arrival, arrival + stay_hours, need_kwh, max_kw, np.full(len(arrival), np.inf))
