"""Prepares columns of dates for reading, and finds in which order day and month are written."""

import numpy as np
import polars as pl

from kilowait._support.arrays import Floats
from kilowait._support.clock import DAY_S
from kilowait._support.errors import InputError, one_of
from kilowait.readers.tables.spelling import DATE
from kilowait.readers.tables.table import Table, TextOptions

_ORDERS = ["dmy", "mdy", "ymd"]  # in the order of the fields of `spelling.Day`
_SPREADSHEET_DAYS_AT_1970 = 25569
# What databases write where they have no time: their first or last day, or zero.
_NO_YEAR = "(0000|0001|1753|1899|1900|1969|1970|2099|2999|9999)"
_NO_TIME = rf"^{_NO_YEAR}[-/.]|^\d\d?[-/.]\d\d?[-/.]{_NO_YEAR}|[a-z] \d\d,? {_NO_YEAR}|^0$"
_NON_BREAKING_SPACES = "[\u00a0\u202f]"
_DATE_WITHOUT_TIME = rf"^{DATE}(?:[t ]00:00(?::00)?(?:\.0+)?)?$"  # alone, or at midnight
# Dates without separators, and how to write them out: 20250131t180000, 202501311800, 20250131.
_COMPACT_DATES = {
    r"^(\d{4})(\d\d)(\d\d)[t ]?(\d\d):?(\d\d):?(\d\d)": "$1-$2-$3 $4:$5:$6",
    r"^(\d{4})(\d\d)(\d\d)[t ]?(\d\d):?(\d\d)": "$1-$2-$3 $4:$5",
    r"^(\d{4})(\d\d)(\d\d)$": "$1-$2-$3",
}


def normalised(text: pl.Series) -> pl.Series:
    """Return dates in lower case, and write out those that are a single number.

    >>> normalised(pl.Series(["45688.75", "1738346400", "202501311800"])).to_list()
    ['2025-01-31 18:00:00.000', '2025-01-31 18:00:00.000z', '2025-01-31 18:00']
    """
    text = text.str.to_lowercase()
    has_long_numbers = text.drop_nulls().head(50).str.contains(r"^\d{5}").any()
    if not has_long_numbers:
        return text.str.replace_all(_NON_BREAKING_SPACES, " ")

    count = text.str.replace(",", ".").cast(pl.Float64, strict=False).to_numpy()
    # A Unix time has ten digits in seconds, and three more for each of ms, µs and ns.
    with np.errstate(invalid="ignore", divide="ignore"):
        extra_groups = np.floor(np.log10(count / 1e9) / 3)
        unix_s = count / 1000**extra_groups
    is_unix = (count >= 1e9) & (unix_s < 2e9)  # 2001 to 2033
    is_spreadsheet_days = (count > 3e4) & (count < 7e4)  # 1982 to 2091
    spreadsheet_s = (count - _SPREADSHEET_DAYS_AT_1970) * DAY_S
    seconds = np.select([is_spreadsheet_days, is_unix], [spreadsheet_s, unix_s], default=0)
    milliseconds = pl.Series(seconds.round().astype(np.int64) * 1000)
    written_out = milliseconds.cast(pl.Datetime("ms")).cast(pl.String)

    for compact, with_separators in _COMPACT_DATES.items():
        text = text.str.replace(compact, with_separators)
    # A Unix time is in UTC, but a spreadsheet counts days by the local clock.
    text = (written_out + "z").zip_with(pl.Series(is_unix), text)
    return written_out.zip_with(pl.Series(is_spreadsheet_days), text)


def stands_for_none(text: pl.Series) -> pl.Series:
    """Mark the dates that only stand in the place of a missing one."""
    return text.str.contains(_NO_TIME).fill_null(False)


def only_dates(table: Table, name: str) -> bool:
    """Tell whether a column of dates shows no time of day."""
    text = normalised(table.cells[name].drop_nulls().head(2000))
    return bool(text.str.contains(_DATE_WITHOUT_TIME).all())


def choose_order(
    table: Table,
    name: str,
    days: Floats,
    options: TextOptions,
    usual_order: str | None,
    consecutive: bool,
) -> int:
    """Return the index of the true order in `days[order, row]`, the dates read in each order.

    If the dates fit several orders, the option decides. Next comes the spread of `consecutive`
    rows, and last the publisher's `usual_order`.
    """
    unreadable_counts = np.isnan(days).sum(axis=1)
    possible = np.flatnonzero(unreadable_counts == unreadable_counts.min()).tolist()
    is_ambiguous = np.ptp(days[possible], axis=0) > 0
    if not is_ambiguous.any():
        return int(possible[0])

    given = options.get("date_order")
    if given:
        return _ORDERS.index(one_of("date_order", given.lower(), _ORDERS))

    # In the wrong order, dates that are a day apart seem to be a month apart.
    spans_days = np.nanmax(days[possible], axis=1) - np.nanmin(days[possible], axis=1)
    second_shortest_days = np.sort(spans_days)[1]
    if consecutive and 5 * spans_days.min() < second_shortest_days:
        return int(possible[spans_days.argmin()])

    if usual_order and _ORDERS.index(usual_order) in possible:
        return _ORDERS.index(usual_order)

    row = int(is_ambiguous.argmax()) % len(table)  # `days` may hold several columns, end to end
    choices = " or ".join(f"--date-order {_ORDERS[order]}" for order in possible)
    raise InputError(
        f"{table.place(row)}: {name} is {table.cells[name][row]!r}, and no date in the file shows "
        f"in which order its day and month come. Give {choices}."
    )


def refuse_swapped_dates(table: Table, name: str, dates: pl.Series) -> None:
    """Refuse a column in which a spreadsheet has swapped day and month.

    A spreadsheet that is set to another country converts the dates with a day up to 12, and gets
    them wrong. It cannot convert the other dates, so it leaves them as text.
    """
    distinct = dates.drop_nulls().unique()
    is_converted = distinct.str.contains(r"^\d{4}-")
    converted = distinct.filter(is_converted)
    left_as_text = distinct.filter(~is_converted)
    converted_up_to_12 = converted.str.contains(r"-(0\d|1[0-2])$").all()
    others_above_12 = left_as_text.str.contains(r"(^|[/.-])(1[3-9]|[23]\d)[/.-]").all()
    if len(left_as_text) and converted_up_to_12 and others_above_12:
        is_swapped = dates.is_in(converted.implode()).fill_null(False).to_numpy()
        remedy = "A spreadsheet seems to have swapped its day and month. Give the original file."
        table.refuse(is_swapped, name, remedy)
