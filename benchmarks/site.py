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


def acn_sim(limit_amps: float = 32, garage_amps: float = 20, volts: int = 230) -> dict[str, object]:
    """Replay a day on an unbalanced site in ACN-Sim, which meters it and checks each phase itself.

    Half of the cars are on L1. Every third is in the garage. A car on three phases is three of
    ACN-Sim's, which knows only one-phase chargers.
    """
    with warnings.catch_warnings(action="ignore"):
        from acnportal import acnsim, algorithms

    data, days = kilowait.sample_data(), {"start": date(2025, 6, 10), "end": date(2025, 6, 11)}
    number = pl.int_range(pl.len())
    wiring = (number % 6).replace_strict(dict(enumerate(["L1", "L1", "L2", "L1", "L1L2L3", "L3"])))
    cars = data.sessions.with_columns(
        wiring=wiring, circuit=pl.when(number % 3 == 1).then(pl.lit("garage"))
    )
    limits = {"limit_amps": limit_amps, "circuits": {"garage": garage_amps}}
    result = kilowait.backtest(
        data.prices, cars, policies="optimal", timezone=ZONE, **limits, **days
    )
    start = result.load["start"][0]
    schedule = result.schedule("optimal").with_columns(
        slot=((pl.col("start") - start) / SLOT).cast(int)
    )
    # One row for each phase of each car.
    wires = (
        result.sessions.filter(policy="optimal")
        .join(cars.select("id", "wiring", "circuit"), on="id")
        .with_columns(phase=pl.col("wiring").str.extract_all("L."))
        .with_columns(phases=pl.col("phase").list.len())
        .explode("phase")
        .with_columns(station=pl.format("{} {}", "id", "phase"))
    )

    network, events, amps = acnsim.ChargingNetwork(), acnsim.EventQueue(), {}
    for wire in wires.to_dicts():
        station, own = wire["station"], schedule.filter(id=wire["id"])
        need_kwh, max_kw = wire["energy_kwh"] / wire["phases"], wire["max_kw"] / wire["phases"]
        angle = {"L1": 0, "L2": -120, "L3": 120}[wire["phase"]]
        network.register_evse(acnsim.EVSE(station, max_rate=1000 * max_kw / volts), volts, angle)
        first, stop = own["slot"].min(), own["slot"].max() + 1
        car = acnsim.EV(
            first, stop, need_kwh, station, station, acnsim.Battery(need_kwh, 0, max_kw)
        )
        events.add_event(acnsim.PluginEvent(first, car))
        for slot, kwh in own["slot", "energy_kwh"].rows():
            amps[station, slot] = 4000 * kwh / wire["phases"] / volts
    for name, part, limit in (
        ("site", wires, limit_amps),
        ("garage", wires.filter(circuit="garage"), garage_amps),
    ):
        for (phase,), on_it in part.group_by("phase", maintain_order=True):
            network.add_constraint(
                acnsim.Current(on_it["station"].to_list()), limit, f"{name} {phase}"
            )

    class Replay(algorithms.BaseAlgorithm):
        def schedule(self, active_sessions: object) -> dict[str, list[float]]:
            now = self.interface.current_time
            return {station: [amps.get((station, now), 0)] for station in wires["station"]}

    replay = Replay()
    replay.max_recompute = 1
    simulator = acnsim.Simulator(network, replay, events, start, period=15, verbose=False)
    simulator.run()
    metered_kwh = [simulator.ev_history[station].energy_delivered for station in wires["station"]]
    assert network.is_feasible(simulator.pilot_signals)
    assert np.allclose(metered_kwh, wires["delivered_kwh"] / wires["phases"], atol=1e-3)
    highest_amps = np.abs(network.constraint_current(simulator.charging_rates)).max(axis=1)
    return {
        "cars": wires["id"].n_unique(),
        "kwh": float(sum(metered_kwh)),
        "highest_amps": dict(zip(network.constraint_index, highest_amps.tolist(), strict=True)),
    }
