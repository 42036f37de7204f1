"""Price files: `start,price`, and ERCOT's yearly regulation prices."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from kilowait._support.arrays import Floats, Ints
from kilowait._support.errors import InputError
from kilowait.prices.series import PriceSeries, ReservePrices
from kilowait.readers.table import Source, Table

Prices = PriceSeries | Source
Reserve = ReservePrices | Source | Sequence[Source]


def read_prices(source: Prices, *, timezone: str | None = None) -> PriceSeries:
    """Read energy prices."""
    if isinstance(source, PriceSeries):
        return source
    table = Table.read(source)
    return _series(table.name, table.times_s("start"), table.numbers("price"), timezone)


def read_reserve_prices(source: Reserve, *, timezone: str | None = None) -> ReservePrices:
    """Read regulation prices from one file or several."""
    if isinstance(source, ReservePrices):
        return source
    tables = [Table.read(one) for one in (source if isinstance(source, list) else [source])]
    ercot = "Hour Ending" in tables[0].frame.columns
    starts_s = np.concatenate([_ercot_s(t) if ercot else t.times_s("start") for t in tables])
    name = ", ".join(table.name for table in tables)
    up, down = (
        _series(name, starts_s, np.concatenate([t.numbers(column) for t in tables]), timezone)
        for column in (("REGUP", "REGDN") if ercot else ("up", "down"))
    )
    return ReservePrices(up, down)


def _ercot_s(table: Table) -> Ints:
    day = table.column("Delivery Date").str.to_datetime("%m/%d/%Y", strict=False)
    hour = table.column("Hour Ending").str.head(2).cast(pl.Int64, strict=False) - 1
    repeated = table.column("Repeated Hour Flag") == "Y"
    starts = pl.select(
        (pl.lit(day) + pl.duration(hours=pl.lit(hour))).dt.replace_time_zone(
            "America/Chicago",
            ambiguous=pl.when(repeated).then(pl.lit("latest")).otherwise(pl.lit("earliest")),
            non_existent="null",
        )
    ).to_series()
    table.refuse(starts.is_null().to_numpy(), "Delivery Date", "Check its date and hour.")
    return starts.dt.epoch("s").to_numpy()


def _series(name: str, starts_s: Ints, values: Floats, timezone: str | None) -> PriceSeries:
    order = np.argsort(starts_s)
    steps_s = np.unique(np.diff(starts_s[order]))
    if len(steps_s) != 1 or steps_s[0] == 0:
        raise InputError(f"{name} has gaps or repeated times. Give one price for each interval.")
    return PriceSeries(int(starts_s.min()), int(steps_s[0]), values[order], name, timezone)
