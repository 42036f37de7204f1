"""Chooses which location of each price table is read."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from kilowait._support.errors import InputError
from kilowait.readers.price_columns import is_price_title
from kilowait.readers.price_table import PriceTable
from kilowait.readers.tables.table import key, listed

_NAME_BEFORE_UNIT = r"[^\W\d_][^[]{2,}\[.*"  # Belgien [€/MWh]


class Choice(NamedTuple):
    """The location to read in each table, or None for a table that does not have it."""

    locations: list[str | None]
    notes: list[str]


def choose_locations(tables: Sequence[PriceTable], wanted: str | None) -> Choice:
    """Find `wanted` among the tables. It may be left out if they have only one location."""
    price_columns: dict[str, str] = {}
    for table in tables:
        if table.names_its_locations:
            known = set(map(str.casefold, price_columns))
            own = table.locations.items()
            price_columns |= {
                name: at.price_column for name, at in own if name.casefold() not in known
            }
    names = list(price_columns)
    matching = matching_names(price_columns, wanted) if wanted and names else names
    if names and len(matching) != 1:
        fault = f"no one location {wanted!r}" if wanted else "several locations"
        raise InputError(
            f"{tables[0].table.name} has {fault}. Choose with --location from: "
            f"{listed(matching or names)}."
        )

    choice = Choice(locations=[], notes=[])
    for table in tables:
        if table.names_its_locations:
            own_names = {name.casefold(): name for name in table.locations}
            choice.locations.append(own_names.get(matching[0].casefold()))
        else:
            choice.locations.append(next(iter(table.locations)))
            choice.notes.extend(_on_unused_location(table, wanted) if wanted else [])
    return choice


def matching_names(price_columns: dict[str, str], wanted: str) -> list[str]:
    """Return the locations whose name or price column is `wanted`, or else has it as a word.

    >>> matching_names({"HB_WEST": "Price", "HB_WESTERN": "Price"}, "west")
    ['HB_WEST']
    """
    wanted_key = key(wanted)
    exact = [
        name for name, column in price_columns.items() if wanted_key in (key(name), key(column))
    ]
    if exact:
        return exact
    # Only Latin letters and digits go on with a word, since some scripts have no spaces.
    letter_or_digit = "[0-9a-zà-öø-ž]"
    as_word = rf"(?i)(?<!{letter_or_digit}){re.escape(wanted)}(?!{letter_or_digit})"
    return [name for name in price_columns if re.search(as_word, name)]


def _on_unused_location(table: PriceTable, wanted: str) -> list[str]:
    """Say that a table has no locations to choose from. Refuse it if it is of another place."""
    [(name, location)] = table.locations.items()
    column = location.price_column
    if matching_names({name: column, column: column}, wanted):
        return []
    is_of_a_place = re.fullmatch(_NAME_BEFORE_UNIT, column) and table.layout.name != "general"
    if is_of_a_place and not is_price_title(column):
        raise InputError(
            f"{table.table.name} has only the prices of {name}, and none of {wanted!r}. "
            "Give another file, or leave out --location."
        )
    return [
        f"{table.table.name} names no locations, so --location does not apply to it. "
        f"Its column {column} is read."
    ]
