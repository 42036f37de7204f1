"""Moves the time of day into a column of its own, where a price table has it somewhere else."""

import re
from dataclasses import replace

import polars as pl

from kilowait.readers.tables.spelling import DATE
from kilowait.readers.tables.table import Table, key, split_words
from kilowait.readers.tables.title_date import HOUR_TITLE, LEAST_HOUR_COLUMNS

_DATE_AND_HOUR = rf"(?i)^({DATE}) +(?:he ?)?(\d\d?[*x]?)$"  # 11/03/2022 01
_PRODUCT_AND_HOURS = r"(?i)^([a-z]+)_(\d\d)_(\d\d)$"  # NEGPOS_00_04
_PRODUCT_AND_SLOT = r"(?i)^(neg|pos|negpos)_(\d{3})$"  # NEG_001


def with_time_of_day(table: Table) -> Table:
    """Return `table` as it would be with one row for each interval."""
    return _with_hours_of_products(_with_hour_beside_date(_hours_as_rows(table)))


def _hours_as_rows(table: Table) -> Table:
    """Give each hour its own row, if the table has a row per day and a column per hour."""
    matches = {name: re.fullmatch(HOUR_TITLE, name) for name in table.cells.columns}
    hour_columns = {name: match for name, match in matches.items() if match}
    if len(hour_columns) < LEAST_HOUR_COLUMNS:
        return table

    # The two new columns need these titles.
    clashing = [name for name in matches if key(name) in ("hour", "hourending", "price")]
    cells = table.cells.drop(clashing)
    other_columns = [name for name in cells.columns if name not in hour_columns]
    prefix = key(next(iter(hour_columns.values()))["prefix"] or "")
    hour_title = "Hour ending" if prefix in ("he", "hourending") else "Hour"

    source_row = "row in the file"
    cells = (
        cells.with_row_index(source_row)
        .unpivot(
            list(hour_columns),
            index=[source_row, *other_columns],
            variable_name=hour_title,
            value_name="Price",
        )
        .sort(source_row, maintain_order=True)
    )
    # The column for the extra hour of autumn is blank on all other days.
    is_extra_hour = pl.col("Price").is_null().mean().over(hour_title) > 0.9
    cells = cells.filter(pl.col("Price").is_not_null() | ~is_extra_hour)
    hours = {name: match["hour"] for name, match in hour_columns.items()}
    cells = cells.with_columns(pl.col(hour_title).replace(hours))
    return replace(table, cells=cells.drop(source_row), origins=table.origins[cells[source_row]])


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
