"""Price files, as their publishers and their users save them."""

import re
from collections.abc import Sequence
from typing import Unpack

import numpy as np
import polars as pl

from kilowait._support import clock
from kilowait._support.errors import InputError, check_keywords
from kilowait.prices import grid
from kilowait.prices.series import PriceSeries, ReservePrices
from kilowait.readers.layouts import Layout
from kilowait.readers.price_table import PriceTable, Rows
from kilowait.readers.tables.containers import Source
from kilowait.readers.tables.table import TextOptions, key, listed, read_tables
from kilowait.readers.tables.times import zone_in
from kilowait.readers.units import Unit

Prices = PriceSeries | Source
Reserve = ReservePrices | Source

_UP, _DOWN = r"(reg(ulation)?)?up(price)?|ru", r"(reg(ulation)?)?(down|dn)(price)?|rd"


class PriceOptions(TextOptions, total=False):
    """The keywords of `TextOptions`, and:

    location
        The zone, node or column to read, where a file has several.
    unit
        Such as `EUR/MWh`, `USD/kWh` or `ct/kWh`, where the file does not say. By default per MWh.
    """

    location: str | None
    unit: str | None


def read_prices(source: Prices, **options: Unpack[PriceOptions]) -> PriceSeries:
    """Read energy prices from a file, a folder, an archive, a data frame, or a list of those.

    docs/files.md lists the layouts. The keywords are described in `PriceOptions`.
    """
    check_keywords(options, PriceOptions)
    if isinstance(source, PriceSeries):
        return source
    tables = [PriceTable(table, options) for table in read_tables(source)]
    return _series(tables, _choose(tables, options.get("location")), options, options.get("unit"))


def read_reserve_prices(source: Reserve, **options: Unpack[TextOptions]) -> ReservePrices:
    """Read regulation prices: one for up and one for down, or a single one for both."""
    check_keywords(options, TextOptions)
    if isinstance(source, ReservePrices):
        return source
    tables = [PriceTable(table, options) for table in read_tables(source)]
    sides = []
    for pattern in (_UP, _DOWN):
        chosen = []
        for table in tables:
            names = list(table.locations)
            side = [
                n for n in names if re.fullmatch(f"{pattern}|reg(ulation)?", key(n.split("(")[0]))
            ]
            if not side and len(names) > 1:
                raise InputError(
                    f"{table.table.name} has prices for {listed(names)}, and none is clearly for "
                    "regulation. Title two columns up and down, or keep only one."
                )
            chosen.append((side or names)[0])
        sides.append(_series(tables, chosen, options, energy=False))
    return ReservePrices(*sides)


def _choose(tables: Sequence[PriceTable], location: str | None) -> list[str | None]:
    """The location to read in each table. None leaves a table out."""
    placed = [table for table in tables if table.is_placed]
    names = list(dict.fromkeys(name for table in placed for name in table.locations))
    matching = names
    if location and names:
        titles = {name: key(column) for t in placed for name, (column, _) in t.locations.items()}
        exact = [name for name in names if key(location) in (key(name), titles[name])]
        matching = exact or [
            n for n in names if re.search(rf"(?i)(?<![^\W_]){re.escape(location)}(?![^\W_])", n)
        ]
    if names and len(matching) != 1:
        fault = f"no one location {location!r}" if location else "several locations"
        raise InputError(
            f"{tables[0].table.name} has {fault}. Choose with --location from: "
            f"{listed(matching or names)}."
        )
    return [
        (matching[0] if matching[0] in t.locations else None)
        if t in placed
        else next(iter(t.locations))
        for t in tables
    ]


def _series(
    tables: Sequence[PriceTable],
    chosen: Sequence[str | None],
    options: TextOptions,
    unit: str | None = None,
    energy: bool = True,
) -> PriceSeries:
    found = [
        (t, name, rows)
        for t, name in zip(tables, chosen, strict=True)
        if name and (rows := t.rows(name))
    ]
    if not found:
        raise InputError(
            f"{tables[0].table.name} has only blanks for prices. Choose another --location."
        )
    first, location, first_rows = found[0]
    files = pl.concat(
        rows.table.origins["sheet"]
        .cast(pl.String)
        .str.replace(", sheet .*", "")
        .unique(maintain_order=True)
        for *_, rows in found
    ).unique(maintain_order=True)
    source = files[0] + (f" and {len(files) - 1} more" if len(files) > 1 else "")
    notes = [note for *_, rows in found for note in rows.table.notes]
    units = [_unit(rows, table.layout, unit, notes, energy) for table, _, rows in found]
    if len(currencies := {unit.currency for unit in units if unit.currency}) > 1:
        raise InputError(f"{source} has prices in {listed(sorted(currencies))}. Give one currency.")

    frames = [
        _frame(rows, unit, part)
        for part, ((*_, rows), unit) in enumerate(zip(found, units, strict=True))
    ]
    merged = _without_repeats(
        pl.concat(frames),
        [rows for *_, rows in found],
        first.layout.repeats == "mean" and location.startswith("LZ_"),
        source,
        notes,
    )
    start_s, end_s, prices = (merged[name].to_numpy() for name in ("start", "end", "price"))
    raw = grid.on_grid(start_s, end_s, prices, source)
    whole = grid.filled(raw)
    named = zone_in(first_rows.intervals.column_description)
    timezone = (
        options.get("timezone")
        or first.layout.timezone
        or first.table.sheet.timezone
        or (named if named != "UTC" else None)
    )
    shown = clock.zone(timezone or "UTC").key
    if (np.diff(np.sort(start_s)) == 0).any():
        notes.append(f"{source} has prices of two resolutions for some times. The finer are used.")
    gap_notes = _gap_notes(raw, whole, shown)
    about = {
        "Layout": first.layout.name,
        "Location": location if location != first_rows.column else f"the column {location}",
        "Times": f"{first_rows.intervals.column_description}; {first_rows.intervals.zone_description}",
        "Unit": f"{units[0]}{'' if units[0].factor else ' (assumed)'}",
        "Gaps": " ".join(gap_notes) or "none",
    }
    notes += [f"{source}: {note}" for note in gap_notes]
    return PriceSeries(
        *whole, source, timezone, next(iter(currencies), None), tuple(dict.fromkeys(notes)), about
    )


