"""Putting the parts together, and running them in one process."""

import asyncio
import logging
import signal
import socket
import sqlite3
import ssl
import time
from collections.abc import AsyncIterator, Callable, Coroutine, Iterable
from contextlib import asynccontextmanager, closing, suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

import uvicorn
from fastapi import FastAPI, Request, WebSocket
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse

from kilowait._support.errors import InputError
from kilowait._support.threads import small_matrices
from kilowait.live import feeds
from kilowait.live.config import Config, log
from kilowait.live.controller import Controller
from kilowait.live.ocpp.endpoint import MAX_FRAME_BYTES, serve_charger
from kilowait.live.steering import Steering
from kilowait.live.store import Store
from kilowait.live.web import api, dashboard
from kilowait.live.web.guard import Guard

Job = Callable[[], Coroutine[Any, Any, None]]

_STALLED_S = 120


class Service:
    """The controller of the site whose state is in `folder`, with its app."""

    def __init__(
        self,
        config: Config,
        folder: Path,
        now: Callable[[], float] = time.time,
        simulated: bool = False,
    ) -> None:
        self.config, self.folder, self._simulated = config, folder, simulated
        self.controller = Controller(config, Store(folder / "kilowait.db"), now)
        self.steering = Steering(self.controller)
        self._ticked = time.monotonic()

    async def tick(self) -> None:
        """Decide if need be, and send what is due."""
        await self.controller.refresh()
        self.steering.steer()
        self._ticked = time.monotonic()

    async def control(self, pause_s: float = 1.0) -> None:
        """Tick for ever."""
        while True:
            try:
                await self.tick()
                self.controller.report("control", None)
            except Exception:  # a full disk may clear, and profiles expire if it does not
                log.exception("A control step failed")
                self.controller.report("control", "A control step failed. See the log.")
            await asyncio.sleep(pause_s)

    def server(self, jobs: Iterable[Job]) -> uvicorn.Server:
        """A server that runs `jobs` and the feeds beside the app."""
        terms = self.config.server
        certificate, key = (
            path and self.folder / path for path in (terms.certificate, terms.private_key)
        )
        settings = uvicorn.Config(
            Guard(self._app(list(jobs)), terms.token.get_secret_value()),
            ssl_certfile=certificate,
            ssl_keyfile=key,
            ws_max_size=MAX_FRAME_BYTES,
            ws_per_message_deflate=False,
            timeout_graceful_shutdown=5,
            log_config=None,
            log_level="warning",
            access_log=False,
        )
        try:
            settings.load()
        except (OSError, ssl.SSLError) as error:
            raise InputError(
                f"{certificate} and {key} cannot be used for TLS ({error}). Give PEM files."
            ) from None
        return uvicorn.Server(settings)

    def _app(self, jobs: list[Job]) -> FastAPI:
        controller = self.controller

        @asynccontextmanager
        async def lifespan(app: FastAPI) -> AsyncIterator[None]:
            polls = (
                feeds.poll(feed, f"Feed {n} ({feed.kind})", self.folder, controller)
                for n, feed in enumerate(self.config.feeds, 1)
            )
            tasks = [asyncio.create_task(work) for work in (*polls, *(job() for job in jobs))]
            yield
            for task in (tasks := [*tasks, *self.steering.sending]):
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)
            with closing(controller.store):
                controller.store.save(s for s in controller.sessions.values() if not s.charger)
            log.info("Stopped")

        app = FastAPI(
            title="kilowait",
            version=version("kilowait"),
            lifespan=lifespan,
            docs_url=None,
            redoc_url=None,
        )
        app.include_router(api.routes(controller))
        app.include_router(dashboard.routes(controller, self.steering, self._simulated))
        for kind in (InputError, RequestValidationError, sqlite3.OperationalError):
            app.add_exception_handler(kind, _explain)

        @app.get("/health")
        async def health() -> JSONResponse:
            """200 while the control loop runs, and 503 if it has stalled."""
            stalled = time.monotonic() - self._ticked > _STALLED_S
            return JSONResponse({"status": "stalled" if stalled else "ok"}, 503 if stalled else 200)

        @app.websocket("/ocpp/{name}")
        async def charger(socket: WebSocket, name: str) -> None:
            await serve_charger(socket, name, controller)

        return app


def listen(host: str, port: int) -> socket.socket:
    """The socket to serve on."""
    try:
        listener = socket.create_server(
            (host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET, backlog=1024
        )
    except (OSError, OverflowError) as error:
        raise InputError(
            f"Cannot listen on {host}, port {port} ({error}). Give another --port."
        ) from None
    # Else small answers wait 40 ms for an acknowledgement.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def address(config: Config, listener: socket.socket) -> str:
    """Where the service is reached."""
    host, port = listener.getsockname()[:2]
    scheme = "https" if config.server.certificate else "http"
    return f"{scheme}://[{host}]:{port}" if ":" in host else f"{scheme}://{host}:{port}"


def run(service: Service, listener: socket.socket, jobs: Iterable[Job]) -> None:
    """Serve until a signal says to stop."""
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s")
    log.setLevel(logging.INFO)
    terms = service.config.server
    if not terms.certificate and listener.getsockname()[0] not in ("127.0.0.1", "::1"):
        log.warning("Without TLS, the token and passwords cross the network unprotected")
    # The server passes the signal on once it has stopped, and that is a clean end.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with small_matrices(), suppress(KeyboardInterrupt):
        service.server(jobs).run([listener])


async def _explain(request: Request, error: Exception) -> JSONResponse:
    if isinstance(error, RequestValidationError):
        return JSONResponse(
            {"detail": _fault(request, error).encode(errors="replace").decode()}, 422
        )
    if isinstance(error, InputError):
        return JSONResponse({"detail": str(error)}, 422)
    log.error("The database failed: %s", error)
    return JSONResponse({"detail": f"Nothing was stored: {error}. Try again."}, 503)


def _fault(request: Request, error: RequestValidationError) -> str:
    """What is wrong with a request, without its values, which may be secrets."""
    if request.method != "GET" and "json" not in request.headers.get("content-type", ""):
        return "Send a JSON body, with Content-Type: application/json."
    # The deepest fault names a field, and a misspelt field explains a missing one.
    fault = max(error.errors(), key=lambda f: (len(f["loc"]), f["type"] == "extra_forbidden"))
    if fault["type"] == "json_invalid":
        return f"The body is not valid JSON, at character {fault['loc'][-1]}."
    place = ".".join(str(part) for part in fault["loc"] if "NewSession" not in str(part))
    is_time: bool = fault["type"].startswith(("datetime", "timezone"))
    return f"{place}: {fault['msg']}." + " Write it like 2026-01-31T07:00+01:00." * is_time
