"""The WebSocket that chargers connect to."""

import asyncio
import base64
import secrets
from contextlib import suppress

from fastapi import Response, WebSocket, WebSocketDisconnect

from kilowait.live.config import Charger, log
from kilowait.live.controller import Controller
from kilowait.live.ocpp.link import ChargerLink
from kilowait.live.ocpp.v16 import Link16
from kilowait.live.ocpp.v201 import Link201
from kilowait.live.rates import Bucket

MAX_FRAME_BYTES = 64_000
_FRAMES_PER_SECOND = 100
_FRAMES_IN_A_BURST = 1000
_LINK_CLASSES = {"ocpp2.0.1": Link201, "ocpp1.6": Link16}


class _Socket:
    """Adapts FastAPI's WebSocket to the ocpp library."""

    def __init__(self, socket: WebSocket) -> None:
        self._socket = socket

    async def send(self, message: str) -> None:
        try:
            await self._socket.send_text(message)
        except (WebSocketDisconnect, RuntimeError) as error:
            raise ConnectionError("the charger has gone") from error


async def serve_charger(socket: WebSocket, name: str, controller: Controller) -> None:
    """Check a charger's password, agree on a version, and serve it until it disconnects."""
    charger = controller.config.chargers.get(name)
    if not _is_authenticated(socket, name, charger):
        refused = f"a wrong password for {name}" if charger else "an unknown charger"
        log.warning("Refused %s", refused)
        refusal = Response(status_code=401, headers={"WWW-Authenticate": "Basic"})
        await socket.send_denial_response(refusal)
        return

    versions = [offered for offered in socket.scope["subprotocols"] if offered in _LINK_CLASSES]
    if not versions:
        refusal = Response(f"Speak {' or '.join(_LINK_CLASSES)}.", status_code=400)
        await socket.send_denial_response(refusal)
        return
    version = versions[0]  # The charger lists the version that it prefers first.
    await socket.accept(version)
    log.info("%s connected with %s", name, version)

    link = _LINK_CLASSES[version](name, _Socket(socket), controller)
    _mark_online(link)
    setting_up = asyncio.create_task(link.set_up())
    try:
        with suppress(OSError):
            await _receive_frames(socket, link)
    finally:
        _mark_offline(link)
        log.info("%s disconnected", name)
        setting_up.cancel()
        await asyncio.gather(setting_up, return_exceptions=True)


def _is_authenticated(socket: WebSocket, name: str, charger: Charger | None) -> bool:
    """Check Basic authentication. The user name must be the charger's name."""
    # An unknown charger is checked against a random password, so it is refused in the same way.
    password = charger.password.get_secret_value() if charger else secrets.token_hex()
    expected = b"Basic " + base64.b64encode(f"{name}:{password}".encode())
    given = socket.headers.get("authorization", "").encode()
    return secrets.compare_digest(given, expected)


async def _receive_frames(socket: WebSocket, link: ChargerLink) -> None:
    """Pass frames to the link until the connection closes. Too fast a charger is slowed down."""
    bucket = Bucket(_FRAMES_PER_SECOND, _FRAMES_IN_A_BURST)
    while True:
        event = await socket.receive()
        if event["type"] != "websocket.receive":
            return
        await link.receive(event.get("text") or "")
        # Even a pause of zero gives the other chargers their turn.
        pause_s = 0 if bucket.take() else 1 / _FRAMES_PER_SECOND
        await asyncio.sleep(pause_s)


def _mark_online(link: ChargerLink) -> None:
    for outlet in link.outlets:
        outlet.link = link
        outlet.request_profile()
    link.controller.changed.set()


def _mark_offline(link: ChargerLink) -> None:
    for outlet in link.outlets:
        if outlet.link is link:  # Otherwise the charger has already connected again.
            outlet.link = None
    link.controller.changed.set()