def _unit(rows: Rows, layout: Layout, option: str | None, notes: list[str], energy: bool) -> Unit:
    """What the file states comes first, then the option, and then the publisher's custom."""
    given, usual = Unit.named_in(option or ""), Unit.named_in(layout.unit or "")
    if option and not given.factor:
        raise InputError(f"unit is {option!r}. Write it like EUR/MWh, USD/kWh or ct/kWh.")
    stated, name = rows.unit, rows.table.name
    if stated.factor and given.factor not in (None, stated.factor):
        notes.append(f"{name} says that it is in {stated}, so --unit does not apply to it.")
    # A dollar sign does not say whose dollar it is.
    dollar = usual.currency if stated.currency == "USD" else None
    unit = Unit(
        stated.factor or given.factor or usual.factor,
        dollar or stated.currency or given.currency or usual.currency,
    )
    if energy and not unit.factor and np.median(np.abs(rows.prices)) < 2:
        notes.append(
            f"{name} names no unit, so it is read per MWh. Its prices look as if they were "
            "per kWh: if so, give --unit /kWh."
        )
    return unit


def _frame(rows: Rows, unit: Unit, part: int) -> pl.DataFrame:
    start_s, end_s, *_ = rows.intervals
    if end_s is None and start_s is not None:
        distinct, which = np.unique(start_s, return_inverse=True)
        end_s = start_s + grid.lengths_s(distinct)[which]
    elif start_s is None and end_s is not None:
        distinct, which = np.unique(-end_s, return_inverse=True)
        start_s = end_s - grid.lengths_s(distinct)[which]
    # Rounding takes off the dust of the multiplication, so that equal prices stay equal.
    prices = rows.prices if unit.factor in (None, 1) else np.round(rows.prices * unit.factor, 9)
    return pl.DataFrame(
        {"start": start_s, "end": end_s, "price": prices, "part": part}
    ).with_row_index("row")


def _without_repeats(
    frame: pl.DataFrame, parts: Sequence[Rows], paired: bool, source: str, notes: list[str]
) -> pl.DataFrame:
    if frame["start"].n_unique() == len(frame):
        return frame
    price, interval = pl.col("price"), ("start", "end")
    clashing = frame.filter(
        (price - price.first().over(interval)).abs() > 0.011 + 1e-3 * price.abs()
    )
    crowded = len(clashing) and frame.select(price.n_unique().over(interval).max()).item() > 2
    if crowded or (len(clashing) and not paired):
        clash = clashing.row(0, named=True)
        other = frame.filter(start=clash["start"], end=clash["end"]).row(0, named=True)
        places = (parts[row["part"]].table.place(row["row"]) for row in (other, clash))
        raise InputError(
            f"{' and '.join(places)} give different prices for the same time. Remove one, or name "
            "the column that tells them apart with --column location=NAME."
        )
    merged = frame.group_by(interval).agg(price.unique().mean())
    if not paired and len(merged) < len(frame):
        notes.append(f"{source}: repeated rows counted once: {len(frame) - len(merged):,}.")
    return merged


def _gap_notes(raw: grid.Grid, whole: grid.Grid, timezone: str) -> list[str]:
    short = np.where(np.isnan(raw.values) & np.isfinite(whole.values), np.nan, 0)
    kinds = {"Short gaps filled with the last price": short, "Long gaps left open": whole.values}
    return [
        f"{kind}: {len(gaps):,}, {np.diff(gaps).sum() * raw.step_s / 3600:,g} h in all (the first "
        f"at {clock.spell(raw.start_s + raw.step_s * gaps[0, 0], timezone)})."
        for kind, values in kinds.items()
        if len(gaps := grid.gaps(values))
    ]
