"""What each publisher's price files leave unsaid.

Names are regular expressions for a whole column title, without its case, spaces or punctuation.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from kilowait.readers.tables.table import Table


@dataclass(frozen=True)
class Layout:
    """Hints for the general reader, which finds the rest by itself."""

    name: str
    marks: tuple[str, ...] = ()  # the columns by which it is known
    timezone: str | None = None
    unit: str | None = None
    date_order: str | None = None
    stamps: Literal["start", "end", "end below an hour"] | None = None
    price: tuple[str, ...] = ()  # by preference
    location: tuple[str, ...] = ()
    only: Mapping[str, str] = field(default_factory=dict)  # the rows that count
    repeats: Literal["equal", "mean"] = "equal"  # for the two rows that an ERCOT load zone has


LAYOUTS = [
    Layout(
        "ERCOT",
        (
            "deliverydate|scedtimestamp|operday",
            "settlementpoint.*|regup|ancillarytype|[hl][bz]houston",
        ),
        "America/Chicago",
        "USD/MWh",
        "mdy",
        stamps="start",
        # A load zone has a second, energy-weighted price, whose type ends in EW.
        only={"settlementpointtype": ".*[^w]"},
        repeats="mean",
    ),
    Layout(
        "PJM",
        ("datetimebeginning(utc|ept)",),
        "America/New_York",
        "USD/MWh",
        "mdy",
        price=("totallmp.*", "mcp", "rmccp", "regccp"),
        location=("pnodename", "pnodeid", "service"),
        only={"rowiscurrent": "true|1"},
    ),
    Layout(
        "CAISO",
        ("intervalstarttimegmt",),
        "America/Los_Angeles",
        "USD/MWh",
        "mdy",
        price=("mw", "prc", "value"),
        location=("node", "anctype"),
        only={"lmptype": "lmp"},
    ),
    Layout(
        "NYISO",
        ("timestamp|rt[dc]endtimestamp|easterndatehour", ".*lbmp.*"),
        "America/New_York",
        "USD/MWh",
        "mdy",
        stamps="end below an hour",
        price=(".*lbmp.*",),
    ),
    # The market keeps standard time all year, as Brisbane does.
    Layout(
        "AEMO",
        ("settlementdate", "rrp"),
        "Australia/Brisbane",
        "AUD/MWh",
        stamps="end",
        price=("rrp",),
        only={"intervention": "0", "periodtype": "trade|actual"},
    ),
    Layout(
        "ENTSO-E",
        ("mtu.*",),
        date_order="dmy",
        price=("dayahead.*",),
        only={"sequence": "without sequence|sequence (sequence )?1"},
    ),
    Layout(
        "SMARD", ("datum(von)?", ".*(auflösungen|mwh)", "datumbis|anfang|uhrzeit"), "Europe/Berlin"
    ),
    Layout("SMARD", ("startdate|date", ".*mwh(original|calculated)resolutions"), "Europe/Berlin"),
    Layout(
        "Nord Pool",
        ("deliverystart.*", "entryperarea.*|.+price[a-z]{3}|sys|[a-z]{2}[1-5]"),
        "Europe/Oslo",
        "/MWh",
        "dmy",
    ),
    Layout("Nord Pool", ("hours", "sys|se3|dk1|oslo"), "Europe/Oslo", "/MWh", "dmy"),
    Layout(
        "Octopus Agile",
        ("validfrom", "valueincvat"),
        "Europe/London",
        "p/kWh",
        price=("valueincvat",),
    ),
    Layout(
        "Octopus Agile",
        ("periodfrom", "agileimportprice.*"),
        "Europe/London",
        "p/kWh",
        "dmy",
        price=("agileimportprice.*",),
    ),
    Layout(
        "gridstatus",
        ("intervalstart(utc|local)?", "location|market", "spp|lmp"),
        unit="USD/MWh",
        price=("spp", "lmp"),
        repeats="mean",
    ),
]
_AGILE_WITHOUT_HEADER = Layout(
    "Octopus Agile", timezone="Europe/London", unit="p/kWh", location=("column4",)
)


def layout_of(table: Table) -> Layout:
    """The publisher whose columns `table` has, or else a layout with no hints."""
    kinds = [table.holding(kind) for kind in ("date", "clock", "text")]
    if (
        kinds == [["column 1"], ["column 2"], ["column 3", "column 4"]]
        and len(table.sample("column 3")[0]) == 1
    ):
        return _AGILE_WITHOUT_HEADER
    known = (layout for layout in LAYOUTS if all(table.find([mark]) for mark in layout.marks))
    return next(known, Layout("general"))
