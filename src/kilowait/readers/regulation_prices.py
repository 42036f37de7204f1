"""Finds the price of regulation among the other products in a market's file."""

import re
from typing import cast

import numpy as np

from kilowait._support.errors import InputError
from kilowait.prices.series import PriceSeries
from kilowait.readers.locations import Choice, matching_names
from kilowait.readers.price_options import PriceOptions
from kilowait.readers.price_series import join_prices
from kilowait.readers.price_table import PriceTable
from kilowait.readers.tables.sheets import SHEET
from kilowait.readers.tables.table import Table, TextOptions, key, listed

# These patterns match names without their unit, case, spaces and punctuation.
UP = r"(reg(ulation)?)?up(price)?|ru|pos"  # "REGUP", "Up price" or "RU"
DOWN = r"(reg(ulation)?)?(down|dn)(price)?|rd|neg"  # "REGDN", "Regulation Down" or "RD"
_BOTH_DIRECTIONS = r"(nyca)?reg(ulation)?(capacity)?(price)?|negpos"


class RegulationOptions(TextOptions, total=False):
    """The keywords of `TextOptions`, and the zone, if the prices differ by zone."""

    location: str | None


def read_direction(tables: list[Table], direction: str, options: RegulationOptions) -> PriceSeries:
    """Read the prices of `UP` or `DOWN`."""
    pattern = f"{direction}|{_BOTH_DIRECTIONS}"
    # A workbook may have regulation in just one of its sheets.
    with_column = [table for table in tables if _named(table.cells.columns, pattern)]
    is_one_workbook = len({table.name.partition(SHEET)[0] for table in tables}) == 1
    wanted = with_column if with_column and is_one_workbook else tables
    price_tables = [PriceTable(table, _options_for(table, pattern, options)) for table in wanted]
    products = [_product(table, pattern, options.get("location")) for table in price_tables]
    return join_prices(
        price_tables, Choice([*products], notes=[]), cast(PriceOptions, options), is_energy=False
    )


def _options_for(table: Table, pattern: str, options: RegulationOptions) -> PriceOptions:
    """Name the price column, if the user has not and a title shows it."""
    columns = dict(options.get("columns") or {})
    price = (
        columns.get("reserve") or columns.get("price") or _named(table.holding("number"), pattern)
    )
    if price:
        columns["price"] = price
    return cast(PriceOptions, {**options, "columns": columns})


def _named(names: list[str], pattern: str) -> str | None:
    return next((name for name in names if re.fullmatch(pattern, key(name.split("(")[0]))), None)


def _product(table: PriceTable, pattern: str, zone: str | None) -> str:
    """Return which of a table's `locations` to read. They may be its products, or zones."""
    names = list(table.locations)
    if product := _named(names, pattern):
        return product
    columns = {name: location.price_column for name, location in table.locations.items()}
    in_zone = matching_names(columns, zone) if zone else []
    if len(in_zone) == 1 or len(names) == 1:
        return (in_zone or names)[0]
    if _named(list(columns.values()), pattern) is None:
        raise InputError(
            f"{table.table.name} has prices for {listed(names)}, and none is clearly for "
            "regulation. Title two columns up and down, or name one with --column reserve=NAME."
        )
    by_zone = [rows.prices for name in names if (rows := table.rows(name))]
    if not all(np.array_equal(by_zone[0], prices) for prices in by_zone):
        raise InputError(
            f"{table.table.name} has a regulation price for each zone. Choose with --location "
            f"from: {listed(names)}."
        )
    return names[0]
