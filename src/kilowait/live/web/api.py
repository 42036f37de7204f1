"""Version 1 of the HTTP API. Every request may be repeated."""

from typing import Annotated, Any

from fastapi import APIRouter, Body, HTTPException, Security
from fastapi.security import HTTPBearer

from kilowait._support.errors import InputError
from kilowait.live.controller import Controller
from kilowait.live.prices import Kind
from kilowait.live.store import Session
from kilowait.live.web import openadr
from kilowait.live.web.schemas import (
    BidStep,
    Call,
    CalledPowers,
    CarSetpoint,
    FleetBid,
    NewSession,
    PriceRow,
    Reading,
    SessionChange,
    SessionState,
    Stored,
    finite,
)


def routes(controller: Controller) -> APIRouter:
    """The routes under /v1."""
    # The guard checks the token. This only tells the API description about it.
    api = APIRouter(prefix="/v1", dependencies=[Security(HTTPBearer(auto_error=False))])

    def found(id: str) -> Session:
        if session := controller.find(id):
            return session
        raise HTTPException(404, "There is no session with this id. See GET /v1/sessions.")

    @api.post("/prices/{kind}")
    async def add_prices(kind: Kind, prices: list[PriceRow]) -> Stored:
        """Add or correct prices. `real-time` are those paid, also on a day-ahead tariff."""
        rows = ((int(row.start.timestamp()), 60 * row.minutes, row.price) for row in prices)
        return Stored(
            stored=controller.add_prices(kind, [(s, s + length_s, p) for s, length_s, p in rows])
        )

    @api.post("/prices/{kind}/openadr")
    async def add_price_event(kind: Kind, event: openadr.Event) -> Stored:
        """The same, as an OpenADR 3 event with PRICE payloads."""
        if not (prices := list(event.prices())):
            raise InputError("The event has no PRICE payload. Send only price events.")
        return Stored(stored=controller.add_prices(kind, prices))

    @api.post("/sessions")
    async def add_sessions(sessions: Annotated[list[NewSession] | NewSession, Body()]) -> Stored:
        """Add one session or many. An id names one visit, so it cannot be used again."""
        new, now_s = {}, controller.now()
        for given in sessions if isinstance(sessions, list) else [sessions]:
            terms = (given.departure.timestamp(), given.energy_kwh, given.max_kw)
            if (known := controller.find(given.id)) is None:
                arrival_s = given.arrival.timestamp() if given.arrival else now_s
                new[given.id] = Session(given.id, arrival_s, *terms)
            elif terms != (known.departure_s, known.energy_kwh, known.max_kw):
                raise HTTPException(
                    409, f"{given.id!r} is taken. PATCH it, or give a new visit a new id."
                )
        controller.put(list(new.values()))
        return Stored(stored=len(new))

    @api.get("/sessions")
    async def list_sessions() -> list[SessionState]:
        """The sessions that have not ended."""
        return [SessionState.of(session) for session in controller.sessions.values()]

    @api.put("/sessions/{id:path}/meter")
    async def report_meter(id: str, reading: Reading) -> SessionState:
        """Correct the remaining need. A reading lower than an earlier one is ignored."""
        at_s = reading.at.timestamp() if reading.at else None
        if not (session := found(id)).could_have_drawn(reading.delivered_kwh, controller.now()):
            raise InputError("delivered_kwh is more than it can have drawn. Give it in kWh.")
        return SessionState.of(controller.meter(session, reading.delivered_kwh, at_s))

    @api.get("/sessions/{id:path}")
    async def get_session(id: str) -> SessionState:
        """One session, ended or not."""
        return SessionState.of(found(id))

    @api.patch("/sessions/{id:path}")
    async def change_session(id: str, change: SessionChange) -> SessionState:
        """Change a deadline, a need or a power, or charge now."""
        changes: dict[str, Any] = change.model_dump(exclude_none=True)
        if departure := changes.pop("departure", None):
            changes["departure_s"] = departure.timestamp()
        if (session := found(id)).ended_s:
            raise HTTPException(409, "This session has ended. Add a new one, with a new id.")
        return SessionState.of(controller.change(session, **changes))

    @api.delete("/sessions/{id:path}")
    async def end_session(id: str) -> SessionState:
        """The car has left. Until then it charges, even past its deadline."""
        if (session := found(id)).charger and not session.ended_s:
            # Its transaction goes on until the charger ends it, and must be told to stop drawing.
            return SessionState.of(controller.change(session, energy_kwh=session.metered_kwh))
        return SessionState.of(controller.end(session))

    @api.get("/setpoints")
    async def list_setpoints() -> list[CarSetpoint]:
        """What each car is to do now, and why."""
        await controller.refresh()
        return [CarSetpoint.of(*pair) for pair in controller.setpoints.items()]

    @api.get("/bid")
    async def get_bid() -> FleetBid:
        """The fleet's demand curve for the rest of this slot, and its reserve offer."""
        await controller.refresh()
        curve, setpoints = (
            controller.outcome and controller.outcome.bid,
            controller.setpoints.values(),
        )
        rows = curve.frame.to_dicts() if curve else []
        return FleetBid(
            steps=[BidStep.model_validate(row | {"price": finite(row["price"])}) for row in rows],
            reserve_up_kw=sum(setpoint.reserve_up_kw for setpoint in setpoints),
            reserve_down_kw=sum(setpoint.reserve_down_kw for setpoint in setpoints),
        )

    @api.post("/regulation")
    async def regulate(call: Call) -> CalledPowers:
        """Each car's power under this signal, for you to apply. Report the meters for the drift."""
        await controller.refresh()
        return CalledPowers(power_kw=controller.regulate(call.signal))

    return api
