"""A site's limit, its building's load, its chargers, and a regulation signal."""

import re
from typing import TypedDict

import numpy as np

from kilowait._support import clock
from kilowait._support.arrays import Floats, Ints
from kilowait._support.clock import DAY_S
from kilowait._support.errors import InputError, number
from kilowait.control.regulation import Signal
from kilowait.prices.grid import MAX_FILLED_S
from kilowait.prices.market import Market
from kilowait.readers.intervals import read_intervals
from kilowait.readers.layouts import Layout
from kilowait.readers.tables import times
from kilowait.readers.tables.containers import Source
from kilowait.readers.tables.numbers import read_numbers
from kilowait.readers.tables.table import Table, TextOptions, listed, read_tables
from kilowait.readers.time_columns import TimeColumns
from kilowait.site.connection import Site

Power = float | str | Source


class SiteOptions(TypedDict, total=False):
    """The keywords that describe a real site.

    site_limit, building_load
        The connection's limit, and the other load behind it. Each is a number of kW, a day such as
        `"00:00=80,17:00=40"`, or a table of times and kW.
    regulation_signal
        A table of seconds or times, and values from -1 to 1. Positive means consume less.
    min_kw, min_run_minutes
        The least power of a charger that is on, and how long it stays on once started.
    """

    site_limit: Power | None
    building_load: Power | None
    regulation_signal: Source | None
    min_kw: float
    min_run_minutes: float


def read_site(options: SiteOptions, market: Market, slots: range, text: TextOptions) -> Site:
    """The site on the slots of `market`. Its tables must cover `slots`."""
    limit, building = options.get("site_limit"), options.get("building_load")
    room_kwh = None
    if limit is not None:
        room_kw = _power_kw("site_limit", limit, market, slots, text)
        if building is not None:
            room_kw -= _power_kw("building_load", building, market, slots, text)
        room_kwh = np.maximum(room_kw, 0) * market.slot_hours
    min_kw = number("min_kw", options.get("min_kw", 0), at_least=0)
    minutes = number("min_run_minutes", options.get("min_run_minutes", 0), at_least=0)
    if minutes and not min_kw:
        raise InputError(
            "A minimum run needs a least power. Give --min-kw: 6 A is 1.38 kW a phase."
        )
    called = options.get("regulation_signal") is not None
    return Site(room_kwh, min_kw * market.slot_hours, 60 * minutes / market.slot_s, called)


def read_signal(source: Source, market: Market, text: TextOptions) -> Signal:
    """A signal timed in seconds begins at a midnight."""
    table = _one_table(source)
    dated, numeric = table.holding("date"), table.holding("number")
    when = next(iter(dated), None) or table.find(["sec.*|.*time.*|[st]|column1"], numeric)
    name = _value_column(
        table, [column for column in numeric if column != when], ".*(reg|signal).*"
    )
    values = read_numbers(table, name, text)
    table.refuse(~(np.abs(values) <= 1.001), name, "Give a signal from -1 to 1.")
    if when is None or len(values) < 2:
        raise InputError(f"{table.name} needs two or more rows, each with its seconds or its time.")
    if dated:
        stamps = times.read_stamps(table, [table.cells[when]], text, consecutive=True)[0]
        times_s = times.instants(stamps, times.needed_zone(table, stamps, market.timezone))[0]
    else:
        times_s = read_numbers(table, when, text) + market.start_s - market.wall_clock_s[0] % DAY_S
    step_s = float(np.median(np.diff(times_s)))
    uneven = ~(np.abs(np.diff(times_s, prepend=times_s[0] - step_s) - step_s) < step_s / 2)
    table.refuse(uneven, when, "Give the signal at even steps, in order.")
    return Signal(int(times_s[0]), step_s, np.clip(values, -1, 1))


def _power_kw(field: str, given: Power, market: Market, slots: range, text: TextOptions) -> Floats:
    """The power in each slot. Where it changes within one, the value that leaves less room."""
    is_limit, count = field == "site_limit", len(market.energy)
    if isinstance(given, str) and re.fullmatch(
        r"(?i)\s*([-+]?[\d.]+(e\d+)?|nan|inf)\s*(kw)?", given
    ):
        given = float(given.lower().removesuffix("kw")) if given.count(".") < 2 else np.nan
    if isinstance(given, int | float | np.number):
        return np.full(count, number(field, float(given), above=0 if is_limit else -np.inf))
    if isinstance(given, str) and re.match(r"\s*\d\d?:\d\d\s*=", given):
        return daily_power_kw(field, given, market, is_limit)
    changes_s, kw = _timed(given, market, slots, text, is_limit)
    return _by_slot(changes_s, kw, market.time_s(np.arange(count)), market, is_limit)


