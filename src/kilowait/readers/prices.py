"""Reads energy and regulation prices from files, as publishers and their users save them."""

from typing import Unpack

from kilowait._support.errors import check_keywords
from kilowait.prices.series import PriceSeries, ReservePrices
from kilowait.readers.layouts import Layout
from kilowait.readers.locations import choose_locations
from kilowait.readers.price_options import PriceOptions as PriceOptions
from kilowait.readers.price_series import join_prices
from kilowait.readers.price_table import price_tables
from kilowait.readers.regulation_prices import DOWN, UP, RegulationOptions, read_direction
from kilowait.readers.tables.containers import Source
from kilowait.readers.tables.table import Table, read_tables

Prices = PriceSeries | Source
Reserve = ReservePrices | Source


def read_prices(source: Prices, **options: Unpack[PriceOptions]) -> PriceSeries:
    """Read energy prices from a file, a folder, an archive, a data frame, or a list of those.

    docs/files.md lists the layouts. The keywords are described in `PriceOptions`.
    """
    check_keywords(options, PriceOptions)
    return source if isinstance(source, PriceSeries) else prices_in(read_tables(source), options)


def prices_in(
    tables: list[Table], options: PriceOptions, layout: Layout | None = None
) -> PriceSeries:
    """Read energy prices. Without a `layout`, that of each table is recognised by its titles."""
    found = price_tables(tables, options, layout)
    return join_prices(found, choose_locations(found, options.get("location")), options)


def read_reserve_prices(source: Reserve, **options: Unpack[RegulationOptions]) -> ReservePrices:
    """Read regulation prices: one for up and one for down, or a single one for both.

    It takes the keywords of `TextOptions`, and a `location` for prices that differ by zone.
    """
    check_keywords(options, RegulationOptions)
    if isinstance(source, ReservePrices):
        return source
    return reserve_prices_in(read_tables(source), options)


def reserve_prices_in(tables: list[Table], options: RegulationOptions) -> ReservePrices:
    """Read the regulation prices of both directions."""
    return ReservePrices(
        up=read_direction(tables, UP, options), down=read_direction(tables, DOWN, options)
    )
