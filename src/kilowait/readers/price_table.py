"""Lists the locations in a price table, and reads the prices of one of them."""

import re
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import polars as pl

from kilowait._support.arrays import Floats
from kilowait._support.errors import InputError
from kilowait.readers.intervals import Intervals, read_intervals
from kilowait.readers.layouts import Layout, layout_of
from kilowait.readers.price_columns import find_location_column, find_price_columns, is_price_title
from kilowait.readers.tables.numbers import read_numbers
from kilowait.readers.tables.table import Table, TextOptions, key, listed
from kilowait.readers.time_columns import TimeColumns
from kilowait.readers.units import Unit

_ZONE_CODE = r"BZN.+|[A-Z]{2,3}\d|[A-Z]{2}_[A-Z]+"  # BZN|NL, NO1 or HB_HOUSTON
_HOUR_TITLE = r"(?i)(?P<prefix>he|h|hr|hour)?[ _]?(?P<hour>\d\d?(?::\d\d)?)"  # HE1, Hour 1 or 01:00
# Nord Pool's prefix, a unit in brackets with all that follows, or " Price" with all that follows.
_NOT_THE_LOCATION = r"(?i)^entryPerArea\.|\s*\[.*|(?<=.) price\b.*"


class Location(NamedTuple):
    """Where a table keeps the prices of one location."""

    price_column: str
    value: str | None  # its name in the location column, or None if all rows are its own


class Rows(NamedTuple):
    """The prices of one location in one table."""

    table: Table
    intervals: Intervals
    prices: Floats  # in the unit of the file
    column: str
    unit: Unit  # as far as the file states it


class PriceTable:
    """A table of prices. Its locations are either the values of a column, or columns themselves."""

    def __init__(self, table: Table, options: TextOptions) -> None:
        self.layout = layout_of(table)
        self.table = _hours_as_rows(_wanted_rows(table, self.layout))
        self._options = options
        self._time_columns = TimeColumns.of(self.table, options)

    @cached_property
    def locations(self) -> dict[str, Location]:
        """The locations in the table, by name."""
        columns = self._price_columns
        values = []
        if self._location_column:
            values = self.table.cells[self._location_column].drop_nulls().unique().sort().to_list()
        if len(columns) == 1 and values:
            return {value: Location(columns[0], value) for value in values}

        all_titled_as_prices = all(is_price_title(column) for column in columns)
        if len(values) > 1 or (values and all_titled_as_prices):
            raise InputError(
                f"{self.table.name} has several columns of prices: {listed(columns)}. "
                "Choose one with --column price=NAME."
            )

        if len(columns) == 1:
            # ENTSO-E names the bidding zone in the title of another column, such as BZN|NL.
            bidding_zone = self.table.find(["bzn.+"])
            if bidding_zone:
                return {bidding_zone: Location(columns[0], None)}

        names = [_location_name(column) for column in columns]
        if len(set(names)) < len(names):
            names = columns
        return {name: Location(column, None) for name, column in zip(names, columns, strict=True)}

    @property
    def names_its_locations(self) -> bool:
        """False if the table has just one column with a title like "Price", which fits anywhere."""
        if len(self.locations) > 1:
            return True
        name = next(iter(self.locations))
        is_zone_code = bool(re.fullmatch(_ZONE_CODE, name)) and not is_price_title(name)
        return is_zone_code or bool(self.locations[name].value)

    def rows(self, location: str) -> Rows | None:
        """Read the rows of one of `locations` that have a price. Return None if none has."""
        column = self.locations[location].price_column
        value = self.locations[location].value
        table = self.table
        if value is not None and len(self.locations) > 1:
            table = table.filter(table.cells[self._location_column or ""].eq_missing(value))

        prices = read_numbers(table, column, self._options)
        has_price = np.isfinite(prices)
        if not has_price.any():
            return None
        table = table.filter(has_price)
        _refuse_mixed_markets(table)
        return Rows(
            table=table,
            intervals=read_intervals(table, self._time_columns, self.layout, self._options),
            prices=prices[has_price],
            column=column,
            unit=_stated_unit(table, column),
        )

    @cached_property
    def _price_columns(self) -> list[str]:
        return find_price_columns(self.table, self._time_columns, self.layout, self._options)

    @cached_property
    def _location_column(self) -> str | None:
        return find_location_column(
            self.table, self._time_columns, self._price_columns, self.layout, self._options
        )


def _wanted_rows(table: Table, layout: Layout) -> Table:
    """Drop the rows that a publisher adds beside the price, such as its loss component."""
    for title, wanted in layout.row_filters.items():
        name = table.find([title])
        if name:
            is_wanted = table.cells[name].str.contains(f"(?i)^({wanted})$").fill_null(True)
            if not is_wanted.any():
                remedy = "No row holds a whole price. Download that."
                table.refuse(~is_wanted.to_numpy(), name, remedy)
            table = table.filter(is_wanted)
    return table


def _hours_as_rows(table: Table) -> Table:
    """Give each hour its own row, if the table has a row per day and a column per hour."""
    matches = {name: re.fullmatch(_HOUR_TITLE, name) for name in table.cells.columns}
    hour_columns = {name: match for name, match in matches.items() if match}
    if len(hour_columns) < 23:
        return table

    # The two new columns need these titles.
    clashing = [name for name in matches if key(name) in ("hour", "price")]
    cells = table.cells.drop(clashing)
    other_columns = matches.keys() - [*hour_columns, *clashing]
    prefix = next(iter(hour_columns.values()))["prefix"] or ""
    hour_title = "Hour ending" if prefix.lower() == "he" else "Hour"

    source_row = "#"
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
    hours = {name: match["hour"] for name, match in hour_columns.items()}
    cells = cells.with_columns(pl.col(hour_title).replace(hours))
    return replace(table, cells=cells.drop(source_row), origins=table.origins[cells[source_row]])


def _location_name(title: str) -> str:
    """Return the location in the title of a price column.

    >>> _location_name("Belgien [€/MWh] Originalauflösungen"), _location_name("SE3 Price (EUR)")
    ('Belgien', 'SE3')
    """
    return re.sub(_NOT_THE_LOCATION, "", title)


def _refuse_mixed_markets(table: Table) -> None:
    """Refuse a table that mixes markets, such as day-ahead and real-time."""
    name = table.find(["market|marketrunid"])
    if name:
        markets = table.cells[name]
        differs = (markets != markets[0]).fill_null(False).to_numpy()
        table.refuse(differs, name, f"Other rows are of {markets[0]}. Give one market in a file.")


def _stated_unit(table: Table, price_column: str) -> Unit:
    """Return the unit that the table states, or else the one in the text above it."""
    first_price = table.cells[price_column][0]
    texts = [price_column, first_price]
    for title in ("(price)?units?|einheit", "currency|währung"):
        name = table.find([title])
        if name and table.cells[name].count():
            first = table.cells[name].drop_nulls()[0]
            differs = table.cells[name].str.to_lowercase() != first.lower()
            remedy = f"Other rows are in {first}. Give one throughout."
            table.refuse(differs.fill_null(False).to_numpy(), name, remedy)
            texts.append(first)
    inside = Unit.named_in(" ".join(texts))
    above = Unit.named_in(table.sheet.about)
    return Unit(factor=inside.factor or above.factor, currency=inside.currency or above.currency)
