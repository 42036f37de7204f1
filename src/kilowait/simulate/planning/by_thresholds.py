"""Planning one car by price thresholds, which is exact if each kWh has a price of its own."""

from dataclasses import replace

import numpy as np
import polars as pl

from kilowait._support import clock
from kilowait._support.arrays import Floats
from kilowait.policy.single import Policy, Simulation
from kilowait.policy.solve import solve
from kilowait.prices.products import Product
from kilowait.simulate.planning.costs import at_once, chance_of_being_there, expected_cost
from kilowait.simulate.planning.result import COST_RANGE_LEVELS, SIMULATED_FUTURES, Course
from kilowait.simulate.planning.window import Window
from kilowait.site.loads import DUST_KWH, Load


def by_thresholds(window: Window, load: Load, product: Product) -> Course:
    """The cheapest policy on the outlook of `window`."""
    outlook, price_known = window.outlook, window.market.publication.price_known
    policy = solve(outlook, load, reserve=product, price_known=price_known)
    simulation = policy._simulation(SIMULATED_FUTURES, seed=0)
    slots = _coming_slots(policy, simulation, window)
    return Course(
        decision=policy.decide(0, float(slots["expected_price"][0]), state=window.mean_state),
        expected_cost=policy.expected_cost,
        cost_range=cost_range_of(policy, window),
        slots=slots,
        cost_at_once=cost_at_once(window, load, cap_kwh=load.max_kw * policy.thresholds.hours),
        thresholds=replace(policy.thresholds, start=slots["start"][0].isoformat()),
    )


def cost_range_of(policy: Policy, window: Window) -> tuple[float, float]:
    """`Plan.cost_range`."""
    costs = policy._simulation(SIMULATED_FUTURES, seed=0, futures=window.futures).cost
    low_cost, high_cost = np.quantile(costs, COST_RANGE_LEVELS).tolist()
    return low_cost, high_cost


def cost_at_once(window: Window, load: Load, cap_kwh: Floats) -> float:
    """What it would cost to charge at full power from now on."""
    is_there, prices = chance_of_being_there(window, load), window.outlook.expected_prices
    return expected_cost(at_once(load, cap_kwh), is_there, prices, Product.NONE, load)


def likely_need_kwh(first_need_kwh: float, met_kwh: Floats) -> Floats:
    """The median need as each slot begins, from what is met in each `[slot, path]`."""
    met_before_kwh = met_kwh.cumsum(axis=0) - met_kwh
    need_kwh = np.median(first_need_kwh - met_before_kwh, axis=1)
    return np.where(need_kwh < DUST_KWH, 0, need_kwh)


def _coming_slots(policy: Policy, simulation: Simulation, window: Window) -> pl.DataFrame:
    """`Plan.slots`."""
    load, table, energy_kwh = policy.load, policy.thresholds, simulation.energy_kwh
    need_kwh = likely_need_kwh(load.energy_kwh, energy_kwh * load.efficiency)
    starts_s = window.market.time_s(window.first_slot + np.array(policy.slots))
    return pl.DataFrame(
        {
            "start": clock.datetimes(starts_s, window.market.timezone),
            "expected_price": window.outlook.expected_prices.energy,
            "expected_kw": energy_kwh.mean(axis=1) / table.hours,
            "need_kwh": need_kwh,
            "price_limit": [table.limit(slot, need_kwh[slot]) for slot in policy.slots],
            "price_limit_if_waited": [table.limit(slot, load.energy_kwh) for slot in policy.slots],
        }
    )
