"""Dividing a backtest into parts that can be replayed apart, and replaying one of them."""

import heapq
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kilowait._support.arrays import Bools
from kilowait._support.clock import DAY_S, month_of
from kilowait._support.threads import small_matrices
from kilowait.billing.bill import Schedule
from kilowait.control.strategies.catalogue import BUILT_IN
from kilowait.prices.forecasters import Basis, Forecaster
from kilowait.simulate.hindsight import HINDSIGHT, hindsight
from kilowait.simulate.loop import step_by_step
from kilowait.simulate.planned_departures import planned_departures_of
from kilowait.simulate.reserve_market import ReserveLog
from kilowait.simulate.run import Run
from kilowait.simulate.setup import Setup
from kilowait.simulate.shortcut import shortcut
from kilowait.site.connection import Site

# Work is counted in the slots of one policy on an ideal site. A step of another site takes longer.
_WORK_OF_A_STEP = 5
# A smaller backtest ends before a helper process could start.
_WORTH_HELPERS = 150_000


class Case(NamedTuple):
    """One policy on one site."""

    policy: str
    site: Site
    readiness: float | None

    @property
    def is_separable(self) -> bool:
        """Whether no session affects another. A readiness ties them: it learns from shortfalls."""
        return self.site.is_ideal and self.readiness is None


class Part(NamedTuple):
    """Some of the cases, by their numbers, for some of the sessions."""

    cases: list[int]
    sessions: Bools
    work: float


class Outcome(NamedTuple):
    """What one case did for the sessions of a part."""

    schedule: Schedule
    reserve: ReserveLog


def whole(setup: Setup, cases: Sequence[Case]) -> Part:
    """The part that holds everything."""
    return _part(setup, cases, list(range(len(cases))))


def divided(setup: Setup, cases: Sequence[Case]) -> list[Part]:
    """Parts for several processes, if that is worth it. The first must stay in this one."""
    everything = whole(setup, cases)
    # A user's forecast function may learn as it goes, so it must see time pass only once.
    if everything.work < _WORTH_HELPERS or setup.forecast_function:
        return [everything]
    own = [n for n, case in enumerate(cases) if case.policy in setup.own_strategies]
    separable = [n for n, case in enumerate(cases) if case.is_separable and n not in own]
    coupled = [n for n in everything.cases if n not in own + separable]

    # This process starts at the front and the helpers at the back. So the slowest cases, which are
    # the first ones, go to both ends.
    front = [_part(setup, cases, group) for group in (own, coupled[:1]) if group]
    back = [_part(setup, cases, [number]) for number in reversed(coupled[1:])]
    # Where sessions do not interact, those of each month are a part of their own.
    month = month_of(setup.sessions.arrival_s // DAY_S)
    months = [_part(setup, cases, separable, month == m) for m in np.unique(month) if separable]
    return [*front, *months, *back]


def _part(
    setup: Setup, cases: Sequence[Case], numbers: list[int], sessions: Bools | None = None
) -> Part:
    sessions = np.ones(len(setup.sessions), bool) if sessions is None else sessions
    work_of_a_slot = sum(1 if cases[n].site.is_ideal else _WORK_OF_A_STEP for n in numbers)
    return Part(numbers, sessions, len(setup.slots) * work_of_a_slot * float(sessions.mean()))


class PartReplayer:
    """Replays any part of one backtest. It keeps the price models that it has fitted."""

    def __init__(self, setup: Setup, cases: Sequence[Case]) -> None:
        self._setup = setup
        self._cases = cases

    def __call__(
        self, part: Part, add_work: Callable[[float], None] = lambda work: None
    ) -> list[Outcome]:
        """The outcome of each of its cases. They move through time together, to share forecasts."""
        setup = self._setup.of_sessions(part.sessions)
        runs = [Run.empty(setup, self._cases[number].site) for number in part.cases]
        with small_matrices():
            replays = [
                self._replay(run, self._cases[number])
                for run, number in zip(runs, part.cases, strict=True)
            ]
            reached, work_of_a_slot = setup.slots.start, part.work / len(setup.slots)
            for slot in heapq.merge(*replays, [setup.slots.stop]):
                if slot > reached:
                    add_work((slot - reached) * work_of_a_slot)
                    reached = slot
        return [Outcome(run.schedule, run.reserve) for run in runs]

    def _replay(self, run: Run, case: Case) -> Iterator[int]:
        """The work that fills in `run`. It yields the slots that it has reached."""
        if case.policy == HINDSIGHT:
            return hindsight(run)
        planned, forecasters = (
            planned_departures_of(case.policy, run, case.readiness),
            self._forecasters,
        )
        if case.policy not in BUILT_IN:
            return step_by_step(run, self._setup.own_strategies[case.policy], planned, forecasters)
        strategy = BUILT_IN[case.policy].make(run.site)
        faster = shortcut(run, strategy, planned, forecasters)
        return faster or step_by_step(run, strategy, planned, forecasters)

    @cached_property
    def _forecasters(self) -> Mapping[Basis, Forecaster]:
        return self._setup.forecasters()
