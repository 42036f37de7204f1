"""Finds the table in a JSON document, and reads it as a sheet."""

import json
import re
from typing import Any

import polars as pl

from kilowait._support.errors import InputError
from kilowait.readers.tables.sheets import Sheet, check_size

_Row = dict[str, Any]

_NOT_SPACE = re.compile(r"\S")
_UNIT_KEYS = ("unit", "units", "currency")


def json_sheet(name: str, text: str) -> Sheet:
    """Read the longest table in `text`, which is one JSON document or several in a row."""
    document = _parse(name, text)
    rows = _longest_table(document)
    titles = list(dict.fromkeys(title for row in rows for title in row))
    check_size(name, len(rows) * len(titles))

    columns = {}
    for title in titles:
        values = (row.get(title) for row in rows)
        columns[title] = [None if value is None else str(value) for value in values]
    cells = pl.DataFrame(columns, schema=dict.fromkeys(titles, pl.String))

    # Rows that were lists have only their positions as titles.
    has_titles = not all(title.isdecimal() for title in titles)
    return Sheet(name, cells, has_titles=has_titles, about=_stated_units(document))


def _parse(name: str, text: str) -> Any:
    """Parse JSON, and keep numbers as they are written. Several documents become a list."""
    decoder = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=lambda _: None)
    documents = []
    position = 0
    try:
        while next_document := _NOT_SPACE.search(text, position):
            document, position = decoder.raw_decode(text, next_document.start())
            documents.append(document)
    except json.JSONDecodeError as error:
        raise InputError(f"{name}, line {error.lineno}: {error.msg}. Give valid JSON.") from None
    return documents[0] if len(documents) == 1 else documents


def _stated_units(document: Any) -> str:
    """Return the unit and currency that the top level of a document states."""
    if not isinstance(document, dict):
        return ""
    return " ".join(str(value) for key, value in document.items() if key.lower() in _UNIT_KEYS)


def _longest_table(node: Any) -> list[_Row]:
    """Return the rows of the longest table in `node`, however that table is stored."""
    if isinstance(node, list):
        return _rows_of_list(node)
    if not isinstance(node, dict):
        return []
    fields = node.get("columns", node.get("fields"))
    if isinstance(fields, list) and "data" in node:
        return _with_titles(_longest_table(node["data"]), fields)
    return _rows_of_object(node)


def _rows_of_list(items: list[Any]) -> list[_Row]:
    """Read `[{"time": ..., "price": ...}, ...]` or `[[time, price], ...]`."""
    rows = []
    for item in items:
        if isinstance(item, list):
            by_position = {str(position): value for position, value in enumerate(item)}
            rows.append(_flatten(by_position))
        elif isinstance(item, dict):
            rows.append(_flatten(item))
    return rows


def _with_titles(rows: list[_Row], fields: list[Any]) -> list[_Row]:
    """Give titles to the rows of `{"columns": ["time", "price"], "data": [[...], ...]}`."""
    titles = {}
    for position, field in enumerate(fields):
        title = field.get("name") if isinstance(field, dict) else field
        titles[str(position)] = str(title)
    return [{titles.get(key, key): value for key, value in row.items()} for row in rows]


def _rows_of_object(node: dict[str, Any]) -> list[_Row]:
    """Read `{"time": [...], "price": [...]}` or `{time: price, ...}`, or look further inside."""
    candidates = _possible_columns(node)
    index = max(candidates.values(), key=len, default={}).keys()
    columns = {title: cells for title, cells in candidates.items() if cells.keys() == index}

    if not columns and _is_flat(node):
        return [{"time": key, "value": value} for key, value in node.items()]

    # In {"2025-01-01T00:00": {"price": ...}, ...}, the members are rows and not columns.
    keys_are_times = all(title[:1].isdigit() for title in columns)
    if columns and keys_are_times:
        return _rows_of_list([{"index": time} | row for time, row in columns.items()])

    own_rows = []
    for label in index:
        row = {title: cells[label] for title, cells in columns.items()}
        own_rows.append({"index": label} | row)
    nested_tables = [_longest_table(node[key]) for key in node.keys() - candidates.keys()]
    return max([own_rows, *nested_tables], key=len)


def _possible_columns(node: dict[str, Any]) -> dict[str, dict[Any, Any]]:
    """Return the members that hold only single values, each as a mapping from row to value."""
    columns = {}
    for title, member in node.items():
        cells = dict(enumerate(member)) if isinstance(member, list) else member
        if isinstance(cells, dict) and cells and _is_flat(cells):
            columns[title] = cells
    return columns


def _is_flat(mapping: dict[Any, Any]) -> bool:
    return not any(isinstance(value, dict | list) for value in mapping.values())


def _flatten(row: _Row) -> _Row:
    """Lift the values of inner objects into the row, and leave out lists.

    >>> _flatten({"time": "18:00", "price": {"NO1": "30"}, "tags": []})
    {'time': '18:00', 'price.NO1': '30'}
    """
    if _is_flat(row):
        return row
    flat = {key: value for key, value in row.items() if not isinstance(value, dict | list)}
    for key, inner in row.items():
        if isinstance(inner, dict):
            flat |= {f"{key}.{name}": value for name, value in _flatten(inner).items()}
    return flat
