"""Puts the parts of the service together, and runs them in one process."""

import asyncio
import logging
import signal
import socket
import ssl
import time
from collections.abc import AsyncIterator, Callable, Coroutine, Iterable
from contextlib import asynccontextmanager, closing, suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

import uvicorn
from fastapi import FastAPI, WebSocket
from fastapi.responses import JSONResponse

from kilowait._support.errors import InputError
from kilowait._support.threads import small_matrices
from kilowait.live.config import Config, MarketTerms, log
from kilowait.live.controller import Controller
from kilowait.live.faults import Incident
from kilowait.live.feed_settings import with_terms_of_provider
from kilowait.live.feeds import Poller
from kilowait.live.mqtt.bridge import Bridge
from kilowait.live.ocpp.endpoint import MAX_FRAME_BYTES, serve_charger
from kilowait.live.ocpp.rpc import Recorder
from kilowait.live.regulator import Regulator
from kilowait.live.steering import Steering
from kilowait.live.store import Store
from kilowait.live.web import api, dashboard, errors, metrics
from kilowait.live.web.guard import Guard
from kilowait.readers.tariffs import read_tariff
from kilowait.site.tariff import Tariff

# A job runs in the background for as long as the server does.
Job = Callable[[], Coroutine[Any, Any, None]]

# Without a control step for this long, /health reports that the service has stalled.
_STALLED_S = 120
_CLOCK_STEP_S = 60


class Service:
    """The controller of one site, with its web app. Its database is in `folder`."""

    def __init__(
        self,
        config: Config,
        folder: Path,
        now: Callable[[], float] = time.time,
        simulated: bool = False,
    ) -> None:
        self.config = config = with_terms_of_provider(config)
        self.folder = folder
        tariff = _tariff_of(config.market, folder)
        self.controller = Controller(config, Store(folder / "kilowait.db"), now, tariff)
        for number, note in enumerate(tariff.notes if tariff else ()):
            self.controller.faults.report(f"tariff {number}", note)
        for number, warning in enumerate(self.controller.outlets.wiring.warnings()):
            self.controller.faults.report(f"wiring {number}", warning)
        self.pollers = [
            Poller(feed, number, folder, self.controller)
            for number, feed in enumerate(config.feeds, start=1)
        ]
        self.bridge = Bridge(config.mqtt, folder, self.controller) if config.mqtt else None
        self.record: Recorder | None = None  # It gets every frame of every charger.
        self.steering = Steering(self.controller)
        self.regulator = Regulator(self.controller)
        self.controller.signal.on_signal = self.regulator.steer
        self._simulated = simulated
        self._last_tick_s = time.monotonic()

    async def tick(self) -> None:
        """Run one control step: update the setpoints, and send the profiles that are due."""
        await self.controller.refresh()
        self.steering.steer()
        self.regulator.steer()
        self._last_tick_s = time.monotonic()

    async def control(self, pause_s: float = 1.0) -> None:
        """Run control steps for ever."""
        behind_s = self.controller.now() - time.monotonic()
        while True:
            before_s, behind_s = behind_s, self.controller.now() - time.monotonic()
            if abs(behind_s - before_s) > _CLOCK_STEP_S:
                self._note_clock_step(behind_s - before_s)
            try:
                await self.tick()
                self.controller.faults.report("control", None)
            except Exception:  # The cause may pass. If it does not, the profiles expire safely.
                log.exception("A control step failed")
                self.controller.faults.report("control", "A control step failed. See the log.")
            await asyncio.sleep(pause_s)

    def _note_clock_step(self, seconds: float) -> None:
        self.controller.distrust_the_past(self.controller.now())
        words = (
            f"This computer's clock stepped by {seconds / 60:+.0f} minutes. Check its time server."
        )
        self.controller.faults.count(Incident.CLOCK_STEP, "clock", words)

    def server(self, jobs: Iterable[Job]) -> uvicorn.Server:
        """Build a server that runs the app, with `jobs` and the price feeds in the background."""
        settings = self.config.server
        certificate = self.folder / settings.certificate if settings.certificate else None
        key = self.folder / settings.private_key if settings.private_key else None
        app = Guard(self._app(list(jobs)), settings.token.get_secret_value())
        server_config = uvicorn.Config(
            app,
            ssl_certfile=certificate,
            ssl_keyfile=key,
            ws_max_size=MAX_FRAME_BYTES,
            ws_ping_timeout=None,  # Some chargers never answer a ping. Any message shows life.
            ws_per_message_deflate=False,
            timeout_graceful_shutdown=5,
            log_config=None,
            log_level="warning",
            access_log=False,
        )
        try:
            server_config.load()
        except (OSError, ssl.SSLError) as error:
            raise InputError(
                f"{certificate} and {key} cannot be used for TLS ({error}). Give PEM files."
            ) from None
        return uvicorn.Server(server_config)

    def _app(self, jobs: list[Job]) -> FastAPI:
        """Build the app with all its routes."""

        @asynccontextmanager
        async def lifespan(app: FastAPI) -> AsyncIterator[None]:
            tasks = self._start_tasks(jobs)
            yield
            await self._shut_down(tasks)

        app = FastAPI(
            title="kilowait",
            version=version("kilowait"),
            lifespan=lifespan,
            docs_url=None,
            redoc_url=None,
        )
        app.include_router(api.routes(self.controller))
        app.include_router(dashboard.routes(self.controller, self._simulated))
        app.include_router(metrics.routes(self.controller, self.steering))
        errors.add_handlers(app, self.controller.faults)

        @app.get("/health")
        async def health() -> JSONResponse:
            """Answer 200 while the control loop runs, and 503 if it has stalled."""
            if time.monotonic() - self._last_tick_s > _STALLED_S:
                return JSONResponse({"status": "stalled"}, status_code=503)
            return JSONResponse({"status": "ok"})

        @app.websocket("/ocpp/{name}")
        async def charger(socket: WebSocket, name: str) -> None:
            await serve_charger(socket, name, self.controller, self.record)

        return app

    def _start_tasks(self, jobs: list[Job]) -> list[asyncio.Task[None]]:
        """Start the price feeds, the link to MQTT and the jobs."""
        own_jobs: list[Job] = [poller.run for poller in self.pollers]
        own_jobs += [self.bridge.run] if self.bridge else []
        return [asyncio.create_task(job()) for job in own_jobs + jobs]

    async def _shut_down(self, tasks: list[asyncio.Task[None]]) -> None:
        """Stop all background work, and close the database."""
        await _stop([*tasks, *self.steering.sending, *self.regulator.sending.values()])
        # A session without a charger may have no meter, and an earlier write may have failed.
        with (
            closing(self.controller.store) as store,
            self.controller.faults.despite_failed_writes(),
        ):
            store.save(self.controller.sessions.values())
            if self.controller.meter_log:
                self.controller.meter_log.save(self.controller.now())
        log.info("Stopped")


