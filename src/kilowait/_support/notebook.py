"""Showing results in a notebook."""

from html import escape

import polars as pl


def html_table(caption: str, frame: pl.DataFrame, most_rows: int = 12) -> str:
    """A caption and a table, as HTML. A longer table shows its first and last rows."""
    with pl.Config(
        tbl_rows=most_rows,
        tbl_cols=-1,
        fmt_str_lengths=60,
        float_precision=2,
        tbl_hide_column_data_types=True,
        tbl_hide_dataframe_shape=True,
    ):
        return f"<p>{escape(caption)}</p>{frame._repr_html_()}"
