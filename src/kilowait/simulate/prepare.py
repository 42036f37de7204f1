"""From the arguments of `backtest` to a checked `Setup`."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, cast

from kilowait._support import clock
from kilowait._support.errors import InputError, keywords_of, number, one_of
from kilowait.control.strategies.catalogue import BUILT_IN
from kilowait.control.strategy import CheckedStrategy, Strategy
from kilowait.prices.fitted import FittedModel
from kilowait.prices.market import Market
from kilowait.readers.circuits import circuits_of, notes_on_wiring, read_switchboard
from kilowait.readers.fleet import read_fleet
from kilowait.readers.market import MarketFiles, MarketOptions
from kilowait.readers.reserve_terms import read_commitment, read_response
from kilowait.readers.sessions import SessionOptions, read_sessions
from kilowait.readers.site import SiteOptions, SiteReader
from kilowait.readers.tables.table import TextOptions
from kilowait.readers.two_way import read_two_way
from kilowait.simulate.coverage import days_s, with_all_prices, within_days
from kilowait.simulate.departures import driver_terms
from kilowait.simulate.fleet_sessions import sessions_of
from kilowait.simulate.hindsight import HINDSIGHT
from kilowait.simulate.setup import Setup, reference_policy
from kilowait.site.commitment import CommitmentTerms
from kilowait.site.connection import Site
from kilowait.site.sessions import Sessions

# A policy is a column of `Backtest.load`, beside this one.
_TIME_COLUMN = "start"
_NO_RESERVE = "Cars that feed back sell no reserve, so its prices only help the forecast."


def prepare(arguments: Mapping[str, Any]) -> Setup:
    """Read and check `arguments`, which has a value for every parameter of `backtest`."""
    market_options = cast(MarketOptions, keywords_of(arguments, MarketOptions))
    files = MarketFiles.read(arguments["prices"], market_options, arguments["tariff"])
    feeding_back = read_two_way(arguments)
    files = files.selling(
        "none" if feeding_back else arguments["reserve"], arguments["reserve_pay"]
    )
    product, commitment = files.product, read_commitment(arguments, files.product)

    recorded = _sessions(arguments, files)
    sessions = within_days(recorded, arguments["start"], arguments["end"], files.timezone)
    files = files.spanning(sessions.arrival_s.min(), sessions.departure_s.max())
    market = files.market()
    if commitment:
        market = market.paying(product, files.pay_rule, kept_share=1 - commitment.share)
    sessions = with_all_prices(sessions, files.series, market, product)
    slots = sessions.loads(market).slots

    reader = _site_reader(arguments, files, market, sessions, slots, commitment)
    if feeding_back:
        reader = reader._replace(
            export_limit_kw=feeding_back.export_limit_kw, losses=feeding_back.losses
        )
    site, swept_sites = reader.sites(arguments["sweep_limits"])
    policies, own_strategies = _policies(arguments["policies"], market, site)
    model = files.model(arguments["model"])
    shortfall_price = arguments["shortfall_price"]
    leaves_out_reserve = feeding_back and files.series.reserve and not arguments["reserve"]
    return Setup(
        market=market,
        model=model,
        forecast_function=files.forecast_function,
        sessions=sessions,
        shortfall_price=(
            math.inf if shortfall_price == math.inf else number("shortfall_price", shortfall_price)
        ),
        efficiency=number("efficiency", arguments["efficiency"], above=0, at_most=1),
        drivers=driver_terms(arguments, recorded, sessions, market.timezone),
        site=site,
        pay_rule=files.pay_rule,
        feeding_back=feeding_back,
        signal=reader.signal(),
        response=read_response(arguments),
        swept_sites=swept_sites,
        policies=policies,
        own_strategies=own_strategies,
        notes=(
            *files.notes,
            *sessions.notes,
            *([_NO_RESERVE] if leaves_out_reserve else []),
            *notes_on_wiring(sessions, reader.board),
            *notes_on_model(model, market, slots),
        ),
        inputs={**files.series.by_title, "Sessions": recorded},
    )


def _site_reader(
    arguments: Mapping[str, Any],
    files: MarketFiles,
    market: Market,
    sessions: Sessions,
    slots: range,
    commitment: CommitmentTerms | None,
) -> SiteReader:
    """What reads the site's limits, meter and signal, for the `slots` of these sessions."""
    text = TextOptions(
        timezone=market.timezone, date_order=arguments["date_order"], decimal=arguments["decimal"]
    )
    chosen_s = days_s(arguments["start"], arguments["end"], market.timezone)
    board = read_switchboard(arguments["limit_amps"], arguments["volts"], arguments["circuits"])
    return SiteReader(
        options=cast(SiteOptions, keywords_of(arguments, SiteOptions)),
        market=market,
        slots=slots,
        product=files.product,
        text=text,
        tariff=files.tariff,
        chosen_s=chosen_s,
        board=board,
        circuits=circuits_of(sessions, board) if board else None,
        commitment=commitment,
    )


