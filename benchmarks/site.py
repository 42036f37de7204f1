"""A site limit: how fast a slot is decided, and an outside check of a schedule."""

import time
import warnings
from datetime import date, timedelta

import numpy as np
import polars as pl

import kilowait
from kilowait.control.arrivals import ArrivalForecast
from kilowait.control.observation import SiteContext
from kilowait.control.step import step
from kilowait.control.strategies.catalogue import optimal
from kilowait.prices.forecasters import forecasters_of
from kilowait.prices.walk import WalkForward
from kilowait.readers.market import MarketFiles
from kilowait.site.connection import Chargers, Site
from kilowait.site.loads import Loads

ZONE = "America/Chicago"
SLOT = timedelta(minutes=15)


def slot_of_10000_cars(count: int = 10_000) -> dict[str, float]:
    """Milliseconds for each slot of an evening, under a limit that binds."""
    data, rng = kilowait.sample_data(), np.random.default_rng(0)
    market = MarketFiles.read(data.prices, {"day_ahead": data.day_ahead, "timezone": ZONE}).market()
    first = 100 * 96 + 79

    def cars(arrival: np.ndarray) -> Loads:
        departure = arrival + rng.uniform(24, 96, count)
        slot_kwh = rng.choice([3.7, 7.2, 11], count) / 4
        return Loads(
            arrival, departure, rng.uniform(2, 20, count), slot_kwh, np.full(count, np.inf)
        )

    earlier = [cars(first + 1 - 672 * week + rng.uniform(0, 96, count)) for week in (1, 2, 3)]
    site = Site(market, capacity_kw=np.full(market.slots, 14_000.0))
    forecasters = forecasters_of(WalkForward(market, first))
    context = SiteContext(site, market, forecasters, ArrivalForecast(Loads.joined(earlier), market))
    strategy, fleet = optimal(site), cars(np.full(count, float(first)))
    chargers = Chargers(np.zeros(count), np.full(count, np.nan), np.zeros(count, bool))
    taken_ms = []
    for slot in range(first, first + 21):
        ids, started = np.arange(count).astype(object), time.perf_counter()
        taken = step(strategy, context, slot, ids, fleet.since(slot), chargers)
        taken_ms.append(1000 * (time.perf_counter() - started))
        fleet.need_kwh[:] -= taken.allocation.energy_kwh
    # The first slot also fits the price model.
    return {"median_ms": float(np.median(taken_ms[1:])), "slowest_ms": max(taken_ms[1:])}


def acn_sim(limit_kw: float = 20, volts: int = 230) -> dict[str, float]:
    """Replay a day's schedule in ACN-Sim, which meters it and checks the limit by itself."""
    with warnings.catch_warnings(action="ignore"):
        from acnportal import acnsim, algorithms

    data, days = kilowait.sample_data(), {"start": date(2025, 6, 10), "end": date(2025, 6, 11)}
    result = kilowait.backtest(
        data.prices, data.sessions, site_limit=limit_kw, policies="optimal", timezone=ZONE, **days
    )
    start, cars = result.load["start"][0], result.sessions.filter(policy="optimal")
    schedule = result.schedule("optimal").with_columns(
        slot=((pl.col("start") - start) / SLOT).cast(int), amps=pl.col("energy_kwh") * 4000 / volts
    )
    amps = {(id, slot): amps for id, slot, amps in schedule["id", "slot", "amps"].rows()}

    network, events = acnsim.ChargingNetwork(), acnsim.EventQueue()
    for id, need_kwh, max_kw in cars["id", "energy_kwh", "max_kw"].rows():
        network.register_evse(acnsim.EVSE(id, max_rate=1000 * max_kw / volts), volts, 0)
        slots = schedule.filter(id=id)["slot"]
        battery = acnsim.Battery(need_kwh, 0, max_kw)
        car = acnsim.EV(slots.min(), slots.max() + 1, need_kwh, id, id, battery)
        events.add_event(acnsim.PluginEvent(slots.min(), car))
    network.add_constraint(acnsim.Current(network.station_ids), 1000 * limit_kw / volts, "site")

    class Replay(algorithms.BaseAlgorithm):
        def schedule(self, active_sessions: object) -> dict[str, list[float]]:
            return {id: [amps.get((id, self.interface.current_time), 0)] for id in cars["id"]}

    replay = Replay()
    replay.max_recompute = 1
    simulator = acnsim.Simulator(network, replay, events, start, period=15, verbose=False)
    simulator.run()
    metered_kwh = [simulator.ev_history[id].energy_delivered for id in cars["id"]]
    assert network.is_feasible(simulator.pilot_signals)
    assert np.allclose(metered_kwh, cars["delivered_kwh"], atol=1e-3)
    return {
        "cars": len(cars),
        "kwh": float(sum(metered_kwh)),
        "peak_kw": float(simulator.peak * volts / 1000),
    }
