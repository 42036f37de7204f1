"""A site limit: how fast a slot is decided, and an outside check of a schedule."""

import time
import warnings
from datetime import date

import numpy as np
from kilowait.control.dispatch import dispatch

import kilowait
from kilowait.control import planners, rules
from kilowait.control.arrivals import Arrivals, joined
from kilowait.prices.walk import WalkForward
from kilowait.simulate.backtest import prepare
from kilowait.site.connection import Site
from kilowait.site.loads import Loads


def slot_of_10000_cars() -> dict[str, float]:
    """Milliseconds for each slot of an evening, under a limit that binds."""
    data, rng, count = kilowait.sample_data(), np.random.default_rng(0), 10_000
    setup = prepare(
        data.prices, data.sessions, day_ahead=data.day_ahead, timezone="America/Chicago"
    )
    market, first = setup.market, 100 * 96 + 80

    def cars(arrival: np.ndarray) -> Loads:
        stay, slot_kwh = rng.uniform(24, 96, count), rng.choice([3.7, 7.2, 11], count) / 4
        return Loads(
            arrival, arrival + stay, rng.uniform(2, 20, count), slot_kwh, np.full(count, np.inf)
        )

    earlier = joined([cars(first - 672 * week + rng.uniform(0, 96, count)) for week in (1, 2, 3)])
    site = Site(room_kwh=np.full(len(market.energy), 14_000 / 4))
    planner = planners.optimal(WalkForward(market, first - 1), setup.product, setup.price_known)
    rule, fleet = (
        rules.Bidding(planner, site, Arrivals(earlier, 96)),
        cars(np.full(count, first - 1.0)),
    )
    taken_ms, off = [], np.full(count, np.nan)
    for slot in range(first - 1, first + 20):
        started, loads = time.perf_counter(), fleet.since(slot)
        orders = dispatch(
            site, setup.product, slot, loads, rule(slot, loads), market.prices.at(slot), off
        )
        taken_ms.append(1000 * (time.perf_counter() - started))
        fleet.need_kwh[:] -= orders.energy_kwh
    # The first slot also fits the price model.
    return {"median_ms": float(np.median(taken_ms[1:])), "slowest_ms": max(taken_ms[1:])}


def acn_sim(limit_kw: float = 20, volts: int = 230) -> dict[str, float]:
    """Replay a day's schedule in ACN-Sim, which meters it and checks the limit by itself."""
    with warnings.catch_warnings(action="ignore"):
        from acnportal import acnsim, algorithms

    data, day = kilowait.sample_data(), {"start": date(2025, 6, 10), "end": date(2025, 6, 11)}
    result = kilowait.backtest(
        data.prices,
        data.sessions,
        site_limit=limit_kw,
        policies="optimal",
        timezone="America/Chicago",
        **day,
    )
    visits, first = result._setup.visits, result._setup.slots.start
    amps = np.zeros((len(visits.row_of), len(result.load) + 2))
    amps[visits.load, visits.slot - first] = 4000 / volts * result._schedules["optimal"].energy_kwh
    network, events, rows = (
        acnsim.ChargingNetwork(),
        acnsim.EventQueue(),
        result.sessions.filter(policy="optimal"),
    )
    for car, (need_kwh, max_kw) in enumerate(rows.select("energy_kwh", "max_kw").rows()):
        network.register_evse(acnsim.EVSE(str(car), max_rate=1000 * max_kw / volts), volts, 0)
        stay = (int(visits.loads.first_slot[car]) - first, int(visits.loads.deadline[car]) - first)
        ev = acnsim.EV(*stay, need_kwh, str(car), str(car), acnsim.Battery(need_kwh, 0, max_kw))
        events.add_event(acnsim.PluginEvent(stay[0], ev))
    network.add_constraint(acnsim.Current(network.station_ids), 1000 * limit_kw / volts, "site")

    class Replay(algorithms.BaseAlgorithm):
        def schedule(self, active_sessions: object) -> dict[str, list[float]]:
            return {str(car): [row[self.interface.current_time]] for car, row in enumerate(amps)}

    (replay := Replay()).max_recompute = 1
    simulator = acnsim.Simulator(
        network, replay, events, result.load["start"][0], period=15, verbose=False
    )
    simulator.run()
    metered_kwh = [simulator.ev_history[str(car)].energy_delivered for car in range(len(rows))]
    assert network.is_feasible(simulator.pilot_signals)
    assert np.allclose(metered_kwh, rows["delivered_kwh"], atol=1e-3)
    return {
        "cars": len(rows),
        "kwh": float(sum(metered_kwh)),
        "peak_kw": float(simulator.peak * volts / 1000),
    }
