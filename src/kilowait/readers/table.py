"""A file or data frame as columns of text, with the row numbers that its owner sees."""

import io
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from kilowait._support.arrays import Bools, Floats, Ints
from kilowait._support.errors import InputError
from kilowait._support.files import PathLike, read_bytes

Source = PathLike | pl.DataFrame | Any


@dataclass(frozen=True)
class Table:
    """Named columns of text."""

    name: str
    frame: pl.DataFrame

    @classmethod
    def read(cls, source: Source) -> "Table":
        """Open a CSV file, or take a data frame."""
        if isinstance(source, pl.DataFrame):
            return cls("the data frame", source.cast(pl.String))
        try:
            frame = pl.read_csv(io.BytesIO(read_bytes(source, 500)), infer_schema=False)
        except pl.exceptions.PolarsError:
            raise InputError(f"{source} is not a table. Give a CSV file with a header.") from None
        if frame.is_empty():
            raise InputError(f"{source} has no rows. Give a file with data below its header.")
        return cls(str(source), frame.rename(str.strip))

    def column(self, name: str) -> pl.Series:
        """The text of a column that must be there."""
        if name not in self.frame.columns:
            raise InputError(
                f"{self.name} has no column {name!r}, only {', '.join(self.frame.columns)}. "
                "Add or rename the column."
            )
        return self.frame[name].str.strip_chars()

    def numbers(self, name: str) -> Floats:
        """A column of finite numbers."""
        values = self.column(name).cast(pl.Float64, strict=False).to_numpy()
        self.refuse(~np.isfinite(values), name, "Give a finite number.")
        return values

    def times_s(self, name: str) -> Ints:
        """A column of ISO 8601 times with an offset."""
        times = self.column(name).str.to_datetime("%+", time_zone="UTC", strict=False)
        self.refuse(times.is_null().to_numpy(), name, "Write it like 2024-01-31T18:00:00-06:00.")
        return times.dt.epoch("s").to_numpy()

    def refuse(self, wrong: Bools, name: str, remedy: str) -> None:
        """Stop at the first row marked `wrong`."""
        if wrong.any():
            row = int(wrong.argmax())
            raise InputError(
                f"{self.name}, row {row + 2}: {name} is {self.frame[name][row]!r}. {remedy}"
            )
        return
