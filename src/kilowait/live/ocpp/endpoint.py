"""The WebSocket that chargers connect to."""

import asyncio
import base64
import math
import secrets
from contextlib import suppress

from fastapi import Response, WebSocket, WebSocketDisconnect

from kilowait.live.config import log
from kilowait.live.controller import Controller
from kilowait.live.ocpp.v16 import Link16
from kilowait.live.ocpp.v201 import Link201
from kilowait.live.rates import Bucket

MAX_FRAME_BYTES = 64_000
FRAMES_A_SECOND, FRAMES_AT_ONCE = 100, 1000
_VERSIONS = {"ocpp2.0.1": Link201, "ocpp1.6": Link16}


class _Socket:
    def __init__(self, socket: WebSocket) -> None:
        self._socket = socket

    async def send(self, message: str) -> None:
        try:
            await self._socket.send_text(message)
        except (WebSocketDisconnect, RuntimeError) as error:
            raise ConnectionError("the charger has gone") from error


async def serve_charger(socket: WebSocket, name: str, controller: Controller) -> None:
    """Talk to one charger until it goes. Its user name must be its identity."""
    charger = controller.config.chargers.get(name)
    password = charger.password.get_secret_value() if charger else secrets.token_hex()
    expected = b"Basic " + base64.b64encode(f"{name}:{password}".encode())
    if not secrets.compare_digest(socket.headers.get("authorization", "").encode(), expected):
        log.warning(
            "Refused %s", f"a wrong password for {name}" if charger else "an unknown charger"
        )
        return await socket.send_denial_response(Response(None, 401, {"WWW-Authenticate": "Basic"}))
    version = next((v for v in socket.scope["subprotocols"] if v in _VERSIONS), None)
    if version is None:
        return await socket.send_denial_response(Response(f"Speak {' or '.join(_VERSIONS)}.", 400))
    await socket.accept(version)
    log.info("%s connected with %s", name, version)
    link, bucket = (
        _VERSIONS[version](name, _Socket(socket), controller),
        Bucket(FRAMES_A_SECOND, FRAMES_AT_ONCE),
    )
    for outlet in link.outlets:
        outlet.link, outlet.sent_s, outlet.highest_kw = link, -math.inf, math.inf
    controller.changed.set()
    setting_up = asyncio.create_task(link.set_up())
    try:
        with suppress(OSError):
            while (event := await socket.receive())["type"] == "websocket.receive":
                await link.receive(event.get("text") or "")
                await asyncio.sleep(0 if bucket.take() else 1 / FRAMES_A_SECOND)
    finally:
        for outlet in link.outlets:
            if outlet.link is link:  # a newer connection may have taken over
                outlet.link = None
        controller.changed.set()
        log.info("%s disconnected", name)
        setting_up.cancel()
        await asyncio.gather(setting_up, return_exceptions=True)
    return None
