"""Version 1 of the HTTP API. Every request is safe to repeat."""

from typing import Annotated

from fastapi import APIRouter, Body, HTTPException, Security
from fastapi.security import HTTPBearer

from kilowait._support.errors import InputError
from kilowait.live.controller import Controller
from kilowait.live.prices import Kind
from kilowait.live.prospects import Prospects
from kilowait.live.store import Session
from kilowait.live.web import battery, commitment, history, meter, openadr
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
    SessionPlan,
    SessionState,
    Stored,
    finite,
)


def routes(controller: Controller) -> APIRouter:
    """Build the routes under /v1."""
    # The guard checks the token. This dependency only adds it to the API's description.
    api = APIRouter(prefix="/v1", dependencies=[Security(HTTPBearer(auto_error=False))])
    _add_price_routes(api, controller)
    _add_session_list_routes(api, controller)
    _add_single_session_routes(api, controller)
    _add_decision_routes(api, controller)
    for module in (openadr, meter, history, commitment, battery):
        module.add_routes(api, controller)
    return api


def _add_price_routes(api: APIRouter, controller: Controller) -> None:
    @api.post("/prices/{kind}")
    async def add_prices(kind: Kind, prices: list[PriceRow]) -> Stored:
        """Add or correct prices. Send those that you pay as `real-time`, without any fees."""
        intervals = []
        for row in prices:
            start_s = int(row.start.timestamp())
            end_s = start_s + 60 * row.minutes
            intervals.append((start_s, end_s, row.price))
        return Stored(stored=controller.add_prices(kind, intervals))


def _add_session_list_routes(api: APIRouter, controller: Controller) -> None:
    @api.post("/sessions")
    async def add_sessions(sessions: Annotated[list[NewSession] | NewSession, Body()]) -> Stored:
        """Add one session or many. An id names one visit, so it cannot be used again."""
        requested = sessions if isinstance(sessions, list) else [sessions]
        now_s, learns = controller.now(), controller.config.site.departures == "learned"
        new_sessions = {}
        for given in requested:
            known = controller.sessions.find(given.id)
            if known is None:
                new_sessions[given.id] = given.to_session(now_s, controller.needs, learns)
            elif not given.repeats(known):
                raise HTTPException(
                    409, f"{given.id!r} is taken. PATCH it, or give a new visit a new id."
                )
        controller.sessions.put(list(new_sessions.values()))
        return Stored(stored=len(new_sessions))

    @api.get("/sessions")
    async def list_sessions() -> list[SessionState]:
        """List the sessions that have not ended."""
        return [SessionState.of(session) for session in controller.sessions.values()]


def _add_single_session_routes(api: APIRouter, controller: Controller) -> None:
    @api.put("/sessions/{id:path}/meter")
    async def report_meter(id: str, reading: Reading) -> SessionState:
        """Correct the remaining need. A reading lower than an earlier one is ignored."""
        at_s = reading.at.timestamp() if reading.at else None
        session = _find_session(controller, id)
        if not session.could_have_drawn(reading.delivered_kwh, controller.now()):
            raise InputError("delivered_kwh is more than it can have drawn. Give it in kWh.")
        if not session.could_have_drawn(reading.fed_back_kwh or 0, controller.now()):
            raise InputError("fed_back_kwh is more than it can have fed back. Give it in kWh.")
        if reading.fed_back_kwh is not None:
            controller.catch_up()
        metered = controller.metered(session, reading.delivered_kwh, at_s, reading.fed_back_kwh)
        return SessionState.of(
            session if metered is session else controller.sessions.change(metered)
        )

    @api.get("/sessions/{id:path}")
    async def get_session(id: str) -> SessionState:
        """Get one session, even if it has ended."""
        return SessionState.of(_find_session(controller, id))

    @api.patch("/sessions/{id:path}")
    async def change_session(id: str, change: SessionChange) -> SessionState:
        """Change a session's departure, need or power, or make it charge now."""
        session = _find_session(controller, id)
        if session.ended_s:
            raise HTTPException(409, "This session has ended. Add a new one, with a new id.")
        return SessionState.of(change.apply_to(session, controller))

    @api.delete("/sessions/{id:path}")
    async def end_session(id: str) -> SessionState:
        """End a session when its car has left. Until then it charges, even past its departure."""
        session = _find_session(controller, id)
        if session.charger and not session.ended_s:
            # Only the charger can end its transaction. With no need left, the car stops drawing.
            done = controller.needs.as_asked(
                session, {"energy_kwh": session.metered_kwh - session.refill_kwh, "discharge_kw": 0}
            )
            return SessionState.of(controller.sessions.change(done))
        return SessionState.of(controller.sessions.end(session))


def _add_decision_routes(api: APIRouter, controller: Controller) -> None:
    @api.get("/setpoints")
    async def list_setpoints() -> list[CarSetpoint]:
        """List what each car is to do now, and why."""
        await controller.refresh()
        return [CarSetpoint.of(id, setpoint) for id, setpoint in controller.setpoints.items()]

    @api.get("/plans")
    async def list_plans() -> list[SessionPlan]:
        """List when each car that is steered and needs energy will charge, and at what cost."""
        prospects = await Prospects.of(controller)
        sessions = (controller.sessions.get(id) for id in prospects.plans)
        return [SessionPlan.of(session, prospects) for session in sessions if session]

    @api.get("/bid")
    async def get_bid() -> FleetBid:
        """Get the fleet's demand curve for the rest of this slot, and its reserve offer."""
        await controller.refresh()
        curve = controller.outcome.bid if controller.outcome else None
        rows = curve.frame.to_dicts() if curve else []
        setpoints = controller.setpoints.values()
        return FleetBid(
            steps=[BidStep.model_validate(row | {"price": finite(row["price"])}) for row in rows],
            reserve_up_kw=sum(setpoint.reserve_up_kw for setpoint in setpoints),
            reserve_down_kw=sum(setpoint.reserve_down_kw for setpoint in setpoints),
        )

    @api.post("/regulation")
    async def regulate(call: Call) -> CalledPowers:
        """Follow a regulation signal, and get each car's power under it.

        The service sends the powers to its own chargers. Apply those of other cars yourself, and
        report their meters, so that the needs stay correct.
        """
        controller.signal.take(call.signal, controller.now())
        await controller.refresh()
        return CalledPowers(power_kw=controller.regulate(call.signal))


def _find_session(controller: Controller, id: str) -> Session:
    """Return a session, or answer 404 if there is none with this id."""
    session = controller.sessions.find(id)
    if session is None:
        raise HTTPException(404, "There is no session with this id. See GET /v1/sessions.")
    return session