def daily_power_kw(field: str, profile: str, market: Market, is_limit: bool = True) -> Floats:
    """A day such as `00:00=80,17:00=40`, in each slot."""
    changes_s, kw = read_day_profile(field, profile)
    return _by_slot(changes_s, kw, market.wall_clock_s % DAY_S, market, is_limit)


def _by_slot(
    changes_s: Floats, kw: Floats, starts_s: Ints, market: Market, is_limit: bool
) -> Floats:
    first = np.searchsorted(changes_s, starts_s, side="right") - 1
    last = np.searchsorted(changes_s, starts_s + market.slot_s) - 1
    within = [kw[np.minimum(first + later, last)] for later in range((last - first).max() + 1)]
    return np.asarray((np.min if is_limit else np.max)(within, axis=0))


def read_day_profile(field: str, profile: str) -> tuple[Floats, Floats]:
    """The seconds of the day at which the power changes, and the kW from then on."""
    steps = {}
    for step in profile.split(","):
        at, _, kw = step.partition("=")
        time = clock.read_time_of_day(field, at)
        if not re.fullmatch(r"\s*-?\d+(\.\d*)?\s*", kw) or ("-" in kw and "limit" in field):
            raise InputError(f"{field} has {step!r}. Write it like 00:00=80,17:00=40.")
        steps[3600 * time.hour + 60 * time.minute] = float(kw)
    changes_s, kw_from = np.array(sorted(steps.items())).T
    return changes_s, kw_from


def _timed(
    source: Source, market: Market, slots: range, text: TextOptions, is_limit: bool
) -> tuple[Floats, Floats]:
    table = _one_table(source)
    columns = TimeColumns.of(table, text)
    name = _value_column(
        table, [n for n in table.holding("number") if n not in columns], ".*(kw|limit|load|power).*"
    )
    words = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|_", " ", name).lower()
    if re.search(r"wh|\b(a|amps?)\b", words):
        raise InputError(f"{table.name}: {name} is not a power. Give the mean power in kW.")
    unit = re.search(r"\b(mw|w)\b", words)
    kw = read_numbers(table, name, text) * {"mw": 1e3, "w": 1e-3, "": 1}[unit[1] if unit else ""]
    table.refuse(np.isnan(kw) | (kw < 0) & is_limit, name, "Give the power in kW.")
    layout = Layout("power", timezone=market.timezone)
    start_s, end_s, *_ = read_intervals(table, columns, layout, text)
    stamps_s = end_s if start_s is None else start_s
    assert stamps_s is not None
    order = np.argsort(stamps_s, kind="stable")
    waits_s = np.diff(stamps_s[order])
    step_s = np.median(waits_s) if len(waits_s) else np.inf
    # A limit holds until the next one. A building's load must be there throughout.
    odd = (waits_s == 0) | (waits_s > max(2 * step_s, MAX_FILLED_S)) & (not is_limit)
    remedy = "Give one row for each time, with no long gap."
    table.refuse(
        np.isin(np.arange(len(kw)), order[1:][odd]), columns.start or columns.end or name, remedy
    )
    changes_s = stamps_s[order].astype(np.float64)
    last_s = end_s.max() if end_s is not None else np.inf if is_limit else changes_s[-1] + step_s
    if start_s is None:
        changes_s = np.append(changes_s[0] - step_s, changes_s[:-1])
    first_s, stop_s = market.time_s(np.array([slots.start, slots.stop]))
    if changes_s[0] > first_s or last_s < stop_s:
        span = f"{market.spell(slots.start)} to {market.spell(slots.stop)}"
        raise InputError(f"{table.name} does not cover the sessions. Give the power from {span}.")
    return changes_s, kw[order]


def _one_table(source: Source) -> Table:
    table, *others = read_tables(source, dated=False)
    if others:
        raise InputError(
            f"{table.name} and {others[0].name} have different columns. Give one table."
        )
    return table


def _value_column(table: Table, numeric: list[str], pattern: str) -> str:
    likely = [name for name in numeric if table.find([pattern], [name])] or numeric
    if len(likely) != 1:
        raise InputError(
            f"{table.name} has the columns {listed(table.cells.columns)}. "
            "Keep a time and one value."
        )
    return likely[0]
