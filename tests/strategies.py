"""Random small problems, with the awkward values made likely."""

import math

import numpy as np
from hypothesis import strategies as st

import kilowait

PRODUCTS = ["none", "unreserved", "headroom", "up-down"]
SLOT_MINUTES = 30


def random_chain(rng, slots, states):
    def prices(choices):
        return rng.choice(choices, (slots, states)) + rng.choice([0, 7]) * rng.random(
            (slots, states)
        )

    return {
        "initial": rng.dirichlet(np.ones(states)),
        "transition": rng.dirichlet(np.ones(states), (slots - 1, states)),
        "energy": prices([-40, 0, 20, 20, 20, 35, 60, 9000]),
        "up": prices([-5, 0, 4, 30]),
        "down": prices([-5, 0, 4, 30]),
    }


def random_load(rng, slots):
    minutes = slots * SLOT_MINUTES
    departure = int(rng.choice([minutes, minutes - 15, rng.integers(1, minutes + 1)]))
    max_kw = float(rng.choice([3.3, 7.2, 11]))
    slot_kwh = max_kw * SLOT_MINUTES / 60
    needs = [0, slot_kwh * rng.integers(1, slots + 1), *rng.uniform(0, max_kw * departure / 55, 5)]
    load = {
        "energy_kwh": float(rng.choice(needs)),
        "max_kw": max_kw,
        "arrival_minute": int(
            rng.choice([0, rng.integers(departure), rng.integers(departure) // 3])
        ),
        "departure_minute": departure,
        "shortfall_price": float(rng.choice([math.inf, math.inf, 30, 300])),
        "efficiency": float(rng.choice([1, 1, 0.9])),
    }
    if load["shortfall_price"] < math.inf and rng.random() < 0.6:
        load["leave_chance"] = rng.choice([0, 0, 0.01, 0.1, 0.5, 1], slots).tolist()
    return load


@st.composite
def problems(draw):
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    slots = int(rng.integers(1, 5))
    return {
        "chain": random_chain(rng, slots, int(rng.integers(1, 4))),
        "load": random_load(rng, slots),
        "reserve": draw(st.sampled_from(PRODUCTS)),
        "price_known": draw(st.sampled_from(["before", "after"])),
    }


def policy_of(chain, load, reserve, price_known):
    prices = kilowait.models.chain(**chain, slot_minutes=SLOT_MINUTES)
    return kilowait.solve(prices, kilowait.Load(**load), reserve=reserve, price_known=price_known)
