"""Lists the locations in a price table, and reads the prices of one of them."""

import re
from functools import cached_property
from typing import NamedTuple

import numpy as np
import polars as pl

from kilowait._support.arrays import Bools, Floats
from kilowait._support.errors import InputError
from kilowait.readers.clock_changes import SkippedTimeError, made_up_rows
from kilowait.readers.intervals import Intervals, read_intervals
from kilowait.readers.layouts import Layout, layout_of
from kilowait.readers.price_columns import (
    LOCATION_TITLES,
    find_location_column,
    find_price_columns,
    is_price_title,
)
from kilowait.readers.price_options import PriceOptions
from kilowait.readers.reshaping import with_time_of_day
from kilowait.readers.tables.dates import stands_for_none
from kilowait.readers.tables.numbers import read_numbers
from kilowait.readers.tables.sheets import SHEET
from kilowait.readers.tables.table import Table, listed
from kilowait.readers.time_columns import TimeColumns
from kilowait.readers.units import Unit

_ZONE_CODE = r"BZN.+|[A-Z]{2,3}\d|[A-Z]{2}_[A-Z]+"  # BZN|NL, NO1 or HB_HOUSTON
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
    left_out: list[str]  # counts and names the rows that were not read


class PriceTable:
    """A table of prices. Its locations are either the values of a column, or columns themselves."""

    def __init__(self, table: Table, options: PriceOptions, layout: Layout | None = None) -> None:
        self.layout = layout or layout_of(table)
        self.table = with_time_of_day(_wanted_rows(table, self.layout))
        self._options = options
        self._time_columns = TimeColumns.of(self.table, options)

    @cached_property
    def locations(self) -> dict[str, Location]:
        """The locations in the table, by name."""
        columns = self._price_columns
        values = []
        if self._location_column:
            spellings = self.table.cells[self._location_column].drop_nulls().unique().sort()
            values = spellings.filter(spellings.str.to_lowercase().is_first_distinct()).to_list()
        if len(columns) == 1 and values:
            return {value: Location(columns[0], value) for value in values}

        all_titled_as_prices = all(is_price_title(column) for column in columns)
        if len(values) > 1 or (values and all_titled_as_prices):
            raise InputError(
                f"{self.table.name} has several columns of prices: {listed(columns)}. "
                "Choose one with --column price=NAME, or for regulation with --column reserve=NAME."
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
            names = table.cells[self._location_column or ""].str.to_lowercase()
            table = table.filter(names.eq_missing(pl.Series([value]).str.to_lowercase()[0]))

        prices = read_numbers(table, column, self._options)
        has_price = np.isfinite(prices)
        if not has_price.any():
            return None
        left_out = _counted(table, ~has_price, "Rows with no price")
        table, prices = table.filter(has_price), prices[has_price]
        times = table.cells[self._time_columns.names[0]]
        has_no_time = stands_for_none(times).to_numpy()
        if has_no_time.mean() < 0.5:  # Otherwise they are really of that year.
            left_out += _counted(table, has_no_time, "Rows with no real date")
            table, prices = table.filter(~has_no_time), prices[~has_no_time]
        _refuse_mixed_markets(table)
        try:
            intervals = self._intervals(table)
        except SkippedTimeError as error:
            is_made_up = made_up_rows(prices, error.is_skipped)
            left_out += _counted(table, is_made_up, "Made-up rows of the hour that spring skips")
            table, prices = table.filter(~is_made_up), prices[~is_made_up]
            intervals = self._intervals(table)
        return Rows(table, intervals, prices, column, _stated_unit(table, column), left_out)

    @property
    def sheets_are_locations(self) -> bool:
        """Whether several sheets of a workbook begin at the same time, and name no location."""
        sheets = self.table.origins["sheet"]
        first_rows = self.table.cells.filter(sheets.is_first_distinct())
        if len(first_rows) < 2 or not sheets.cast(pl.String).str.contains(SHEET).all():
            return False
        begin_together = first_rows.n_unique(self._time_columns.names) < first_rows.n_unique()
        return begin_together and not self.table.find(LOCATION_TITLES)

    def _intervals(self, table: Table) -> Intervals:
        return read_intervals(table, self._time_columns, self.layout, self._options)

    @cached_property
    def _price_columns(self) -> list[str]:
        return find_price_columns(self.table, self._time_columns, self.layout, self._options)

    @cached_property
    def _location_column(self) -> str | None:
        return find_location_column(
            self.table, self._time_columns, self._price_columns, self.layout, self._options
        )


def price_tables(
    tables: list[Table], options: PriceOptions, layout: Layout | None = None
) -> list[PriceTable]:
    """A `layout` takes the place of the one that the tables seem to have."""
    found = [PriceTable(table, options, layout) for table in tables]
    if not any(table.sheets_are_locations for table in found):
        return found
    return [PriceTable(_with_sheet_titles(table), options, layout) for table in tables]


def _with_sheet_titles(table: Table) -> Table:
    titles = table.origins["sheet"].cast(pl.String).str.replace(f".*?{SHEET}", "")
    return table.with_columns(titles.alias("Location"))


def _counted(table: Table, is_left_out: Bools, kind: str) -> list[str]:
    if not is_left_out.any():
        return []
    first = table.place(int(is_left_out.argmax()))
    return [f"{kind}, left out: {is_left_out.sum():,} (the first is {first})."]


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
    first_price = table.cells[price_column][0] or ""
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
