"""What each policy would have cost on a user's own history."""

import math
from collections.abc import Callable, Iterable
from datetime import date, datetime, time

from kilowait._support import clock
from kilowait._support.arrays import Floats
from kilowait._support.errors import InputError, number, one_of
from kilowait._support.progress import Progress, Tally
from kilowait._support.threads import in_threads
from kilowait.fleet import planners
from kilowait.fleet.sessions import Sessions
from kilowait.policy.products import PriceKnown, Product
from kilowait.prices.market import Market
from kilowait.prices.walk import WalkForward
from kilowait.readers.prices import Prices, Reserve, read_prices, read_reserve_prices
from kilowait.readers.sessions import SessionSource, read_sessions
from kilowait.simulate import engine
from kilowait.simulate.engine import Schedule
from kilowait.simulate.results import Backtest
from kilowait.simulate.setting import Setting, check_covered, check_history


def backtest(
    prices: Prices,
    sessions: SessionSource,
    *,
    reserve_prices: Reserve | None = None,
    timezone: str | None = None,
    reserve: str | None = None,
    price_known: str = "before",
    shortfall_price: float = math.inf,
    efficiency: float = 1.0,
    start: date | None = None,
    end: date | None = None,
    policies: Iterable[str] | None = None,
    progress: Progress | None = None,
) -> Backtest:
    """Replay `sessions` under each policy, deciding only on what was published at the time.

    Parameters
    ----------
    prices, sessions, reserve_prices
        Files, data frames, or what the `read_` functions return. Prices before the first session
        are the history that the model is fitted to.
    timezone
        The market's IANA time zone, where the files do not show it.
    reserve
        The product sold: `unreserved` by default if there are reserve prices, else `none`.
    price_known, shortfall_price, efficiency
        As for `solve` and `Load`.
    start, end
        Keep only the sessions that lie within these days, both included.
    policies
        Run only these, besides the ones that `captured` is measured between.
    progress
        Called with the share of the work that is done.
    """
    series = read_prices(prices, timezone=timezone)
    offered = (
        None if reserve_prices is None else read_reserve_prices(reserve_prices, timezone=timezone)
    )
    market = Market.of(series, reserve=offered, timezone=timezone)
    fleet = _between(read_sessions(sessions, timezone=timezone), start, end, market.timezone)

    product = one_of("reserve", reserve or ("unreserved" if offered else "none"), Product)
    check_covered(fleet, market, market.energy, series.source)
    if product is not Product.NONE:
        if offered is None:
            raise InputError(f"Selling {product} reserve needs its prices. Give --reserve-prices.")
        check_covered(fleet, market, market.prices.up + market.prices.down, offered.up.source)
    check_history(fleet, market, series.source)
    if shortfall_price != math.inf:
        number("shortfall_price", shortfall_price)
    setting = Setting(
        market,
        fleet,
        product,
        one_of("price_known", price_known, PriceKnown),
        float(shortfall_price),
        number("efficiency", efficiency, above=0, at_most=1),
    )
    return run(setting, policies, progress)


def run(setting: Setting, policies: Iterable[str] | None, progress: Progress | None) -> Backtest:
    """Run the policies of a checked setting side by side."""
    market, visits, product = setting.market, setting.visits, setting.product
    walk = WalkForward(market, setting.slots.start)
    rules: dict[str, planners.Planner | Callable[[engine.Visits], Floats]] = {
        "optimal": planners.optimal(walk, product, setting.price_known),
        "optimal-energy-only": planners.optimal(walk, Product.NONE, setting.price_known),
        "certainty-equivalent": planners.certainty_equivalent(walk, product, setting.price_known),
        "average-rate": engine.average_rate,
        "immediate": engine.immediate,
        "hindsight": planners.hindsight(market, product, setting.slots.start),
    }
    if policies is not None:
        wanted = {one_of("policies", name, rules) for name in policies} | {"immediate", "hindsight"}
        rules = {name: rule for name, rule in rules.items() if name in wanted}
    # Where no reserve is sold, the two optimal policies are one.
    twins = product is Product.NONE and "optimal" in rules
    same_as = {name: name.removesuffix("-energy-only") if twins else name for name in rules}
    distinct = list(dict.fromkeys(same_as.values()))
    tally = Tally(sum(isinstance(rules[name], planners.Planner) for name in distinct), progress)

    def schedule(name: str) -> Schedule:
        rule = rules[name]
        if not isinstance(rule, planners.Planner):
            return Schedule.selling(rule(visits), product, visits, market)
        return Schedule.selling(
            engine.planned(visits, rule, tally.add), rule.product, visits, market
        )

    schedules = dict(zip(distinct, in_threads(schedule, distinct), strict=True))
    return Backtest(setting, {name: schedules[twin] for name, twin in same_as.items()})


def _between(sessions: Sessions, start: date | None, end: date | None, timezone: str) -> Sessions:
    zone = clock.zone(timezone)
    first_s = datetime.combine(start, time.min, zone).timestamp() if start else -math.inf
    last_s = datetime.combine(end, time.max, zone).timestamp() + 1e-3 if end else math.inf
    inside = (sessions.arrival_s >= first_s) & (sessions.departure_s <= last_s)
    if not inside.any():
        raise InputError(f"{sessions.source} has no session between --start and --end. Widen them.")
    return sessions.only(inside)
