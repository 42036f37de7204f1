"""Reads columns of text as numbers, with either a point or a comma as the decimal mark."""

import re

import numpy as np
import polars as pl

from kilowait._support.arrays import Floats
from kilowait._support.errors import LARGEST, one_of
from kilowait.readers.tables.table import Table, TextOptions

# A unit after the number, as in "12.5 kWh" or "30 EUR/MWh".
_UNIT_SUFFIX = (
    r"(?i)\s*(?:[€$£]|eur|usd|gbp|aud|[nsd][oek]k|pln|chf|kr|ct|p|k?wh?|h|min)(?:\s*/\s*[mk]wh)?$"
)
_OTHER_MARK = {".": ",", ",": "."}


def read_numbers(table: Table, name: str, options: TextOptions) -> Floats:
    """Read a column of finite numbers. Blank cells become NaN."""
    text = table.cells[name]
    values = text.cast(pl.Float64, strict=False)
    some_unread = values.count() < text.count()
    # Where the comma is the decimal mark, 1.234 may be a thousand and more.
    expects_decimal_comma = table.sheet.separator == ";" or options.get("decimal") == ","
    if some_unread or expects_decimal_comma:
        values = _read_formatted(table, name, options)

    numbers = values.to_numpy()
    is_filled = text.is_not_null().to_numpy()
    is_in_range = np.abs(numbers) <= LARGEST
    table.refuse(is_filled & ~is_in_range, name, "Give a finite number, or leave it blank.")
    return numbers


def _read_formatted(table: Table, name: str, options: TextOptions) -> pl.Series:
    """Read numbers that have units, currency signs, thousands marks or decimal commas."""
    text = _bare_numbers(table.cells[name])
    decimal = _decimal_mark(table, name, text, options)
    thousands = _OTHER_MARK[decimal]

    # Such as 1,234,567.8
    in_groups_of_three = rf"^[-+]?[1-9]\d{{0,2}}(?:[{thousands}]\d{{3}})+(?:[{decimal}]\d*)?$"
    is_grouped = text.str.contains(in_groups_of_three)
    if table.sheet.separator is None:
        # A workbook may mix text with true numbers, and those always have a decimal point.
        is_grouped &= text.str.contains(",", literal=True)
    else:
        has_stray_mark = text.str.contains(thousands, literal=True) & ~is_grouped
        remedy = f"Other rows use {decimal!r} as the decimal mark. Use one."
        table.refuse(has_stray_mark.fill_null(False).to_numpy(), name, remedy)

    without_thousands = text.str.replace_all(thousands, "", literal=True)
    text = without_thousands.zip_with(is_grouped.fill_null(False), text)
    return text.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False)


def _bare_numbers(text: pl.Series) -> pl.Series:
    """Remove units, currency signs and spaces, and write each negative number with a plain minus.

    >>> _bare_numbers(pl.Series(["12,5 kWh", "$1'200", "−3", "(4.50)"])).to_list()
    ['12,5', '1200', '-3', '-4.50']
    """
    return (
        text.str.replace(_UNIT_SUFFIX, "")
        .str.replace_all(r"[€$£'’\s]", "")
        .str.replace("^[−–]", "-")
        .str.replace(r"^\((.*)\)$", "-$1")
    )


def _decimal_mark(table: Table, name: str, text: pl.Series, options: TextOptions) -> str:
    """Find the decimal mark from the option, or else this column, or else the other columns."""
    given = options.get("decimal")
    if given:
        return one_of("decimal", given, ".,")

    proofs = {mark: _proof_of_decimal(mark) for mark in ".,"}
    votes = {mark: int(text.str.contains(proof).sum()) for mark, proof in proofs.items()}
    if not any(votes.values()):
        cells = [cell for column in table.holding("number") for cell in table.sample(column)]
        for mark, proof in proofs.items():
            votes[mark] = sum(1 for cell in cells if re.search(proof, cell))
    if any(votes.values()):
        return max(votes, key=lambda mark: votes[mark])

    usual_mark = "," if table.sheet.separator == ";" else "."
    is_ambiguous = text.str.contains(_OTHER_MARK[usual_mark], literal=True).fill_null(False)
    remedy = "The mark may be one of decimals or of thousands. Give --decimal . or --decimal ,"
    table.refuse(is_ambiguous.to_numpy(), name, remedy)
    return usual_mark


def _proof_of_decimal(mark: str) -> str:
    """Return a pattern for the numbers in which `mark` cannot be a thousands mark."""
    cases = [
        rf"[{mark}](?:\d\d?|\d{{4,}})(?:[eE].*)?$",  # 1.5: not three digits after it
        rf"^-?0?[{mark}]",  # 0.123: no thousands before it
        rf"\d{{4}}[{mark}]",  # 1234.567: four digits before it
        rf"[{_OTHER_MARK[mark]}]\d+[{mark}]",  # 1,234.567: the other mark before it
    ]
    return "|".join(cases)
