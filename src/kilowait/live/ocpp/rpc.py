"""Requests and answers over one WebSocket.

The ocpp library would refuse a whole message for a fault in a field that the service does not use.
So frames are read here, and the library's schemas check only what is sent.
"""

import asyncio
import json
import re
import secrets
from collections.abc import Callable, Mapping
from typing import Any, Protocol

from ocpp import messages

from kilowait.live.config import log
from kilowait.live.faults import Faults, Incident
from kilowait.live.ocpp.wire import CALL, CALL_ERROR, CALL_RESULT, Payload, UnusableError

Handler = Callable[[Payload], Payload]
# It gets the charger's name, whether the frame came from the charger, and the frame.
Recorder = Callable[[str, bool, str], None]

_LONGEST_MESSAGE_ID = 64
_UNKNOWN_MESSAGE_ID = "-1"
_ACTION_NAME = re.compile(r"[A-Za-z0-9]{1,64}")
_REMEDY = "Save its messages with kilowait commission, and send them with a bug report."

# The library is slower when it validates messages in threads.
messages.ASYNC_VALIDATION = False


class Socket(Protocol):
    """The sending side of a connection."""

    async def send(self, message: str) -> None:
        """Send one frame. Raises `ConnectionError` if the connection is closed."""


class Rpc:
    """One side of OCPP's remote procedure calls. Each side has one request open at a time."""

    def __init__(
        self,
        name: str,
        version: str,
        socket: Socket,
        handlers: Mapping[str, Handler],
        faults: Faults,
    ) -> None:
        self._name = name
        self._version = version
        self._socket = socket
        self._handlers = handlers
        self._faults = faults
        self._calling = asyncio.Lock()
        self._open: dict[str, asyncio.Future[Payload | None]] = {}

    async def receive(self, frame: str) -> None:
        """Handle one frame. If it cannot be used, the charger gets an error."""
        message = _parsed(frame)
        if message is None:
            await self._refuse(_UNKNOWN_MESSAGE_ID, "ProtocolError", "a frame that is not OCPP")
            return
        kind, message_id, *content = message
        if kind in (CALL_RESULT, CALL_ERROR):
            answer = self._open.get(message_id)
            if answer and not answer.done():
                is_result = kind == CALL_RESULT and content and isinstance(content[0], dict)
                answer.set_result(content[0] if is_result else None)
        elif kind == CALL and content and _ACTION_NAME.fullmatch(str(content[0])):
            action, payload, *_ = *content, None
            await self._answer(message_id, str(action), {} if payload is None else payload)
        else:
            await self._refuse(message_id, "ProtocolError", "a frame that is not OCPP")

    async def call(self, action: str, payload: Payload, timeout_s: float) -> Payload | None:
        """The answer, or None if it is an error. Raises `OSError` if none comes."""
        message_id = secrets.token_hex(8)
        frame = json.dumps([CALL, message_id, action, payload])
        await messages.validate_payload(messages.Call(message_id, action, payload), self._version)
        async with self._calling:
            answer: asyncio.Future[Payload | None] = asyncio.Future()
            self._open[message_id] = answer
            try:
                await self._socket.send(frame)
                async with asyncio.timeout(timeout_s):
                    return await answer
            finally:
                del self._open[message_id]

    def abandon(self) -> None:
        """The open request will get no answer, because the charger has booted or gone."""
        for answer in self._open.values():
            if not answer.done():
                answer.set_exception(ConnectionError("the charger has booted or gone"))

    async def _answer(self, message_id: str, action: str, payload: object) -> None:
        if action not in self._handlers:
            await self._refuse(message_id, "NotImplemented", f"{action}, which is unknown")
            return
        try:
            if not isinstance(payload, dict):
                raise UnusableError("it has no fields")
            result = self._handlers[action](payload)
            checked = messages.CallResult(message_id, result, action)
            await messages.validate_payload(checked, self._version)
        except UnusableError as error:
            await self._refuse(message_id, "TypeConstraintViolation", f"{action}, as {error}")
        except Exception:  # one message must not take the charger's connection with it
            words = f"The service failed on {action} from {self._name}. {_REMEDY}"
            if self._faults.count(Incident.HANDLER_ERROR, self._name, words):
                log.exception("The cause follows")
            await self._send_error(message_id, "InternalError", "The service failed.")
        else:
            await self._socket.send(json.dumps([CALL_RESULT, message_id, result]))

    async def _refuse(self, message_id: str, code: str, what: str) -> None:
        words = f"A message from {self._name} was refused: {what}. {_REMEDY}"
        self._faults.count(Incident.REFUSED_MESSAGE, self._name, words)
        await self._send_error(message_id, code, f"Refused {what}.")

    async def _send_error(self, message_id: str, code: str, description: str) -> None:
        await self._socket.send(json.dumps([CALL_ERROR, message_id, code, description, {}]))


def _parsed(frame: str) -> list[Any] | None:
    """The items of a frame, if it has at least a kind and an id."""
    try:
        message = json.loads(frame, strict=False)
    except (ValueError, RecursionError):
        return None
    has_id = isinstance(message, list) and len(message) > 1 and isinstance(message[1], str)
    return message if has_id and len(message[1]) <= _LONGEST_MESSAGE_ID else None
