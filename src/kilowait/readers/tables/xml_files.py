"""Reads XML: ENTSO-E's price documents, and any other whose records repeat."""

import re
from collections import defaultdict
from collections.abc import Iterator
from datetime import datetime, timedelta
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from kilowait._support.errors import InputError
from kilowait.readers.tables.row_lists import Row
from kilowait.readers.tables.sheets import Sheet
from kilowait.readers.tables.trees import tree_sheet

_MOST_POINTS = 2_000_000
_DAY_AHEAD, _MAIN_AUCTION = "A01", "1"
_OMITS_REPEATS = "A03"  # Under this type of curve, a point holds until the next one.


def xml_sheet(name: str, text: str) -> Sheet:
    """Read the table in an XML document."""
    if "<!DOCTYPE" in text:  # Its entities could unpack to any size.
        raise InputError(f"{name} has a DOCTYPE, which is not read. Remove that part.")
    try:
        root = ElementTree.fromstring(re.sub(r"^\s*<\?xml[^>]*>", "", text))
    except (ElementTree.ParseError, ValueError) as error:
        raise InputError(f"{name} is not valid XML ({error}). Download it again.") from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]  # without its namespace
    if not root.tag.endswith("MarketDocument"):
        return tree_sheet(name, _tree(root))

    rows: list[Row] = []
    try:
        for series in filter(_is_main_auction, root.iter("TimeSeries")):
            for period in series.iter("Period"):
                rows += _price_rows(series, period, most=_MOST_POINTS - len(rows))
    except (ValueError, OverflowError) as error:
        raise InputError(f"{name} has a faulty period ({error}). Download it again.") from None
    return tree_sheet(name, rows)


def _tree(element: Element) -> Any:
    """An element as objects and lists. Children with the same tag become a list."""
    text = (element.text or "").strip()
    if not (len(element) or element.attrib):
        return text or None
    children = defaultdict(list)
    for child in element:
        children[child.tag].append(_tree(child))
    members = {tag: each[0] if len(each) == 1 else each for tag, each in children.items()}
    return element.attrib | members | ({"value": text} if text else {})


def _text(element: Element, path: str, default: str = "") -> str:
    return (element.findtext(path) or default).strip()


def _is_main_auction(series: Element) -> bool:
    """Germany and Austria have a second day-ahead auction, and some zones intraday ones."""
    contract = _text(series, "contract_MarketAgreement.type", _DAY_AHEAD)
    sequence = _text(series, "classificationSequence_AttributeInstanceComponent.position")
    return contract == _DAY_AHEAD and sequence in ("", _MAIN_AUCTION)


def _price_rows(series: Element, period: Element, most: int) -> Iterator[Row]:
    start = datetime.fromisoformat(_text(period, "timeInterval/start"))
    end = datetime.fromisoformat(_text(period, "timeInterval/end"))
    resolution = re.fullmatch(r"PT([1-9]\d*)([MH])", _text(period, "resolution"))
    if resolution is None or start.tzinfo is None or end.tzinfo is None:
        raise ValueError("it needs times in UTC, and a resolution such as PT15M")
    step = timedelta(minutes=int(resolution[1]) * (60 if resolution[2] == "H" else 1))
    count = (end - start) // step
    if count > most:
        raise ValueError(f"the limit is {_MOST_POINTS:,} points")

    prices = {int(_text(p, "position")): _text(p, "price.amount") for p in period.iter("Point")}
    if not all(1 <= position <= count for position in prices):
        raise ValueError("a point lies outside it")
    omits_repeats = _text(series, "curveType") == _OMITS_REPEATS
    unit = f"{_text(series, 'currency_Unit.name')}/{_text(series, 'price_Measure_Unit.name')}"
    labels = {"area": _text(series, "in_Domain.mRID"), "unit": unit}
    price = None
    for number in range(count):
        price = prices.get(number + 1, price if omits_repeats else None)
        begins = start + number * step
        times = {"start": begins.isoformat(), "end": (begins + step).isoformat()}
        yield times | {"price.amount": price} | labels
