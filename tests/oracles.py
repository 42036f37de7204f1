"""Second opinions on the solver. Nothing here imports kilowait."""

import itertools
import math

import numpy as np
from scipy.optimize import linprog


def departure_chances(load, minutes):
    """The chance that each slot is the load's last, given the `minutes` of its window in each."""
    hazards = np.where(minutes, load.get("leave_chance", 0), 0)
    hazards = [*hazards[:-1], 1]
    return np.array([h * math.prod(1 - x for x in hazards[:t]) for t, h in enumerate(hazards)])


def tree_cost(chain, load, reserve, price_known, slot_minutes):
    """The least expected cost, as one linear program over every history of the chain.

    Each node of the tree has its own energy, up and down reserve, and each leaf its own shortfall.
    The constraints are those of the products' definitions, not the solver's pieces.
    """
    slots, states = np.shape(chain["energy"])
    need = load["energy_kwh"] / load.get("efficiency", 1)
    arrival, departure = load.get("arrival_minute", 0), load["departure_minute"]
    minutes = [
        max(min(departure, (t + 1) * slot_minutes) - max(arrival, t * slot_minutes), 0)
        for t in range(slots)
    ]
    caps = np.array(minutes) * load["max_kw"] / 60
    shortfall_price = load.get("shortfall_price", math.inf)
    if shortfall_price == math.inf:
        need = min(need, caps.sum())
    leaves_after = departure_chances(load, minutes)

    columns, cost, at_most, equal = {}, {}, [], []

    def variable(*name):
        return columns.setdefault(name, len(columns))

    def pay(column, price):
        cost[column] = cost.get(column, 0) + price

    for path in itertools.product(range(states), repeat=slots):
        chance = chain["initial"][path[0]] * math.prod(
            chain["transition"][t][path[t]][path[t + 1]] for t in range(slots - 1)
        )
        drawn = {}
        for t, state in enumerate(path):
            known = path[: t + 1] if price_known == "before" else path[:t]
            e, up, down = (variable(kind, t, known) for kind in ("e", "up", "down"))
            drawn[e] = 1
            if_there = chance * leaves_after[t:].sum()
            pay(e, if_there * chain["energy"][t][state])
            if leaves_after[:t].any():  # what it meant to draw after it has left, it lacks
                pay(e, chance * leaves_after[:t].sum() * shortfall_price)
            at_most += [({e: 1}, caps[t]), ({up: 1, e: -1}, 0)]
            if reserve == "up-down":
                pay(up, -if_there * chain["up"][t][state])
                pay(down, -if_there * chain["down"][t][state])
                at_most += [({e: 1, down: 1}, caps[t]), ({**drawn, down: 1}, need)]
            elif reserve != "none":
                pay(up, -if_there * (chain["up"][t][state] + chain["down"][t][state]) / 2)
            if reserve == "headroom":
                at_most.append(({e: 1, up: 1}, caps[t]))
        if shortfall_price < math.inf:
            drawn[short := variable("short", path)] = 1
            pay(short, chance * shortfall_price)
        equal.append((drawn, need))

    def matrix(rows):
        dense = np.zeros((len(rows), len(columns)))
        for line, (terms, _) in zip(dense, rows, strict=True):
            line[list(terms)] = list(terms.values())
        return dense, [bound for _, bound in rows]

    objective = [cost.get(column, 0) for column in range(len(columns))]
    answer = linprog(objective, *matrix(at_most), *matrix(equal))
    assert answer.success, answer.message
    return answer.fun / 1000


def two_way_tree_cost(chain, load, two_way, price_known, slot_minutes):
    """The same for a load that may feed back. Needs count in the battery, as in a problem file."""
    slots, states = np.shape(chain["energy"])
    efficiency, shortfall_price = load.get("efficiency", 1), load.get("shortfall_price", math.inf)
    arrival, departure = load.get("arrival_minute", 0), load["departure_minute"]
    starts = slot_minutes * np.arange(slots)
    minutes = np.maximum(
        np.minimum(departure, starts + slot_minutes) - np.maximum(arrival, starts), 0
    )
    leaves_after, need = departure_chances(load, minutes), load["energy_kwh"]
    if shortfall_price == math.inf:
        need = min(need, minutes.sum() / 60 * load["max_kw"] * efficiency)

    columns, cost, rows, fixed = {}, {}, [], 0.0
    for path in itertools.product(range(states), repeat=slots):
        chance = chain["initial"][path[0]] * math.prod(
            chain["transition"][t][path[t]][path[t + 1]] for t in range(slots - 1)
        )
        gained = {}
        for t, state in enumerate(path):
            known = path[: t + 1] if price_known == "before" else path[:t]
            drawn, fed = (columns.setdefault((way, t, known), len(columns)) for way in (0, 1))
            gained |= {drawn: efficiency, fed: -1 / efficiency}
            price, if_there = chain["energy"][t][state], chance * leaves_after[t:].sum()
            cost[drawn] = cost.get(drawn, 0) + if_there * price
            cost[fed] = cost.get(fed, 0) + if_there * (two_way["wear"] - price)
            most_left = (
                0 if t == slots - 1 and shortfall_price == math.inf else two_way["depth_kwh"]
            )
            rows += [(dict(gained), need), ({k: -v for k, v in gained.items()}, most_left - need)]
            if shortfall_price < math.inf:
                lacking = chance * leaves_after[t] * shortfall_price / efficiency
                fixed += lacking * need
                cost |= {column: cost[column] - lacking * gain for column, gain in gained.items()}

    dense = np.zeros((len(rows), len(columns)))
    for line, (terms, _) in zip(dense, rows, strict=True):
        line[list(terms)] = list(terms.values())
    bounds = [(0, (load, two_way)[way]["max_kw"] * minutes[t] / 60) for way, t, _ in columns]
    objective = [cost[column] for column in range(len(columns))]
    answer = linprog(objective, dense, [bound for _, bound in rows], bounds=bounds)
    assert answer.success, answer.message
    return (answer.fun + fixed) / 1000


def best_battery_profit(prices, hours, capacity_kwh, max_kw, efficiency, wear):
    """What a battery that begins empty earns at known prices, which are not negative."""
    count = len(prices)
    so_far = np.tril(np.ones((count, count)))
    stored = np.hstack([so_far * efficiency, -so_far / efficiency])
    most = np.append(np.full(count, capacity_kwh), np.zeros(count))
    answer = linprog(
        np.append(prices, wear - prices),
        np.vstack([stored, -stored]),
        most,
        bounds=(0, max_kw * hours),
    )
    assert answer.success, answer.message
    return -answer.fun / 1000
