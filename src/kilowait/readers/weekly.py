"""A time of day that may differ by weekday, such as `Mon-Fri=07:00,Sat-Sun=10:00`."""

import re
from dataclasses import dataclass
from datetime import datetime, time, timedelta

import numpy as np

from kilowait._support import clock
from kilowait._support.errors import InputError
from kilowait.readers.windows import DAYS, read_names

_DAYS_AND_TIME = r"([^=\d]+)=([\d: ]+)"
_EXAMPLE = "Mon-Fri=07:00,Sat-Sun=10:00"


@dataclass(frozen=True)
class WeeklyTimes:
    """A time for each weekday from Monday on. A day may have none, but not all days."""

    times: tuple[time | None, ...]

    def next_after(self, moment: datetime) -> datetime:
        """The first of the times that comes after `moment`, on the same clock."""
        days = [moment.date() + timedelta(ahead) for ahead in range(len(DAYS) + 1)]
        coming = [
            datetime.combine(day, time_of_day, moment.tzinfo)
            for day in days
            if (time_of_day := self.times[day.weekday()]) is not None
        ]
        return next(each for each in coming if each.timestamp() > moment.timestamp())


def read_weekly_times(field: str, given: time | str) -> WeeklyTimes:
    """One time for all days, or days with their times.

    >>> read_weekly_times("departure", "Mon,Wed-Fri=7:00, Sun=10:30").times[5:]
    (None, datetime.time(10, 30))
    """
    if not isinstance(given, str) or "=" not in given:
        return WeeklyTimes((clock.read_time_of_day(field, given),) * len(DAYS))
    times: list[time | None] = [None] * len(DAYS)
    if not re.fullmatch(rf"{_DAYS_AND_TIME}(,{_DAYS_AND_TIME})*", given):
        raise InputError(f"{field} is {given!r}. Write it like {_EXAMPLE}.")
    for days, time_of_day in re.findall(rf",?{_DAYS_AND_TIME}", given):
        for day in _weekdays(field, days):
            if times[day] is not None:
                raise InputError(f"{field} names {DAYS[day]} twice. Give each day one time.")
            times[day] = clock.read_time_of_day(field, time_of_day)
    return WeeklyTimes(tuple(times))


def _weekdays(field: str, days: str) -> list[int]:
    try:
        return [int(day) for day in np.flatnonzero(read_names(days, DAYS))]
    except ValueError:
        raise InputError(f"{field} has the days {days!r}. Write it like {_EXAMPLE}.") from None
