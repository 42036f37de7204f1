"""Running all the policies of a backtest through history, side by side."""

import heapq
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace

from kilowait._support.progress import Progress, Tally
from kilowait._support.threads import small_matrices, thread_count
from kilowait.control.strategies.catalogue import BUILT_IN
from kilowait.prices.forecasters import forecasters_of
from kilowait.prices.products import Product
from kilowait.prices.walk import WalkForward
from kilowait.simulate.hindsight import HINDSIGHT, hindsight
from kilowait.simulate.loop import step_by_step
from kilowait.simulate.results import Backtest
from kilowait.simulate.run import Run
from kilowait.simulate.setup import Setup
from kilowait.simulate.shortcut import shortcut
from kilowait.site.connection import Site

_POLICIES_OF_A_SWEEP = ("optimal", "least-laxity")


def replay(setup: Setup, progress: Progress | None = None) -> Backtest:
    """Replay each policy, and `optimal` on the other sites that it is compared with."""
    site = setup.site
    with small_matrices(), ThreadPoolExecutor(2) as spare_threads:
        replays = _Replays(setup, spare_threads if thread_count() > 1 else None)
        runs = {name: replays.add(name, site) for name in setup.policies}
        ideal_runs = {}
        if "optimal" in runs and site.has_calls:
            ideal_runs["regulation"] = replays.add("optimal", replace(site, has_calls=False))
        if "optimal" in runs and site.min_kw:
            ideal_chargers = replace(site, min_kw=0, min_run_minutes=0)
            ideal_runs["chargers"] = replays.add("optimal", ideal_chargers)
        swept_runs = {
            (limit_kw, name): replays.add(name, other_site)
            for limit_kw, other_site in setup.swept_sites.items()
            for name in _POLICIES_OF_A_SWEEP
        }
        replays.finish(progress)
    return Backtest(setup, runs, ideal_runs, swept_runs)


class _Replays:
    """The runs move through time together, so that they share each forecast."""

    def __init__(self, setup: Setup, spare_threads: ThreadPoolExecutor | None) -> None:
        self._setup = setup
        self._spare_threads = spare_threads
        self._elsewhere: list[Future[list[int]]] = []
        walk = WalkForward(
            setup.market, setup.slots.start, setup.model, setup.forecast_function, spare_threads
        )
        self._forecasters = forecasters_of(walk)
        self._runs: dict[tuple[object, ...], Run] = {}
        self._work: list[Iterator[int]] = []

    def add(self, name: str, site: Site) -> Run:
        """The run of a policy on a site. `finish` fills it in."""
        if name == HINDSIGHT:
            run, work = hindsight(self._setup)
            if self._spare_threads and not run.site.is_ideal:
                # It needs no forecast, and HiGHS lets other threads run while it works.
                self._elsewhere.append(self._spare_threads.submit(lambda: list(work)))
            else:
                self._work.append(work)
            return run
        if name not in BUILT_IN:
            run = Run.empty(self._setup, site)
            self._work.append(
                step_by_step(run, self._setup.own_strategies[name], self._forecasters)
            )
            return run
        built_in = BUILT_IN[name]
        if not built_in.sells_reserve and site.product is not Product.NONE:
            site = replace(site, product=Product.NONE, has_calls=False)
        # With no reserve to sell, `optimal` and `optimal-energy-only` are one run.
        key = (built_in.make, site)
        if key not in self._runs:
            self._runs[key] = run = Run.empty(self._setup, site)
            strategy = built_in.make(site)
            faster = shortcut(run, strategy, self._forecasters)
            self._work.append(faster or step_by_step(run, strategy, self._forecasters))
        return self._runs[key]

    def finish(self, progress: Progress | None) -> None:
        """Do the work of all runs, in order of time."""
        slots = self._setup.slots
        tally, reached = Tally(len(slots), progress), slots.start
        for slot in heapq.merge(*self._work):
            if slot > reached:
                tally.add(slot - reached)
                reached = slot
        for work in self._elsewhere:
            work.result()
        tally.add(slots.stop - reached)
