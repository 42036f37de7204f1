"""How time and memory grow with threads, the horizon and the fleet."""

import subprocess
import sys
from collections.abc import Callable
from functools import partial

import kilowait
from benchmarks.measure import chain, fleet, peak_bytes, seconds, threads


def second_thread() -> dict[str, float]:
    """The speed-up from one thread to two, on the tables of a thousand cars over two days."""
    model, loads = chain(192), fleet(1000, 192)

    def tables(count: int) -> None:
        with threads(count):
            kilowait.Aggregator(model).add(loads)

    one, two = seconds(partial(tables, 1), partial(tables, 2), rounds=5)
    return {"tables": one / two}


def tenfold() -> dict[str, dict[str, float]]:
    """Growth at ten times the size, beside the growth that the method needs."""

    def table(slots: int, need_slots: int) -> Callable[[], object]:
        model, load = chain(slots), kilowait.Load(need_slots, 4, 15 * slots)
        return lambda: kilowait.Aggregator(model).add({"car": load})

    def decisions(count: int) -> Callable[[], object]:
        aggregator = kilowait.Aggregator(chain(96))
        aggregator.add(fleet(count, 96))
        return lambda: aggregator.decide(30)

    def growth(small: Callable[[], object], large: Callable[[], object], needed: int) -> dict:
        fast, slow = seconds(small, large, rounds=5)
        memory = peak_bytes(large) / peak_bytes(small)
        return {"time": slow / fast, "memory": memory, "method_needs": needed}

    return {
        "horizon": growth(table(96, 24), table(960, 24), 10),
        "horizon_and_need": growth(table(96, 96), table(960, 960), 100),
        "fleet": growth(decisions(10_000), decisions(100_000), 10),
    }


def start_up() -> dict[str, float]:
    """Seconds for a fresh process to show the help, and to solve from cached kernels."""
    solve = "from kilowait import *; solve(models.known([1], slot_minutes=5), Load(1, 1, 5)).bid(0)"

    def run(*arguments: str) -> None:
        subprocess.run([sys.executable, *arguments], check=True, capture_output=True)

    times = seconds(partial(run, "-m", "kilowait", "--help"), partial(run, "-c", solve), rounds=2)
    return dict(zip(["help", "first_solve"], times, strict=True))
