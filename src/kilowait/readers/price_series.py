"""Joins the prices of one location from several tables into one series, in one unit."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from kilowait._support import clock
from kilowait._support.arrays import Ints
from kilowait._support.errors import InputError
from kilowait.prices import grid
from kilowait.prices.series import PriceSeries
from kilowait.readers.intervals import Intervals
from kilowait.readers.locations import Choice
from kilowait.readers.price_options import PriceOptions
from kilowait.readers.price_table import PriceTable, Rows
from kilowait.readers.tables.sheets import SHEET
from kilowait.readers.tables.table import NoRowsError, listed
from kilowait.readers.tables.times import zone_in
from kilowait.readers.units import Unit

# Two prices for the same interval count as equal if they differ only by rounding.
_ABSOLUTE_TOLERANCE = 0.011  # per MWh
_RELATIVE_TOLERANCE = 1e-3
_LOW_FOR_A_MWH = 5
NO_UNIT_WORDS = "names no unit"


class _Part(NamedTuple):
    """What one table adds to the series."""

    table: PriceTable
    location: str
    rows: Rows


def join_prices(
    tables: Sequence[PriceTable],
    choice: Choice,
    options: PriceOptions,
    *,
    is_energy: bool = True,
) -> PriceSeries:
    """Read the chosen location from each table, and join them."""
    parts = _read_parts(tables, choice.locations)
    source = _source_name(parts)
    notes = [note for part in parts for note in part.rows.table.notes] + choice.notes
    units = [_choose_unit(part, options.get("unit"), notes, is_energy=is_energy) for part in parts]
    currency = _common_currency(units, source)

    frame = _without_repeats(_all_rows(parts, units), parts, source, notes)
    start_s = frame["start"].to_numpy()
    raw = grid.on_grid(start_s, frame["end"].to_numpy(), frame["price"].to_numpy(), source)
    filled = grid.filled(raw)
    notes += _notes_on_overlaps(frame, source)

    timezone = options.get("timezone") or _market_timezone(parts[0])
    gap_notes = _gap_notes(raw, filled, clock.zone(timezone or "UTC").key)
    gap_notes += [note for part in parts for note in part.rows.left_out]
    notes += [f"{source}: {note}" for note in gap_notes]
    return PriceSeries(
        start_s=filled.start_s,
        step_s=filled.step_s,
        values=filled.values,
        source=source,
        timezone=timezone,
        currency=currency,
        notes=tuple(dict.fromkeys(notes)),
        has_guessed_step=len(frame) == 1 and not parts[0].rows.intervals.has_both_sides,
        about=_about(parts[0], units[0], gap_notes),
    )


def _read_parts(tables: Sequence[PriceTable], locations: Sequence[str | None]) -> list[_Part]:
    parts = []
    for table, location in zip(tables, locations, strict=True):
        if not location:
            continue
        rows = table.rows(location)
        if rows is not None:
            parts.append(_Part(table, location, rows))
    if not parts:
        raise NoRowsError(
            f"{tables[0].table.name} has only blanks for prices. Choose another --location."
        )
    return parts


def _source_name(parts: Sequence[_Part]) -> str:
    """Name the files for messages, such as `january.csv and 11 more`."""
    sheets = pl.concat(
        part.rows.table.origins["sheet"].unique(maintain_order=True).cast(pl.String)
        for part in parts
    )
    files = sheets.str.replace(f"{SHEET}.*", "").unique(maintain_order=True)
    first_file: str = files[0]
    return f"{first_file} and {len(files) - 1} more" if len(files) > 1 else first_file


def _choose_unit(part: _Part, option: str | None, notes: list[str], *, is_energy: bool) -> Unit:
    """Take the unit from the file, or else the option, or else the publisher's usual one.

    Doubts about the unit are added to `notes`.
    """
    stated = part.rows.unit
    given = Unit.named_in(option or "")
    usual = Unit.named_in(part.table.layout.unit or "")
    name = part.rows.table.name
    if option and not given.factor:
        raise InputError(f"unit is {option!r}. Write it like EUR/MWh, USD/kWh or ct/kWh.")
    if stated.factor and given.factor and given.factor != stated.factor:
        notes.append(f"{name} says that it is in {stated}, so --unit does not apply to it.")

    factor = stated.factor or given.factor or usual.factor
    currency = stated.currency or given.currency or usual.currency
    # A dollar sign is read as USD, but it may stand for the publisher's own dollar.
    if stated.currency == "USD" and usual.currency:
        currency = usual.currency

    typical = np.median(np.abs(part.rows.prices))
    if is_energy and not factor and typical < _LOW_FOR_A_MWH:
        notes.append(
            f"{name} {NO_UNIT_WORDS}, so it is read per MWh. Its prices look as if they were per "
            f"kWh. If {typical:g} is that many cents, give --unit ct/kWh. If it is whole dollars, "
            "euros or crowns, give --unit /kWh."
        )
    return Unit(factor, currency)


def _common_currency(units: Sequence[Unit], source: str) -> str | None:
    currencies = sorted({unit.currency for unit in units if unit.currency})
    if len(currencies) > 1:
        raise InputError(f"{source} has prices in {listed(currencies)}. Give one currency.")
    return currencies[0] if currencies else None


def _all_rows(parts: Sequence[_Part], units: Sequence[Unit]) -> pl.DataFrame:
    """Return the start, end and price per MWh of every row, with the part and row it came from."""
    frames = []
    for number, (part, unit) in enumerate(zip(parts, units, strict=True)):
        start_s, end_s = _both_sides_s(part.rows.intervals)
        prices = part.rows.prices
        is_per_hour = "/h" in part.rows.column or "mwh" in part.rows.column.lower()
        if part.table.layout.pays_by_block and not is_per_hour:
            prices = prices * clock.HOUR_S / (end_s - start_s)
        if unit.factor not in (None, 1):
            # Rounding removes the floating-point error, so that equal prices stay equal.
            prices = np.round(prices * unit.factor, 9)
        frame = pl.DataFrame({"start": start_s, "end": end_s, "price": prices, "part": number})
        frames.append(frame.with_row_index("row"))
    return pl.concat(frames)


def _both_sides_s(intervals: Intervals) -> tuple[Ints, Ints]:
    """Return the starts and the ends. A side that the table lacks follows from the other rows."""
    start_s, end_s = intervals.start_s, intervals.end_s
    if start_s is None:
        assert end_s is not None
        # With time running backwards, each end is a start.
        distinct_s, positions = np.unique(-end_s, return_inverse=True)
        return end_s - grid.lengths_s(distinct_s)[positions], end_s
    if end_s is None:
        distinct_s, positions = np.unique(start_s, return_inverse=True)
        return start_s, start_s + grid.lengths_s(distinct_s)[positions]
    return start_s, end_s


def _without_repeats(
    frame: pl.DataFrame, parts: Sequence[_Part], source: str, notes: list[str]
) -> pl.DataFrame:
    """Merge the rows of the same interval, and add to `notes` how many there were.

    Their prices must agree. The exception is an ERCOT load zone, whose two prices are averaged.
    """
    if frame["start"].n_unique() == len(frame):
        return frame
    first = parts[0]
    expects_two_prices = first.table.layout.two_load_zone_prices and first.location.startswith(
        "LZ_"
    )

    price = pl.col("price")
    interval = ("start", "end")
    difference = (price - price.first().over(interval)).abs()
    conflicts = frame.filter(difference > _ABSOLUTE_TOLERANCE + _RELATIVE_TOLERANCE * price.abs())
    if len(conflicts):
        most_prices = frame.select(price.n_unique().over(interval).max()).item()
        if most_prices > 2 or not expects_two_prices:
            later = conflicts.row(0, named=True)
            earlier = frame.filter(start=later["start"], end=later["end"]).row(0, named=True)
            places = [parts[row["part"]].rows.table.place(row["row"]) for row in (earlier, later)]
            raise InputError(
                f"{' and '.join(places)} give different prices for the same time. Remove one, or "
                "name the column that tells them apart with --column location=NAME."
            )

    merged = frame.group_by(interval, maintain_order=True).agg(price.unique().sort().mean())
    if not expects_two_prices and len(merged) < len(frame):
        notes.append(f"{source}: repeated rows counted once: {len(frame) - len(merged):,}.")
    return merged


def _notes_on_overlaps(frame: pl.DataFrame, source: str) -> list[str]:
    start_s, end_s = frame.sort("start", "end").select("start", "end").to_numpy().T
    if (start_s[1:] == start_s[:-1]).any():
        return [f"{source} has prices of two resolutions for some times. The finer are used."]
    # Ends are rounded up to whole minutes.
    overlaps = np.count_nonzero(start_s[1:] <= np.maximum.accumulate(end_s)[:-1] - 60)
    if overlaps:
        return [f"{source}: rows that overlap an earlier one, and replace it there: {overlaps:,}."]
    return []


def _market_timezone(part: _Part) -> str | None:
    """Return the zone of the market's clock, if the publisher or the file shows it."""
    in_titles = zone_in(part.rows.intervals.column_description)
    if in_titles == "UTC":
        in_titles = None  # times in UTC do not tell where the market is
    return part.table.layout.timezone or part.table.table.sheet.timezone or in_titles


