"""What each policy would have cost on a user's own history."""

import math
from collections.abc import Iterable, Mapping
from datetime import time

from kilowait._support.files import PathLike
from kilowait._support.jobs import run_jobs
from kilowait._support.processes import spare_cores
from kilowait._support.progress import Progress
from kilowait.control.strategy import Strategy
from kilowait.prices.fitted import FittedModel
from kilowait.prices.forecast.quantiles import ForecastFunction
from kilowait.readers.power import Power
from kilowait.readers.prices import Prices, Reserve
from kilowait.readers.sessions import SessionSource
from kilowait.readers.tables.containers import Source
from kilowait.simulate.coverage import Day
from kilowait.simulate.prepare import prepare
from kilowait.simulate.replay import replay
from kilowait.simulate.results import Backtest


def backtest(
    prices: Prices | None = None,
    sessions: SessionSource | None = None,
    *,
    fleet: PathLike | None = None,
    policies: Iterable[str | Strategy] | str | Strategy | None = None,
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
    commit: bool = False,
    commit_min_kw: float | None = None,
    commit_share: float | None = None,
    commit_penalty: float | None = None,
    commit_by: time | str | None = None,
    commit_min_price: float | None = None,
    shortfall_price: float = math.inf,
    efficiency: float = 1.0,
    departures: str = "known",
    readiness: float | None = None,
    sweep_readiness: Iterable[float] = (),
    min_kwh: float = 0,
    two_way: bool = False,
    discharge_kw: float | None = None,
    depth_kwh: float | None = None,
    wear: float | None = None,
    round_trip: float | None = None,
    battery_kwh: float | None = None,
    export_limit: float | None = None,
    tariff: PathLike | None = None,
    solar: Power | None = None,
    site_limit: Power | None = None,
    building_load: Power | None = None,
    limit_amps: float | None = None,
    volts: float = 230,
    circuits: Mapping[str, float] | str | None = None,
    sweep_limits: Iterable[float] = (),
    regulation_signal: Source | None = None,
    response_seconds: float | None = None,
    step_amps: float | None = None,
    silent_share: float | None = None,
    min_kw: float = 0,
    min_run_minutes: float = 0,
    timezone: str | None = None,
    location: str | None = None,
    unit: str | None = None,
    max_kw: float | None = None,
    energy_unit: str | None = None,
    duration_unit: str | None = None,
    strict: bool = False,
    columns: Mapping[str, str] | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> Backtest:
    """Replay `sessions` under each policy, deciding only on what was published at the time.

    Parameters
    ----------
    prices, sessions
        Files, data frames, or what the `read_` functions return. The prices before the first
        session are the history that the model is fitted to. A time-of-use tariff needs no prices.
    fleet
        A TOML file that describes vehicles, in place of `sessions`. Their sessions are simulated.
        `kilowait example fleet` prints one.
    policies
        The names of built-in policies, and your own `Strategy` objects. The reference policy and
        `hindsight` are always added. By default every built-in policy runs.
    start, end
        Keep only the sessions that lie within these days, both included.
    day_ahead, reserve_prices
        Day-ahead energy prices, and regulation prices.
    forecast
        Your own forecast of `prices`: a table with one column of prices, a table with quantile
        columns such as `q10`, `q50` and `q90`, or a function from `KnownPrices` to quantiles.
    published_at
        The time of day at which the next day of those three is published. By default 13:30.
    price_known
        When the price that is paid is known: `before` its slot, `after` it, or `day-ahead`.
    model
        The price model to fit as time goes on: `markov`, or the paper's independent `normal`
        prices. Or what `fit` returned, or its file, which is then used throughout.
    reserve
        The product that is sold: `none`, `unreserved`, `headroom` or `up-down`. By default it is
        `unreserved` if there are reserve prices.
    reserve_pay
        Under the `paper`'s rule, a symmetric offer earns the mean of the prices of up and down.
        Under the `market`'s it earns both, and a single price for both directions is paid once.
    commit
        Sell reserve in hourly amounts that are promised a day ahead.
    commit_min_kw, commit_share, commit_penalty, commit_by
        The smallest amount (100 kW), the share of the pay that an intermediary keeps (0), what an
        amount that is not held costs as a multiple of its price (1), and the time on the day before
        at which the auction closes (10:00).
    commit_min_price
        The least pay for which it is offered. By default that follows the energy price.
        [per MW and hour]
    shortfall_price
        Leave energy undelivered rather than pay more than this. [per MWh]
    efficiency
        The share of the drawn energy that reaches the battery.
    departures
        What the site knows of when each car will leave: the `known` time, the time that its driver
        `stated`, or what it has `learned` from the sessions that had ended, also those before
        `start`. A car always leaves at its real time.
    readiness
        With learned departures, for how many departures in 100 a car is to be full. It is 98 by
        default, unless there is a `shortfall_price`.
    sweep_readiness
        Settings of `readiness` to try as well, for `Backtest.saving_by_readiness`.
    min_kwh
        Each car draws this much at once, whatever the price. The rest is an ordinary need.
    two_way
        Let the cars feed back while they wait. They then sell no reserve.
    discharge_kw, depth_kwh
        The most that a car feeds back (its charging power), and how far below its charge on
        arrival it may go (0).
    wear, round_trip, battery_kwh
        The cost of each MWh that is fed back (10), the share of the drawn energy that can be fed
        back (the square of `efficiency`, or else 0.81), and the size that makes one cycle (60).
    export_limit
        The most that may flow out through the meter. [kW]
    tariff
        A TOML file or an OpenEI URDB record with the terms of the site's bill. Each policy's cost
        is then what the cars add to that bill. `kilowait example tariff` prints one.
    site_limit, building_load, solar
        The limit of the connection, the other load behind it, and the power of a solar roof. Each
        is a number of kW, a day such as `"00:00=80,17:00=40"`, or a table of times and kW. Under a
        tariff, building and solar count in the bill, and are forecast from their own past.
    limit_amps, volts, circuits
        What the cars may draw on each phase of the site, the voltage between a phase and neutral,
        and the amps of each circuit, such as `{"garage": 32, "garage/left": 16}`. The columns
        `wiring` and `circuit` of the sessions say where each car is.
    sweep_limits
        Site limits to try as well, for `Backtest.sizing`. [kW]
    regulation_signal
        A table of seconds or times, and values from -1 to 1. Positive means consume less.
    response_seconds, step_amps, silent_share
        For the score of tracking: the mean delay of the simulated cars (5 s), their step of current
        (1 A), and the share of them that do not answer (0.05).
    min_kw, min_run_minutes
        The least power of a charger that is on, and how long it stays on once it has started.
    timezone
        The market's time zone, such as `America/Chicago`, if the files do not say it.
    location, unit
        The zone, node or column of the prices, and their unit, such as `ct/kWh`.
    max_kw, energy_unit, duration_unit, strict
        The power of sessions that have none, the units of their energy and duration, and whether
        an unusable session is refused instead of left out.
    columns, date_order, decimal
        Column titles by role, `dmy` or `mdy`, and the decimal mark, where a file leaves them open.
    scheduler
        The address of a Dask scheduler to run on.
    progress
        It is called with the share of the work that is done.
    """
    setup = prepare(locals())
    if scheduler:
        return run_jobs(replay, [setup], scheduler, progress)[0]
    return replay(setup, progress, helpers=spare_cores())