def _sessions(arguments: Mapping[str, Any], files: MarketFiles) -> Sessions:
    """The sessions of the user's log, or simulated ones for the user's fleet."""
    log, fleet = arguments["sessions"], arguments["fleet"]
    if log is None and fleet is None:
        raise InputError("There are no sessions. Give --sessions, or --fleet to simulate them.")
    if log is not None and fleet is not None:
        raise InputError("Give either --sessions, or --fleet to simulate them, but not both.")
    # Times without an offset are on the market's clock, if any file says which that is.
    timezone = files.stated_timezone
    if fleet is None:
        return read_sessions(
            log, **keywords_of({**arguments, "timezone": timezone}, SessionOptions)
        )
    for option in ("max_kw", "energy_unit", "duration_unit"):
        if arguments[option] is not None:
            raise InputError(f"{option} is for a file of sessions. With a fleet, leave it out.")
    start, end = arguments["start"], arguments["end"]
    return sessions_of(read_fleet(fleet), files.series, start, end, timezone)


def _policies(
    chosen: Any, market: Market, site: Site
) -> tuple[tuple[str, ...], dict[str, Strategy]]:
    """The names of the policies to run, in the order of the results, and the user's own."""
    available = [name for name in (*BUILT_IN, HINDSIGHT) if not _lacking(name, market, site)]
    if chosen is None:
        return tuple(available), {}
    is_many = isinstance(chosen, Iterable) and not isinstance(chosen, str)
    wanted = {reference_policy(site), HINDSIGHT}
    wanted |= {"optimal", "optimal-one-way"} if site.losses else set()
    own: dict[str, Strategy] = {}
    for policy in chosen if is_many else [chosen]:
        if isinstance(policy, str):
            if lacking := _lacking(policy, market, site):
                raise InputError(
                    f"The policy {policy} needs {lacking}. Give it, or choose another."
                )
            wanted.add(one_of("policies", policy, available))
            continue
        strategy = CheckedStrategy(policy)
        if strategy.name in (*BUILT_IN, HINDSIGHT, _TIME_COLUMN, *own):
            raise InputError(f"The name {strategy.name!r} is taken. Give your strategy another.")
        own[strategy.name] = strategy
    return (*own, *(name for name in available if name in wanted)), own


def _lacking(policy: str, market: Market, site: Site) -> str | None:
    """The argument without which a built-in policy cannot run, if that is missing."""
    built_in = BUILT_IN.get(policy)
    if built_in and built_in.needs_day_ahead and market.day_ahead is None:
        return "day_ahead"
    if built_in and built_in.needs_limit and not site.is_limited:
        return "site_limit"
    if built_in and built_in.needs_demand_charge and not site.has_demand_charge:
        return "a tariff with a demand charge"
    if built_in and built_in.one_way_of and not site.losses:
        return "two_way"
    return None


def notes_on_model(model: str | FittedModel, market: Market, slots: range) -> list[str]:
    """A model that was fitted beforehand may have seen the prices that it is to forecast."""
    if not isinstance(model, FittedModel):
        return []
    model.check_suits(market)
    remedy = f"For a fair test, fit it to prices before {market.spell(slots.start)}."
    if model.fitted_until_s is None:
        return [f"The model's file does not say which prices it has seen. {remedy}"]
    if model.fitted_until_s > market.time_s(slots.start):
        until = clock.spell(model.fitted_until_s, market.timezone)
        return [f"The model has seen the prices up to {until}, which flatters it. {remedy}"]
    return []
