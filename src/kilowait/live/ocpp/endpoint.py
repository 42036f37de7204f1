"""The WebSocket that chargers connect to."""

import asyncio
import base64
import re
import secrets
from contextlib import suppress

from fastapi import Response, WebSocket, WebSocketDisconnect

from kilowait.live.config import Charger, log
from kilowait.live.controller import Controller
from kilowait.live.faults import Incident
from kilowait.live.ocpp.link import HEARTBEAT_INTERVAL_S, ChargerLink
from kilowait.live.ocpp.rpc import Recorder
from kilowait.live.ocpp.v16 import Link16
from kilowait.live.ocpp.v21 import Link21
from kilowait.live.ocpp.v201 import Link201
from kilowait.live.rates import Bucket

MAX_FRAME_BYTES = 1_000_000
# A charger that has been silent for this long is asked for a sign of life, and then dropped.
SILENCE_S = 1.5 * HEARTBEAT_INTERVAL_S
_FRAMES_PER_SECOND = 100
_FRAMES_IN_A_BURST = 1000
_TOO_LARGE = 1009  # the WebSocket's code for closing
LINK_CLASSES: dict[str, type[ChargerLink]] = {
    "ocpp2.1": Link21,
    "ocpp2.0.1": Link201,
    "ocpp1.6": Link16,
}


class _Socket:
    """Sends on FastAPI's WebSocket."""

    def __init__(self, socket: WebSocket, name: str, record: Recorder | None) -> None:
        self._socket = socket
        self._name = name
        self._record = record

    async def send(self, message: str) -> None:
        if self._record:
            self._record(self._name, False, message)
        try:
            await self._socket.send_text(message)
        except (WebSocketDisconnect, RuntimeError) as error:
            raise ConnectionError("the charger has gone") from error


async def serve_charger(
    socket: WebSocket, name: str, controller: Controller, record: Recorder | None
) -> None:
    """Check a charger's password, agree on a version, and serve it until it disconnects."""
    charger = controller.config.chargers.get(name)
    if charger and charger.protocol != "ocpp":  # It has no password, so nobody may pose as it.
        charger = None
    if not _is_authenticated(socket, name, charger):
        # The name of an unknown charger is a stranger's text, so it is not repeated.
        words = "A charger with an unknown name was refused. Compare its address with the settings."
        if charger:
            words = f"{name} was refused for a wrong password. Check the one that it sends."
        controller.faults.count(Incident.REFUSED_CONNECTION, name if charger else "", words)
        refusal = Response(status_code=401, headers={"WWW-Authenticate": "Basic"})
        await socket.send_denial_response(refusal)
        return

    versions = [offered for offered in socket.scope["subprotocols"] if offered in LINK_CLASSES]
    if not versions:
        words = f"{name} speaks none of OCPP 1.6J, 2.0.1 and 2.1. Choose one in its settings."
        controller.faults.count(Incident.REFUSED_CONNECTION, name, words)
        await socket.send_denial_response(Response(words, status_code=400))
        return
    version = versions[0]  # The charger lists the version that it prefers first.
    await socket.accept(version)
    log.info("%s connected with %s", name, version)

    link = LINK_CLASSES[version](name, _Socket(socket, name, record), controller)
    link.open()
    try:
        with suppress(OSError):  # This includes a silence that is too long.
            await _receive_frames(socket, link, record)
    finally:
        link.close()
        log.info("%s disconnected", name)


def _is_authenticated(socket: WebSocket, name: str, charger: Charger | None) -> bool:
    """Check Basic authentication. The user name must be the charger's name."""
    # An unknown charger is checked against a random password, so it is refused in the same way.
    password = charger.password.get_secret_value() if charger else secrets.token_hex()
    if charger and charger.weak_password and not password:
        return True
    keys = [password.encode()]
    if re.fullmatch("([0-9a-fA-F]{2})+", password):  # OCPP 1.6 has the charger decode such a key.
        keys.append(bytes.fromhex(password))
    scheme, _, given = socket.headers.get("authorization", "").partition(" ")
    expected = [base64.b64encode(f"{name}:".encode() + key) for key in keys]
    matches = [secrets.compare_digest(given.strip().encode(), each) for each in expected]
    return scheme.lower() == "basic" and any(matches)


async def _receive_frames(socket: WebSocket, link: ChargerLink, record: Recorder | None) -> None:
    """Pass frames to the link until the connection closes. Too fast a charger is slowed down."""
    bucket = Bucket(_FRAMES_PER_SECOND, _FRAMES_IN_A_BURST)
    while (frame := await _next_frame(socket, link)) is not None:
        if record:
            record(link.name, True, frame)
        await link.receive(frame)
        # Even a pause of zero gives the other chargers their turn.
        pause_s = 0 if bucket.take() else 1 / _FRAMES_PER_SECOND
        await asyncio.sleep(pause_s)


async def _next_frame(socket: WebSocket, link: ChargerLink) -> str | None:
    try:
        async with asyncio.timeout(SILENCE_S):
            event = await socket.receive()
    except TimeoutError:
        link.ask_for_a_sign_of_life()
        async with asyncio.timeout(SILENCE_S):
            event = await socket.receive()
    if event["type"] == "websocket.receive":
        return event.get("text") or (event.get("bytes") or b"").decode(errors="replace")
    if event.get("code") == _TOO_LARGE:
        words = f"{link.name} sent a message of over 1 MB. Have it put fewer samples in each."
        link.controller.faults.count(Incident.REFUSED_MESSAGE, link.name, words)
    return None
