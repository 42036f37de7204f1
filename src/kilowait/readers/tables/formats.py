"""Recognises the format of a file by its content, and reads the file as sheets."""

import codecs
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
from kilowait.readers.tables.json_files import json_sheet
from kilowait.readers.tables.sheets import Sheet, check_size

# The first bytes of a file tell its format.
_XLSX_START = b"PK"
_XLS_START = b"\xd0\xcf\x11\xe0"
_PARQUET_START = b"PAR1"
_JSON_START = r"\s*(\{|\[\s*[\[{\]])"  # {, [{, [[ or [], but not a title such as [EUR]

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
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
        yield Sheet(f"{name}, sheet {title}", sheet.to_polars())


def _parquet_sheet(name: str, content: bytes) -> Sheet:
    scan = pl.scan_parquet(io.BytesIO(content))
    row_count = scan.select(pl.len()).collect().item()
    check_size(name, row_count * len(scan.collect_schema()))
    return frame_sheet(name, scan.collect())


def _text_sheet(name: str, content: bytes) -> Sheet:
    text, notes = _decode(name, content)
    sheet = json_sheet(name, text) if re.match(_JSON_START, text) else csv_sheet(name, text)
    return sheet._replace(notes=notes)


def _decode(name: str, content: bytes) -> tuple[str, tuple[str, ...]]:
    """Return the text of a file, and a note for the user if its encoding had to be guessed."""
    notes: tuple[str, ...] = ()
    encoding = _wide_encoding(content)
    try:
        text = content.decode(encoding or "utf-8-sig")
    except UnicodeDecodeError:
        # Digits are the same in every code page, so a wrong guess can only misspell names.
        text = content.decode(encoding or "cp1252", errors="replace")
        notes = (f"{name} is not in UTF-8, so its names are read as Western European.",)

    is_binary = "\0" in text[:2000].rstrip("\0")
    is_html_or_xml = text.lstrip().startswith("<")
    if is_binary or is_html_or_xml:
        raise InputError(f"{name} is not a table. Give CSV, xlsx, Parquet or JSON.")

    text = text.replace("\r\n", "\n").replace("\r", "\n")
    # Old programs end a file with zero bytes or Ctrl-Z.
    return text.rstrip("\0\x1a"), notes


def _wide_encoding(content: bytes) -> str | None:
    """Return the encoding of a file in UTF-16 or UTF-32, and None for any other file."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    # In UTF-16, every second byte of Latin text is zero.
    head = content[:400]
    if head.count(0) > len(head) // 3:
        return "utf-16-be" if head[0] == 0 else "utf-16-le"
    return None
