"""Running independent jobs here or on a Dask cluster, with the same results."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from functools import partial

from kilowait._support.errors import InputError
from kilowait._support.progress import Progress, Tally
from kilowait._support.threads import Item, Result, in_threads, small_matrices

_CONNECT_S = 10


def run_jobs(
    work: Callable[[Item], Result],
    jobs: Sequence[Item],
    scheduler: str | None,
    progress: Progress | None,
) -> list[Result]:
    """`work` of each job, in order. Dask runs a job again if its worker dies."""
    tally = Tally(len(jobs), progress)
    as_they_finish = _on_cluster(work, jobs, scheduler) if scheduler else in_threads(work, jobs)
    results = []
    with small_matrices():
        for result in as_they_finish:
            results.append(result)
            tally.add(1)
    return results


def _on_cluster(
    work: Callable[[Item], Result], jobs: Sequence[Item], scheduler: str
) -> Iterator[Result]:
    try:
        from distributed import Client, KilledWorker
    except ImportError:
        raise InputError("--scheduler needs Dask. Run: pip install 'kilowait[cluster]'") from None
    try:
        client = Client(scheduler, timeout=_CONNECT_S, set_as_default=False)
    except (OSError, ValueError):
        raise InputError(
            f"No Dask scheduler answers at {scheduler}. Start one with `dask scheduler`, and give "
            "the address that it prints."
        ) from None
    with client:
        try:
            client.wait_for_workers(1, timeout=3 * _CONNECT_S)
            futures = [client.submit(partial(_as_here, work, job), pure=False) for job in jobs]
            yield from (future.result() for future in futures)
        except TimeoutError:
            raise InputError(
                f"{scheduler} has no workers. Run `dask worker {scheduler}`."
            ) from None
        except (CancelledError, OSError):
            raise InputError(
                f"The scheduler at {scheduler} was lost. Start it and run again."
            ) from None
        except KilledWorker:
            raise InputError("A job brought down several workers. Give them more memory.") from None


def _as_here(work: Callable[[Item], Result], job: Item) -> Result:
    # Left in place, because other jobs may be running in this worker's other threads.
    small_matrices()
    return work(job)