def _tariff_of(terms: MarketTerms, folder: Path) -> Tariff | None:
    if terms.tariff is None:
        return None
    tariff = read_tariff(folder / terms.tariff)
    if tariff.follows_clock and "timezone" not in terms.model_fields_set:
        raise InputError(f"It is unclear whose clock {tariff.source} follows. Set market.timezone.")
    return tariff


def listen(host: str, port: int) -> socket.socket:
    """Open the socket on which the service listens."""
    family = socket.AF_INET6 if _is_ipv6(host) else socket.AF_INET
    try:
        listener = socket.create_server((host, port), family=family, backlog=1024)
    except (OSError, OverflowError) as error:
        raise InputError(
            f"Cannot listen on {host}, port {port} ({error}). Give another --port."
        ) from None
    # Without this option, small answers wait 40 ms for an acknowledgement.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def address(config: Config, listener: socket.socket) -> str:
    """Return the URL of the service."""
    host, port, *_ = listener.getsockname()
    scheme = "https" if config.server.certificate else "http"
    if _is_ipv6(host):
        host = f"[{host}]"
    return f"{scheme}://{host}:{port}"


def run(service: Service, listener: socket.socket, jobs: Iterable[Job]) -> None:
    """Serve until the process gets a signal to stop."""
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s")
    log.setLevel(logging.INFO)
    host, *_ = listener.getsockname()
    is_loopback = host in ("127.0.0.1", "::1")
    if not is_loopback and not service.config.server.certificate:
        log.warning("Without TLS, the token and passwords cross the network unprotected")
    # Uvicorn raises the signal again after it has stopped. Treat SIGTERM like Ctrl-C, a clean exit.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with small_matrices(), suppress(KeyboardInterrupt):
        service.server(jobs).run([listener])


def _is_ipv6(host: str) -> bool:
    return ":" in host


async def _stop(tasks: list[asyncio.Task[None]]) -> None:
    """A library may swallow a cancellation, or turn it into an error. So it is repeated."""
    while running := [task for task in tasks if not task.done()]:
        for task in running:
            task.cancel()
        await asyncio.wait(running, timeout=2)
    await asyncio.gather(*tasks, return_exceptions=True)
