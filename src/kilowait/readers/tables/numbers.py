"""Columns of text as numbers."""

import re

import numpy as np
import polars as pl

from kilowait._support.arrays import Floats
from kilowait._support.errors import LARGEST, one_of
from kilowait.readers.tables.table import Table, TextOptions

_UNIT = (
    r"(?i)\s*(?:[€$£]|eur|usd|gbp|aud|[nsd][oek]k|pln|chf|kr|ct|p|k?wh?|h|min)(?:\s*/\s*[mk]wh)?$"
)


def read_numbers(table: Table, name: str, options: TextOptions) -> Floats:
    """A column of finite numbers, with NaN where it is blank."""
    text = table.cells[name]
    values = text.cast(pl.Float64, strict=False)
    commas_are_native = table.sheet.separator == ";" or options.get("decimal") == ","
    if values.count() < text.count() or commas_are_native:
        text = text.str.replace(_UNIT, "").str.replace_all(r"[€$£'’\s]", "")
        text = text.str.replace("^[−–]", "-").str.replace(r"^\((.*)\)$", "-$1")
        mark = _decimal_mark(table, name, text, options)
        other = "," if mark == "." else "."
        grouped = text.str.contains(rf"^[-+]?[1-9]\d{{0,2}}(?:[{other}]\d{{3}})+(?:[{mark}]\d*)?$")
        stray = (text.str.contains(other, literal=True) & ~grouped).fill_null(False)
        if table.sheet.separator is None:  # a workbook may mix true numbers with text
            grouped &= text.str.contains(",", literal=True)
        else:
            table.refuse(
                stray.to_numpy(), name, f"Other rows use {mark!r} as the decimal mark. Use one."
            )
        text = text.str.replace_all(other, "", literal=True).zip_with(
            grouped.fill_null(False), text
        )
        values = text.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False)
    numbers = values.to_numpy()
    wrong = table.cells[name].is_not_null().to_numpy() & ~(np.abs(numbers) <= LARGEST)
    table.refuse(wrong, name, "Give a finite number, or leave it blank.")
    return numbers


def _decimal_mark(table: Table, name: str, text: pl.Series, options: TextOptions) -> str:
    if given := options.get("decimal"):
        return one_of("decimal", given, ".,")
    # Only a mark before exactly three digits can be one of thousands.
    proofs = {
        m: rf"[{m}](?:\d\d?|\d{{4,}})(?:[eE].*)?$|^-?0?[{m}]|\d{{4}}[{m}]|[.,]\d+[{m}]"
        for m in ".,"
    }
    proofs = {
        mark: proof.replace("[.,]", "[,]" if mark == "." else "[.]")
        for mark, proof in proofs.items()
    }
    counts = {mark: int(text.str.contains(proof).sum()) for mark, proof in proofs.items()}
    if not any(counts.values()):
        others = [cell for column in table.holding("number") for cell in table.sample(column)]
        counts = {m: sum(bool(re.search(p, cell)) for cell in others) for m, p in proofs.items()}
    if any(counts.values()):
        return max(counts, key=counts.__getitem__)
    native = "," if table.sheet.separator == ";" else "."
    doubtful = text.str.contains("," if native == "." else ".", literal=True).fill_null(False)
    remedy = "The mark may be one of decimals or of thousands. Give --decimal . or --decimal ,"
    table.refuse(doubtful.to_numpy(), name, remedy)
    return native
