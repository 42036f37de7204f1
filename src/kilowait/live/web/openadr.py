"""The routes that take prices in OpenADR 3: events, and the callbacks of a subscription."""

from typing import Annotated, Any, get_args

from fastapi import APIRouter, Body, Query
from fastapi.responses import PlainTextResponse
from pydantic import Field, ValidationError

from kilowait._support.documents import describe
from kilowait._support.errors import InputError
from kilowait.live.controller import Controller
from kilowait.live.events import Events
from kilowait.live.prices import AHEAD_DAYS, Kind
from kilowait.live.web.schemas import Stored
from kilowait.readers.openadr import Event, Notification


def add_routes(api: APIRouter, controller: Controller) -> None:
    """Add the routes to `api`."""
    by_kind = {kind: Events(kind, controller) for kind in get_args(Kind)}

    @api.get("/prices/{kind}/openadr")
    async def echo(kind: Kind, echo: Annotated[str, Query(max_length=500)]) -> PlainTextResponse:
        """Answer the check that a VTN makes of a callback. It needs no token."""
        return PlainTextResponse(echo)

    @api.post("/prices/{kind}/openadr")
    async def add_price_event(
        kind: Kind,
        body: Annotated[
            Notification | Event | list[Event], Field(union_mode="left_to_right"), Body()
        ],
    ) -> Stored:
        """Add or correct prices from an OpenADR 3 event, a list of events, or a notification."""
        events = by_kind[kind]
        if isinstance(body, list):
            return Stored(stored=events.add(body))
        if isinstance(body, Notification):
            return Stored(stored=_follow(body, events))
        if not events.prices([body]):
            body.check_times(controller.now())
            raise InputError(
                f"The event has no PRICE payload up to {AHEAD_DAYS} days ahead. Check its date, "
                "and send only price events."
            )
        return Stored(stored=events.add([body]))


def _follow(notification: Notification, events: Events) -> int:
    if notification.object_type.upper() != "EVENT":
        return 0
    event = _event_of(notification.object)
    return (
        events.delete(event) if notification.operation.upper() == "DELETE" else events.add([event])
    )


def _event_of(content: dict[str, Any]) -> Event:
    try:
        return Event.model_validate(content)
    except ValidationError as error:
        raise InputError(f"object.{describe(error)} Mend the event.") from None
