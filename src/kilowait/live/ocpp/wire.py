"""The fields of OCPP messages. They are read leniently: only what is used must make sense."""

import math
from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Any

Payload = Mapping[str, Any]

# The first item of a frame says what kind of message it is.
CALL = 2
CALL_RESULT = 3
CALL_ERROR = 4

ACCEPTED = {"status": "Accepted"}
_LONGEST_TEXT = 256


class UnusableError(Exception):
    """A message lacks what the service needs of it. The text names the field."""


def stamp(time_s: float) -> str:
    """Write seconds since 1970 as an OCPP timestamp."""
    return datetime.fromtimestamp(time_s, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


def seconds(timestamp: object) -> float | None:
    """Read an OCPP timestamp as seconds since 1970. One without an offset is in UTC."""
    try:
        moment = datetime.fromisoformat(str(timestamp))
        return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
    except (ValueError, OverflowError):
        return None


def amount(value: object) -> float | None:
    """A finite number, also if it is written as text."""
    try:
        number = float(str(value).replace(",", "."))
    except ValueError:
        return None
    return number if math.isfinite(number) else None


def whole(payload: Payload, field: str) -> int:
    """A whole number without which the message cannot be used."""
    number = amount(payload.get(field))
    if number is None or not number.is_integer() or abs(number) >= 2**63:
        raise UnusableError(f"its {field} is not a whole number")
    return int(number)


def text(value: object) -> str:
    """A text or a number as text, and else nothing."""
    is_plain = isinstance(value, str | int) and not isinstance(value, bool)
    return str(value)[:_LONGEST_TEXT].encode(errors="replace").decode() if is_plain else ""


def printable(value: object) -> str:
    """A charger's own words, fit for one line of the log."""
    return "".join(letter for letter in text(value)[:80] if letter.isprintable())


def part(payload: Payload, field: str) -> Payload:
    """A field that holds others. It is empty if it is missing."""
    value = payload.get(field)
    return value if isinstance(value, dict) else {}


def parts(payload: Payload, field: str) -> list[Payload]:
    """A field that holds a list of those, or just one."""
    value = payload.get(field)
    return [
        each for each in (value if isinstance(value, list) else [value]) if isinstance(each, dict)
    ]
