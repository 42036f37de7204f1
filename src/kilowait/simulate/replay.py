"""Running all the policies of a backtest through history."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from importlib import import_module

from kilowait._support.processes import with_helpers
from kilowait._support.progress import Progress, Tally
from kilowait.control.strategies.catalogue import BUILT_IN
from kilowait.prices.products import Product
from kilowait.simulate import parts
from kilowait.simulate.hindsight import HINDSIGHT, site_of_hindsight
from kilowait.simulate.parts import Case, Outcome, Part, PartReplayer
from kilowait.simulate.results import Backtest
from kilowait.simulate.run import Run
from kilowait.simulate.setup import Setup, reference_policy
from kilowait.site.connection import Site

_POLICIES_OF_A_SWEEP = ("optimal", "least-laxity")


def replay(setup: Setup, progress: Progress | None = None, helpers: int = 0) -> Backtest:
    """Replay each policy, and `optimal` on the other sites that it is compared with.

    A long backtest shares its work with up to `helpers` other processes.
    """
    site, all_runs = setup.site, dict[Case, Run]()

    def run_of(policy: str, site: Site, readiness: float | None = setup.drivers.readiness) -> Run:
        case = _case(policy, site, readiness)
        if case not in all_runs:
            all_runs[case] = Run.empty(setup, case.site)
        return all_runs[case]

    runs = {policy: run_of(policy, site) for policy in setup.policies}
    ideal_runs = {}
    if "optimal" in runs and site.has_calls:
        ideal_runs["regulation"] = run_of("optimal", replace(site, has_calls=False))
    if "optimal" in runs and site.min_kw:
        ideal_runs["chargers"] = run_of("optimal", replace(site, min_kw=0, min_run_minutes=0))
    if "optimal" in runs and site.commitment:
        ideal_runs["commitment"] = run_of("optimal", replace(site, commitment=None))
    swept_runs = {
        (limit_kw, policy): run_of(policy, other_site)
        for limit_kw, other_site in setup.swept_sites.items()
        for policy in _POLICIES_OF_A_SWEEP
    }
    by_readiness = {each: run_of("optimal", site, each) for each in setup.drivers.swept_readiness}

    cases = list(all_runs)
    for part, outcomes in _replayed_parts(setup, cases, progress, helpers):
        for number, outcome in zip(part.cases, outcomes, strict=True):
            all_runs[cases[number]].fill_in(part.sessions, outcome.schedule, outcome.reserve)
    return Backtest(setup, runs, ideal_runs, swept_runs, by_readiness)


def _case(policy: str, site: Site, readiness: float | None) -> Case:
    """What is really replayed for a policy on a site."""
    if policy == HINDSIGHT:
        return Case(policy, site_of_hindsight(site), readiness=None)
    if site.commitment and policy == reference_policy(site):
        # Penalties that charging as before would pay for promises must not count as a saving.
        return Case(policy, _without_reserve(site), readiness)
    built_in = BUILT_IN.get(policy)
    if built_in is None:
        return Case(policy, site, readiness)
    if built_in.without_reserve_of:
        return Case(built_in.without_reserve_of, _without_reserve(site), readiness)
    if site.losses and not built_in.feeds_back:
        site = replace(site, losses=None)
    return Case(built_in.one_way_of or policy, site, readiness)


def _without_reserve(site: Site) -> Site:
    if site.product is Product.NONE:
        return site
    return replace(site, product=Product.NONE, has_calls=False, commitment=None)


def _replayed_parts(
    setup: Setup, cases: list[Case], progress: Progress | None, helpers: int
) -> Iterator[tuple[Part, list[Outcome]]]:
    whole, replayer = parts.whole(setup, cases), PartReplayer(setup, cases)
    tally = Tally(whole.work, progress)
    here = partial(replayer, add_work=tally.add)
    divided = parts.divided(setup, cases) if helpers else [whole]
    if len(divided) == 1:
        yield whole, here(whole)
        return
    # A user's strategies stay in this process.
    elsewhere = PartReplayer(replace(setup, own_strategies={}), cases)
    work_done = 0.0
    for part, outcomes in with_helpers(elsewhere, divided, min(helpers, len(divided) - 1), here):
        import_module("scipy.stats")  # the results need it, and meanwhile the helpers go on
        work_done += part.work
        tally.reach(work_done)
        yield part, outcomes
