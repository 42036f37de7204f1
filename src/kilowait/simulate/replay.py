"""Running the policies of a backtest through history, side by side."""

import heapq
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import chain

import numpy as np

from kilowait._support.progress import Progress, Tally
from kilowait._support.threads import small_matrices, thread_count
from kilowait.control import planners, rules
from kilowait.control.arrivals import Arrivals
from kilowait.prices.products import Product
from kilowait.prices.walk import WalkForward
from kilowait.simulate import engine
from kilowait.simulate.engine import Schedule
from kilowait.simulate.results import Backtest
from kilowait.simulate.setup import Setup
from kilowait.site.connection import Site

_SIZED = ("optimal", "least-laxity")


def run(setup: Setup, progress: Progress | None = None) -> Backtest:
    """Replay the setup's policies, and `optimal` on the sites that it is compared with."""
    replay, site = _Replay(setup), setup.site
    schedules = {name: replay.add(name, site) for name in setup.policies}
    ideals = {}
    if "optimal" in schedules and site.called:
        ideals["regulation"] = replay.add("optimal", replace(site, called=False))
    if "optimal" in schedules and site.least_kwh:
        ideals["chargers"] = replay.add("optimal", replace(site, least_kwh=0, least_run_slots=0))
    sized = {
        (kw, name): replay.add(name, other) for kw, other in setup.sizes.items() for name in _SIZED
    }
    replay.finish(progress)
    return Backtest(setup, schedules, ideals, sized)


class _Replay:
    """The policies move through time together, so that they share each forecast."""

    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self._pool = ThreadPoolExecutor(1)
        spare_thread = self._pool if thread_count() > 1 else None
        self._walk = WalkForward(setup.market, setup.slots.start, setup.model, spare_thread)
        self._schedules: dict[tuple[str, Site], Schedule] = {}
        self._runs: list[Iterator[int]] = []

    def add(self, name: str, site: Site) -> Schedule:
        """A schedule that `finish` fills in."""
        if self._setup.product is Product.NONE:
            name = name.removesuffix("-energy-only")
        if (name, site) not in self._schedules:
            self._schedules[name, site] = schedule = Schedule.empty(self._setup.visits)
            self._runs.append(self._steps(name, site, schedule))
        return self._schedules[name, site]

    def finish(self, progress: Progress | None) -> None:
        slots = self._setup.slots
        tally, reached = Tally(len(slots), progress), slots.start
        with small_matrices(), self._pool:
            for slot in chain(heapq.merge(*self._runs), [slots.stop]):
                tally.add(slot - reached)
                reached = slot

    def _steps(self, name: str, site: Site, schedule: Schedule) -> Iterator[int]:
        setup = self._setup
        market, visits = setup.market, setup.visits
        product = Product.NONE if name == "optimal-energy-only" else setup.product
        if name == "hindsight" and site.room_kwh is not None:
            yield from engine.best_under_limit(visits, market, product, site.room_kwh, schedule)
        elif name != "hindsight" and not site.is_ideal:
            rule = self._rule(name, product, site)
            yield from engine.dispatched(
                visits, market, product, site, rule, setup.signal, schedule
            )
        else:
            if formula := {"immediate": engine.immediate, "average-rate": engine.average_rate}.get(
                name
            ):
                schedule.energy_kwh[:] = formula(visits)
            else:
                yield from engine.planned(visits, self._planner(name, product), schedule)
            energy_kwh, need_kwh = schedule.energy_kwh, visits.need_kwh(schedule.energy_kwh)
            offers = product.offers(
                market.prices.at(visits.slot), energy_kwh, visits.cap_kwh, need_kwh
            )
            np.copyto(schedule.up_kwh, offers[0])
            np.copyto(schedule.down_kwh, offers[1])

    def _planner(self, name: str, product: Product) -> planners.Planner:
        walk, known = self._walk, self._setup.price_known
        if name == "hindsight":
            return planners.hindsight(walk.market, product, walk.first_slot)
        if name == "day-ahead":
            return planners.day_ahead(walk, product)
        if name == "certainty-equivalent":
            return planners.certainty_equivalent(walk, product, known)
        return planners.optimal(walk, product, known)

    def _rule(self, name: str, product: Product, site: Site) -> rules.Rule:
        if name == "least-laxity":
            return rules.least_laxity
        if simple := {"immediate": rules.immediate, "average-rate": rules.average_rate}.get(name):
            return simple(site)
        if name == "certainty-equivalent" and site.room_kwh is not None:
            return rules.rolling_plan(self._planner("optimal", product), site)
        arrivals = Arrivals(self._setup.visits.loads, self._setup.market.slots_a_day)
        return rules.Bidding(self._planner(name, product), site, arrivals)
