"""Finds which column of a session table holds the arrival, the departure, the energy and so on."""

import re

from kilowait.readers.tables.dates import only_dates
from kilowait.readers.tables.table import Table, TextOptions, key

# These patterns match titles without their case, spaces and punctuation.
# "Total Duration" or "connection_time", but not "Charging Time"
_LENGTH_OF_STAY = ".*(connect|plug|park|dwell|stay|total|session).*(time|duration|hours|minutes).*"
# The first pattern that fits wins. When the car was there matters more than when it drew power.
TITLES_BY_ROLE = {
    "id": ["(charging|charge)?(session|transaction|event)(id|no|number|pk)?", "id", "cdrid"],
    "arrival": [
        # "Plugged in" or "connectionTime", but not "Disconnected" or "Connection end"
        ".*(arriv|plug(ged)?in|ankunft).*|(?!.*dis).*connect(?!.*(end|stop)).*",
        ".*(start|begin|d[ée]but|inici|in[ií]cio|inizio|anfang).*",
        ".*(from|von)|created(at)?",
    ],
    "departure": [
        ".*(d[eé]part|plug(ged)?out|unplug|disconnect|abfahrt).*",
        "(?!charg).*(end|stop|finish).*",  # "End", but not "Charge end"
        ".*(end|stop|finish|slut|eind).*|.*(to|bis|until)",
        "(date|heure|fecha|hora|data|ora)*(de|di)?fi(n|ne|m|nal)(de.*)?",  # "Date de fin"
    ],
    "duration": [_LENGTH_OF_STAY, ".*(duration|dauer|dwell|dur[ée]e|duraci|durata).*"],
    "energy": [
        ".*delivered.*",
        "(?=.*(wh|energ)).*(total|added|charged).*",  # "Total kWh" or "Energy added"
        ".*([eé]nerg|consum|consomm|verbrauch).*",
        ".*wh.*|.*(volume|charged).*",
    ],
    "max_kw": [
        ".*(max|rated|peak|limit|charger).*(kw(?!h)|power).*|powermax.*",  # "Max kW", not kWh
        "pmax(k?w)?|maxp(k?w)?",
        ".*(kw(?!h)|power|leistung|puissance|poten[cz]|vermogen).*",
    ],
}
# These roles get only the columns that those above leave over.
_OPTIONAL_TITLES = {
    # "Requested departure" or "planned_end"
    "stated_departure": [
        "(?=.*(stated|request|estimat|expect|plan|intend|declar|desir|schedul))"
        ".*(depart|leav|pickup|abfahrt|end(time|date)?$).*"
    ],
    "user": [
        "(user|driver|customer|member|nutzer|fahrer)(id|no|number|name)?",
        "(id)?(tag|token)(id)?|rfid(tag|card|id)?|card(id|no|number)",
        "(vehicle|car)(id|no|number|name)?",
    ],
    "wiring": ["wiring"],
    "circuit": ["circuit(id|name)?"],
}
_REQUESTED_ENERGY = ".*request.*(wh|energy).*|.*(wh|energy).*request.*"
# Plans, money, averages and meter readings
_NOT_MEASURED = (
    "request|estimat|expect|planned|price|cost|fee|average|avg|mean|saving|capacity|per[mk]wh"
    "|meter(start|stop)|(start|stop|end)(meter|value)"
)

# This one matches a title as it is written: "Fee ($)", "Start kWh", "SoC" or "Power Factor".
_NOT_ENERGY_OR_POWER = (
    r"(?i)[$€£%]|\b(eur|usd|gbp)|start|stop|(\b|_)end|initial|final|soc|factor|id$"
)


def find_session_columns(table: Table, options: TextOptions) -> dict[str, str]:
    """Return the name of the column for each role.

    There is always an `arrival`, an `energy`, and either a `departure` or a `duration`.
    All other roles are optional.
    """
    columns: dict[str, str] = {}
    stated = table.chosen("stated_departure", options) or table.find(["stateddeparture.*"])
    for role, candidates in _candidates_by_role(table).items():
        unused = [name for name in candidates if name not in (*columns.values(), stated)]
        name = table.chosen(role, options) or table.find(TITLES_BY_ROLE[role], unused)
        if name:
            columns[role] = name

    has_no_header = all(name.startswith("column ") for name in table.cells.columns)
    if has_no_header:
        columns = _guess_by_content(table) | columns
    if "energy" not in columns:
        requested = table.find([_REQUESTED_ENERGY])
        if requested:
            columns["energy"] = requested
    if "departure" in columns and "duration" in columns:
        if _prefers_duration(table, columns, options):
            del columns["departure"]
        else:
            del columns["duration"]

    end_role = "duration" if "duration" in columns else "departure"
    for role in ("arrival", end_role, "energy"):
        if role not in columns:
            table.lacks(role)
    return columns | _optional_columns(table, options, taken=list(columns.values()))


def _optional_columns(table: Table, options: TextOptions, taken: list[str]) -> dict[str, str]:
    columns = {}
    for role, titles in _OPTIONAL_TITLES.items():
        kinds = ("date", "clock") if role == "stated_departure" else ("text", "number")
        unused = [name for kind in kinds for name in table.holding(kind) if name not in taken]
        if name := table.chosen(role, options) or table.find(titles, unused):
            columns[role] = name
    return columns


def _candidates_by_role(table: Table) -> dict[str, list[str]]:
    """Return the columns whose content suits each role."""
    amounts = _amount_columns(table)
    dates_or_clocks = [
        name for name in _measured(table, "date", "clock") if "duration" not in key(name)
    ]
    full_times = [name for name in _measured(table, "date") if not only_dates(table, name)]
    energies_as_text = [name for name in _measured(table, "text") if "wh" in key(name)]
    return {
        "id": table.cells.columns,
        "arrival": full_times or dates_or_clocks,
        "departure": full_times + dates_or_clocks + _measured(table, "blank"),
        "duration": _measured(table, "clock", "number", "text"),
        "energy": amounts + energies_as_text,
        "max_kw": amounts,
    }


def _measured(table: Table, *kinds: str) -> list[str]:
    """Return the columns of the given kinds that may hold a measurement of the session."""
    names = [name for kind in kinds for name in table.holding(kind)]
    return [name for name in names if not re.search(_NOT_MEASURED, key(name))]


def _amount_columns(table: Table) -> list[str]:
    """Return the columns that may hold an energy or a power."""
    names = _measured(table, "number", "blank")
    return [name for name in names if not re.search(_NOT_ENERGY_OR_POWER, name)]


def _guess_by_content(table: Table) -> dict[str, str]:
    """Take the first two dates as arrival and departure, and a single number as the energy."""
    columns = dict(zip(("arrival", "departure"), table.holding("date"), strict=False))
    amounts = _amount_columns(table)
    if len(amounts) == 1:
        columns["energy"] = amounts[0]
    return columns


def _prefers_duration(table: Table, columns: dict[str, str], options: TextOptions) -> bool:
    """Tell whether the duration shows better than the departure column when the car left."""
    if table.chosen("duration", options):
        return True
    if table.chosen("departure", options):
        return False
    is_end_of_charging = key(columns["departure"]).startswith("charg")
    is_length_of_stay = bool(re.fullmatch(_LENGTH_OF_STAY, key(columns["duration"])))
    return is_end_of_charging and is_length_of_stay