def _gap_notes(raw: grid.Grid, filled: grid.Grid, timezone: str) -> list[str]:
    """Describe the gaps that were filled, and those that were too long to fill."""
    was_filled = np.isnan(raw.values) & np.isfinite(filled.values)
    gaps_by_kind = {
        "Short gaps filled with the last price": grid.gaps(np.where(was_filled, np.nan, 0)),
        "Long gaps left open": grid.gaps(filled.values),
    }
    notes = []
    for kind, gaps in gaps_by_kind.items():
        if len(gaps):
            first_slots, stop_slots = gaps.T
            hours = (stop_slots - first_slots).sum() * raw.step_s / 3600
            first_at = clock.spell(raw.start_s + raw.step_s * first_slots[0], timezone)
            notes.append(f"{kind}: {len(gaps):,}, {hours:,g} h in all (the first at {first_at}).")
    return notes


def _about(part: _Part, unit: Unit, gap_notes: list[str]) -> dict[str, str]:
    """Tell the user how the table was understood."""
    intervals = part.rows.intervals
    is_column = part.location == part.rows.column
    return {
        "Layout": part.table.layout.name,
        "Location": f"the column {part.location}" if is_column else part.location,
        "Times": f"{intervals.column_description}; {intervals.zone_description}",
        "Unit": str(unit) if unit.factor else f"{unit} (assumed)",
        "Gaps": " ".join(gap_notes) or "none",
    }
