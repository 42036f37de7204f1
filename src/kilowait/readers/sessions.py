"""Reads charging sessions from files, as charging back ends and their users save them."""

from typing import NamedTuple, Unpack

import numpy as np
import polars as pl

from kilowait._support.clock import DAY_S
from kilowait._support.errors import InputError, check_keywords, number
from kilowait.readers.session_columns import find_session_columns
from kilowait.readers.session_energy import read_energies, read_power_kw
from kilowait.readers.session_times import read_stays
from kilowait.readers.tables.containers import Source
from kilowait.readers.tables.table import Table, TextOptions, read_tables
from kilowait.site.sessions import Sessions

SessionSource = Sessions | Source
_LONGEST_STATED_DAYS = 7


class SessionOptions(TextOptions, total=False):
    """The keywords of `TextOptions`, and:

    max_kw
        The charging power of sessions for which the file gives none.
    strict
        Refuse rows with no departure, energy or duration, which are otherwise left out.
    energy_unit, duration_unit
        `kWh` or `Wh`, and `hours`, `minutes` or `seconds`, where the titles do not say.
    """

    max_kw: float | None
    strict: bool
    energy_unit: str | None
    duration_unit: str | None


class _Part(NamedTuple):
    """The sessions of one table."""

    rows: pl.DataFrame  # NaN where a time or an amount is blank
    about: dict[str, str]  # tells the user how the table was understood
    fault_of_statements: str | None


def read_sessions(source: SessionSource, **options: Unpack[SessionOptions]) -> Sessions:
    """Read charging sessions from a file, a folder, an archive, a data frame, or a list of those.

    docs/files.md lists the columns. The keywords are described in `SessionOptions`.
    """
    check_keywords(options, SessionOptions)
    if isinstance(source, Sessions):
        return source
    tables = read_tables(source)
    parts = [_read_part(table, options) for table in tables]
    notes = [note for table in tables for note in table.notes]
    fault = next(filter(None, (part.fault_of_statements for part in parts)), None)
    if fault:
        notes.append(f"The stated departures are not read. {fault}")
    rows = pl.concat(part.rows for part in parts)
    rows = _usable_rows(rows, notes, strict=options.get("strict", False))
    if rows.is_empty():
        raise InputError(
            f"{tables[0].name} has no usable session. {' '.join(notes)} Mend those rows."
        )
    without_power = rows.filter(pl.col("max_kw").is_nan())
    if len(without_power):
        raise InputError(
            f"{without_power['origin'][0]}: the session has no power. Give --max-kw, such as 7.4."
        )

    rows = _without_unlikely_statements(rows, notes)
    stated_s, users = rows["stated_departure_s"], rows["user"]
    row_numbers = pl.int_range(1, len(rows) + 1, eager=True).cast(pl.String)
    return Sessions(
        ids=rows["id"].fill_null(row_numbers),
        arrival_s=rows["arrival_s"].cast(pl.Int64).to_numpy(),
        departure_s=rows["departure_s"].cast(pl.Int64).to_numpy(),
        energy_kwh=rows["energy_kwh"].to_numpy(writable=True),
        max_kw=rows["max_kw"].to_numpy(writable=True),
        origins=rows["origin"],
        source=tables[0].name,
        timezone=options.get("timezone") or tables[0].sheet.timezone,
        notes=tuple(dict.fromkeys(notes)),
        about=parts[0].about,
        stated_departure_s=None if stated_s.is_nan().all() else stated_s.to_numpy(writable=True),
        users=None if users.is_null().all() else users,
        fault_of_statements=fault,
        places=rows.select("circuit", "wiring"),
    )


def _read_part(table: Table, options: SessionOptions) -> _Part:
    columns = find_session_columns(table, options)
    stays = read_stays(table, columns, options, options.get("duration_unit"))
    energies = read_energies(table, columns["energy"], options, options.get("energy_unit"))

    if "max_kw" in columns:
        max_kw = read_power_kw(table, columns["max_kw"], energies.kwh, options)
    else:
        max_kw = np.full(len(table), np.nan)
    default_kw = options.get("max_kw")
    if default_kw is not None:
        max_kw = np.where(np.isnan(max_kw), number("max_kw", default_kw, above=0), max_kw)

    def text(role: str) -> pl.Series | pl.Expr:
        return table.cells[columns[role]] if role in columns else pl.lit(None, pl.String)

    rows = table.origins.select(
        origin=pl.format("{}, row {}", "sheet", "row"),
        id=text("id"),
        arrival_s=stays.arrival_s,
        departure_s=stays.departure_s,
        energy_kwh=energies.kwh,
        max_kw=max_kw,
        stated_departure_s=stays.stated_departure_s,
        user=text("user"),
        wiring=text("wiring"),
        circuit=text("circuit"),
    )
    about = {
        "Columns": ", ".join(f"{role}={name}" for role, name in columns.items()),
        "Times": stays.zone_description,
        "Unit": energies.unit_in_file,
    }
    return _Part(rows, about, stays.fault_of_statements)


def _without_unlikely_statements(rows: pl.DataFrame, notes: list[str]) -> pl.DataFrame:
    """Blank each stated departure that cannot be meant, and say so in `notes`."""
    stated_s = pl.col("stated_departure_s")
    stated_stay_s = (stated_s - pl.col("arrival_s")).fill_nan(None)
    is_unlikely = (stated_stay_s <= 0) | (stated_stay_s > _LONGEST_STATED_DAYS * DAY_S)
    unlikely = rows.filter(is_unlikely)
    if len(unlikely):
        notes.append(
            f"Stated departures that are no time within {_LONGEST_STATED_DAYS} days after the "
            f"arrival, and count as none: {len(unlikely):,} (the first is {unlikely['origin'][0]})."
        )
    return rows.with_columns(
        stated_departure_s=pl.when(is_unlikely).then(np.nan).otherwise(stated_s)
    )


def _usable_rows(rows: pl.DataFrame, notes: list[str], *, strict: bool) -> pl.DataFrame:
    """Leave out incomplete and repeated rows, and say so in `notes`. If `strict`, refuse them."""
    # Without an id, two equal rows may well be two cars.
    equals_earlier_row = ~pl.struct(
        pl.exclude("origin", "stated_departure_s", "user", "wiring", "circuit")
    ).is_first_distinct()
    rows = rows.with_columns(is_repeat=equals_earlier_row & pl.col("id").is_not_null())
    faults = {
        "with no arrival": pl.col("arrival_s").is_nan(),
        "with no departure": pl.col("departure_s").is_nan(),
        "with no duration": pl.col("departure_s") == pl.col("arrival_s"),
        "with no energy": pl.col("energy_kwh").fill_nan(0) == 0,
        "that repeat another": pl.col("is_repeat"),
    }
    for reason, has_fault in faults.items():
        unusable = rows.filter(has_fault)
        if unusable.is_empty():
            continue
        first_origin = unusable["origin"][0]
        if strict:
            raise InputError(f"{first_origin}: --strict refuses rows {reason}. Mend or remove it.")
        notes.append(f"Rows left out, {reason}: {len(unusable):,} (the first is {first_origin}).")
        rows = rows.filter(~has_fault)
    return rows
