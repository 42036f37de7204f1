"""Moves the time of day into a column of its own, where a price table has it somewhere else."""

import re
from dataclasses import replace

import polars as pl

from kilowait.readers.tables.spelling import DATE
from kilowait.readers.tables.table import Table, key, split_words
from kilowait.readers.tables.title_date import HOUR_TITLE, LEAST_HOUR_COLUMNS

_SOURCE_ROW = "row in the file"
_NEARLY_ALL = 0.9
_DAY_TITLE = rf"(?i){DATE}( 00:00:00)?"
_DATE_AND_HOUR = rf"(?i)^({DATE}) +(?:he ?)?(\d\d?[*x]?)$"  # 11/03/2022 01
_PRODUCT_AND_HOURS = r"(?i)^([a-z]+)_(\d\d)_(\d\d)$"  # NEGPOS_00_04
_PRODUCT_AND_SLOT = r"(?i)^(neg|pos|negpos)_(\d{3})$"  # NEG_001


def with_time_of_day(table: Table) -> Table:
    """Return `table` as it would be with one row for each interval."""
    for reshape in (_hours_as_rows, _days_as_rows, _with_hour_beside_date, _with_hours_of_products):
        table = reshape(table)
    return table


def _hours_as_rows(table: Table) -> Table:
    """Give each hour its own row, if the table has a row per day and a column per hour."""
    matches = {name: re.fullmatch(HOUR_TITLE, name) for name in table.cells.columns}
    hours = {name: match["hour"] for name, match in matches.items() if match}
    if len(hours) < LEAST_HOUR_COLUMNS:
        return table
    are_ends = re.match("he|hourending", key(next(iter(hours))))
    title = "Hour ending" if are_ends else "Hour"
    table = _as_rows(table, list(hours), title)
    table = table.take(table.cells[_SOURCE_ROW].rank("ordinal").arg_sort())
    # The column for the extra hour of autumn is blank on nearly all days.
    is_blank = pl.col("Price").is_null()
    is_spare = is_blank & (is_blank.mean().over(title) > _NEARLY_ALL)
    table = table.filter(~table.cells.select(is_spare).to_series())
    cells = table.cells.with_columns(pl.col(title).replace(hours)).drop(_SOURCE_ROW)
    return replace(table, cells=cells)


def _days_as_rows(table: Table) -> Table:
    """The same, if the table has a row per hour and a column per day."""
    days = [name for name in table.cells.columns if re.fullmatch(_DAY_TITLE, name)]
    if len(days) < 2 or table.holding("date"):
        return table
    table = _as_rows(table, days, "Date")
    return replace(table, cells=table.cells.drop(_SOURCE_ROW))


def _as_rows(table: Table, columns: list[str], title: str) -> Table:
    """Stack `columns` as one of prices. Their titles go into a column called `title`."""
    new_keys = (key(title), "price", key(_SOURCE_ROW))
    others = [
        name for name in table.cells.columns if name not in columns and key(name) not in new_keys
    ]
    cells = table.cells.select(*others, *columns).with_row_index(_SOURCE_ROW)
    cells = cells.unpivot(
        columns, index=[_SOURCE_ROW, *others], variable_name=title, value_name="Price"
    )
    return replace(table, cells=cells, origins=table.origins[cells[_SOURCE_ROW]])


def _with_hour_beside_date(table: Table) -> Table:
    """Split a column of dates that are followed by the number of an hour that ends then."""
    for name in table.holding("date"):
        if not _all_match(table, name, _DATE_AND_HOUR):
            continue
        dates, hours = (table.cells[name].str.extract(_DATE_AND_HOUR, part) for part in (1, 2))
        if re.search(r"\b(he|ending)\b", split_words(name)) or (hours == "24").any():
            return table.with_columns(dates, hours.alias("Hour ending"))
    return table


def _with_hours_of_products(table: Table) -> Table:
    """Split the name of a reserve product that includes its hours, or the number of its slot."""
    for name in table.holding("text"):
        text = pl.col(name).str
        if _all_match(table, name, _PRODUCT_AND_HOURS):
            hours = text.replace(_PRODUCT_AND_HOURS, "$2 - $3").alias("Hours")
            return table.with_columns(text.extract(_PRODUCT_AND_HOURS), hours)
        if _all_match(table, name, _PRODUCT_AND_SLOT):
            slot = text.extract(_PRODUCT_AND_SLOT, 2).alias("Slot")
            return table.with_columns(text.extract(_PRODUCT_AND_SLOT), slot)
    return table


def _all_match(table: Table, name: str, pattern: str) -> bool:
    return all(re.fullmatch(pattern, cell) for cell in table.sample(name))
