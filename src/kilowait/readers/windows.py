"""When a charge applies: `hours = "16:00-21:00"`, `days = "Mon-Fri"`, `months = "Jun-Sep"`."""

import re
from collections.abc import Sequence

import numpy as np

from kilowait._support.arrays import Bools
from kilowait.site.tariff import CALENDAR

MONTHS = (
    *("January", "February", "March", "April", "May", "June"),
    *("July", "August", "September", "October", "November", "December"),
)
DAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
_QUARTER_HOURS = CALENDAR[-1]
_DASH = "[-–]"
_CLOCK_TIME = re.compile(r"(\d\d?):(00|15|30|45)")


def read_hours(text: str) -> Bools:
    """Which quarter-hours lie in these ranges. A range may go past midnight, and excludes its end.

    >>> np.flatnonzero(read_hours("23:30-00:15, 12:00-12:15"))
    array([ 0, 48, 94, 95])
    """
    chosen = np.zeros(_QUARTER_HOURS, bool)
    for part in text.split(","):
        ends = [_quarter_hour(end.strip()) for end in re.split(_DASH, part)]
        if (
            len(ends) != 2
            or ends[0] is None
            or ends[1] is None
            or not _has_length(ends[0], ends[1])
        ):
            raise ValueError(
                f"{part.strip()!r} is not a range of hours. Write it like 16:00-21:00, in whole "
                "quarter-hours"
            )
        _mark(chosen, ends[0], ends[1])
    return chosen


def read_names(text: str, names: Sequence[str]) -> Bools:
    """Which of `names` lie in these ranges. A range may wrap around, and includes its end.

    >>> np.flatnonzero(read_names("Nov-Feb, june", MONTHS))
    array([ 0,  1,  5, 10, 11])
    """
    chosen = np.zeros(len(names), bool)
    for part in text.split(","):
        ends = [_position(end.strip(), names) for end in re.split(_DASH, part, maxsplit=1)]
        _mark(chosen, ends[0], ends[-1] + 1)
    return chosen


def spell_first(calendar: Bools) -> str:
    """The first quarter-hour that is marked in a calendar."""
    month, day, quarter_hour = np.argwhere(calendar)[0].tolist()
    hour, quarter = divmod(quarter_hour, 4)
    return f"{DAYS[day]}s in {MONTHS[month]} at {hour:02}:{15 * quarter:02}"


def _quarter_hour(text: str) -> int | None:
    match = _CLOCK_TIME.fullmatch(text)
    number = 4 * int(match[1]) + int(match[2]) // 15 if match else None
    return number if number is not None and number <= _QUARTER_HOURS else None


def _has_length(start: int, stop: int) -> bool:
    return start != stop and (start, stop) != (_QUARTER_HOURS, 0)


def _position(word: str, names: Sequence[str]) -> int:
    for position, name in enumerate(names):
        if len(word) >= 3 and name.lower().startswith(word.lower()):
            return position
    short = [name[:3] for name in names]
    raise ValueError(
        f"{word!r} is not one of {', '.join(short)}. Write it like {short[0]}-{short[4]}"
    )


def _mark(chosen: Bools, start: int, stop: int) -> None:
    if start < stop:
        chosen[start:stop] = True
    else:
        chosen[start:] = chosen[:stop] = True
