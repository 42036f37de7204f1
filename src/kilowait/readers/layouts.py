"""Describes the price files of known publishers: what they leave unsaid, such as their time zone.

Column titles are given as regular expressions. Each must match a whole title, without its case,
spaces and punctuation.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from kilowait.readers.tables.table import Table


@dataclass(frozen=True)
class Layout:
    """Hints about one publisher's files. The general reader finds the rest by itself."""

    name: str
    recognised_by: tuple[str, ...] = ()  # a file must have all of these columns
    timezone: str | None = None
    unit: str | None = None
    date_order: str | None = None
    # Which side of its interval a time marks, if its title does not say. "end below an hour"
    # means the end of intervals shorter than an hour, and the start of the others.
    stamps: Literal["start", "end", "end below an hour"] | None = None
    minutes: int | None = None  # the length of an interval, if it is always the same
    price: tuple[str, ...] = ()  # titles of the price column, best first
    location: tuple[str, ...] = ()  # titles of the location column, best first
    # For some titles, a pattern that the cell must match for its row to be read.
    row_filters: Mapping[str, str] = field(default_factory=dict)
    pays_by_block: bool = False  # whether a reserve price is for its whole interval
    two_load_zone_prices: bool = False  # an ERCOT load zone may have two rows for each interval


LAYOUTS = [
    Layout(
        name="ERCOT",
        recognised_by=(
            "deliverydate|scedtimestamp|operday",
            "settlementpoint.*|regup|ancillarytype|[hl][bz]houston",
        ),
        timezone="America/Chicago",
        unit="USD/MWh",
        date_order="mdy",
        stamps="start",
        # A load zone has a second, energy-weighted price, whose type ends in EW.
        row_filters={"settlementpointtype": ".*[^w]"},
        two_load_zone_prices=True,
    ),
    Layout(
        name="PJM",
        recognised_by=("datetimebeginning(utc|ept)",),
        timezone="America/New_York",
        unit="USD/MWh",
        date_order="mdy",
        price=("totallmp.*", "mcp", "rmccp", "regccp"),
        location=("pnodename", "pnodeid", "service"),
        row_filters={"rowiscurrent": "true|1"},
    ),
    Layout(
        name="CAISO",
        recognised_by=("intervalstarttimegmt",),
        timezone="America/Los_Angeles",
        unit="USD/MWh",
        date_order="mdy",
        price=("mw", "prc", "value"),
        location=("node", "anctype"),
        row_filters={"lmptype": "lmp"},
    ),
    Layout(
        name="NYISO",
        recognised_by=("timestamp|rt[dc]endtimestamp|easterndatehour", ".*lbmp.*"),
        timezone="America/New_York",
        unit="USD/MWh",
        date_order="mdy",
        stamps="end below an hour",
        price=(".*lbmp.*",),
    ),
    Layout(
        name="NYISO",
        recognised_by=("timestamp|rt[dc]endtimestamp|easterndatehour", "ptid", ".*regulation.*"),
        timezone="America/New_York",
        unit="USD/MWh",
        date_order="mdy",
        stamps="end below an hour",
    ),
    Layout(
        name="MISO",
        recognised_by=("node", "type", "value", "he1"),
        timezone="Etc/GMT+5",  # The market keeps Eastern Standard Time all year.
        unit="USD/MWh",
        date_order="mdy",
        row_filters={"value": "lmp"},
    ),
    Layout(
        name="SPP",
        recognised_by=("gmtintervalend", "settlementlocation"),
        timezone="America/Chicago",
        unit="USD/MWh",
        date_order="mdy",
    ),
    Layout(
        name="ISO New England",
        recognised_by=("hrend", "(da|rt)lmp"),
        timezone="America/New_York",
        unit="USD/MWh",
    ),
    Layout(
        name="AESO",
        recognised_by=("datehe", "30ravg"),
        timezone="America/Edmonton",
        unit="CAD/MWh",
        date_order="mdy",
        price=("price",),
    ),
    Layout(
        name="ComEd",
        recognised_by=("millisutc", "price"),
        timezone="America/Chicago",
        unit="USD ct/kWh",
        stamps="end",
    ),
    Layout(name="JEPX", recognised_by=("受渡日|年月日", "時刻コード"), timezone="Asia/Tokyo"),
    Layout(
        name="AEMO",
        recognised_by=("settlementdate", "rrp"),
        # The market keeps standard time all year, as Brisbane does.
        timezone="Australia/Brisbane",
        unit="AUD/MWh",
        stamps="end",
        price=("rrp",),
        row_filters={"intervention": "0", "periodtype": "trade|actual"},
    ),
    Layout(
        name="ENTSO-E",
        recognised_by=("mtu.*",),
        date_order="dmy",
        price=("dayahead.*",),
        row_filters={"sequence": "without sequence|sequence (sequence )?1"},
    ),
    Layout(
        name="SMARD",
        recognised_by=("datum(von)?", ".*(auflösungen|mwh)", "datumbis|anfang|uhrzeit"),
        timezone="Europe/Berlin",
    ),
    Layout(
        name="SMARD",
        recognised_by=("startdate|date", ".*mwh(original|calculated)resolutions"),
        timezone="Europe/Berlin",
    ),
    Layout(
        name="Nord Pool",
        recognised_by=("deliverystart.*", "entryperarea.*|.+price[a-z]{3}|sys|[a-z]{2}[1-5]"),
        timezone="Europe/Oslo",
        unit="/MWh",
        date_order="dmy",
    ),
    Layout(
        name="Nord Pool",
        recognised_by=("hours", "sys|se3|dk1|oslo"),
        timezone="Europe/Oslo",
        unit="/MWh",
        date_order="dmy",
    ),
    Layout(
        name="Octopus Agile",
        recognised_by=("validfrom", "valueincvat"),
        timezone="Europe/London",
        unit="p/kWh",
        price=("valueincvat",),
    ),
    Layout(
        name="Octopus Agile",
        recognised_by=("periodfrom", "agileimportprice.*"),
        timezone="Europe/London",
        unit="p/kWh",
        date_order="dmy",
        price=("agileimportprice.*",),
    ),
    Layout(name="Tibber", recognised_by=("startsat", "total"), unit="/kWh", price=("total",)),
    Layout(
        name="Energinet",
        recognised_by=("(hour|time)utc", "pricearea"),
        timezone="Europe/Copenhagen",
        unit="/MWh",
    ),
    Layout(
        name="regelleistung.net",
        recognised_by=("datefrom", "product(name)?", ".*capacityprice.*"),
        timezone="Europe/Berlin",
        unit="EUR/MWh",
        date_order="dmy",
        location=("product(name)?",),
        pays_by_block=True,
    ),
    Layout(
        name="gridstatus",
        recognised_by=("intervalstart(utc|local)?", "location|market", "spp|lmp"),
        unit="USD/MWh",
        price=("spp", "lmp"),
        two_load_zone_prices=True,
    ),
]
_AGILE_WITHOUT_HEADER = Layout(
    name="Octopus Agile", timezone="Europe/London", unit="p/kWh", location=("column4",)
)


def layout_of(table: Table) -> Layout:
    """Return the layout of the publisher whose columns `table` has, or else one with no hints."""
    if _is_agile_without_header(table):
        return _AGILE_WITHOUT_HEADER
    for layout in LAYOUTS:
        if all(table.find([title]) for title in layout.recognised_by):
            return layout
    return Layout(name="general")


def _is_agile_without_header(table: Table) -> bool:
    """Recognise rows that begin with a date, a clock time, a region's letter and its name."""
    return (
        table.holding("date") == ["column 1"]
        and table.holding("clock") == ["column 2"]
        and table.holding("text") == ["column 3", "column 4"]
        and len(table.sample("column 3")[0]) == 1
    )
