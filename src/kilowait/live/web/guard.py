"""Checks the token, the rate and the size of each request before the app sees it.

Every path needs the token, unless it is in `OPEN_PATHS` or is OpenADR's echo check.
"""

import hmac
import re
from functools import lru_cache

from starlette.requests import HTTPConnection
from starlette.responses import HTMLResponse, JSONResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from kilowait.live.rates import Bucket

OPEN_PATHS = {"/health", "/openapi.json", "/login"}
COOKIE = "kilowait"

# A client that has the token is trusted. Any other client is a stranger.
_TRUSTED_BODY_BYTES = 10_000_000
_TRUSTED_PER_SECOND = 2000
_TRUSTED_BURST = 20_000
_STRANGER_BODY_BYTES = 1000
_STRANGER_PER_SECOND = 50
_STRANGER_BURST = 1000
_STRANGERS_REMEMBERED = 10_000

_SECURITY_HEADERS = [
    (b"x-content-type-options", b"nosniff"),
    (
        b"content-security-policy",
        b"default-src 'self' 'unsafe-inline' data:; frame-ancestors 'none'",
    ),
]


def cookie_for(token: str) -> str:
    """Derive the cookie of a signed-in browser, so that the token itself is not stored there."""
    return hmac.digest(token.encode(), b"dashboard", "sha256").hex()


def matches(given: str, secret: str) -> bool:
    """Compare with a secret in constant time, so that the timing reveals nothing."""
    return hmac.compare_digest(given.encode(errors="replace"), secret.encode())


class Guard:
    """ASGI middleware that wraps the whole app."""

    def __init__(self, app: ASGIApp, token: str) -> None:
        self._app = app
        self._token = token
        self._trusted_bucket = Bucket(_TRUSTED_PER_SECOND, _TRUSTED_BURST)
        # The cache keeps one bucket for each address that was seen recently.
        self._stranger_bucket = lru_cache(maxsize=_STRANGERS_REMEMBERED)(_new_stranger_bucket)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan":
            await self._app(scope, receive, send)
            return
        request = HTTPConnection(scope)
        trusted = self._is_trusted(request)

        if not self._bucket_for(request, trusted).take():
            refusal = _refusal(429, "Too many requests. Slow down.", {"Retry-After": "1"})
            await refusal(scope, receive, send)
        elif scope["type"] == "websocket":
            await self._app(scope, receive, send)  # The OCPP endpoint checks its own passwords.
        elif trusted:
            await self._pass_on(scope, receive, send, _TRUSTED_BODY_BYTES)
        elif scope["path"] in OPEN_PATHS or _is_echo_check(scope):
            await self._pass_on(scope, receive, send, _STRANGER_BODY_BYTES)
        else:
            refusal = _ask_for_token(scope["path"])
            await refusal(scope, receive, send)

    def _is_trusted(self, request: HTTPConnection) -> bool:
        """Whether the request has the token, or the cookie of a signed-in browser."""
        scheme, _, given = request.headers.get("authorization", "").partition(" ")
        if scheme.lower() == "bearer":
            return matches(given, self._token)
        # Another website can make a browser send the cookie, but it cannot add a header.
        only_reads = request.scope.get("method") == "GET"
        from_dashboard = "x-requested-with" in request.headers
        if not (only_reads or from_dashboard):
            return False
        return matches(request.cookies.get(COOKIE, ""), cookie_for(self._token))

    def _bucket_for(self, request: HTTPConnection, trusted: bool) -> Bucket:
        if trusted:
            return self._trusted_bucket
        address = request.client.host if request.client else None
        return self._stranger_bucket(address)

    async def _pass_on(self, scope: Scope, receive: Receive, send: Send, max_bytes: int) -> None:
        """Give an HTTP request to the app, unless its body is larger than `max_bytes`."""
        body = await _read_body(receive, max_bytes)
        if len(body) > max_bytes:
            refusal = _refusal(413, f"The limit is {max_bytes:,} bytes. Send it in parts.")
            await refusal(scope, receive, send)
            return
        unread: list[Message] = [{"type": "http.request", "body": body}]

        async def receive_body_again() -> Message:
            return unread.pop() if unread else await receive()

        async def send_with_security_headers(message: Message) -> None:
            if "headers" in message:
                message = {**message, "headers": [*message["headers"], *_SECURITY_HEADERS]}
            await send(message)

        await self._app(scope, receive_body_again, send_with_security_headers)


def _is_echo_check(scope: Scope) -> bool:
    """An OpenADR server checks a callback before it has been given a token for it."""
    return scope["method"] == "GET" and bool(
        re.fullmatch(r"/v1/prices/[\w-]+/openadr", scope["path"])
    )


def _new_stranger_bucket(address: str | None) -> Bucket:
    """Make a full bucket. The address only serves as the key of the cache."""
    return Bucket(_STRANGER_PER_SECOND, _STRANGER_BURST)


async def _read_body(receive: Receive, max_bytes: int) -> bytes:
    """Read a request's body, but stop as soon as it is larger than `max_bytes`."""
    body = bytearray()
    has_more = True
    while has_more and len(body) <= max_bytes:
        message = await receive()
        body += message.get("body", b"")
        has_more = message.get("more_body", False)
    return bytes(body)


def _ask_for_token(path: str) -> Response:
    """Refuse a stranger. A browser that opens the dashboard is sent to the sign-in page."""
    if path == "/":
        return HTMLResponse('<meta http-equiv="refresh" content="0; url=login">', status_code=401)
    detail = "Send the token as `Authorization: Bearer TOKEN`."
    return _refusal(401, detail, {"WWW-Authenticate": "Bearer"})


def _refusal(status: int, detail: str, headers: dict[str, str] | None = None) -> Response:
    return JSONResponse({"detail": detail}, status_code=status, headers=headers)
