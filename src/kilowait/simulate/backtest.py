"""What each policy would have cost on a user's own history."""

import math
from collections.abc import Iterable
from dataclasses import replace
from datetime import date, timedelta
from typing import Unpack, cast

from kilowait._support import clock
from kilowait._support.errors import InputError, check_keywords, keywords_of, number, one_of
from kilowait._support.jobs import run_jobs
from kilowait._support.progress import Progress
from kilowait.prices.fitted import MODELS
from kilowait.prices.products import Product
from kilowait.readers.market import MarketFiles, MarketOptions
from kilowait.readers.prices import Prices
from kilowait.readers.sessions import SessionOptions, SessionSource, read_sessions
from kilowait.readers.site import SiteOptions, read_signal, read_site
from kilowait.readers.tables.table import TextOptions
from kilowait.simulate.replay import run
from kilowait.simulate.results import Backtest
from kilowait.simulate.setup import Setup, check_history, covered
from kilowait.site.sessions import Sessions

POLICIES = (
    "optimal",
    "optimal-energy-only",
    "certainty-equivalent",
    "day-ahead",
    "average-rate",
    "least-laxity",
    "immediate",
    "hindsight",
)

Day = date | str | None


class BacktestOptions(MarketOptions, SessionOptions, SiteOptions):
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
    sweep_limits: Iterable[float] = (),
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
    sweep_limits
        Site limits to try as well, for `Backtest.sizing`. [kW]
    scheduler
        The address of a Dask scheduler to run on.
    progress
        Called with the share of the work that is done.
    options
        See `MarketOptions`, `SessionOptions` and `SiteOptions`.
    """
    setup = prepare(
        prices,
        sessions,
        reserve=reserve,
        model=model,
        shortfall_price=shortfall_price,
        efficiency=efficiency,
        start=start,
        end=end,
        policies=policies,
        sweep_limits=sweep_limits,
        **options,
    )
    if scheduler:
        return run_jobs(run, [setup], scheduler, progress)[0]
    return run(setup, progress)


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
    sweep_limits: Iterable[float] = (),
    **options: Unpack[BacktestOptions],
) -> Setup:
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
    setup = Setup(
        market,
        fleet,
        product,
        files.price_known,
        float(shortfall_price),
        number("efficiency", efficiency, above=0, at_most=1),
        one_of("model", model, MODELS),
        notes=files.notes + fleet.notes,
        inputs={**files.series, "Sessions": recorded},
    )
    text = TextOptions(
        timezone=market.timezone,
        date_order=options.get("date_order"),
        decimal=options.get("decimal"),
    )
    signal = options.get("regulation_signal")
    if signal is not None and product is Product.NONE:
        raise InputError(
            "A regulation signal calls on reserve, and none is sold. Give --reserve-prices."
        )
    limits_kw = sorted({number("sweep_limits", kw, above=0) for kw in sweep_limits})
    if (
        options.get("building_load") is not None
        and options.get("site_limit") is None
        and not limits_kw
    ):
        raise InputError("--building-load is taken off a limit. Give --site-limit too.")
    setup = replace(
        setup,
        site=read_site(options, market, setup.slots, text),
        signal=None if signal is None else read_signal(signal, market, text),
        sizes={
            kw: read_site(
                cast(SiteOptions, {**options, "site_limit": kw}), market, setup.slots, text
            )
            for kw in limits_kw
        },
    )
    return replace(setup, policies=_policies(setup, policies))


def _policies(setup: Setup, chosen: Iterable[str] | None) -> tuple[str, ...]:
    absent = {
        "day-ahead": setup.market.day_ahead is None,
        "least-laxity": setup.site.room_kwh is None,
    }
    names = [name for name in POLICIES if not absent.get(name)]
    if chosen is None:
        return tuple(names)
    wanted = {
        one_of("policies", name, names)
        for name in ([chosen] if isinstance(chosen, str) else chosen)
    }
    return tuple(name for name in names if name in {*wanted, setup.reference, "hindsight"})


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
