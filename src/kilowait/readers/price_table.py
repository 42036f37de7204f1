"""Which columns and rows of a table hold the prices of which location."""

import re
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import polars as pl

from kilowait._support.arrays import Floats
from kilowait._support.errors import InputError
from kilowait.readers.intervals import Intervals, read_intervals
from kilowait.readers.layouts import layout_of
from kilowait.readers.tables.numbers import read_numbers
from kilowait.readers.tables.table import Table, TextOptions, key, listed
from kilowait.readers.time_columns import TimeColumns
from kilowait.readers.units import Unit

_PRICE = (
    "price|preis|pris|prix|pre[cz]|prijs|hinta|cena|cost|tariff|rate$|value|spot|lb?mp|spp|rrp|mcpc"
)
_NOT_PRICE = "congest|loss|demand|load(?!zone)|volume|consum|verbrauch|generation|usage|quantity"
_COUNTER = r"index|unnamed.*|.*(id|nbr|number)|no|row|minutes|year|month|day|hour|interval"
_LOCATION = (
    "settlementpoint(name)?",
    "location",
    "(p?node|zone|area|region|hub)(name)?",
    "regionid|(price|delivery|market)area|biddingzone|mapcode",
    "ancillarytype|astype|product|service",
    "name",
)
_HOUR_TITLE = r"(?i)(he|h|hr|hour)?[ _]?(\d\d?(?::\d\d)?)"


class Rows(NamedTuple):
    """The prices of one location in one table."""

    table: Table
    intervals: Intervals
    prices: Floats  # as written
    column: str
    unit: Unit  # as far as the file states it


class PriceTable:
    """A table whose locations are either the values of a column, or columns themselves."""

    def __init__(self, table: Table, options: TextOptions) -> None:
        self.layout, self._options = layout_of(table), options
        for title, wanted in self.layout.only.items():
            if name := table.find([title]):
                rows = table.cells[name].str.contains(f"(?i)^({wanted})$").fill_null(True)
                table.refuse(
                    ~rows.to_numpy() & (not rows.any()),
                    name,
                    "No row holds a whole price. Download that.",
                )
                table = table.filter(rows)
        self.table = _hours_as_rows(table)
        self._times = TimeColumns.of(self.table, options)

    @cached_property
    def locations(self) -> dict[str, tuple[str, str | None]]:
        """The price column of each location, and its value in the location column."""
        columns, long = self._price_columns, self._location_column
        values = self.table.cells[long].drop_nulls().unique().sort().to_list() if long else []
        if len(columns) == 1 and values:
            return {value: (columns[0], value) for value in values}
        if len(values) > 1 or (values and all(re.search(_PRICE, key(name)) for name in columns)):
            raise InputError(
                f"{self.table.name} has several columns of prices: {listed(columns)}. "
                "Choose one with --column price=NAME."
            )
        if len(columns) == 1 and (zone := self.table.find(["bzn.+"])):
            return {zone: (columns[0], None)}
        labels = [_label(name) for name in columns]
        if len(set(labels)) < len(labels):
            labels = columns
        return {label: (name, None) for label, name in zip(labels, columns, strict=True)}

    @property
    def is_placed(self) -> bool:
        """Whether it names its locations. A lone column titled like `price` goes with any."""
        (name, (_, value)), *others = self.locations.items()
        code = re.fullmatch(r"BZN.+|[A-Z]{2,3}\d|[A-Z]{2}_[A-Z]+", name) and not re.search(
            _PRICE, key(name)
        )
        return bool(others or value or code)

    def rows(self, location: str) -> Rows | None:
        """The rows of one of `locations` that have a price."""
        column, value = self.locations[location]
        table = self.table
        if value is not None and len(self.locations) > 1:
            table = table.filter(table.cells[self._location_column or ""].eq_missing(value))
        prices = read_numbers(table, column, self._options)
        if not len(table := table.filter(priced := np.isfinite(prices))):
            return None
        if market := table.find(["market|marketrunid"]):
            runs = table.cells[market]
            table.refuse(
                (runs != runs[0]).fill_null(False).to_numpy(),
                market,
                f"Other rows are of {runs[0]}. Give one market in a file.",
            )
        intervals = read_intervals(table, self._times, self.layout, self._options)
        return Rows(table, intervals, prices[priced], column, _stated_unit(table, column))

    @cached_property
    def _price_columns(self) -> list[str]:
        table = self.table
        if named := table.chosen("price", self._options) or table.find(self.layout.price):
            return [named]
        taken = {*self._times, table.chosen("location", self._options)}
        numeric = [
            n for n in table.holding("number") if n not in taken and not _counts_rows(table, n)
        ]
        priced = [name for name in numeric if re.search(_PRICE, key(name)) or _names_money(name)]
        likely = [n for n in priced or numeric if not re.search(_NOT_PRICE, key(n))]
        found = likely if priced else [n for n in likely if not re.fullmatch(_COUNTER, key(n))]
        return found or [table.find(["price"]) or table.lacks("price")]

    @cached_property
    def _location_column(self) -> str | None:
        table = self.table
        others = [n for n in table.cells.columns if n not in (*self._price_columns, *self._times)]
        if named := table.chosen("location", self._options) or table.find(
            [*self.layout.location, *_LOCATION], others
        ):
            return named
        # Whatever its title, a column that tells rows of the same time apart is a location.
        when = [name for name in self._times if isinstance(name, str)]
        moments = table.cells.n_unique(when)
        if len(table) < 1.5 * moments:
            return None
        return next(
            (
                n
                for n in others
                if n in table.holding("text") and table.cells.n_unique([*when, n]) > 1.4 * moments
            ),
            None,
        )


