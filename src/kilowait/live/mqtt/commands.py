"""Turns a message on a `set` topic into the change that the API would make."""

from pydantic import ValidationError

from kilowait._support import clock
from kilowait._support.documents import describe
from kilowait._support.errors import InputError
from kilowait.live.controller import Controller
from kilowait.live.outlet import Outlet
from kilowait.live.web.schemas import SessionChange
from kilowait.readers.weekly import read_weekly_times

FIELDS = tuple(SessionChange.model_fields)


def carry_out(field: str, text: str, outlet: Outlet, controller: Controller) -> None:
    """Set one field of the session at `outlet`."""
    if field not in FIELDS:
        raise InputError(f"It names no field. Use one of: {', '.join(FIELDS)}.")
    if outlet.session is None:
        raise InputError("No car is plugged in. Send it again when one is.")
    value: object = text.strip()
    is_time_of_day = field == "departure" and len(text.strip()) <= len("07:00:00")
    if is_time_of_day:
        now = clock.moment(controller.now(), controller.config.market.timezone)
        value = read_weekly_times(field, text.strip()).next_after(now)
    try:
        change = SessionChange.model_validate({field: value})
    except ValidationError as error:
        raise InputError(f"{describe(error)} Send another value.") from None
    change.apply_to(outlet.session, controller)
