"""The routes that take prices in OpenADR 3: events, and the callbacks of a subscription."""

from typing import Annotated, Any

from fastapi import APIRouter, Body, Query
from fastapi.responses import PlainTextResponse
from pydantic import Field, ValidationError

from kilowait._support.clock import DAY_S
from kilowait._support.documents import describe
from kilowait._support.errors import InputError
from kilowait.live.controller import Controller
from kilowait.live.prices import AHEAD_DAYS, KEPT_DAYS, Kind
from kilowait.live.web.schemas import Stored
from kilowait.readers.openadr import Event, Notification, Window, prices_of


def add_routes(api: APIRouter, controller: Controller) -> None:
    """Add the routes to `api`."""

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
        now_s = controller.now()
        events = _events_in(body)
        # The window moves only once a day, so that a repeated event is cut at the same times.
        today_s = now_s // DAY_S * DAY_S
        window = Window(today_s - (KEPT_DAYS - 1) * DAY_S, today_s + AHEAD_DAYS * DAY_S, now_s)
        intervals = prices_of(events, window, are_new=True)
        if isinstance(body, Event) and not intervals:
            body.check_times(now_s)
            raise InputError(
                f"The event has no PRICE payload up to {AHEAD_DAYS} days ahead. Check its date, "
                "and send only price events."
            )
        if isinstance(body, Notification) and body.operation.upper() == "DELETE":
            controller.changed.set()
            return Stored(stored=controller.book.withdraw(kind, intervals, now_s))
        return Stored(stored=controller.add_prices(kind, intervals))


def _events_in(body: Notification | Event | list[Event]) -> list[Event]:
    if not isinstance(body, Notification):
        return body if isinstance(body, list) else [body]
    return [_event_of(body.object)] if body.object_type.upper() == "EVENT" else []


def _event_of(content: dict[str, Any]) -> Event:
    try:
        return Event.model_validate(content)
    except ValidationError as error:
        raise InputError(f"object.{describe(error)} Mend the event.") from None
