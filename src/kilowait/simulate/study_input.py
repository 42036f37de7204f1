"""What a study starts from: the built-in statistics, or a user's own files."""

from typing import NamedTuple

import numpy as np

from kilowait._support import clock
from kilowait._support.arrays import Floats, Ints
from kilowait._support.clock import DAY_S, HOUR_S
from kilowait._support.errors import InputError, keywords_of, number
from kilowait.prices.series import PriceSeries
from kilowait.readers.prices import PriceOptions, Prices, Reserve, read_prices, read_reserve_prices
from kilowait.readers.sessions import SessionOptions, SessionSource, read_sessions
from kilowait.readers.tables.table import TextOptions
from kilowait.simulate.scenarios import MIN_STAY_HOURS
from kilowait.simulate.synthetic import Stays, statistics
from kilowait.site.sessions import Sessions


class StudyOptions(PriceOptions, SessionOptions):
    """The keywords for a study's files."""


class StudyInput(NamedTuple):
    """Prices by hour of the day, and the stays to draw vehicles from."""

    mean_prices: Floats
    reserve_prices: Floats
    stays: Stays | None  # None for the built-in statistics
    currency: str | None
    notes: tuple[str, ...]


def read_study_input(
    prices: Prices | None,
    reserve_prices: Reserve | None,
    reserve_scale: float,
    sessions: SessionSource | None,
    options: StudyOptions,
) -> StudyInput:
    """Each of the user's files replaces its part of the built-in statistics."""
    built_in, credits = statistics()["study"], statistics()["credits"]
    mean, reserve = np.array(built_in["mean_prices"]), np.array(built_in["reserve_prices"])
    sources = {
        "Prices": credits["2012"],
        "Reserve prices": credits["reserve"],
        "Vehicles": f"half like {credits['home']}, half like {credits['work']}",
    }
    currency: str | None = "USD"
    timezone, stays = options.get("timezone"), None
    notes: list[str] = []
    if prices is not None:
        series = read_prices(prices, **keywords_of(options, PriceOptions))
        timezone, currency = timezone or series.timezone, series.currency
        mean = hourly_means(series, timezone)
        sources["Prices"] = series.source
        notes += series.notes
    if reserve_prices is not None:
        both = read_reserve_prices(reserve_prices, **keywords_of(options, TextOptions))
        timezone = timezone or both.up.timezone
        reserve = (hourly_means(both.up, timezone) + hourly_means(both.down, timezone)) / 2
        sources["Reserve prices"] = both.up.source
    if sessions is not None:
        session_options = keywords_of({**options, "timezone": timezone}, SessionOptions)
        recorded = _long_enough(read_sessions(sessions, **session_options))
        stays = _as_stays(recorded, timezone or recorded.timezone)
        sources["Vehicles"] = recorded.source
        notes += recorded.notes
    if reserve_scale != 1:
        sources["Reserve prices"] += f", times {reserve_scale:g}"
    elif reserve_prices is None and currency not in (None, "USD"):
        raise InputError(
            f"The prices are in {currency}, and the built-in reserve prices in USD. "
            "Give --reserve-prices, or the exchange rate as --reserve-scale."
        )
    reserve = reserve * number("reserve_scale", reserve_scale, at_least=0)
    credited = [f"{what}: {source}." for what, source in sources.items()]
    return StudyInput(mean, reserve, stays, currency, notes=(*credited, *notes))


def hourly_means(series: PriceSeries, timezone: str | None) -> Floats:
    """The mean price in each local hour of the day."""
    hour = _time_of_day_s(series.starts_s, series.source, timezone) // HOUR_S
    priced = np.isfinite(series.values)
    counts = np.bincount(hour[priced], minlength=24)
    if not counts.all():
        raise InputError(f"{series.source} has no price at {counts.argmin()}:00. Give whole days.")
    return np.asarray(np.bincount(hour[priced], series.values[priced]) / counts)


def _long_enough(sessions: Sessions) -> Sessions:
    too_short = sessions.departure_s - sessions.arrival_s < MIN_STAY_HOURS * HOUR_S
    if too_short.all():
        raise InputError(
            f"{sessions.source} has no stay of {MIN_STAY_HOURS} hours. Give longer ones."
        )
    return sessions.without(too_short, f"shorter than {MIN_STAY_HOURS} hours")


def _as_stays(sessions: Sessions, timezone: str | None) -> Stays:
    return Stays(
        arrival_hour=_time_of_day_s(sessions.arrival_s, sessions.source, timezone) / HOUR_S,
        stay_hours=(sessions.departure_s - sessions.arrival_s) / HOUR_S,
        energy_kwh=sessions.energy_kwh,
        max_kw=sessions.max_kw,
    )


def _time_of_day_s(times_s: Ints, source: str, timezone: str | None) -> Ints:
    if timezone is None:
        raise InputError(f"It is unclear whose clock {source} follows. Give --timezone.")
    return clock.wall_clock_s(times_s, clock.zone(timezone).key) % DAY_S
