"""Reads text that is separated by commas, semicolons, tabs or bars as a sheet."""

import csv
import re
from collections import Counter

import polars as pl

from kilowait.readers.tables.sheets import Sheet, check_size

_SEPARATORS = "\t;|,"
_COMMENT_WITH_QUOTES = r'(?m)^(#|sep=).*"+.*'  # such as: # Prices for "North


def csv_sheet(name: str, text: str) -> Sheet:
    """Split `text` into cells. The header stays among the rows."""
    first_lines = text[:200_000].split("\n")[:200]
    sample = [line for line in first_lines if line.strip()]
    widths = {separator: _count_widths(sample, separator) for separator in _SEPARATORS}
    separator = _choose_separator(widths, len(sample))
    if _only_commas_fit_the_header(sample, widths[","], widths[separator], separator):
        separator = ","

    # One extra column shows the rows that are longer than their header.
    width = max(widths[separator], default=1) + 1
    check_size(name, width * text.count("\n"))

    # Polars takes the number of columns from the first line, so that line must be a full one.
    numbered_header = separator.join(str(column) for column in range(width))
    content = f"{numbered_header}\n{_mend_quotes(text, separator)}".encode()
    cells = pl.read_csv(
        content, separator=separator, infer_schema=False, truncate_ragged_lines=True
    )
    return Sheet(name, cells, separator=separator)


def _count_widths(lines: list[str], separator: str) -> Counter[int]:
    """Count how many lines have one cell, two cells and so on, when split at `separator`."""
    rows = (next(csv.reader([line], delimiter=separator)) for line in lines)
    return Counter(len(row) for row in rows)


def _choose_separator(widths: dict[str, Counter[int]], line_count: int) -> str:
    """Choose a separator that splits most lines.

    Tabs and semicolons come first, because commas also occur in numbers and bars in names.
    """
    unsplit_lines = {separator: counts[1] for separator, counts in widths.items()}
    for separator in "\t;":
        if unsplit_lines[separator] < line_count / 2:
            return separator
    if unsplit_lines["|"] <= min(unsplit_lines[","], line_count // 2):
        return "|"
    return ","


def _only_commas_fit_the_header(
    lines: list[str], by_comma: Counter[int], by_other: Counter[int], other: str
) -> bool:
    """Whether the `other` separator is just text in the cells of a file with commas."""
    if not lines:
        return False
    [(width, full_lines)] = by_comma.most_common(1)
    header = next(line for line in lines if width in _count_widths([line], ","))
    return width > 2 and full_lines > max(by_other.values()) and other not in header


def _mend_quotes(text: str, separator: str) -> str:
    """Remove the quotes in comment lines at the top, and the space before an opening quote."""
    top = re.sub(_COMMENT_WITH_QUOTES, lambda line: line[0].replace('"', ""), text[:5000])
    text = top + text[5000:]
    if f'{separator} "' in text[:5000]:
        text = text.replace(f'{separator} "', f'{separator}"')
    return text
