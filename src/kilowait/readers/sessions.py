"""Session files, as charging back ends and their users save them."""

import re
from typing import Unpack

import numpy as np
import polars as pl

from kilowait._support.arrays import Floats
from kilowait._support.clock import HOUR_S
from kilowait._support.errors import InputError, check_keywords, number, one_of
from kilowait.readers.tables import times
from kilowait.readers.tables.containers import Source
from kilowait.readers.tables.numbers import read_numbers
from kilowait.readers.tables.table import Table, TextOptions, key, read_tables
from kilowait.site.sessions import Sessions

SessionSource = Sessions | Source

# By preference: when the car was there matters more than when it drew power.
_TITLES = {
    "id": ["(charging|charge)?(session|transaction|event)(id|no|number|pk)?", "id", "cdrid"],
    "arrival": [
        ".*(arriv|plug(ged)?in|ankunft).*|(?!.*dis).*connect(?!.*(end|stop)).*",
        ".*(start|begin).*",
        ".*(from|von)|created(at)?",
    ],
    "departure": [
        ".*(depart|plug(ged)?out|unplug|disconnect|abfahrt).*",
        "(?!charg).*(end|stop|finish).*",
        ".*(end|stop|finish).*|.*(to|bis|until)",
    ],
    "duration": [
        ".*(connect|plug|park|dwell|stay|total|session).*(time|duration|hours|minutes).*",
        ".*(duration|dauer|dwell).*",
    ],
    "energy": [
        ".*delivered.*",
        "(?=.*(wh|energ)).*(total|added|charged).*",
        ".*(energ|consum|verbrauch).*",
        ".*wh.*|.*(volume|charged).*",
    ],
    "max_kw": [
        ".*(max|rated|peak|limit|charger).*(kw(?!h)|power).*|powermax.*",
        ".*(kw(?!h)|power|leistung).*",
    ],
}
_NOT_MEASURED = (
    "request|estimat|expect|planned|price|cost|fee|average|avg|mean|saving|capacity|per[mk]wh"
    "|meter(start|stop)|(start|stop|end)(meter|value)"
)
_NOT_AN_AMOUNT = r"(?i)[$€£%]|\b(eur|usd|gbp)|start|stop|(\b|_)end|initial|final|soc|factor|id$"
_DURATION = (
    r"^(?:(\d+) ?d[a-su-z]*[ ,t]*)?(?:(\d+(?:\.\d+)?) ?(?:h[a-z]*|:) *)?"
    r"(?:(\d+) ?(?:m[a-z]*|:|$) *)?(?:(\d+(?:\.\d+)?) ?(?:s[a-z]*)?)?$"
)
_SECONDS = {"days": 24 * HOUR_S, "hours": HOUR_S, "minutes": 60, "seconds": 1}
_DURATION_TITLES = {
    "hours": "h|hrs?|hours?|std",
    "minutes": "mins?|minutes?",
    "seconds": "s|secs?|seconds?",
}
_KWH = {"kWh": 1.0, "Wh": 1e-3, "MWh": 1e3}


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


def read_sessions(source: SessionSource, **options: Unpack[SessionOptions]) -> Sessions:
    """Read charging sessions from a file, a folder, an archive, a data frame, or a list of those.

    docs/files.md lists the columns. The keywords are described in `SessionOptions`.
    """
    check_keywords(options, SessionOptions)
    if isinstance(source, Sessions):
        return source
    tables = read_tables(source)
    frames, abouts = zip(*(_rows(table, options) for table in tables), strict=True)
    rows = pl.concat(frames)
    rows = rows.with_columns(
        again=~pl.struct(pl.exclude("origin")).is_first_distinct() & pl.col("id").is_not_null()
    )
    faults = {
        "with no arrival": pl.col("arrival").is_nan(),
        "with no departure": pl.col("departure").is_nan(),
        "with no duration": pl.col("departure") == pl.col("arrival"),
        "with no energy": pl.col("energy").fill_nan(0) == 0,
        "that repeat another": pl.col("again"),
    }
    notes = [note for table in tables for note in table.notes]
    for reason, fault in faults.items():
        if len(unusable := rows.filter(fault)):
            if options.get("strict"):
                raise InputError(
                    f"{unusable['origin'][0]}: --strict refuses rows {reason}. Mend or remove it."
                )
            notes.append(
                f"Rows left out, {reason}: {len(unusable):,} "
                f"(the first is {unusable['origin'][0]})."
            )
            rows = rows.filter(~fault)
    if rows.is_empty():
        raise InputError(
            f"{tables[0].name} has no usable session. {' '.join(notes)} Mend those rows."
        )
    if len(powerless := rows.filter(pl.col("max_kw").is_nan())):
        raise InputError(
            f"{powerless['origin'][0]}: the session has no power. Give --max-kw, such as 7.4."
        )
    return Sessions(
        rows["id"].fill_null(pl.int_range(1, len(rows) + 1, eager=True).cast(pl.String)),
        rows["arrival"].cast(pl.Int64).to_numpy(),
        rows["departure"].cast(pl.Int64).to_numpy(),
        rows["energy"].to_numpy(writable=True),
        rows["max_kw"].to_numpy(writable=True),
        origins=rows["origin"],
        source=tables[0].name,
        timezone=options.get("timezone") or tables[0].sheet.timezone,
        notes=tuple(dict.fromkeys(notes)),
        about=abouts[0],
    )


