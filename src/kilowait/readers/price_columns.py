"""Finds the columns of a price table that hold the prices and the names of locations."""

import re

from kilowait.readers.layouts import Layout
from kilowait.readers.price_options import PriceOptions
from kilowait.readers.tables.table import Table, TextOptions, key
from kilowait.readers.time_columns import TimeColumns
from kilowait.readers.units import Unit

# These patterns match titles without their case, spaces and punctuation.
_PRICE = (
    "price|preis|pris|prix|pre[cz]|prijs|hinta|cena|cost|tariff|rate$|value|spot|lb?mp|spp|rrp|mcpc"
    "|プライス|価格|价格|가격|цена"
)
_NOT_PRICE = "congest|loss|demand|load(?!zone)|volume|consum|verbrauch|generation|usage|quantity"
_COUNTER = r"index|unnamed.*|.*(id|nbr|number)|no|row|minutes|year|month|day|hour|h?ora|interval"
LOCATION_TITLES = (  # the best first
    "settlementpoint(name)?",
    "location",
    "(p?node|zone|area|region|hub)(name)?",
    "regionid|(price|delivery|market)area|biddingzone|mapcode",
    "ancillarytype|astype|product|service",
    "name",
)

_PER_ENERGY = r"(?i)(/|per|ct).?[mk]wh"  # in a title as written: /MWh, per kWh or ct_kwh


def find_price_columns(
    table: Table, time_columns: TimeColumns, layout: Layout, options: TextOptions
) -> list[str]:
    """Return the columns of prices. There are several if each location has its own."""
    named = table.chosen("price", options) or table.find(layout.price)
    if named:
        return [named]

    taken = {*time_columns.names, table.chosen("location", options)}
    numeric = [
        name for name in table.holding("number") if name not in taken and not _is_index(table, name)
    ]
    titled = [name for name in numeric if is_price_title(name) or _has_price_unit(name)]
    candidates = titled or [name for name in numeric if not re.fullmatch(_COUNTER, key(name))]
    found = [name for name in candidates if not re.search(_NOT_PRICE, key(name))]
    return found or [table.find(["price"]) or table.lacks("price")]


def find_location_column(
    table: Table,
    time_columns: TimeColumns,
    price_columns: list[str],
    layout: Layout,
    options: PriceOptions,
) -> str | None:
    """Return the column that names the location of each row, if the table has one."""
    taken = {*price_columns, *time_columns.names}
    others = [name for name in table.cells.columns if name not in taken]
    titles = [*layout.location, *LOCATION_TITLES]
    titled = table.find(titles, others)
    texts = [name for name in others if name in table.holding("text") and name != titled]
    named = (
        table.chosen("location", options)
        or _column_with(table, options.get("location"), [titled, *texts] if titled else [])
        or titled
    )
    if named:
        return named

    # Whatever its title, a column that tells rows of the same time apart is a location.
    time_count = table.cells.n_unique(time_columns.names)
    times_repeat = len(table) >= 1.5 * time_count
    if not times_repeat:
        return None
    for name in others:
        if name in table.holding("text"):
            pair_count = table.cells.n_unique([*time_columns.names, name])
            if pair_count > 1.4 * time_count:
                return name
    return None


def _column_with(table: Table, location: str | None, names: list[str]) -> str | None:
    """Return the first of `names` that holds `location`. A place may have a name and a code."""
    if not location:
        return None
    for name in names:
        if key(location) in map(key, table.cells[name].drop_nulls().unique()):
            return name
    return None


def is_price_title(title: str) -> bool:
    """Tell whether a title has a word for a price in it, such as "Preis" or "LMP"."""
    return bool(re.search(_PRICE, key(title)))


def _has_price_unit(title: str) -> bool:
    return bool(Unit.named_in(title).currency or re.search(_PER_ENERGY, title))


def _is_index(table: Table, name: str) -> bool:
    """Tell whether a column is the untitled row index that a data frame leaves in a file."""
    return name == "column 1" and all(cell.isdecimal() for cell in table.sample(name))
