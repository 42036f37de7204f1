"""A stationary battery on a user's own history."""

import heapq
from collections.abc import Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from datetime import time
from typing import Any

from kilowait._support.errors import InputError, one_of
from kilowait._support.files import PathLike
from kilowait._support.progress import Progress, Tally
from kilowait._support.threads import small_matrices
from kilowait.prices.fitted import FittedModel
from kilowait.prices.forecast.chains import Chain
from kilowait.prices.forecast.quantiles import ForecastFunction
from kilowait.prices.forecasters import Basis, forecasters_of
from kilowait.prices.walk import WalkForward
from kilowait.readers.power import Power
from kilowait.readers.prices import Prices, Reserve
from kilowait.readers.sessions import SessionSource
from kilowait.readers.tables.containers import Source
from kilowait.readers.two_way import Size, read_sizes
from kilowait.simulate.backtest import backtest
from kilowait.simulate.battery.hindsight import with_hindsight
from kilowait.simulate.battery.results import BatteryResult
from kilowait.simulate.battery.run import BatteryRun
from kilowait.simulate.battery.setup import BatterySetup, prepare, read_market
from kilowait.simulate.battery.walk import walk_forward
from kilowait.simulate.coverage import Day
from kilowait.simulate.hindsight import HINDSIGHT
from kilowait.simulate.results import Backtest
from kilowait.site.two_way import USUAL_EFFICIENCY, USUAL_WEAR, Battery

_BASIS_OF = {
    "optimal": Basis.DISTRIBUTION,
    "certainty-equivalent": Basis.MEAN,
    "day-ahead": Basis.DAY_AHEAD,
}
_SHARED_WITH_THE_CARS = (
    *("prices", "sessions", "fleet", "start", "end", "day_ahead", "reserve_prices", "forecast"),
    *("published_at", "price_known", "model", "tariff", "solar", "building_load", "site_limit"),
    *("timezone", "location", "unit", "columns", "date_order", "decimal"),
)


def battery(
    prices: Prices | None = None,
    *,
    capacity_kwh: float,
    max_kw: float,
    efficiency: float = USUAL_EFFICIENCY,
    wear: float = USUAL_WEAR,
    floor_kwh: float = 0.0,
    sizes: Iterable[Size] = (),
    policies: Iterable[str] | str | None = None,
    start: Day = None,
    end: Day = None,
    day_ahead: Prices | None = None,
    reserve_prices: Reserve | None = None,
    forecast: Prices | ForecastFunction | None = None,
    published_at: time | str | None = None,
    price_known: str = "before",
    model: PathLike | FittedModel = "markov",
    reserve: str | None = None,
    reserve_pay: str = "paper",
    reserve_minutes: float = Battery.reserve_minutes,
    regulation_signal: Source | None = None,
    tariff: PathLike | None = None,
    solar: Power | None = None,
    building_load: Power | None = None,
    site_limit: Power | None = None,
    export_limit: float | None = None,
    sessions: SessionSource | None = None,
    fleet: PathLike | None = None,
    timezone: str | None = None,
    location: str | None = None,
    unit: str | None = None,
    columns: Mapping[str, str] | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    progress: Progress | None = None,
) -> BatteryResult:
    """Run a battery through history, deciding only on what was published at the time.

    Parameters
    ----------
    capacity_kwh, floor_kwh
        The most and the least that it holds. It begins at the floor.
    max_kw
        The most that it draws from the grid, or feeds into it.
    efficiency
        That of one way. A round trip keeps its square.
    wear
        The cost of each MWh that it feeds back.
    sizes
        Other sizes to try with `optimal`. Each is a capacity, or a capacity and a power.
    policies
        Some of `optimal`, `certainty-equivalent` and `day-ahead`. By default all run that can.
        `optimal` and `hindsight` are always added.
    reserve, reserve_minutes
        The product that it sells, by default `headroom` if there are reserve prices, and for how
        long its energy must be able to deliver an offer.
    export_limit
        The most that may flow out through the meter. [kW]
    sessions, fleet
        Cars behind the same meter. They charge as under `optimal`, and need a `tariff`.

    The other parameters are as for `backtest`.
    """
    arguments = dict(locals())
    own = Battery(capacity_kwh, max_kw, efficiency, wear, floor_kwh, reserve_minutes)
    compared, files = read_sizes(own, sizes), read_market(arguments)
    setup = prepare(arguments, files, _cars(arguments))
    runs = {name: BatteryRun.empty(setup, own) for name in (*_policies(policies, setup), HINDSIGHT)}
    by_size = [runs["optimal"] if x == own else BatteryRun.empty(setup, x) for x in compared]
    bases = {run: _BASIS_OF[name] for name, run in runs.items() if name != HINDSIGHT}
    with ThreadPoolExecutor(1) as pool:  # the solver of the linear program needs no interpreter
        best = pool.submit(with_hindsight, runs[HINDSIGHT])
        _replay(setup, bases | dict.fromkeys(by_size, Basis.DISTRIBUTION), progress)
        best.result()
    return BatteryResult(runs, by_size)


def _cars(arguments: Mapping[str, Any]) -> Backtest | None:
    if arguments["sessions"] is None and arguments["fleet"] is None:
        return None
    if arguments["tariff"] is None:
        raise InputError("Cars matter to a battery only through the bill. Give --tariff too.")
    shared = {name: arguments[name] for name in _SHARED_WITH_THE_CARS}
    return backtest(policies="optimal", reserve="none", progress=arguments["progress"], **shared)


def _policies(chosen: Iterable[str] | str | None, setup: BatterySetup) -> list[str]:
    available = [x for x in _BASIS_OF if x != "day-ahead" or setup.market.day_ahead is not None]
    if chosen is None:
        return available
    wanted = {chosen} if isinstance(chosen, str) else set(chosen)
    if "day-ahead" in wanted and "day-ahead" not in available:
        raise InputError("The policy day-ahead needs day_ahead. Give it, or choose another.")
    for name in wanted:
        one_of("policies", name, [*available, HINDSIGHT])
    return [name for name in available if name in wanted or name == "optimal"]


def _replay(
    setup: BatterySetup, bases: Mapping[BatteryRun, Basis], progress: Progress | None
) -> None:
    """The runs move through time together, to share their forecasts."""
    market, steps = setup.market, setup.steps
    first_slot = steps.start * setup.site.steps.slot_s // market.slot_s
    walk = WalkForward(market, first_slot, setup.model, setup.forecast_function, Chain.TRADING)
    forecasters, tally = forecasters_of(walk), Tally(len(steps), progress)
    with small_matrices():
        walks = [walk_forward(run, forecasters[basis]) for run, basis in bases.items()]
        for step in heapq.merge(*walks, [steps.stop]):
            tally.reach(step - steps.start)
