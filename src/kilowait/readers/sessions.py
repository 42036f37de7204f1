"""Session files: `id,arrival,departure,energy_kwh,max_kw`."""

import polars as pl

from kilowait.fleet.sessions import Sessions
from kilowait.readers.table import Source, Table

SessionSource = Sessions | Source


def read_sessions(source: SessionSource, *, timezone: str | None = None) -> Sessions:
    """Read charging sessions."""
    if isinstance(source, Sessions):
        return source
    table = Table.read(source)
    arrival_s, departure_s = table.times_s("arrival"), table.times_s("departure")
    energy_kwh, max_kw = table.numbers("energy_kwh"), table.numbers("max_kw")
    table.refuse(departure_s <= arrival_s, "departure", "It must come after the arrival.")
    table.refuse(energy_kwh < 0, "energy_kwh", "Give 0 or more.")
    table.refuse(max_kw <= 0, "max_kw", "Give the charger's power, above 0.")
    origins = pl.Series([f"{table.name}, row {row + 2}" for row in range(len(arrival_s))])
    return Sessions(
        table.column("id"),
        arrival_s,
        departure_s,
        energy_kwh,
        max_kw,
        origins,
        table.name,
        timezone,
    )
