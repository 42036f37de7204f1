"""Time is whole seconds since 1970 in UTC. Zones matter only for clock times and for people."""

from datetime import datetime, time
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
import polars as pl

from kilowait._support.arrays import Bools, Ints
from kilowait._support.errors import InputError

QUARTER_HOUR_S = 900
HOUR_S = 3600
DAY_S = 24 * HOUR_S
SATURDAY = 5
ISO_8601 = "%Y-%m-%dT%H:%M:%S%:z"


def zone(name: str) -> ZoneInfo:
    """The time zone with this IANA name."""
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(
            f"{name!r} is not a time zone. Use a name like America/Chicago, Europe/Oslo or UTC."
        ) from None


def moment(time_s: float, timezone: str) -> datetime:
    """`time_s` on the clocks of `timezone`."""
    return datetime.fromtimestamp(time_s, zone(timezone))


def spell(time_s: float, timezone: str) -> str:
    """A moment as messages show it.

    >>> spell(1_700_000_000, "America/Chicago")
    '2023-11-14 16:13 CST'
    """
    return moment(time_s, timezone).strftime("%Y-%m-%d %H:%M %Z")


def datetimes(times_s: Ints | pl.Series, timezone: str) -> pl.Series:
    """A data frame column of zoned times."""
    utc = pl.Series(times_s * 1_000_000).cast(pl.Datetime("us", "UTC"))
    return utc.dt.convert_time_zone(timezone)


def wall_clock_s(times_s: Ints, timezone: str) -> Ints:
    """What the local clock showed, as seconds since it showed 1970-01-01 00:00."""
    wall = datetimes(times_s, timezone).dt.replace_time_zone(None)
    return np.asarray(wall.dt.epoch("s").to_numpy(), dtype=np.int64)


def month_of(day: Ints) -> Ints:
    """The month of each day. Both are counted from the start of 1970."""
    return day.astype("datetime64[D]").astype("datetime64[M]").astype(np.int64)


def weekday_of(day: Ints) -> Ints:
    """The day of the week, from 0 for Monday, of each day since the start of 1970."""
    return (day + 3) % 7  # 1970 began on a Thursday


def is_weekend(day: Ints) -> Bools:
    """Whether each day since the start of 1970 is a Saturday or a Sunday."""
    return weekday_of(day) >= SATURDAY


def from_wall_clock_s(shown_s: Ints, timezone: str) -> Ints:
    """When the local clock showed these times. One that it skips or repeats may be an hour off."""
    guess_s = shown_s - (wall_clock_s(shown_s, timezone) - shown_s)
    return shown_s - (wall_clock_s(guess_s, timezone) - guess_s)


def read_moment(field: str, value: datetime | str, timezone: str) -> datetime:
    """A user's date and time, on the clocks of `timezone` unless it has an offset."""
    try:
        given = value if isinstance(value, datetime) else datetime.fromisoformat(value)
    except (TypeError, ValueError):
        raise InputError(f"{field} is {value!r}. Write it like 2025-06-30T18:00.") from None
    local = zone(timezone)
    return given.astimezone(local) if given.tzinfo else given.replace(tzinfo=local)


def read_time_of_day(field: str, value: time | str) -> time:
    """A user's clock time."""
    try:
        given = value if isinstance(value, time) else time.fromisoformat(value.strip().zfill(5))
    except (AttributeError, ValueError):
        given = None
    if given is None or given.tzinfo:
        raise InputError(
            f"{field} is {value!r}. Write it like 07:00, on the market's 24-hour clock."
        )
    return given
