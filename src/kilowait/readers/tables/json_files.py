"""Parses JSON."""

import json
import re
from typing import Any

from kilowait._support.errors import InputError
from kilowait.readers.tables.sheets import Sheet
from kilowait.readers.tables.trees import tree_sheet

_NOT_SPACE = re.compile(r"\S")


def json_sheet(name: str, text: str) -> Sheet:
    """Read the table in `text`, which is one JSON document or several in a row."""
    # Numbers are kept as they are written.
    decoder = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=lambda _: None)
    documents: list[Any] = []
    position = 0
    try:
        while next_document := _NOT_SPACE.search(text, position):
            document, position = decoder.raw_decode(text, next_document.start())
            documents.append(document)
    except json.JSONDecodeError as error:
        raise InputError(f"{name}, line {error.lineno}: {error.msg}. Give valid JSON.") from None
    return tree_sheet(name, documents[0] if len(documents) == 1 else documents)
