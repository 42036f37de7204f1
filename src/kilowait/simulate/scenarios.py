"""One batch of a study: a simulated fleet, run along simulated prices under each policy."""

from typing import NamedTuple

import numpy as np

from kilowait._support.arrays import Floats
from kilowait.billing.bill import Schedule, bill
from kilowait.control.strategies.price_blind import AverageRate, Immediate
from kilowait.policy.problem import DecisionProblem
from kilowait.prices import stated
from kilowait.prices.model import ObservedPrices, Quote
from kilowait.prices.products import Product
from kilowait.simulate.paths import FleetPolicy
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
# Vehicles arrive in the first day of a scenario, and the last ones leave in the second.
_DAY_HOURS, _SCENARIO_HOURS = 24, 48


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
    """Means over the scenarios of a batch. `run_batch` gives each as `[sigma, policy, ...]`."""

    cost: Floats
    daily_peak_to_average: Floats
    load_kw: Floats


def run_batch(batch: Batch) -> Outcome:
    """Every policy and spread meets the same vehicles and the same random numbers."""
    design = batch.design
    rng = np.random.default_rng([design.seed, batch.number])
    loads = _fleet(design, rng)
    # A scenario's second day is the next one's first, so that their loads add up to real days.
    days = rng.standard_normal((_DAY_HOURS, batch.scenarios + 1))
    noise = np.vstack([days[:, :-1], days[:, 1:]])
    mean = np.tile(design.mean_prices, 2)[:, None]
    reserve = np.tile(design.reserve_prices, 2)[:, None]

    def by_thresholds(sigma: float, product: Product, energy: Floats) -> Floats:
        model = stated.normal(mean[:, 0], sigma, reserve=reserve[:, 0], slot_minutes=60)
        paid = np.broadcast_to(reserve, energy.shape)
        observed = ObservedPrices(0, np.zeros(energy.shape), Quote(energy, paid, paid))
        return FleetPolicy(DecisionProblem(model, product), loads).energy_kwh(observed)

    rows = SessionSlots.of(loads)
    energy_kwh = {"static-certainty-equivalent": by_thresholds(0, Product.NONE, mean)}
    for strategy in (Immediate, AverageRate):
        hourly_kwh = np.bincount(rows.slot, strategy.alone_kwh(rows), _SCENARIO_HOURS)
        energy_kwh[strategy.name] = np.asarray(hourly_kwh, float)[:, None]
    outcomes = []
    for sigma in design.sigmas:
        prices = Quote(mean + sigma * noise, reserve, reserve)
        energy_kwh["optimal"] = by_thresholds(sigma, Product.UNRESERVED, prices.energy)
        energy_kwh["optimal-energy-only"] = by_thresholds(sigma, Product.NONE, prices.energy)
        by_policy = [_outcome(name, energy_kwh[name], prices, design.vehicles) for name in POLICIES]
        outcomes.append(stacked(by_policy))
    return stacked(outcomes)


def stacked(outcomes: list[Outcome]) -> Outcome:
    """Several outcomes as one, along a new first axis."""
    return Outcome._make(map(np.array, zip(*outcomes, strict=True)))


def _outcome(policy: str, energy_kwh: Floats, prices: Quote, vehicles: int) -> Outcome:
    """The means of `energy_kwh[hour, scenario]`, which may be the same in all scenarios."""
    load_kw = np.broadcast_to(energy_kwh, prices.energy.shape)  # a slot is one hour
    # As in the paper, only `optimal` sells reserve. That product looks at no cap and no need.
    product = Product.UNRESERVED if policy == "optimal" else Product.NONE
    schedule = Schedule.offering_all(product, prices, load_kw, cap_kwh=load_kw, need_kwh=load_kw)
    cost = bill(schedule, prices, product).cost.mean() / vehicles

    first_day, second_day = load_kw[:_DAY_HOURS], load_kw[_DAY_HOURS:]
    single_days = first_day + second_day
    if load_kw.shape[1] > 1:
        single_days = first_day[:, 1:] + second_day[:, :-1]
    # With very few vehicles a day can be idle, and then it counts as flat.
    peak_to_average = single_days.max(axis=0) / np.maximum(single_days.mean(axis=0), DUST_KWH)
    return Outcome(
        cost=cost,
        daily_peak_to_average=np.maximum(peak_to_average, 1).mean(),
        load_kw=(first_day + second_day).mean(axis=1),
    )


def _fleet(design: Design, rng: np.random.Generator) -> Loads:
    pool = design.stays or _typical_stays(design.vehicles, rng)
    chosen = rng.choice(len(pool.max_kw), design.vehicles, replace=design.stays is not None)
    stays = pool.take(chosen)
    stay_hours = np.minimum(stays.stay_hours, MAX_STAY_HOURS)
    return Loads(
        arrival=stays.arrival_hour,
        departure=stays.arrival_hour + stay_hours,
        need_kwh=np.minimum(stays.energy_kwh, stays.max_kw * stay_hours),
        slot_kwh=stays.max_kw,
        shortfall_price=np.full(design.vehicles, np.inf),
    )


def _typical_stays(at_least: int, rng: np.random.Generator) -> Stays:
    """Stays at homes and at work that are long enough."""
    parts: list[Stays] = []
    while sum(len(part.max_kw) for part in parts) < at_least:
        for kind in ("home", "work"):
            drawn = draw_stays(kind, at_least, rng)
            parts.append(drawn.take(drawn.stay_hours >= MIN_STAY_HOURS))
    return Stays._make(map(np.concatenate, zip(*parts, strict=True)))
