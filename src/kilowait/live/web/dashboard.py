"""Serves the dashboard and its sign-in page."""

from functools import cache
from typing import Any

from fastapi import APIRouter, HTTPException, Request, Response
from fastapi.responses import HTMLResponse
from jinja2 import ChoiceLoader, PackageLoader
from plotly.offline import get_plotlyjs

from kilowait._support import clock
from kilowait.live.controller import Controller
from kilowait.live.prospects import Prospects
from kilowait.live.web import guard
from kilowait.live.web.schemas import SessionChange, SignIn
from kilowait.live.web.status import site_status
from kilowait.report.pages import templates

_SIGNED_IN_S = 365 * clock.DAY_S  # A new token signs every browser out.


def routes(controller: Controller, simulated: bool) -> APIRouter:
    """Build the routes that a browser uses. They are left out of the API's description."""
    router = APIRouter(include_in_schema=False)
    token = controller.config.server.token.get_secret_value()
    _add_sign_in_routes(router, token, simulated)
    _add_dashboard_routes(router, controller, simulated)
    return router


def _add_sign_in_routes(router: APIRouter, token: str, simulated: bool) -> None:
    @router.get("/login")
    async def sign_in_page() -> HTMLResponse:
        return HTMLResponse(_render_page("login.html", simulated))

    @router.post("/login")
    async def sign_in(given: SignIn, request: Request, response: Response) -> None:
        """Give the browser a cookie in exchange for the token."""
        if not guard.matches(given.token, token):
            raise HTTPException(401, "That is not the token in kilowait.toml.")
        secure = request.url.scheme == "https"
        response.set_cookie(
            guard.COOKIE,
            guard.cookie_for(token),
            max_age=_SIGNED_IN_S,
            httponly=True,
            samesite="strict",
            secure=secure,
        )


def _add_dashboard_routes(router: APIRouter, controller: Controller, simulated: bool) -> None:
    @router.get("/")
    async def dashboard() -> HTMLResponse:
        return HTMLResponse(_render_page("dashboard.html", simulated))

    @router.get("/plotly.js")
    def plotly() -> Response:
        """Serve the chart library, so that the dashboard works without the internet."""
        return Response(
            get_plotlyjs(),
            media_type="text/javascript",
            headers={"Cache-Control": "private, max-age=86400"},
        )

    @router.get("/status")
    async def status() -> dict[str, Any]:
        return site_status(await Prospects.of(controller))

    @router.post("/local-time")
    async def from_local_time(given: dict[str, str]) -> SessionChange:
        """Read a departure on the site's clock. The browser may be in another time zone."""
        timezone = controller.config.market.timezone
        departure = clock.read_moment("departure", given.get("departure", ""), timezone)
        return SessionChange.model_construct(departure=departure)


@cache
def _render_page(name: str, simulated: bool) -> str:
    shared = templates()
    loader = ChoiceLoader([PackageLoader(__package__, "pages"), *filter(None, [shared.loader])])
    return shared.overlay(loader=loader).get_template(name).render(simulated=simulated)
