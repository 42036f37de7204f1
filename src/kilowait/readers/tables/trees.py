"""Finds the table in a tree of objects and lists, such as a JSON document."""

from typing import Any

import polars as pl

from kilowait.readers.tables.row_lists import Row, holds_times, joined, time_field
from kilowait.readers.tables.sheets import Sheet, check_size

_UNIT_KEYS = ("unit", "units", "currency", "unit_of_measurement")
_NAME_KEYS = ("name", "appNickname", "area", "location", "id")


def tree_sheet(name: str, tree: Any) -> Sheet:
    """Read the table in `tree`, however that table is stored."""
    rows = _rows_in(tree)
    titles = list(dict.fromkeys(title for row in rows for title in row))
    check_size(name, len(rows) * len(titles))

    columns = {}
    for title in titles:
        values = (row.get(title) for row in rows)
        columns[title] = [None if value is None else str(value) for value in values]
    cells = pl.DataFrame(columns, schema=dict.fromkeys(titles, pl.String))

    # Rows that were lists have only their positions as titles.
    has_titles = not all(title.isdecimal() for title in titles)
    return Sheet(name, cells, has_titles=has_titles, about=_stated_units(tree))


def _stated_units(tree: Any) -> str:
    """Return the unit and currency that stand at the top, or in Home Assistant's `attributes`."""
    if not isinstance(tree, dict):
        return ""
    stated = [str(value) for key, value in tree.items() if key.lower() in _UNIT_KEYS]
    return " ".join([*stated, _stated_units(tree.get("attributes"))]).strip()


def _rows_in(node: Any) -> list[Row]:
    if isinstance(node, list):
        return _rows_of_list(node)
    if not isinstance(node, dict):
        return []
    fields = node.get("columns", node.get("fields"))
    if isinstance(fields, list) and "data" in node:
        return _with_titles(_rows_in(node["data"]), fields)
    return _rows_of_object(node)


def _rows_of_list(items: list[Any]) -> list[Row]:
    """Read `[{"time": ..., "price": ...}, ...]` or `[[time, price], ...]`, or look inside."""
    objects = [
        {str(position): value for position, value in enumerate(item)}
        if isinstance(item, list)
        else item
        for item in items
        if isinstance(item, list | dict)
    ]
    rows = [_flatten(each) for each in objects]
    field = time_field(rows)
    has_clock_times = field is not None and len(str(rows[0].get(field))) > len("2025-01-31")
    if has_clock_times or all(map(_is_flat, objects)):
        return rows

    # Each item may be a day, a home or an area, with a table of its own.
    inner_rows = joined([_own_table(each, number) for number, each in enumerate(objects, 1)])
    return inner_rows if len(inner_rows) > len(rows) and _has_own_times(inner_rows, rows) else rows


def _has_own_times(inner_rows: list[Row], outer_rows: list[Row]) -> bool:
    """Whether the inner rows are a series, and not just details of the outer ones."""
    if time_field(outer_rows) is None:
        return time_field(inner_rows) is not None
    return len(inner_rows) >= 20 * len(outer_rows)  # The outer ones are days.


def _own_table(item: Row, number: int) -> tuple[str, list[Row]]:
    """The name of an item, and the rows inside it. They share its date and its unit."""
    name = next((str(item[key]) for key in _NAME_KEYS if item.get(key)), str(number))
    rows = [] if _is_flat(item) else _rows_in(item)
    lacks_dates = time_field(rows) is None
    shared = {
        key: value
        for key, value in _single_values(item).items()
        if key.lower() in _UNIT_KEYS or (lacks_dates and holds_times([value]))
    }
    return name, [shared | row for row in rows]


def _with_titles(rows: list[Row], fields: list[Any]) -> list[Row]:
    """Give titles to the rows of `{"columns": ["time", "price"], "data": [[...], ...]}`."""
    titles = {}
    for position, field in enumerate(fields):
        title = field.get("name") if isinstance(field, dict) else field
        titles[str(position)] = str(title)
    return [{titles.get(key, key): value for key, value in row.items()} for row in rows]


def _rows_of_object(node: Row) -> list[Row]:
    """Read `{"time": [...], "price": [...]}` or `{time: price, ...}`, or look further inside."""
    if _is_flat(node):
        return [{"time": key, "value": value} for key, value in node.items()]
    candidates = _possible_columns(node)
    index = max(candidates.values(), key=len, default={}).keys()
    columns = {title: cells for title, cells in candidates.items() if cells.keys() == index}

    # In {"2025-01-01T00:00": {"price": ...}, ...}, the members are rows and not columns.
    if columns and all(title[:1].isdigit() for title in columns):
        return _rows_of_list([{"index": time} | row for time, row in columns.items()])
    # In {"today": {time: price}, "tomorrow": {time: price}}, they are tables.
    others = [cells for title, cells in candidates.items() if title not in columns]
    if any(holds_times(list(cells)) and not cells.keys() & index for cells in others):
        candidates, index = {}, {}.keys()

    own_rows = [
        {"index": label} | {title: cells[label] for title, cells in columns.items()}
        for label in index
    ]
    nested = [(key, _rows_in(member)) for key, member in node.items() if key not in candidates]
    return joined([("", own_rows), *nested])


def _possible_columns(node: Row) -> dict[str, dict[Any, Any]]:
    """Return the members that hold only single values, each as a mapping from row to value."""
    columns = {}
    for title, member in node.items():
        cells = dict(enumerate(member)) if isinstance(member, list) else member
        if isinstance(cells, dict) and cells and _is_flat(cells):
            columns[title] = cells
    return columns


def _is_flat(mapping: dict[Any, Any]) -> bool:
    return not any(isinstance(value, dict | list) for value in mapping.values())


def _single_values(item: Row) -> Row:
    return {key: value for key, value in item.items() if not isinstance(value, dict | list)}


def _flatten(row: Row) -> Row:
    """Lift the values of inner objects into the row, and leave out lists.

    >>> _flatten({"time": "18:00", "price": {"NO1": "30"}, "tags": []})
    {'time': '18:00', 'price.NO1': '30'}
    """
    if _is_flat(row):
        return row
    flat = _single_values(row)
    for key, inner in row.items():
        if isinstance(inner, dict):
            flat |= {f"{key}.{name}": value for name, value in _flatten(inner).items()}
    return flat
