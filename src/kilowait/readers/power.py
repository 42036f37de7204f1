"""A power that changes over time: a number, a day such as `00:00=80,17:00=40`, or a table."""

import math
import re
from typing import NamedTuple

import numpy as np

from kilowait._support import clock
from kilowait._support.arrays import Floats, Ints
from kilowait._support.clock import DAY_S
from kilowait._support.errors import InputError, number
from kilowait.prices.grid import MAX_FILLED_S
from kilowait.prices.timeline import Timeline
from kilowait.readers.intervals import read_intervals
from kilowait.readers.layouts import Layout
from kilowait.readers.tables.containers import Source
from kilowait.readers.tables.numbers import read_numbers
from kilowait.readers.tables.table import Table, TextOptions, listed, read_tables
from kilowait.readers.time_columns import TimeColumns

Power = float | str | Source

_NUMBER_OF_KW = re.compile(r"(?i)\s*([-+]?[\d.]+(e\d+)?|nan|inf)\s*(kw)?")
_START_OF_A_DAY = re.compile(r"\s*\d\d?:\d\d\s*=")
_KW_PER_UNIT = {"mw": 1e3, "w": 1e-3}


class PowerSteps(NamedTuple):
    """A power that holds from each of some rising times until the next."""

    times_s: Floats
    kw: Floats

    def over(self, starts_s: Ints, length_s: int) -> Floats:
        """`[i, interval]`: the powers within each interval. The last holds before the first."""
        first = np.searchsorted(self.times_s, starts_s, side="right") - 1
        last = np.searchsorted(self.times_s, starts_s + length_s) - 1
        later = np.arange((last - first).max() + 1)[:, None]
        return np.asarray(self.kw[np.minimum(first + later, last)])


class _GivenPower(NamedTuple):
    """A user's power, and the time for which it is known."""

    steps: PowerSteps
    is_daily: bool = True  # whether its times are those of a day
    from_s: float = -math.inf
    until_s: float = math.inf

    def clock_of(self, timeline: Timeline) -> Ints:
        """When each slot starts, counted as this power's times are."""
        if self.is_daily:
            return timeline.wall_clock_s % DAY_S
        return timeline.time_s(np.arange(timeline.slots))

    def within(self, timeline: Timeline) -> Floats:
        """`[i, slot]`: the powers within each slot."""
        return self.steps.over(self.clock_of(timeline), timeline.slot_s)


def read_limit_kw(
    field: str, given: Power, steps: Timeline, span: range, text: TextOptions
) -> Floats:
    """A limit in each of `steps`. Where it changes within a step, the lowest counts."""
    limit = _read_power(field, given, steps, span, text, is_limit=True)
    return np.asarray(limit.within(steps).min(axis=0))


def read_load_kw(
    field: str, given: Power, steps: Timeline, span: range, text: TextOptions
) -> Floats:
    """A load in each of `steps`. Where it changes within a step, the highest counts."""
    load = _read_power(field, given, steps, span, text, is_limit=False)
    return np.asarray(load.within(steps).max(axis=0))


def read_past_load(
    field: str, given: Power, steps: Timeline, span: range | None, text: TextOptions
) -> Floats:
    """`[i, step]`: a load at even times within each step. It is NaN beyond the ends of a table."""
    tick_s = math.gcd(steps.slot_s, 60)
    powers = _read_power(field, given, steps, span, text, is_limit=False)
    starts_s = powers.clock_of(steps) + np.arange(0, steps.slot_s, tick_s)[:, None]
    kw = powers.steps.kw[np.searchsorted(powers.steps.times_s, starts_s, side="right") - 1]
    return np.where((starts_s >= powers.from_s) & (starts_s < powers.until_s), kw, np.nan)


def read_day_profile(field: str, profile: str, example: str = "00:00=80,17:00=40") -> PowerSteps:
    """A day such as `00:00=80,17:00=40`, timed in seconds since midnight."""
    kw_from = {}
    for part in profile.split(","):
        clock_time, _, kw = part.partition("=")
        time = clock.read_time_of_day(field, clock_time)
        is_negative_limit = "-" in kw and "limit" in field
        if not re.fullmatch(r"\s*-?\d+(\.\d*)?\s*", kw) or is_negative_limit:
            raise InputError(f"{field} has {part!r}. Write it like {example}.")
        kw_from[3600 * time.hour + 60 * time.minute] = float(kw)
    times_s = sorted(kw_from)
    return PowerSteps(np.array(times_s, float), np.array([kw_from[time_s] for time_s in times_s]))


