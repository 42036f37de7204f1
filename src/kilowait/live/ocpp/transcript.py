"""A charger's messages without their secrets, to send with a bug report."""

import json
import re
from collections.abc import Callable

from kilowait.live.ocpp.wire import stamp

_HIDDEN = "(hidden)"
_MOST_FRAMES = 10_000
# The fields that may identify a person or a device, or hold a key or a vendor's own data.
_SECRET_FIELD = re.compile(
    r"id_?tag$|token$|serial|iccid|imsi|password|secret|authorizationkey|cert|csr|exi|signed"
    r"|^data$|customdata|^(tech)?info$|additionalinfo|actualvalue|^vin$",
    re.IGNORECASE,
)
# A charger may answer with more of its settings than it was asked for.
_OPEN_SETTING = re.compile(
    r"charg(e|ing)(profile|schedule)|metervalue|profilestack|rateunit"
    r"|periodsper|txupdated",
    re.IGNORECASE,
)


class Transcript:
    """Collects frames. Each becomes one line of JSON."""

    def __init__(self, now: Callable[[], float]) -> None:
        self._now = now
        self._lines: list[str] = []

    def record(self, name: str, is_from_charger: bool, frame: str) -> None:
        """Take in a frame. One that is not JSON cannot be searched for secrets, so is left out."""
        try:
            message = _without_secrets(json.loads(frame, strict=False))
        except (ValueError, RecursionError):
            message = f"({len(frame)} characters that are not JSON)"
        sender = "charger" if is_from_charger else "service"
        line = json.dumps({"time": stamp(self._now()), "from": sender, "frame": message})
        if len(self._lines) < _MOST_FRAMES:
            self._lines.append(line)

    def __str__(self) -> str:
        return "".join(f"{line}\n" for line in self._lines)


def _without_secrets(item: object) -> object:
    if isinstance(item, list):
        return [_without_secrets(each) for each in item]
    if not isinstance(item, dict):
        return item
    setting = item.get("key") or item.get("variable")
    is_closed = setting is not None and not _OPEN_SETTING.search(str(setting))
    hidden = {"value", "attributeValue"} if is_closed or item.get("format") == "SignedData" else ()
    return {
        field: _HIDDEN if field in hidden or _SECRET_FIELD.search(field) else _without_secrets(part)
        for field, part in item.items()
    }
