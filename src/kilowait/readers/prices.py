"""Reads energy and regulation prices from files, as publishers and their users save them."""

import re
from collections.abc import Sequence
from typing import Unpack

from kilowait._support.errors import InputError, check_keywords
from kilowait.prices.series import PriceSeries, ReservePrices
from kilowait.readers.price_series import join_prices
from kilowait.readers.price_table import PriceTable
from kilowait.readers.tables.containers import Source
from kilowait.readers.tables.table import TextOptions, key, listed, read_tables

Prices = PriceSeries | Source
Reserve = ReservePrices | Source

# These patterns match names without their case, spaces and punctuation.
_UP = r"(reg(ulation)?)?up(price)?|ru"  # "REGUP", "Up price" or "RU"
_DOWN = r"(reg(ulation)?)?(down|dn)(price)?|rd"  # "REGDN", "Regulation Down" or "RD"
_BOTH_DIRECTIONS = r"reg(ulation)?"


class PriceOptions(TextOptions, total=False):
    """The keywords of `TextOptions`, and:

    location
        The zone, node or column to read, where a file has several.
    unit
        Such as `EUR/MWh`, `USD/kWh` or `ct/kWh`, where the file does not say. By default per MWh.
    """

    location: str | None
    unit: str | None


def read_prices(source: Prices, **options: Unpack[PriceOptions]) -> PriceSeries:
    """Read energy prices from a file, a folder, an archive, a data frame, or a list of those.

    docs/files.md lists the layouts. The keywords are described in `PriceOptions`.
    """
    check_keywords(options, PriceOptions)
    if isinstance(source, PriceSeries):
        return source
    tables = [PriceTable(table, options) for table in read_tables(source)]
    locations = _choose_locations(tables, options.get("location"))
    return join_prices(tables, locations, options, unit_option=options.get("unit"))


def read_reserve_prices(source: Reserve, **options: Unpack[TextOptions]) -> ReservePrices:
    """Read regulation prices: one for up and one for down, or a single one for both."""
    check_keywords(options, TextOptions)
    if isinstance(source, ReservePrices):
        return source
    tables = [PriceTable(table, options) for table in read_tables(source)]

    def read_direction(pattern: str) -> PriceSeries:
        products = [_regulation_product(table, pattern) for table in tables]
        return join_prices(tables, products, options, is_energy=False)

    return ReservePrices(up=read_direction(_UP), down=read_direction(_DOWN))


def _regulation_product(table: PriceTable, direction_pattern: str) -> str:
    """Return the name of one direction's prices. A table lists its products as `locations`."""
    names = list(table.locations)
    for name in names:
        without_unit = name.split("(")[0]
        if re.fullmatch(f"{direction_pattern}|{_BOTH_DIRECTIONS}", key(without_unit)):
            return name
    if len(names) > 1:
        raise InputError(
            f"{table.table.name} has prices for {listed(names)}, and none is clearly for "
            "regulation. Title two columns up and down, or keep only one."
        )
    return names[0]


def _choose_locations(tables: Sequence[PriceTable], wanted: str | None) -> list[str | None]:
    """Return the location to read in each table, or None for a table that does not have it."""
    price_columns = {
        name: location.price_column
        for table in tables
        if table.names_its_locations
        for name, location in table.locations.items()
    }
    names = list(price_columns)
    matching = _matching_names(price_columns, wanted) if wanted and names else names
    if names and len(matching) != 1:
        fault = f"no one location {wanted!r}" if wanted else "several locations"
        raise InputError(
            f"{tables[0].table.name} has {fault}. Choose with --location from: "
            f"{listed(matching or names)}."
        )

    chosen: list[str | None] = []
    for table in tables:
        if not table.names_its_locations:
            chosen.append(next(iter(table.locations)))
        elif matching[0] in table.locations:
            chosen.append(matching[0])
        else:
            chosen.append(None)
    return chosen


def _matching_names(price_columns: dict[str, str], wanted: str) -> list[str]:
    """Return the locations whose name or price column is `wanted`, or else has it as a word.

    >>> _matching_names({"HB_WEST": "Price", "HB_WESTERN": "Price"}, "west")
    ['HB_WEST']
    """
    wanted_key = key(wanted)
    exact = [
        name for name, column in price_columns.items() if wanted_key in (key(name), key(column))
    ]
    if exact:
        return exact
    letter_or_digit = r"[^\W_]"
    as_word = rf"(?i)(?<!{letter_or_digit}){re.escape(wanted)}(?!{letter_or_digit})"
    return [name for name in price_columns if re.search(as_word, name)]
