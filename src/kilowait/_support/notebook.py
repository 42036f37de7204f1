"""Showing results in a notebook."""

from html import escape

import polars as pl


def html_table(caption: str, frame: pl.DataFrame, most_rows: int = 12) -> str:
    """A caption and a table, as HTML. A longer table shows its first and last rows."""
    table = frame.to_pandas().to_html(
        index=False, max_rows=most_rows, na_rep="-", float_format="{:,.2f}".format, border=0
    )
    return f"<p>{escape(caption)}</p>{table}"
