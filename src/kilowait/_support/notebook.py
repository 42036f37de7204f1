"""Showing results in a notebook, or at a Python prompt."""

from html import escape
from typing import Any

import polars as pl

_FORMAT: dict[str, Any] = {"index": False, "na_rep": "-", "float_format": "{:,.2f}".format}


def text_table(frame: pl.DataFrame) -> str:
    """A table with all its rows and columns."""
    return str(frame.to_pandas().to_string(**_FORMAT))


def html_table(caption: str, frame: pl.DataFrame, most_rows: int = 12) -> str:
    """A caption and a table, as HTML. A longer table shows its first and last rows."""
    table = frame.to_pandas().to_html(**_FORMAT, max_rows=most_rows, border=0)
    return f"<p>{escape(caption)}</p>{table}"
