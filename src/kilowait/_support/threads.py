"""Running compiled kernels side by side.

The kernels release the interpreter lock and plain threads call them. Unlike Numba's own thread
pools, that is safe under `fork` and when several threads of a host program call in at once.
"""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from typing import TypeVar

from threadpoolctl import threadpool_limits

from kilowait._support.errors import InputError

Item = TypeVar("Item")
Result = TypeVar("Result")


def thread_count() -> int:
    """`KILOWAIT_THREADS`, or else every core that this process may use."""
    setting = os.environ.get("KILOWAIT_THREADS")
    if not setting:
        affinity = getattr(os, "sched_getaffinity", None)
        return len(affinity(0)) if affinity else os.cpu_count() or 1
    if not setting.isdecimal() or int(setting) < 1:
        raise InputError(f"KILOWAIT_THREADS is {setting!r}. Set it to 1 or more, or unset it.")
    return int(setting)


def small_matrices() -> AbstractContextManager[object]:
    """Keep BLAS to one thread. On small matrices its others only spin, and change the rounding."""
    return threadpool_limits(1, "blas")  # type: ignore[no-any-return]


def in_threads(work: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """`map`, spread over threads. Results keep their order."""
    jobs = list(items)
    threads = min(thread_count(), len(jobs))
    if threads <= 1:
        yield from map(work, jobs)
        return
    with ThreadPoolExecutor(threads) as pool:
        yield from pool.map(work, jobs)
