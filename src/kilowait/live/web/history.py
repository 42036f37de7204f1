"""The routes of the sessions that have ended, with their costs."""

import math
from datetime import datetime
from typing import Annotated

import polars as pl
from fastapi import APIRouter, Depends, Query, Response
from pydantic import BaseModel, Field

from kilowait._support import clock
from kilowait._support.files import csv_text
from kilowait.live.controller import Controller
from kilowait.live.store import Session
from kilowait.live.web.schemas import Time

_MOST_SESSIONS = 100_000


class PastSession(BaseModel):
    """A session that has ended. An amount is null if one of its prices is missing."""

    id: str
    charger: str | None
    driver: str | None
    arrival: datetime
    ended: datetime
    energy_kwh: float = Field(description="What it drew.")
    cost: float | None = Field(description="Of that energy, with the fees per kWh and VAT.")
    saving: float | None = Field(description="Against drawing it at full power on arrival.")
    currency: str | None


def past_sessions(
    controller: Controller, most: int, from_s: float = 0, until_s: float = math.inf
) -> list[PastSession]:
    """The last sessions that ended in this time, the latest first."""
    sessions = controller.store.sessions_ended_in(from_s, until_s, most)
    return [_describe(session, controller) for session in sessions]


def add_routes(api: APIRouter, controller: Controller) -> None:
    """Add the routes to `api`."""

    async def chosen(
        since: Time | None = None,
        until: Time | None = None,
        limit: Annotated[int, Query(ge=1, le=_MOST_SESSIONS)] = _MOST_SESSIONS,
    ) -> list[PastSession]:
        await controller.refresh()
        from_s, until_s = (
            since.timestamp() if since else 0,
            until.timestamp() if until else math.inf,
        )
        return past_sessions(controller, limit, from_s, until_s)

    @api.get("/history")
    async def list_history(
        sessions: Annotated[list[PastSession], Depends(chosen)],
    ) -> list[PastSession]:
        """List the sessions that ended from `since` and before `until`, the latest first."""
        return sessions

    @api.get("/history.csv", response_class=Response)
    async def history_as_csv(sessions: Annotated[list[PastSession], Depends(chosen)]) -> Response:
        """The same, for a spreadsheet."""
        rows = [session.model_dump(mode="json") for session in sessions]
        frame = pl.DataFrame(rows, schema=list(PastSession.model_fields), infer_schema_length=None)
        disposition = {"Content-Disposition": 'attachment; filename="sessions.csv"'}
        return Response(csv_text(frame), media_type="text/csv", headers=disposition)


def _describe(session: Session, controller: Controller) -> PastSession:
    timezone = controller.config.market.timezone
    cost = controller.costs.cost(session, controller.paid_prices, controller.now())
    return PastSession(
        id=session.id,
        charger=session.charger,
        driver=session.driver,
        arrival=clock.moment(round(session.arrival_s), timezone),
        ended=clock.moment(round(session.ended_s or 0), timezone),
        energy_kwh=round(session.delivered_kwh, 3),
        cost=None if cost.cost is None else round(cost.cost, 4),
        saving=None if cost.saving is None else round(cost.saving, 4) + 0.0,
        currency=cost.currency,
    )
