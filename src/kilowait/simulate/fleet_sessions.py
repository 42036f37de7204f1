"""Simulated sessions for a fleet that is only described."""

import math
import zlib
from datetime import date, datetime

import numpy as np
import polars as pl

from kilowait._support import clock
from kilowait._support.arrays import Floats, Ints
from kilowait._support.clock import DAY_S
from kilowait._support.errors import InputError
from kilowait.prices.fitted import MIN_HISTORY_DAYS
from kilowait.prices.series import MarketSeries
from kilowait.simulate.coverage import Day, days_s
from kilowait.site.fleet import Fleet, Span, VehicleGroup
from kilowait.site.sessions import Sessions

MOST_SESSIONS = 1_000_000
_DAYS_BY_DEFAULT = 365


def sessions_of(
    fleet: Fleet, series: MarketSeries, start: Day, end: Day, timezone: str | None
) -> Sessions:
    """The fleet's sessions between two days. By default, those of the last year of the prices."""
    if timezone is None:
        raise InputError(f"It is unclear whose clock {fleet.source} follows. Give --timezone.")
    first_s, last_s = _span_s(series, start, end, timezone)
    if first_s >= last_s:
        raise InputError(
            f"The sessions of {fleet.source} would begin at {clock.spell(first_s, timezone)}, but "
            "the prices or --end stop before that. Give more prices, or an earlier --start."
        )
    first_day, last_day = clock.wall_clock_s(np.array([first_s, last_s]), timezone) // DAY_S
    days = np.arange(first_day, last_day + 1)
    working_days = [_working_days(group, days) for group in fleet.groups]
    count = sum(g.vehicles * len(d) for g, d in zip(fleet.groups, working_days, strict=True))
    if count > MOST_SESSIONS:
        raise InputError(
            f"{fleet.source} would give {count:,} sessions, and the limit is {MOST_SESSIONS:,}. "
            "Choose fewer days with --start and --end."
        )
    stays = pl.concat(
        _stays(group, its_days, fleet.seed, timezone)
        for group, its_days in zip(fleet.groups, working_days, strict=True)
    )
    arrival_s, departure_s = pl.col("arrival_s"), pl.col("departure_s")
    # A stay within the hour that the clocks skip does not happen.
    stays = stays.filter(arrival_s >= first_s, departure_s <= last_s, arrival_s < departure_s)
    if stays.is_empty():
        raise InputError(
            f"{fleet.source} has no session from {clock.spell(first_s, timezone)} to "
            f"{clock.spell(last_s, timezone)}. A stay must begin and end in that time, so widen "
            "--start and --end."
        )
    return _as_sessions(stays.sort("arrival_s", maintain_order=True), fleet, timezone)


def _span_s(series: MarketSeries, start: Day, end: Day, timezone: str) -> tuple[int, int]:
    """The chosen days. What is left open is as much as all the prices cover, up to a year."""
    first_s, last_s = days_s(start, end, timezone)
    if not series.has_prices:
        return _a_year_s(first_s, last_s, timezone)
    every = series.by_title.values()
    if not math.isfinite(last_s):
        last_s = min(each.end_s for each in every)
    if not math.isfinite(first_s):
        model_ready_s = series.paid.start_s + (MIN_HISTORY_DAYS + 1) * DAY_S
        a_year_before_s = last_s - _DAYS_BY_DEFAULT * DAY_S
        first_s = max(model_ready_s, a_year_before_s, *(each.start_s for each in every))
    return int(first_s), int(last_s)


def _a_year_s(first_s: float, last_s: float, timezone: str) -> tuple[int, int]:
    """The chosen days, made up to a year. If both ends are open, the last calendar year."""
    a_year_s = _DAYS_BY_DEFAULT * DAY_S
    if math.isfinite(first_s):
        return int(first_s), int(last_s if math.isfinite(last_s) else first_s + a_year_s)
    if math.isfinite(last_s):
        return int(last_s - a_year_s), int(last_s)
    year = datetime.now(clock.zone(timezone)).year - 1
    return _a_year_s(*days_s(date(year, 1, 1), date(year, 12, 31), timezone), timezone)


def _working_days(group: VehicleGroup, days: Ints) -> Ints:
    is_working = group.days[clock.weekday_of(days)] & group.months[clock.month_of(days) % 12]
    return np.asarray(days[is_working])


def _stays(group: VehicleGroup, days: Ints, seed: int, timezone: str) -> pl.DataFrame:
    # Each day has its own random numbers. So other days, other groups or more vehicles change
    # none of its sessions.
    name_number = zlib.crc32(group.name.encode())
    chances = np.empty((len(days), group.vehicles, 3))
    for row, day in zip(chances, days.tolist(), strict=True):
        np.random.default_rng([seed, name_number, abs(day)]).random(out=row)
    of_arrival, of_departure, of_energy = chances.reshape(-1, 3).T
    day = days.repeat(group.vehicles)

    def moments_s(minutes: Span, chance: Floats) -> Ints:
        minute = _drawn(minutes, chance).round().astype(np.int64)
        return clock.from_wall_clock_s(day * DAY_S + 60 * minute, timezone)

    return pl.DataFrame(
        {
            "name": pl.Series([group.name] * len(day), dtype=pl.String),
            "number": np.tile(np.arange(1, group.vehicles + 1), len(days)),
            "date": day.astype("datetime64[D]"),
            "arrival_s": moments_s(group.arrival_minute, of_arrival),
            "departure_s": moments_s(group.departure_minute, of_departure),
            "energy_kwh": _drawn(group.energy_kwh, of_energy).round(3),
            "max_kw": np.full(len(day), group.max_kw),
        }
    )


def _drawn(span: Span, chance: Floats) -> Floats:
    return span.low + chance * (span.high - span.low)


def _as_sessions(stays: pl.DataFrame, fleet: Fleet, timezone: str) -> Sessions:
    ids = stays.select(id=pl.format("{}-{} {}", "name", "number", "date"))["id"]
    vehicles = sum(group.vehicles for group in fleet.groups)
    return Sessions(
        ids=ids,
        arrival_s=stays["arrival_s"].to_numpy(),
        departure_s=stays["departure_s"].to_numpy(),
        energy_kwh=stays["energy_kwh"].to_numpy(),
        max_kw=stays["max_kw"].to_numpy(),
        origins=f"{fleet.source}, " + ids,
        source=fleet.source,
        timezone=timezone,
        about={"Simulated": f"a fleet of {vehicles:,}, with the seed {fleet.seed}"},
        from_fleet=True,
        users=stays.select(user=pl.format("{}-{}", "name", "number"))["user"],
    )
