"""CSV, workbooks, Parquet, JSON and data frames, each as a grid of text."""

import codecs
import csv
import io
import json
import re
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple
from zoneinfo import available_timezones

import fastexcel
import polars as pl

from kilowait._support.clock import ISO_8601
from kilowait._support.errors import InputError

MAX_CELLS = 100_000_000
_SEPARATORS = "\t;|,"
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class Sheet(NamedTuple):
    """Cells as text. Unless `named`, the header is still somewhere among the rows."""

    name: str
    cells: pl.DataFrame
    named: bool = False
    separator: str | None = None
    about: str = ""  # what the file says outside its table
    timezone: str | None = None
    notes: tuple[str, ...] = ()


def sheets(name: str, content: Any) -> Iterator[Sheet]:
    """The sheets of a file's bytes or of a data frame. The content tells the format."""
    try:
        if not isinstance(content, bytes):
            yield _typed(name, _as_polars(content))
        elif content.startswith((b"PK", b"\xd0\xcf\x11\xe0")):
            yield from _workbook(name, content)
        elif content.startswith(b"PAR1"):
            scan = pl.scan_parquet(io.BytesIO(content))
            _check_size(name, scan.select(pl.len()).collect().item() * len(scan.collect_schema()))
            yield _typed(name, scan.collect())
        else:
            text, notes = _decode(name, content)
            read = _json if re.match(r"\s*(\{|\[\s*[\[{\]])", text) else _delimited
            yield read(name, text)._replace(notes=notes)
    except (
        pl.exceptions.PolarsError,
        fastexcel.FastExcelError,
        csv.Error,
        OSError,
        RecursionError,
    ) as error:
        cause = str(error).partition("\n")[0][:120]
        raise InputError(f"{name} is damaged or not a table ({cause}). Export it again.") from None


def _check_size(name: str, cells: int) -> None:
    if cells > MAX_CELLS:
        raise InputError(f"{name} has more than the limit of {MAX_CELLS:,} cells. Trim it.")


def _decode(name: str, content: bytes) -> tuple[str, tuple[str, ...]]:
    notes: tuple[str, ...] = ()
    encoding = next((code for mark, code in _MARKS.items() if content.startswith(mark)), None)
    if encoding is None and content[:400].count(0) > len(content[:400]) // 3:
        encoding = "utf-16-le" if content[0] else "utf-16-be"
    try:
        text = content.decode(encoding or "utf-8-sig")
    except UnicodeDecodeError:
        # Digits are the same in every code page, so a wrong guess can only misspell names.
        text = content.decode(encoding or "cp1252", errors="replace")
        notes = (f"{name} is not in UTF-8, so its names are read as Western European.",)
    if "\0" in text[:2000].rstrip("\0") or text.lstrip()[:1] == "<":
        raise InputError(f"{name} is not a table. Give CSV, xlsx, Parquet or JSON.")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\0\x1a"), notes


