"""Finds the table in a tree of objects and lists, such as a JSON document."""

from typing import Any

import polars as pl

from kilowait.readers.tables.kinds import cell_kind
from kilowait.readers.tables.row_lists import Row, RowList, holds_times, joined, time_field
from kilowait.readers.tables.sheets import Sheet, check_size

_UNIT_KEYS = ("unit", "units", "currency", "unit_of_measurement")
_NAME_KEYS = ("name", "title", "appNickname", "entity_id", "area", "location", "type", "id")
_LEAST_ROWS_A_DAY = 20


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
    stated += ["cents"] if tree.get("price_in_cents") is True else []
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
    if all(map(_is_flat, objects)) or _has_time_of_day(rows[0]):
        return rows

    # Each item may be a day, a home or an area, with a table of its own.
    inner_rows = joined([_own_table(each, number) for number, each in enumerate(objects, 1)])
    if time_field(rows):
        is_a_series = len(inner_rows) >= _LEAST_ROWS_A_DAY * len(rows)
    else:
        is_a_series = time_field(inner_rows) is not None and len(inner_rows) > len(rows)
    return inner_rows if is_a_series else rows


def _has_time_of_day(row: Row) -> bool:
    """Then it is a row of the table, and any list inside it is only a detail."""
    field = time_field([row])
    if field is None:
        return False
    kinds = (cell_kind(str(cell).lower(), numbers_may_be_dates=False) for cell in row.values())
    return len(str(row[field])) > len("2025-01-31") or "clock" in kinds


def _own_table(item: Row, number: int) -> RowList:
    """The name of an item, and the rows inside it. They share its date and its unit."""
    name = next((str(item[key]) for key in _NAME_KEYS if item.get(key)), str(number))
    rows = [] if _is_flat(item) else _rows_in(item)
    lacks_dates = time_field(rows) is None
    dates = {key: value for key, value in _single_values(item).items() if holds_times([value])}
    shared = dates if lacks_dates else {}
    if unit := _stated_units(item):
        shared["unit"] = unit
    return RowList(name, [shared | row for row in rows])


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
    flat_members = _possible_columns(node)
    index = max(flat_members.values(), key=len, default={}).keys()
    columns = {title: cells for title, cells in flat_members.items() if cells.keys() == index}

    # In {"2025-01-01T00:00": {"price": ...}, ...}, the members are rows and not columns.
    if columns and all(title[:1].isdigit() for title in columns):
        return _rows_of_list([{"index": time} | row for time, row in columns.items()])
    # In {"today": {time: price}, "tomorrow": {time: price}}, they are tables.
    with_other_labels = (cells for cells in flat_members.values() if not cells.keys() & index)
    if any(holds_times(list(cells)) for cells in with_other_labels):
        return joined([RowList(key, _rows_in(member)) for key, member in node.items()])

    own_rows = [
        {"index": label} | {title: cells[label] for title, cells in columns.items()}
        for label in index
    ]
    inner = [RowList(key, _rows_in(node[key])) for key in node if key not in flat_members]
    return joined([RowList("", own_rows), *inner])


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