def _label(title: str) -> str:
    """A column's title without its unit.

    >>> _label("Belgien [€/MWh] Originalauflösungen"), _label("SE3 Price (EUR)")
    ('Belgien', 'SE3')
    """
    return re.sub(r"(?i)^entryPerArea\.|\s*\[.*|(?<=.) price\b.*", "", title)


def _names_money(title: str) -> bool:
    return bool(Unit.named_in(title).currency or re.search(r"(?i)(/|per|ct).?[mk]wh", title))


def _counts_rows(table: Table, name: str) -> bool:
    """Whether an untitled first column is an index that a data frame left behind."""
    whole = all(cell.isdecimal() for cell in table.sample(name))
    return name == "column 1" and whole


def _stated_unit(table: Table, column: str) -> Unit:
    texts = [column, table.cells[column][0]]
    for name in (table.find([title]) for title in ("(price)?units?|einheit", "currency|währung")):
        if name and (written := table.cells[name].drop_nulls()).len():
            other = table.cells[name].str.to_lowercase() != written[0].lower()
            table.refuse(
                other.fill_null(False).to_numpy(),
                name,
                f"Other rows are in {written[0]}. Give one throughout.",
            )
            texts.append(written[0])
    units = [Unit.named_in(text) for text in (" ".join(texts), table.sheet.about)]
    return Unit(*(next(filter(None, stated), None) for stated in zip(*units, strict=True)))


def _hours_as_rows(table: Table) -> Table:
    """Turn a table with a row for each day and a column for each hour into a long one."""
    found = {name: re.fullmatch(_HOUR_TITLE, name) for name in table.cells.columns}
    hours = {name: match for name, match in found.items() if match}
    if len(hours) < 23:
        return table
    taken = [name for name in found if key(name) in ("hour", "price")]
    table = replace(table, cells=table.cells.drop(taken))
    found = {name: match for name, match in found.items() if name not in taken}
    title = "Hour ending" if (next(iter(hours.values()))[1] or "").lower() == "he" else "Hour"
    cells = (
        table.cells.with_row_index("#")
        .unpivot(
            list(hours),
            index=["#", *(found.keys() - hours)],
            variable_name=title,
            value_name="Price",
        )
        .sort("#", maintain_order=True)
    )
    cells = cells.with_columns(pl.col(title).replace({name: m[2] for name, m in hours.items()}))
    return replace(table, cells=cells.drop("#"), origins=table.origins[cells["#"]])
