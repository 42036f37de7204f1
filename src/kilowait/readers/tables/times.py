"""Columns of text as moments in time."""

import re
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import numpy as np
import polars as pl

from kilowait._support import clock
from kilowait._support.arrays import Bools, Floats
from kilowait._support.clock import DAY_S
from kilowait._support.errors import InputError, one_of
from kilowait.readers.tables.spelling import DATE, read_clock, read_day, read_offset
from kilowait.readers.tables.table import Table, TextOptions

_ZONES = {
    "utc|gmt": "UTC",
    "cet|cest|mez|mesz": "Europe/Brussels",
    "eet|eest": "Europe/Helsinki",
    "wet": "Europe/Lisbon",
    "ept": "America/New_York",
    "cpt": "America/Chicago",
    "ppt": "America/Los_Angeles",
    "aest": "Australia/Brisbane",
}
_SPREADSHEET_EPOCH_DAYS = 25569


class Stamps(NamedTuple):
    """Times as they are written, NaN where blank. [s]"""

    column: str
    wall_s: Floats
    offset_s: Floats  # NaN where none is written

    @property
    def naive(self) -> Bools:
        """Which need a time zone."""
        return np.isfinite(self.wall_s) & np.isnan(self.offset_s)


def read_stamps(
    table: Table,
    texts: Sequence[pl.Series],
    options: TextOptions,
    usual_order: str | None = None,
    consecutive: bool = False,
) -> list[Stamps]:
    """Read columns of dates, with or without times. They share one order of day and month.

    If the rows are `consecutive`, the order that keeps them closest together is the true one.
    """
    normal = [_normal(text) for text in texts]
    dates = [text.str.extract(f"^{DATE}", 0) for text in normal]
    days = [_each(date, read_day, 3) for date in dates]
    _refuse_half_converted(table, texts[0].name, dates[0])
    order = _order(table, texts[0].name, np.hstack(days), options, usual_order, consecutive)
    stamps = []
    for text, whole, date, day in zip(texts, normal, dates, days, strict=True):
        rest = whole.to_frame().select(pl.first().str.strip_prefix(pl.lit(date))).to_series()
        seconds, offset_s = read_clocks(rest.str.strip_chars_start("at ,_"))
        wall_s = day[order] * DAY_S + seconds
        remedy = "Write it like 2025-01-31 18:00, with day and month in one order throughout."
        table.refuse(text.is_not_null().to_numpy() & np.isnan(wall_s), text.name, remedy)
        stamps.append(Stamps(text.name, wall_s, offset_s))
    return stamps


def read_clocks(text: pl.Series) -> Floats:
    """`[(seconds since midnight, offset), row]` of clock times."""
    if text.head(50).str.contains(r"\d[.,]\d{3}").any():  # fractions make every text distinct
        text = text.str.replace(r"([.,]\d)\d\d+", "$1")
    return _each(text, read_clock, 2)


def clock_text(text: pl.Series) -> pl.Series:
    """Clock times without the date that a workbook puts before them."""
    return (
        text.str.to_lowercase()
        .str.replace(r"^1899-12-3\d ", "")
        .str.replace("^1900-01-01 00", "24")
    )


def joined(table: Table, day: str, time: str) -> pl.Series:
    """A column of dates and one of clock times as one."""
    days = table.cells[day].str.replace(r"[ T]00:00(:00)?$", "")
    return (days + " " + clock_text(table.cells[time])).alias(day)


def only_dates(table: Table, name: str) -> bool:
    """Whether a column of dates shows no time of day."""
    text = _normal(table.cells[name].drop_nulls().head(2000))
    return bool(text.str.contains(rf"^{DATE}(?:[t ]00:00(?::00)?(?:\.0+)?)?$").all())


def zone_in(title: str) -> str | None:
    """The zone that a title names.

    >>> zone_in("MTU (CET/CEST)"), zone_in("HourUTC"), zone_in("Time (UTC+1)"), zone_in("West")
    ('Europe/Brussels', 'UTC', 'Etc/GMT-1', None)
    """
    words = re.sub(r"(?<=[a-z])(?=[A-Z])|_", " ", title).lower()
    fixed = re.search(r"\b(?:utc|gmt) ?([+-]\d\d?)(?::?00)?\b", words)
    named = [zone for names, zone in _ZONES.items() if re.search(rf".\b({names})\b|^utc\b", words)]
    if fixed and len(named) == 1 and abs(int(fixed[1])) <= 12:
        return f"Etc/GMT{-int(fixed[1]):+d}"
    return "UTC" if words.startswith("utc") else named[-1] if named else None


def zone_above(table: Table) -> str | None:
    """The zone that the lines above a table name, unless it is that of a time of download."""
    return zone_in(" " + re.sub(r"\d:\d\d\S*\s*\S+", "", table.sheet.about))


def with_zone_column(table: Table, stamps: Stamps, side: str) -> Stamps:
    """`stamps` with the offsets in a column of zones, whose title may hold the words `side`."""
    name = table.find([f"({side})(timezone|zeitzone|tz|utcoffset)({side})"])
    if name is None or not stamps.naive.any():
        return stamps
    offset_s = stamps.offset_s.copy()
    for written in table.cells[name].drop_nulls().unique():
        rows = stamps.naive & table.cells[name].eq_missing(written).to_numpy()
        if (stated_s := read_offset(written.lower())) is not None:
            offset_s[rows] = stated_s
        elif "/" in written:
            offset_s[rows] = (stamps.wall_s - instants(stamps, clock.zone(written).key)[0])[rows]
    return stamps._replace(offset_s=offset_s)


