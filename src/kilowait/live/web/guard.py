"""Who may ask, how much and how often. Everything is closed unless it is listed as open."""

import hmac
from functools import lru_cache

from starlette.requests import HTTPConnection
from starlette.responses import HTMLResponse, JSONResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from kilowait.live.rates import Bucket

OPEN = {"/health", "/openapi.json", "/login"}
COOKIE = "kilowait"
MAX_BODY_BYTES, MAX_OPEN_BODY_BYTES = 10_000_000, 1000
_HEADERS = [
    (b"x-content-type-options", b"nosniff"),
    (
        b"content-security-policy",
        b"default-src 'self' 'unsafe-inline' data:; frame-ancestors 'none'",
    ),
]


def cookie_for(token: str) -> str:
    """What a signed-in browser keeps, so that the token itself is not stored there."""
    return hmac.digest(token.encode(), b"dashboard", "sha256").hex()


def matches(given: str, secret: str) -> bool:
    """Compared in constant time."""
    return hmac.compare_digest(given.encode(errors="replace"), secret.encode())


class Guard:
    """Wraps the whole app. Chargers' WebSockets check their own passwords."""

    def __init__(self, app: ASGIApp, token: str) -> None:
        self._app, self._token = app, token
        self._trusted = Bucket(2000, 20_000)
        self._stranger = lru_cache(maxsize=10_000)(lambda address: Bucket(50, 1000))

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan":
            return await self._app(scope, receive, send)
        request = HTTPConnection(scope)
        trusted = self._is_trusted(request)
        bucket = (
            self._trusted if trusted else self._stranger(request.client and request.client.host)
        )
        if not bucket.take():
            return await _refusal(429, "Too many requests. Slow down.")(scope, receive, send)
        if scope["type"] == "websocket":
            return await self._app(scope, receive, send)
        if not trusted and scope["path"] not in OPEN:
            refusal = _refusal(401, "Send the token as `Authorization: Bearer TOKEN`.")
            if scope["path"] == "/":
                refusal = HTMLResponse('<meta http-equiv="refresh" content="0; url=login">', 401)
            return await refusal(scope, receive, send)

        most, body, more = MAX_BODY_BYTES if trusted else MAX_OPEN_BODY_BYTES, bytearray(), True
        while more and len(body) <= most:
            message = await receive()
            body, more = body + message.get("body", b""), message.get("more_body", False)
        if len(body) > most:
            return await _refusal(413, f"The limit is {most:,} bytes. Send it in parts.")(
                scope, receive, send
            )
        replay: list[Message] = [{"type": "http.request", "body": bytes(body)}]

        async def receive_again() -> Message:
            return replay.pop() if replay else await receive()

        async def send_with_headers(message: Message) -> None:
            await send(
                {**message, "headers": [*message["headers"], *_HEADERS]}
                if "headers" in message
                else message
            )

        return await self._app(scope, receive_again, send_with_headers)

    def _is_trusted(self, request: HTTPConnection) -> bool:
        scheme, _, given = request.headers.get("authorization", "").partition(" ")
        if scheme.lower() == "bearer":
            return matches(given, self._token)
        # Another site can make a browser send the cookie, but not a header of its choosing.
        meant = request.scope.get("method") == "GET" or "x-requested-with" in request.headers
        return meant and matches(request.cookies.get(COOKIE, ""), cookie_for(self._token))


def _refusal(status: int, detail: str) -> Response:
    headers = {401: {"WWW-Authenticate": "Bearer"}, 429: {"Retry-After": "1"}}.get(status)
    return JSONResponse({"detail": detail}, status, headers)