def _delimited(name: str, text: str) -> Sheet:
    sample = [line for line in text[:200_000].split("\n")[:200] if line.strip()]
    widths = {
        separator: Counter(len(next(csv.reader([line], delimiter=separator))) for line in sample)
        for separator in _SEPARATORS
    }
    # Commas also stand in numbers and dates, and bars in names.
    rare = (s for s in "\t;" if 2 * widths[s][1] < len(sample))
    separator = next(rare, "|" if widths["|"][1] <= min(widths[","][1], len(sample) // 2) else ",")
    # One column more shows rows that have spilled over their header.
    width = max(widths[separator], default=1) + 1
    _check_size(name, width * text.count("\n"))
    text = (
        re.sub(r'(?m)^(#|sep=).*"+.*', lambda line: line[0].replace('"', ""), text[:5000])
        + text[5000:]
    )
    if f'{separator} "' in text[:5000]:
        text = text.replace(f'{separator} "', f'{separator}"')
    numbered = f"{separator.join(map(str, range(width)))}\n{text}".encode()
    cells = pl.read_csv(
        numbered, separator=separator, infer_schema=False, truncate_ragged_lines=True
    )
    return Sheet(name, cells, separator=separator)


def _workbook(name: str, content: bytes) -> Iterator[Sheet]:
    book = fastexcel.read_excel(content)
    for title in book.sheet_names:
        sheet = book.load_sheet(title, header_row=None, skip_rows=0, dtypes="string")
        yield Sheet(f"{name}, sheet {title}", sheet.to_polars())


def _as_polars(frame: Any) -> pl.DataFrame:
    if isinstance(frame, pl.DataFrame | pl.LazyFrame):
        return frame.lazy().collect()
    if not hasattr(frame, "reset_index"):
        raise InputError(f"A {type(frame).__name__} is not a table. Give a path or a data frame.")
    # Column by column, so that pandas users need no pyarrow.
    if hasattr(frame, "to_frame"):
        frame = frame.to_frame(frame.name or "price")
    frame = frame.reset_index(drop=frame.index.dtype.kind == "i", allow_duplicates=True)
    columns = {}
    for name, column in frame.items():
        if zone := getattr(column.dtype, "tz", None):
            utc = pl.Series(column.dt.tz_convert(None).to_numpy("datetime64[us]"))
            named = str(zone) if str(zone) in available_timezones() else "UTC"
            columns[str(name)] = utc.dt.replace_time_zone("UTC").dt.convert_time_zone(named)
        elif column.dtype.kind in "Mm":
            columns[str(name)] = pl.Series(column.to_numpy(f"{column.dtype.kind}8[us]"))
        else:
            text = column.astype(str).astype(object).where(column.notna(), None)
            columns[str(name)] = pl.Series(text.tolist(), dtype=pl.String)
    return pl.DataFrame(columns)


def _typed(name: str, frame: pl.DataFrame) -> Sheet:
    texts, zones = [], []
    for title, kind in frame.schema.items():
        column = pl.selectors.by_name(title).as_expr()
        if isinstance(kind, pl.Datetime) and kind.time_zone:
            zones.append(kind.time_zone)
            column = column.dt.strftime(ISO_8601)
        elif kind == pl.Duration:
            column = pl.format("0:00:{}", column.dt.total_seconds()).alias(title)
        elif kind.is_float():
            column = column.fill_nan(None)
        if not kind.is_nested() and kind not in (pl.Object, pl.Binary):
            texts.append(column.cast(pl.String))
    local = next((zone for zone in zones if "/" in zone and "UTC" not in zone), None)
    return Sheet(name, frame.select(texts), named=True, timezone=local)


def _json(name: str, text: str) -> Sheet:
    # Numbers stay as they are written.
    decoder = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=lambda _: None)
    documents, position, blank = [], 0, re.compile(r"\s*")
    try:
        while (position := blank.match(text, position).end()) < len(text):  # type: ignore[union-attr]
            document, position = decoder.raw_decode(text, position)
            documents.append(document)
    except json.JSONDecodeError as error:
        raise InputError(f"{name}, line {error.lineno}: {error.msg}. Give valid JSON.") from None
    whole = documents[0] if len(documents) == 1 else documents
    rows = _records(whole)
    facts = whole.items() if isinstance(whole, dict) else ()
    about = " ".join(str(x) for key, x in facts if key.lower() in ("unit", "units", "currency"))
    titles = list(dict.fromkeys(title for row in rows for title in row))
    _check_size(name, len(rows) * len(titles))
    cells = {t: [None if (x := row.get(t)) is None else str(x) for row in rows] for t in titles}
    named = not all(title.isdecimal() for title in titles)
    return Sheet(name, pl.DataFrame(cells, dict.fromkeys(titles, pl.String)), named, about=about)


def _records(node: Any) -> list[dict[str, Any]]:
    """The longest table in a JSON document, whether it is stored by rows or by columns."""
    if isinstance(node, list):
        rows = ({str(i): x for i, x in enumerate(r)} if isinstance(r, list) else r for r in node)
        return [_flat(row) for row in rows if isinstance(row, dict)]
    if not isinstance(node, dict):
        return []
    if isinstance(fields := node.get("columns", node.get("fields")), list) and "data" in node:
        names = (field.get("name") if isinstance(field, dict) else field for field in fields)
        titles = {str(position): str(name) for position, name in enumerate(names)}
        return [{titles.get(k, k): x for k, x in row.items()} for row in _records(node["data"])]
    parts = {k: dict(enumerate(x)) if isinstance(x, list) else x for k, x in node.items()}
    plain = {k: x for k, x in parts.items() if isinstance(x, dict) and x and _is_plain(x)}
    keys = max(plain.values(), key=len, default={}).keys()
    columns = {title: x for title, x in plain.items() if x.keys() == keys}
    if not columns and _is_plain(node):
        return [{"time": key, "value": value} for key, value in node.items()]
    if columns and all(title[:1].isdigit() for title in columns):  # they are rows after all
        return _records([{"index": title} | row for title, row in columns.items()])
    by_columns = [{"index": key} | {t: x[key] for t, x in columns.items()} for key in keys]
    nested = (_records(node[key]) for key in node.keys() - plain.keys())
    return max([by_columns, *nested], key=len)


def _is_plain(mapping: dict[Any, Any]) -> bool:
    return not any(isinstance(value, dict | list) for value in mapping.values())


def _flat(row: dict[str, Any]) -> dict[str, Any]:
    if _is_plain(row):
        return row
    flat = {key: value for key, value in row.items() if not isinstance(value, dict | list)}
    for key, inner in row.items():
        if isinstance(inner, dict):
            flat |= {f"{key}.{name}": value for name, value in _flat(inner).items()}
    return flat
