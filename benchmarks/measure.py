"""Timing, and the price chain that the benchmarks share."""

import os
import time
import tracemalloc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import polars as pl

import kilowait


def seconds(*works: Callable[[], object], rounds: int = 9) -> list[float]:
    """The best time of each. They take turns, so that a busy machine slows them alike."""
    best = [np.inf] * len(works)
    for _ in range(rounds):
        for turn, work in enumerate(works):
            work()
            started = time.perf_counter()
            work()
            best[turn] = min(best[turn], time.perf_counter() - started)
    return best


def peak_bytes(work: Callable[[], object]) -> int:
    """The most memory that `work` has allocated at once."""
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


@contextmanager
def threads(count: int) -> Iterator[None]:
    """Let kilowait use `count` threads."""
    os.environ["KILOWAIT_THREADS"] = str(count)
    yield
    del os.environ["KILOWAIT_THREADS"]


def chain(slots: int, states: int = 51) -> kilowait.PriceModel:
    """A persistent price that is the same process in every slot, as QuantEcon needs."""
    price = np.linspace(-10, 90, states)
    transition = np.exp(-(((price - 40 - 0.8 * (price[:, None] - 40)) / 12) ** 2) / 2)
    transition /= transition.sum(axis=1, keepdims=True)
    energy = np.tile(price, (slots, 1))
    return kilowait.models.chain(transition[states // 2], transition, energy, slot_minutes=15)


def fleet(count: int, slots: int, seed: int = 0) -> dict[str, kilowait.Load]:
    """Cars that are plugged in now, and leave at any minute of the coming `slots`."""
    rng = np.random.default_rng(seed)
    minutes, max_kw = rng.integers(30, 15 * slots + 1, count), rng.choice([3.7, 7.2, 11], count)
    energy_kwh = rng.random(count) * np.minimum(60, max_kw * minutes / 60)
    rows = zip(energy_kwh.tolist(), max_kw.tolist(), minutes.tolist(), strict=True)
    return {str(name): kilowait.Load(*row) for name, row in enumerate(rows)}


def with_blanks_as_zero(data: Path, *names: str) -> pl.DataFrame:
    """New York's prices, as the authors of the published figures read them."""
    files = (data / "nyiso" / f"{name}.csv" for name in names)
    frames = (pl.read_csv(each, schema_overrides={"price": pl.Float64}) for each in files)
    return pl.concat(frames).fill_null(0)
