"""Sharing long jobs with helper processes. Threads cannot help with work that is mostly Python.

Loky starts the helpers. Unlike `multiprocessing`, it neither forks nor reruns the user's script.
"""

import multiprocessing
import os
import pickle
import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from importlib import import_module
from typing import Any

import loky

from kilowait._support.memory import collect_garbage_seldom
from kilowait._support.threads import Item, Result, thread_count

# Each helper takes about 300 MB.
_MOST_HELPERS = 3
_started_early: list[Executor] = []
_work_of_this_helper: Callable[[Any], Any] | None = None


class _RestartedError(Exception):
    """Loky restarts a helper whose memory has grown much. The new one does not know the work."""


def spare_cores() -> int:
    """How many helpers may be started."""
    may_have_children = not multiprocessing.current_process().daemon
    return min(thread_count() - 1, _MOST_HELPERS) if may_have_children else 0


@contextmanager
def one_helper_started_early(module: str) -> Iterator[None]:
    """Let a helper load `module` already, while this process does its own loading and reading."""
    with ExitStack() as stack:
        if spare_cores():
            helper = stack.enter_context(_new_helper())
            helper.submit(_load, module)
            _started_early.append(helper)
            stack.callback(_started_early.clear)
        yield


@contextmanager
def meanwhile(module: str, function: str) -> Iterator[None]:
    """Let a helper call a function that is of use but not needed. It is stopped at the end."""
    with ExitStack() as stack:
        if spare_cores():
            stack.enter_context(_new_helper()).submit(_call, module, function)
        yield


def with_helpers(
    work: Callable[[Item], Result],
    jobs: Sequence[Item],
    helpers: int,
    work_here: Callable[[Item], Result],
) -> Iterator[tuple[Item, Result]]:
    """Each job with its result. The first job is always done here.

    This process goes forward through the jobs with `work_here`. Each helper gets a copy of `work`,
    and goes backward from the last job once it is ready. So nobody waits for a helper to start.
    """
    # Whoever comes to a job first takes it. This process does so by cancelling the job's future.
    futures: list[Future[Result]] = [Future() for _ in jobs]
    futures[0].cancel()
    backward = iter(list(zip(jobs, futures, strict=True))[::-1])
    pickled_work = pickle.dumps(work)
    # A large job is no memory leak, and `_ask` copes with the restart.
    warnings.filterwarnings("ignore", "A worker was restarted", module="loky")
    with ExitStack() as stack:
        threads = stack.enter_context(ThreadPoolExecutor(helpers))
        feeders = [
            threads.submit(_keep_busy, stack.enter_context(_new_helper()), pickled_work, backward)
            for _ in range(helpers)
        ]
        for job, future in zip(jobs, futures, strict=True):
            is_ours = future.cancel()
            if is_ours or isinstance(future.exception(), BrokenExecutor):
                yield job, work_here(job)
            else:
                yield job, future.result()
        for feeder in feeders:
            if feeder.done() and isinstance(error := feeder.exception(), Exception):
                message = f"A helper process was lost, so its work was done without it: {error}"
                warnings.warn(message, stacklevel=1)


@contextmanager
def _new_helper() -> Iterator[Executor]:
    helper: Any = _started_early.pop() if _started_early else None
    helper = helper or loky.ProcessPoolExecutor(1, initializer=_set_up, initargs=[os.getpid()])
    try:
        yield helper
    finally:
        helper.shutdown(kill_workers=True)


def _keep_busy(
    helper: Executor, pickled_work: bytes, jobs: Iterator[tuple[Item, Future[Any]]]
) -> None:
    helper.submit(_take_on, pickled_work).result()
    for job, future in jobs:
        if not future.set_running_or_notify_cancel():
            return
        try:
            future.set_result(_ask(helper, job, pickled_work))
        except BaseException as error:
            future.set_exception(error)
            raise


def _ask(helper: Executor, job: object, pickled_work: bytes) -> object:
    try:
        return helper.submit(_do, job).result()
    except _RestartedError:
        return helper.submit(_take_on_and_do, pickled_work, job).result()


def _set_up(parent: int) -> None:
    """Prepare a new helper."""

    def end_with_parent() -> None:  # a parent that is killed cannot stop its helpers
        while os.getppid() == parent:
            time.sleep(1)
        os._exit(1)

    if os.name == "posix":  # elsewhere, an orphan keeps the id of its parent
        threading.Thread(target=end_with_parent, daemon=True).start()
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # on Ctrl-C its parent stops it
    collect_garbage_seldom()


def _load(module: str) -> None:
    import_module(module)


def _call(module: str, function: str) -> None:
    getattr(import_module(module), function)()


def _take_on(pickled_work: bytes) -> None:
    global _work_of_this_helper
    _work_of_this_helper = pickle.loads(pickled_work)


def _do(job: object) -> object:
    if _work_of_this_helper is None:
        raise _RestartedError
    return _work_of_this_helper(job)


def _take_on_and_do(pickled_work: bytes, job: object) -> object:
    _take_on(pickled_work)
    return _do(job)