def one_table(source: Source) -> Table:
    """The table of a source that may have only one."""
    table, *others = read_tables(source, dated=False)
    if others:
        raise InputError(
            f"{table.name} and {others[0].name} have different columns. Give one table."
        )
    return table


def value_column(table: Table, numeric: list[str], pattern: str) -> str:
    """The one column of `numeric` whose title matches `pattern`, or else the only one."""
    likely = [name for name in numeric if table.find([pattern], [name])] or numeric
    if len(likely) != 1:
        raise InputError(
            f"{table.name} has the columns {listed(table.cells.columns)}. "
            "Keep a time and one value."
        )
    return likely[0]


def _read_power(
    field: str,
    given: Power,
    steps: Timeline,
    span: range | None,
    text: TextOptions,
    *,
    is_limit: bool,
) -> _GivenPower:
    """A table must cover the steps of `span`, if there is one."""
    if isinstance(given, str) and _NUMBER_OF_KW.fullmatch(given):
        given = float(given.lower().removesuffix("kw")) if given.count(".") < 2 else np.nan
    if isinstance(given, int | float | np.number):
        kw = number(field, float(given), above=0 if is_limit else -np.inf)
        return _GivenPower(PowerSteps(np.zeros(1), np.array([kw])))
    if isinstance(given, str) and _START_OF_A_DAY.match(given):
        return _GivenPower(read_day_profile(field, given))

    table = one_table(given)
    powers, end_s = _read_table(table, steps.timezone, text, is_limit=is_limit)
    if span and (powers.times_s[0] > steps.time_s(span.start) or end_s < steps.time_s(span.stop)):
        needed = f"{steps.spell(span.start)} to {steps.spell(span.stop)}"
        raise InputError(f"{table.name} does not cover the sessions. Give the power from {needed}.")
    return _GivenPower(powers, is_daily=False, from_s=powers.times_s[0], until_s=end_s)


def _read_table(
    table: Table, timezone: str, text: TextOptions, *, is_limit: bool
) -> tuple[PowerSteps, float]:
    """The powers of a table, and the time up to which they are known."""
    time_columns = TimeColumns.of(table, text)
    numeric = [name for name in table.holding("number") if name not in time_columns]
    column = value_column(table, numeric, ".*(kw|limit|load|power|solar|pv).*")
    kw = read_numbers(table, column, text) * _kw_per_unit(table, column)
    table.refuse(np.isnan(kw) | ((kw < 0) & is_limit), column, "Give the power in kW.")

    intervals = read_intervals(table, time_columns, Layout("power", timezone=timezone), text)
    stamps_s = intervals.end_s if intervals.start_s is None else intervals.start_s
    assert stamps_s is not None
    order = np.argsort(stamps_s, kind="stable")
    times_s = stamps_s[order].astype(np.float64)
    waits_s = np.diff(times_s)
    usual_wait_s = np.median(waits_s) if len(waits_s) else np.inf
    # A limit holds until the next one, however far off. A load must be there throughout.
    longest_wait_s = np.inf if is_limit else max(2 * usual_wait_s, MAX_FILLED_S)
    is_odd = np.zeros(len(kw), bool)
    is_odd[order[1:]] = (waits_s == 0) | (waits_s > longest_wait_s)
    time_column = time_columns.start or time_columns.end or column
    table.refuse(is_odd, time_column, "Give one row for each time, with no long gap.")

    end_s = np.inf if is_limit else times_s[-1] + usual_wait_s
    if intervals.end_s is not None:
        end_s = intervals.end_s.max()
    if intervals.start_s is None:  # each row starts where the one before it ends
        times_s = np.append(times_s[0] - usual_wait_s, times_s[:-1])
    return PowerSteps(times_s, kw[order]), float(end_s)


def _kw_per_unit(table: Table, column: str) -> float:
    words = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|_", " ", column).lower()  # loadMW gives "load mw"
    if re.search(r"wh|\b(a|amps?)\b", words):
        raise InputError(f"{table.name}: {column} is not a power. Give the mean power in kW.")
    unit = re.search(r"\b(mw|w)\b", words)
    return _KW_PER_UNIT[unit[1]] if unit else 1