def _rows(table: Table, options: SessionOptions) -> tuple[pl.DataFrame, dict[str, str]]:
    """The sessions of one table, NaN where blank, and how its columns were understood."""
    columns = _columns(table, options)
    arrival_s, departure_s, zone = _stay(table, columns, options)
    energy = read_numbers(table, columns["energy"], options)
    table.refuse(energy < 0, columns["energy"], "Give 0 or more.")
    unit = _energy_unit(table, columns["energy"], energy, options)
    max_kw = np.full(len(table), np.nan)
    if name := columns.get("max_kw"):
        in_watts = re.search(r"(?i)(\b|_)w(atts?)?\b|[a-z](?<![kK])(?-i:W)$", name)
        in_watts = in_watts or re.search(r"\d ?w$", "".join(table.sample(name)[:1]))
        max_kw = read_numbers(table, name, options) / (1000 if in_watts else 1)
        table.refuse(
            (max_kw < 0) | (max_kw == 0) & (energy > 0), name, "Give the charger's power, above 0."
        )
        table.refuse(
            (max_kw > 1400) & ("kw" not in key(name)),
            name,
            "If that is watts, add (W) to the title.",
        )
    if (given := options.get("max_kw")) is not None:
        max_kw = np.where(np.isnan(max_kw), number("max_kw", given, above=0), max_kw)
    frame = table.origins.select(
        origin=pl.format("{}, row {}", "sheet", "row"),
        id=table.cells[columns["id"]] if "id" in columns else pl.lit(None, pl.String),
        arrival=arrival_s,
        departure=departure_s,
        energy=energy / (1 / _KWH[unit]),
        max_kw=max_kw,
    )
    about = {"Columns": ", ".join(f"{role}={name}" for role, name in columns.items())}
    return frame, about | {"Times": zone, "Unit": unit}


def _columns(table: Table, options: TextOptions) -> dict[str, str]:
    def measured(*kinds: str) -> list[str]:
        return [
            n for kind in kinds for n in table.holding(kind) if not re.search(_NOT_MEASURED, key(n))
        ]

    amounts = [name for name in measured("number", "blank") if not re.search(_NOT_AN_AMOUNT, name)]
    clocks = [name for name in measured("date", "clock") if "duration" not in key(name)]
    moments = [name for name in measured("date") if not times.only_dates(table, name)]
    candidates = {
        "id": table.cells.columns,
        "arrival": moments or clocks,
        "departure": [*moments, *clocks, *measured("blank")],
        "duration": measured("clock", "number", "text"),
        "energy": amounts + [name for name in measured("text") if "wh" in key(name)],
        "max_kw": amounts,
    }
    found: dict[str, str] = {}
    for role, names in candidates.items():
        free = [name for name in names if name not in found.values()]
        if name := table.chosen(role, options) or table.find(_TITLES[role], free):
            found[role] = name
    if all(name.startswith("column ") for name in table.cells.columns):
        guessed = dict(zip(("arrival", "departure"), table.holding("date"), strict=False))
        found = guessed | ({"energy": amounts[0]} if len(amounts) == 1 else {}) | found
    if "energy" not in found and (
        name := table.find([".*request.*(wh|energy).*|.*(wh|energy).*request.*"])
    ):
        found["energy"] = name
    until_full = key(found.get("departure", "")).startswith("charg") and not table.chosen(
        "departure", options
    )
    stayed = until_full and re.fullmatch(_TITLES["duration"][0], key(found.get("duration", "")))
    if "departure" in found and not (stayed or table.chosen("duration", options)):
        found.pop("duration", None)
    elif "duration" in found:
        found.pop("departure", None)
    for role in ("arrival", "duration" if "duration" in found else "departure", "energy"):
        if role not in found:
            table.lacks(role)
    return found


