"""What each policy would have cost on a user's own history."""

import heapq
import math
from collections.abc import Callable, Iterable
from datetime import date, timedelta
from functools import partial
from itertools import chain
from typing import Unpack, cast

import numpy as np

from kilowait._support import clock
from kilowait._support.arrays import Floats
from kilowait._support.errors import InputError, check_keywords, keywords_of, number, one_of
from kilowait._support.jobs import run_jobs
from kilowait._support.progress import Progress, Tally
from kilowait._support.threads import small_matrices
from kilowait.fleet import planners
from kilowait.fleet.sessions import Sessions
from kilowait.policy.products import Product
from kilowait.prices.fitted import MODELS
from kilowait.prices.walk import WalkForward
from kilowait.readers.market import MarketFiles, MarketOptions
from kilowait.readers.prices import Prices
from kilowait.readers.sessions import SessionOptions, SessionSource, read_sessions
from kilowait.simulate import engine
from kilowait.simulate.engine import Schedule
from kilowait.simulate.results import Backtest
from kilowait.simulate.setting import Setting, check_history, covered

Day = date | str | None


class BacktestOptions(MarketOptions, SessionOptions):
    """The keywords for all of a backtest's files."""


def backtest(
    prices: Prices,
    sessions: SessionSource,
    *,
    reserve: str | None = None,
    model: str = "markov",
    shortfall_price: float = math.inf,
    efficiency: float = 1.0,
    start: Day = None,
    end: Day = None,
    policies: Iterable[str] | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
    **options: Unpack[BacktestOptions],
) -> Backtest:
    """Replay `sessions` under each policy, deciding only on what was published at the time.

    Parameters
    ----------
    prices, sessions
        Files, data frames, or what the `read_` functions return. Prices before the first session
        are the history that the model is fitted to.
    reserve
        The product sold: `unreserved` by default if there are reserve prices, else `none`.
    model
        The price model: `markov`, or the paper's independent `normal` prices.
    shortfall_price, efficiency
        As for `Load`.
    start, end
        Keep only the sessions that lie within these days, both included.
    policies
        Run only these, besides the ones that `captured` is measured between.
    scheduler
        The address of a Dask scheduler to run on.
    progress
        Called with the share of the work that is done.
    options
        More prices, and how to read the files: see `MarketOptions` and `SessionOptions`.
    """
    setting = prepare(
        prices,
        sessions,
        reserve=reserve,
        model=model,
        shortfall_price=shortfall_price,
        efficiency=efficiency,
        start=start,
        end=end,
        policies=policies,
        **options,
    )
    if scheduler:
        return run_jobs(partial(run, progress=None), [setting], scheduler, progress)[0]
    return run(setting, progress)


def prepare(
    prices: Prices,
    sessions: SessionSource,
    *,
    reserve: str | None = None,
    model: str = "markov",
    shortfall_price: float = math.inf,
    efficiency: float = 1.0,
    start: Day = None,
    end: Day = None,
    policies: Iterable[str] | None = None,
    **options: Unpack[BacktestOptions],
) -> Setting:
    """Read and check all that `backtest` was given."""
    check_keywords(options, BacktestOptions)
    files = MarketFiles.read(prices, cast(MarketOptions, keywords_of(options, MarketOptions)))
    market, product = files.market(), files.product(reserve)
    # Times without an offset are on the market's clock, if any file says which that is.
    reading = keywords_of(options, SessionOptions)
    reading["timezone"] = files.stated_timezone
    recorded = read_sessions(sessions, **reading)
    fleet = _between(recorded, start, end, market.timezone)
    needed = [
        (files.prices, market.energy),
        (files.day_ahead, market.day_ahead),
        (files.forecast, market.forecast),
    ]
    if files.reserve and product is not Product.NONE:
        needed.append((files.reserve.up, market.prices.up + market.prices.down))
    for series, values in needed:
        if series and values is not None:
            fleet = covered(fleet, market, values, series.source)
    check_history(fleet, market, files.prices.source)
    if shortfall_price != math.inf:
        number("shortfall_price", shortfall_price)
    return Setting(
        market,
        fleet,
        product,
        files.price_known,
        float(shortfall_price),
        number("efficiency", efficiency, above=0, at_most=1),
        one_of("model", model, MODELS),
        notes=files.notes + fleet.notes,
        policies=None
        if policies is None
        else (policies,)
        if isinstance(policies, str)
        else tuple(policies),
        inputs={**files.series, "Sessions": recorded},
    )


def run(setting: Setting, progress: Progress | None) -> Backtest:
    """Run the policies of a checked setting side by side."""
    market, visits, product = setting.market, setting.visits, setting.product
    walk = WalkForward(market, setting.slots.start, setting.model)
    rules: dict[str, planners.Planner | Callable[[engine.Visits], Floats]] = {
        "optimal": planners.optimal(walk, product, setting.price_known),
        "optimal-energy-only": planners.optimal(walk, Product.NONE, setting.price_known),
        "certainty-equivalent": planners.certainty_equivalent(walk, product, setting.price_known),
        **({} if market.day_ahead is None else {"day-ahead": planners.day_ahead(walk, product)}),
        "average-rate": engine.average_rate,
        "immediate": engine.immediate,
        "hindsight": planners.hindsight(market, product, setting.slots.start),
    }
    if (names := setting.policies) is not None:
        wanted = {one_of("policies", name, rules) for name in names} | {"immediate", "hindsight"}
        rules = {name: rule for name, rule in rules.items() if name in wanted}
    # Where no reserve is sold, the two optimal policies are one.
    twins = product is Product.NONE and "optimal" in rules
    same_as = {name: name.removesuffix("-energy-only") if twins else name for name in rules}
    distinct = list(dict.fromkeys(same_as.values()))
    schedules, runs = {}, []
    for name in distinct:
        schedules[name] = Schedule(*np.zeros((3, len(visits.slot))))
        if isinstance(rule := rules[name], planners.Planner):
            runs.append(engine.planned(visits, rule, schedules[name]))
        else:
            schedules[name].energy_kwh[:] = rule(visits)
    # The policies move through time together, so that they share each forecast.
    tally, reached = Tally(len(setting.slots), progress), setting.slots.start
    with small_matrices():
        for slot in chain(heapq.merge(*runs), [setting.slots.stop]):
            tally.add(slot - reached)
            reached = slot
    for name, schedule in schedules.items():
        sold = Product.NONE if name == "optimal-energy-only" else product
        schedules[name] = Schedule.selling(schedule.energy_kwh, sold, visits, market)
    return Backtest(setting, {name: schedules[twin] for name, twin in same_as.items()})


def _between(sessions: Sessions, start: Day, end: Day, timezone: str) -> Sessions:
    def midnight(field: str, day: date | str, days_on: int) -> float:
        given = clock.read_moment(field, str(day), timezone).replace(hour=0, minute=0, second=0)
        return (given + timedelta(days_on)).timestamp()

    inside = (sessions.arrival_s >= (midnight("start", start, 0) if start else -math.inf)) & (
        sessions.departure_s <= (midnight("end", end, 1) if end else math.inf)
    )
    if not inside.any():
        raise InputError(f"{sessions.source} has no session between --start and --end. Widen them.")
    return sessions.without(~inside, "outside the chosen days")
