"""Reads the prices in OpenADR 3 events. Fields that do not affect prices are ignored."""

import math
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime, timedelta
from typing import Annotated, Any, NamedTuple

from pydantic import (
    AwareDatetime,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    TypeAdapter,
    ValidationError,
)
from pydantic.alias_generators import to_camel

from kilowait._support.documents import describe
from kilowait._support.errors import InputError, number
from kilowait.prices.grid import Interval, without_overlaps

# A price per one of these units is multiplied by this factor to give a price per MWh.
_UNITS_PER_MWH = {"KWH": 1000, "MWH": 1}
_MOST_INTERVALS = 500_000
_NOW_ROUNDED_TO_S = 300  # No slot is shorter.


_AT_ONCE = datetime(2000, 1, 1, tzinfo=UTC)  # It stands in for the year 1, and is no real start.


def _read_year_one(start: object) -> object:
    """A start in the year 1 stands for now, or for the end of the interval before."""
    is_year_one = isinstance(start, str) and start.startswith(("0001-01-01", "0000-00-00"))
    return _AT_ONCE if is_year_one else start


Start = Annotated[
    AwareDatetime,
    Field(ge=_AT_ONCE, lt=datetime(2200, 1, 1, tzinfo=UTC)),
    BeforeValidator(_read_year_one),
]


class Window(NamedTuple):
    """The time of which prices are wanted. An event may go on for ever."""

    from_s: float
    until_s: float
    now_s: float


class _Part(BaseModel):
    """A part of an event. Its fields are written in camelCase on the wire."""

    model_config = ConfigDict(alias_generator=to_camel)


class Period(_Part):
    """The start and the length of an interval."""

    start: Start | None = None
    duration: timedelta | None = None


class Descriptor(_Part):
    """The unit of one type of payload."""

    payload_type: str
    units: str | None = None
    currency: str | None = None


class Values(_Part):
    """A payload. Several values divide their interval into equal parts."""

    type: str
    values: list[Any]


class EventInterval(_Part):
    """One interval. Without a start of its own, it follows the interval before it."""

    interval_period: Period | None = None
    payloads: list[Values]


class _Span(NamedTuple):
    start_s: float
    end_s: float
    price: float | None


class Event(_Part):
    """An OpenADR 3 event. Its own period gives the first start and the default duration."""

    id: Any = None
    program_id: str | None = Field(None, alias="programID")
    priority: int | None = Field(None, description="A lower number goes first.")
    created_date_time: Any = None
    duration: timedelta | None = Field(None, description="The intervals repeat or end to fit it.")
    payload_descriptors: list[Descriptor] | None = None
    interval_period: Period | None = None
    intervals: list[EventInterval] | None = None

    @property
    def has_prices(self) -> bool:
        """Whether any of its intervals has a PRICE payload."""
        return any(p.type == "PRICE" for each in self.intervals or [] for p in each.payloads)

    @property
    def currency(self) -> str | None:
        """The currency of its prices, if it names one."""
        return self._descriptor.currency

    def prices(self, window: Window) -> Iterator[Interval]:
        """Yield the start, end and price per MWh of what it has in `window`."""
        spans = list(self._spans(window.now_s))
        first_s, last_s = min(s.start_s for s in spans), max(s.end_s for s in spans)
        stop_s = first_s + self.duration.total_seconds() if self.duration else last_s
        stop_s, round_s = min(stop_s, window.until_s), last_s - first_s
        rounds = range(
            max(int((window.from_s - first_s) // round_s), 0),
            math.ceil((stop_s - first_s) / round_s),
        )
        if len(rounds) * len(spans) > _MOST_INTERVALS:
            raise InputError(f"An event repeats to over {_MOST_INTERVALS:,} prices. Shorten it.")
        for shift_s in (round_s * each for each in rounds):
            for span in spans:
                start_s = round(max(span.start_s + shift_s, window.from_s))
                end_s = round(min(span.end_s + shift_s, stop_s))
                if span.price is not None and start_s < end_s:
                    yield start_s, end_s, span.price

    def check_times(self, now_s: float) -> None:
        """Refuse intervals that cannot be placed in time."""
        list(self._spans(now_s))

    def _spans(self, now_s: float) -> Iterator[_Span]:
        usual = self.interval_period or Period()
        at_once_s = now_s - now_s % _NOW_ROUNDED_TO_S
        start_s = _start_s(usual.start, if_at_once_s=at_once_s)
        for position, interval in enumerate(self.intervals or []):
            name, own = f"intervals[{position}]", interval.interval_period or Period()
            start_s = _start_s(own.start, if_at_once_s=start_s or at_once_s) or start_s
            length_s = (own.duration or usual.duration or timedelta(0)).total_seconds()
            if start_s is None or length_s < 60:
                raise InputError(f"{name} needs a start, and a duration of at least a minute.")
            prices = self._prices_in(name, interval, length_s)
            part_s = length_s / len(prices)
            for part, price in enumerate(prices):
                yield _Span(start_s + part * part_s, start_s + (part + 1) * part_s, price)
            start_s += length_s

    def _prices_in(
        self, name: str, interval: EventInterval, length_s: float
    ) -> Sequence[float | None]:
        """The prices per MWh of the equal parts of an interval. Errors call it by `name`."""
        values = next((each.values for each in interval.payloads if each.type == "PRICE"), [])
        if len(values) > length_s / 60:
            raise InputError(f"{name} has prices for under a minute. Give fewer.")
        unit = (self._descriptor.units or "KWH").upper()
        if unit not in _UNITS_PER_MWH:
            raise InputError(f"The prices are per {unit}. Give them per KWH or MWH.")
        prices = [number(f"{name} price", value, at_least=-1e6, at_most=1e6) for value in values]
        return [round(price * _UNITS_PER_MWH[unit], 9) for price in prices] or [None]

    @property
    def _descriptor(self) -> Descriptor:
        of_prices = (
            each for each in self.payload_descriptors or [] if each.payload_type == "PRICE"
        )
        return next(of_prices, Descriptor.model_construct(payload_type="PRICE"))


class Notification(_Part):
    """What a VTN sends to the callback of a subscription."""

    object_type: str
    operation: str
    object: dict[str, Any]


def read_events(content: bytes) -> list[Event]:
    """Read a VTN's list of events."""
    try:
        return TypeAdapter(list[Event]).validate_json(content)
    except ValidationError as error:
        raise InputError(
            f"The reply is no list of OpenADR 3 events. {describe(error)} Check the address."
        ) from None


def prices_of(events: list[Event], window: Window) -> list[Interval]:
    """The prices that hold. Of two events, that is the one with priority, or else the later.

    An event that starts at once has done so when it was made, if it says when that was.
    """
    rising = sorted(
        events, key=lambda event: -math.inf if event.priority is None else -event.priority
    )
    intervals: list[Interval] = []
    for event in rising:
        if event.has_prices:
            now_s = _created_s(event) or window.now_s
            intervals += event.prices(window._replace(now_s=now_s))
    return without_overlaps(intervals)


def _start_s(start: datetime | None, if_at_once_s: float) -> float | None:
    if start is None:
        return None
    return if_at_once_s if start == _AT_ONCE else start.timestamp()


def _created_s(event: Event) -> float | None:
    try:
        return TypeAdapter(AwareDatetime).validate_python(event.created_date_time).timestamp()
    except ValidationError:
        return None