def placement(table: Table, stamps: Stamps, zone: str) -> str:
    """How `stamps` were placed in time, for people."""
    if stamps.naive.any():
        return zone
    counted = table.sample(stamps.column)[0].isdecimal()
    return "counted from 1970 in UTC" if counted else "as written, with their offsets"


def needed_zone(table: Table, stamps: Stamps, zone: str | None) -> str:
    """The zone of `stamps`, which must be known unless each has an offset."""
    zone = zone_in(stamps.column) or zone
    if zone is None:
        remedy = (
            "It has no time zone. Give --timezone, such as Europe/Oslo, America/Chicago or UTC."
        )
        table.refuse(stamps.naive, stamps.column, remedy)
    return clock.zone(zone or "UTC").key


def instants(stamps: Stamps, zone: str) -> Floats:
    """`[(earlier, later), row]`: the moments at which clocks showed `stamps`.

    They differ in the hour that autumn repeats, and are NaN in the one that spring skips.
    """
    moments = np.tile(stamps.wall_s - stamps.offset_s, (2, 1))
    wall = pl.Series(stamps.wall_s[stamps.naive].astype(np.int64) * 1000).cast(pl.Datetime("ms"))
    choices: tuple[Literal["earliest", "latest"], ...] = ("earliest", "latest")
    for row, choice in zip(moments, choices, strict=True):
        zoned = wall.dt.replace_time_zone(zone, ambiguous=choice, non_existent="null")
        row[stamps.naive] = zoned.dt.epoch("s").to_numpy()
    return moments


def _normal(text: pl.Series) -> pl.Series:
    """Lower case, with counted and run-together times spelt out."""
    text = text.str.to_lowercase()
    if not (text.drop_nulls().head(50).str.contains(r"^\d{5}")).any():
        return text.str.replace_all("[\u00a0\u202f]", " ")
    count = text.str.replace(",", ".").cast(pl.Float64, strict=False).to_numpy()
    with np.errstate(invalid="ignore", divide="ignore"):
        unix_s = count / 1000 ** np.floor(np.log10(count / 1e9) / 3)
    in_days, in_unix = (count > 3e4) & (count < 7e4), (count >= 1e9) & (unix_s < 2e9)
    seconds = np.select([in_days, in_unix], [(count - _SPREADSHEET_EPOCH_DAYS) * DAY_S, unix_s], 0)
    spelt = (
        pl.Series(seconds.round().astype(np.int64) * 1000).cast(pl.Datetime("ms")).cast(pl.String)
    )
    text = text.str.replace(r"^(\d{4})(\d\d)(\d\d)[t ]?(\d\d):?(\d\d):?(\d\d)", "$1-$2-$3 $4:$5:$6")
    text = text.str.replace(r"^(\d{4})(\d\d)(\d\d)[t ]?(\d\d):?(\d\d)", "$1-$2-$3 $4:$5")
    text = text.str.replace(r"^(\d{4})(\d\d)(\d\d)$", "$1-$2-$3")
    return spelt.zip_with(pl.Series(in_days), (spelt + "z").zip_with(pl.Series(in_unix), text))


def _each(text: pl.Series, read: Callable[[str], tuple[int | None, ...]], width: int) -> Floats:
    """`[width, row]`: `read` of every cell. Each distinct text is read once."""
    distinct = text.drop_nulls().unique()
    results = np.array([*map(read, distinct), (None,) * width], np.float64)
    codes = text.cast(pl.Enum(distinct)).to_physical().cast(pl.Int64).fill_null(-1)
    return np.asarray(results[codes.to_numpy()].T)


def _order(
    table: Table,
    name: str,
    days: Floats,
    options: TextOptions,
    usual: str | None,
    consecutive: bool,
) -> int:
    """Which reading of `days[order, row]` holds."""
    orders = ["dmy", "mdy", "ymd"]
    faults = np.isnan(days).sum(axis=1)
    possible = np.flatnonzero(faults == faults.min()).tolist()
    doubtful = np.ptp(days[possible], axis=0) > 0
    if not doubtful.any():
        return int(possible[0])
    if given := options.get("date_order"):
        return orders.index(one_of("date_order", given.lower(), orders))
    spans = np.nanmax(days[possible], axis=1) - np.nanmin(days[possible], axis=1)
    if consecutive and 5 * spans.min() < np.sort(spans)[1]:
        return int(possible[spans.argmin()])
    if usual and orders.index(usual) in possible:
        return orders.index(usual)
    row = int(doubtful.argmax()) % len(table)
    choices = " or ".join(f"--date-order {orders[order]}" for order in possible)
    raise InputError(
        f"{table.place(row)}: {name} is {table.cells[name][row]!r}, and no date in the file shows "
        f"in which order its day and month come. Give {choices}."
    )


def _refuse_half_converted(table: Table, name: str, dates: pl.Series) -> None:
    """A spreadsheet set to another country swaps what dates it can, and leaves the rest as text."""
    distinct = dates.drop_nulls().unique()
    converted = distinct.filter(distinct.str.contains(r"^\d{4}-"))
    swappable = converted.str.contains(r"-(0\d|1[0-2])$").all()
    left = distinct.filter(~distinct.str.contains(r"^\d{4}-"))
    if len(left) and swappable and left.str.contains(r"(^|[/.-])(1[3-9]|[23]\d)[/.-]").all():
        remedy = "A spreadsheet seems to have swapped its day and month. Give the original file."
        table.refuse(dates.is_in(converted.implode()).fill_null(False).to_numpy(), name, remedy)