def _stay(
    table: Table, columns: dict[str, str], options: SessionOptions
) -> tuple[Floats, Floats, str]:
    """Arrivals and departures, and how they were placed in time."""
    roles = [role for role in ("arrival", "departure") if role in columns]
    texts = [_moment_text(table, role, columns[role]) for role in roles]
    stamps = times.read_stamps(table, texts, options)
    sides = ("start|arrival|", "end|stop|departure|")
    stamps = [times.with_zone_column(table, *pair) for pair in zip(stamps, sides, strict=False)]
    zone = times.needed_zone(table, stamps[0], times.zone_above(table) or options.get("timezone"))
    arrival_s = _moments(stamps[0], zone)[0]
    if "duration" in columns:
        departure_s = arrival_s + _duration_s(table, columns["duration"], options)
    else:
        end = stamps[1]
        if columns["departure"] in table.holding("clock"):  # it shares the arrival's date
            end = end._replace(wall_s=end.wall_s + 24 * HOUR_S * (end.wall_s < stamps[0].wall_s))
        earlier, later = _moments(
            end,
            times.needed_zone(
                table, end, zone if stamps[0].naive.any() else options.get("timezone")
            ),
        )
        departure_s = np.where(earlier < arrival_s, later, earlier)
    name = columns.get("departure") or columns["duration"]
    table.refuse(departure_s < arrival_s, name, "The departure must come after the arrival.")
    return (arrival_s, departure_s, times.placement(table, stamps[0], zone))


def _moment_text(table: Table, role: str, name: str) -> pl.Series:
    """A column of moments, put together if the date and the time stand apart."""
    if name in table.holding("clock"):
        day = table.find([".*(date|datum|day).*", ".*"], table.holding("date")) or table.lacks(role)
        return times.joined(table, day, name)
    if name in table.holding("date") and times.only_dates(table, name):
        if time := table.find(_TITLES[role], table.holding("clock")):
            return times.joined(table, name, time)
        dateless = ~table.cells[name].str.contains(":").fill_null(True).to_numpy()
        table.refuse(
            dateless & (not table.cells[name].str.contains(r"^[\d.,]+$").all()),
            name,
            "Give the time of day too.",
        )
    return table.cells[name]


def _moments(stamps: times.Stamps, zone: str) -> Floats:
    """A time in the hour that spring skips was written by a clock that had not yet changed."""
    moments = times.instants(stamps, zone)
    if (np.isnan(moments) & stamps.naive).any():
        late = times.instants(stamps._replace(wall_s=stamps.wall_s + HOUR_S), zone)
        return np.where(np.isnan(moments), late, moments)
    return moments


def _duration_s(table: Table, name: str, options: SessionOptions) -> Floats:
    if name in table.holding("number") and not re.search("[a-z]", "".join(table.sample(name))):
        words = re.sub(r"(?<=[a-z])(?=[A-Z])|_", " ", name).lower()
        titled = (
            unit
            for unit, titles in _DURATION_TITLES.items()
            if re.search(rf"\b({titles})\b", words)
        )
        if not (unit := next(titled, None) or options.get("duration_unit")):
            raise InputError(
                f"{table.name}: {name} has no unit. Give --duration-unit days, hours, minutes or "
                "seconds."
            )
        return np.round(
            read_numbers(table, name, options) * _SECONDS[one_of("duration_unit", unit, _SECONDS)]
        )
    # A workbook writes a day and more as a date in January 1900.
    text = table.cells[name].str.to_lowercase().str.replace(r"^1900-01-(\d\d) ", "${1}d ")
    text = times.clock_text(text).str.replace(r"^pt?", "")
    if re.search(r"(?i)(?<!:)\bmm:ss", name):
        text = text.str.replace(r"^(\d+:\d+)$", "0:$1")
    parts = text.str.extract_groups(_DURATION).struct.unnest().cast(pl.Float64).to_numpy()
    unread = np.isnan(parts).all(axis=1)
    table.refuse(unread & text.is_not_null().to_numpy(), name, "Write it like 7:30:00 or 7h 30m.")
    return np.where(unread, np.nan, np.nan_to_num(parts) @ [24 * HOUR_S, HOUR_S, 60, 1]).round()


def _energy_unit(table: Table, name: str, energy: Floats, options: SessionOptions) -> str:
    suffixes = table.cells[name].str.extract(r"(?i)([km]?wh)$").str.to_lowercase()
    written = f"{suffixes.drop_nulls().first()!s} {name}".lower()
    mixed = (suffixes != written.split()[0]).fill_null(False).to_numpy()
    table.refuse(mixed, name, "Other rows are in another unit. Give one throughout.")
    if stated := re.search(r"([km]?)wh", written):
        return {"k": "kWh", "m": "MWh", "": "Wh"}[stated[1]]
    if given := options.get("energy_unit"):
        return one_of("energy_unit", given, _KWH)
    used = energy[energy > 0] if (energy > 0).any() else np.zeros(1)
    low, typical, high = np.quantile(used, [0.2, 0.5, 0.9])
    if 200 < typical < 2000 or (low < 200 and high > 2000):
        raise InputError(
            f"{table.name}: {name} has no unit, and may be in either. Give --energy-unit kWh or Wh."
        )
    return "Wh" if typical >= 2000 else "kWh"
