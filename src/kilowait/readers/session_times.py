"""Reads when each car arrived and when it left."""

import re
from typing import NamedTuple

import numpy as np
import polars as pl

from kilowait._support.arrays import Floats
from kilowait._support.clock import DAY_S, HOUR_S
from kilowait._support.errors import InputError, one_of
from kilowait.readers.session_columns import TITLES_BY_ROLE
from kilowait.readers.tables import times
from kilowait.readers.tables.dates import only_dates, stands_for_none
from kilowait.readers.tables.numbers import read_numbers
from kilowait.readers.tables.table import Table, TextOptions, split_words
from kilowait.readers.tables.times import Instants, Stamps

# The words that tell whose time zone a column holds, as in "End Time Zone".
_SIDE_WORDS = {"arrival": "start|arrival", "departure": "end|stop|departure"}

_SECONDS_PER_UNIT = {"days": 24 * HOUR_S, "hours": HOUR_S, "minutes": 60, "seconds": 1}
_UNITS_IN_TITLES = {
    "hours": "h|hrs?|hours?|std",
    "minutes": "mins?|minutes?",
    "seconds": "s|secs?|seconds?",
}
# 7:30:00, 7h 30m or 1 day, 2:00. The groups are in the order of `_SECONDS_PER_UNIT`.
_DURATION = (
    r"^(?:(?P<days>\d+) ?d[a-su-z]*[ ,t]*)?"
    r"(?:(?P<hours>\d+(?:\.\d+)?) ?(?:h[a-z]*|:) *)?"
    r"(?:(?P<minutes>\d+) ?(?:m[a-z]*|:|$) *)?"
    r"(?:(?P<seconds>\d+(?:\.\d+)?) ?(?:s[a-z]*)?)?$"
)
_MINUTES_FIRST_TITLE = r"(?i)(?<!:)\bmm:ss"  # "Duration (mm:ss)", but not "(hh:mm:ss)"


class Stays(NamedTuple):
    """The times of each row as Unix times, NaN where blank."""

    arrival_s: Floats
    departure_s: Floats
    stated_departure_s: Floats
    zone_description: str  # tells the user which time zone or offsets were used
    fault_of_statements: str | None = None  # why the stated departures could not be read


def read_stays(
    table: Table, columns: dict[str, str], options: TextOptions, duration_unit: str | None
) -> Stays:
    """Read the arrivals, and the departures either from their column or from the durations."""
    stamps = _read_stamps(table, columns, options)
    arrivals = stamps["arrival"]
    zone = times.needed_zone(table, arrivals, times.zone_above(table) or options.get("timezone"))
    arrival_s = _instants(arrivals, zone).earlier_s

    if "duration" in columns:
        end_column = columns["duration"]
        departure_s = arrival_s + _durations_s(table, end_column, options, duration_unit)
    else:
        end_column = columns["departure"]
        departures = stamps["departure"]
        if end_column in table.holding("clock"):
            departures = _past_midnight(departures, arrivals)
        fallback_zone = zone if arrivals.naive.any() else options.get("timezone")
        left = _instants(departures, times.needed_zone(table, departures, fallback_zone))
        # In the hour that autumn repeats, take the first reading that is not before the arrival.
        departure_s = np.where(left.earlier_s < arrival_s, left.later_s, left.earlier_s)

    table.refuse(departure_s < arrival_s, end_column, "The departure must come after the arrival.")
    none_stated_s = np.full(len(table), np.nan)
    stays = Stays(arrival_s, departure_s, none_stated_s, times.describe_zone(table, arrivals, zone))
    if "stated_departure" not in columns:
        return stays
    try:
        stated_s = _stated_departures_s(table, columns, arrivals, zone, options)
    except InputError as error:  # most backtests do without this column, so it must not stop them
        return stays._replace(fault_of_statements=str(error))
    return stays._replace(stated_departure_s=stated_s)


def _stated_departures_s(
    table: Table, columns: dict[str, str], arrivals: Stamps, zone: str, options: TextOptions
) -> Floats:
    """A time of day with no date is the next such time after the arrival.

    A word such as "unknown" gives minus infinity, so that it is counted among the unlikely times.
    """
    name = columns["stated_departure"]
    is_word = ~table.cells[name].str.contains(r"\d").fill_null(True)
    text = table.cells[name].set(is_word, None)
    if name in table.holding("clock"):
        time_of_day_s = times.read_clocks(times.clock_text(text)).since_midnight_s
        is_unreadable = text.is_not_null().to_numpy() & np.isnan(time_of_day_s)
        table.refuse(is_unreadable, name, "Write it like 07:00.")
        wait_s = (time_of_day_s - arrivals.wall_s) % DAY_S
        stated = arrivals._replace(wall_s=arrivals.wall_s + wait_s)
    else:
        # The real times are read along, because all share one order of day and month.
        texts = [_date_and_time_text(table, role, columns[role]) for role in _timed_roles(columns)]
        *_, stated = times.read_stamps(table, [*texts, text], options)
        stated = times.with_zone_column(table, stated, _SIDE_WORDS["departure"])
        zone = times.needed_zone(
            table, stated, zone if arrivals.naive.any() else options.get("timezone")
        )
    return np.where(is_word.to_numpy(), -np.inf, _instants(stated, zone).earlier_s)


