"""Recognises the format of a file by its content, and reads the file as sheets."""

import csv
import io
import re
from collections.abc import Iterator
from typing import Any

import fastexcel
import polars as pl

from kilowait._support.errors import InputError
from kilowait.readers.tables.csv_files import csv_sheet
from kilowait.readers.tables.data_frames import frame_sheet
from kilowait.readers.tables.encodings import decode
from kilowait.readers.tables.json_files import json_sheet
from kilowait.readers.tables.sheets import SHEET, Sheet, check_size
from kilowait.readers.tables.xml_files import xml_sheet

# The first bytes of a file tell its format.
_XLSX_START = b"PK"
_XLS_START = b"\xd0\xcf\x11\xe0"
_PARQUET_START = b"PAR1"
_JSON_START = r"\s*(\{|\[\s*[\[{\]])"  # {, [{, [[ or [], but not a title such as [EUR]
HTML_START = r"(?i)\s*(<\?xml[^>]*>\s*)?<(!doctype html|html|head|body|table|meta)\b"

_DAMAGED_FILE_ERRORS = (
    pl.exceptions.PolarsError,
    fastexcel.FastExcelError,
    csv.Error,
    OSError,
    RecursionError,
)


def read_sheets(name: str, content: Any) -> Iterator[Sheet]:
    """Yield the sheets of `content`, which is the bytes of a file or a data frame."""
    try:
        if not isinstance(content, bytes):
            yield frame_sheet(name, content)
        elif content.startswith((_XLSX_START, _XLS_START)):
            yield from _workbook_sheets(name, content)
        elif content.startswith(_PARQUET_START):
            yield _parquet_sheet(name, content)
        else:
            yield _text_sheet(name, content)
    except _DAMAGED_FILE_ERRORS as error:
        cause = str(error).partition("\n")[0][:120]
        raise InputError(f"{name} is damaged or not a table ({cause}). Export it again.") from None


def _workbook_sheets(name: str, content: bytes) -> Iterator[Sheet]:
    book = fastexcel.read_excel(content)
    for title in book.sheet_names:
        sheet = book.load_sheet(title, header_row=None, skip_rows=0, dtypes="string")
        yield Sheet(name + SHEET + title, sheet.to_polars())


def _parquet_sheet(name: str, content: bytes) -> Sheet:
    scan = pl.scan_parquet(io.BytesIO(content))
    row_count = scan.select(pl.len()).collect().item()
    check_size(name, row_count * len(scan.collect_schema()))
    return frame_sheet(name, scan.collect())


def _text_sheet(name: str, content: bytes) -> Sheet:
    text, guessed_script = decode(content)
    # Old programs end a file with zero bytes or Ctrl-Z.
    text = text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\0\x1a")
    if "\0" in text[:2000] or re.match(HTML_START, text):
        raise InputError(f"{name} is not a table. Give CSV, xlsx, Parquet, JSON or XML.")

    if text.lstrip().startswith("<"):
        sheet = xml_sheet(name, text)
    elif re.match(_JSON_START, text):
        sheet = json_sheet(name, text)
    else:
        sheet = csv_sheet(name, text)
    if guessed_script is None:
        return sheet
    note = f"{name} is not in UTF-8, so its names are read as {guessed_script}."
    return sheet._replace(notes=(*sheet.notes, note))
