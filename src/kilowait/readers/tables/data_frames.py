"""Reads a Polars or pandas data frame as a sheet."""

from typing import Any
from zoneinfo import available_timezones

import polars as pl

from kilowait._support.clock import ISO_8601
from kilowait._support.errors import InputError
from kilowait.readers.tables.sheets import Sheet


def frame_sheet(name: str, source: Any) -> Sheet:
    """Write each column as text. Columns of lists, objects or bytes are left out."""
    frame = _as_polars(source)
    texts = []
    zones = []
    for title, dtype in frame.schema.items():
        column = pl.selectors.by_name(title).as_expr()
        if isinstance(dtype, pl.Datetime) and dtype.time_zone:
            zones.append(dtype.time_zone)
            column = column.dt.strftime(ISO_8601)
        elif dtype == pl.Duration:
            column = pl.format("0:00:{}", column.dt.total_seconds()).alias(title)
        elif dtype.is_float():
            column = column.fill_nan(None)
        if not dtype.is_nested() and dtype not in (pl.Object, pl.Binary):
            texts.append(column.cast(pl.String))

    local_zones = [zone for zone in zones if "/" in zone and "UTC" not in zone]
    timezone = local_zones[0] if local_zones else None
    return Sheet(name, frame.select(texts), has_titles=True, timezone=timezone)


def _as_polars(frame: Any) -> pl.DataFrame:
    if isinstance(frame, pl.DataFrame | pl.LazyFrame):
        return frame.lazy().collect()
    is_pandas = hasattr(frame, "reset_index")
    if not is_pandas:
        raise InputError(f"A {type(frame).__name__} is not a table. Give a path or a data frame.")

    is_series = hasattr(frame, "to_frame")
    if is_series:
        frame = frame.to_frame(frame.name or "price")
    index_counts_rows = frame.index.dtype.kind == "i"
    frame = frame.reset_index(drop=index_counts_rows, allow_duplicates=True)
    # Converting column by column means that pandas users need no pyarrow.
    return pl.DataFrame({str(name): _from_pandas(column) for name, column in frame.items()})


def _from_pandas(column: Any) -> pl.Series:
    """Convert one pandas column. Times and durations keep their type, and the rest becomes text."""
    zone = getattr(column.dtype, "tz", None)
    if zone:
        utc = pl.Series(column.dt.tz_convert(None).to_numpy("datetime64[us]"))
        zone_name = str(zone) if str(zone) in available_timezones() else "UTC"
        return utc.dt.replace_time_zone("UTC").dt.convert_time_zone(zone_name)
    if column.dtype.kind == "M":
        return pl.Series(column.to_numpy("datetime64[us]"))
    if column.dtype.kind == "m":
        return pl.Series(column.to_numpy("timedelta64[us]"))
    text = column.astype(str).astype(object).where(column.notna(), None)
    return pl.Series(text.tolist(), dtype=pl.String)