def _timed_roles(columns: dict[str, str]) -> list[str]:
    return [role for role in ("arrival", "departure") if role in columns]


def _read_stamps(table: Table, columns: dict[str, str], options: TextOptions) -> dict[str, Stamps]:
    """Read the `arrival` column, and the `departure` column if there is one."""
    roles = _timed_roles(columns)
    texts = [_date_and_time_text(table, role, columns[role]) for role in roles]
    all_stamps = times.read_stamps(table, texts, options)
    return {
        role: times.with_zone_column(table, stamps, _SIDE_WORDS[role])
        for role, stamps in zip(roles, all_stamps, strict=True)
    }


def _date_and_time_text(table: Table, role: str, name: str) -> pl.Series:
    """Return the times of column `name`. Those that only stand for a missing one are blank."""
    text = _with_both_parts(table, role, name)
    return text.set(stands_for_none(text), None)


def _with_both_parts(table: Table, role: str, name: str) -> pl.Series:
    """Return column `name`. If it has only the date or only the time, add the other part."""
    if name in table.holding("clock"):
        date_column = table.find([".*(date|datum|day).*", ".*"], table.holding("date"))
        return times.join_date_and_time(table, date_column or table.lacks(role), name)

    text = table.cells[name]
    if name in table.holding("date") and only_dates(table, name):
        time_column = table.find(TITLES_BY_ROLE[role], table.holding("clock"))
        if time_column:
            return times.join_date_and_time(table, name, time_column)
        # A count of days or seconds includes its time of day, even if that is midnight.
        are_numbers = text.str.contains(r"^[\d.,]+$").all()
        if not are_numbers:
            lacks_time = ~text.str.contains(":").fill_null(True).to_numpy()
            table.refuse(lacks_time, name, "Give the time of day too.")
    return text


def _past_midnight(departures: Stamps, arrivals: Stamps) -> Stamps:
    """Move a departure to the next day if it shares the arrival's date and seems to come first."""
    is_next_day = departures.wall_s < arrivals.wall_s
    wall_s = np.where(is_next_day, departures.wall_s + 24 * HOUR_S, departures.wall_s)
    return departures._replace(wall_s=wall_s)


def _instants(stamps: Stamps, zone: str) -> Instants:
    """Convert `stamps` to Unix times.

    A time in the hour that spring skips is taken to come from a clock that had not yet changed.
    """
    instants = times.instants(stamps, zone)
    is_skipped = np.isnan(instants.earlier_s) & stamps.naive
    if not is_skipped.any():
        return instants
    changed = times.instants(stamps._replace(wall_s=stamps.wall_s + HOUR_S), zone)
    return Instants(
        earlier_s=np.where(is_skipped, changed.earlier_s, instants.earlier_s),
        later_s=np.where(is_skipped, changed.later_s, instants.later_s),
    )


def _durations_s(table: Table, name: str, options: TextOptions, given_unit: str | None) -> Floats:
    """Read a column of durations, rounded to whole seconds."""
    has_letters = re.search("[a-z]", "".join(table.sample(name)))
    if has_letters or name not in table.holding("number"):
        return _written_durations_s(table, name)

    unit = _unit_in_title(name) or given_unit
    if not unit:
        raise InputError(
            f"{table.name}: {name} has no unit. Give --duration-unit days, hours, minutes or "
            "seconds."
        )
    durations = read_numbers(table, name, options)
    unit = one_of("duration_unit", unit, _SECONDS_PER_UNIT)
    return np.round(durations * _SECONDS_PER_UNIT[unit])


def _unit_in_title(title: str) -> str | None:
    words = split_words(title)
    for unit, spellings in _UNITS_IN_TITLES.items():
        if re.search(rf"\b({spellings})\b", words):
            return unit
    return None


def _written_durations_s(table: Table, name: str) -> Floats:
    """Read durations such as 7:30:00, 7h 30m or PT7H30M."""
    text = table.cells[name].str.to_lowercase()
    # A workbook writes a duration of a day or more as a date in January 1900.
    text = text.str.replace(r"^1900-01-(\d\d) ", "${1}d ")
    text = times.clock_text(text).str.replace(r"^pt?", "")
    if re.search(_MINUTES_FIRST_TITLE, name):
        text = text.str.replace(r"^(\d+:\d+)$", "0:$1")

    parts = text.str.extract_groups(_DURATION).struct.unnest().cast(pl.Float64).to_numpy()
    has_no_parts = np.isnan(parts).all(axis=1)
    is_filled = text.is_not_null().to_numpy()
    table.refuse(is_filled & has_no_parts, name, "Write it like 7:30:00 or 7h 30m.")
    seconds = np.nan_to_num(parts) @ list(_SECONDS_PER_UNIT.values())
    return np.where(has_no_parts, np.nan, seconds).round()
