"""Sends a provider's requests: within its rate limit, again after a failure, and in confidence."""

import asyncio
import json
import logging
import re
import time
from collections import deque
from collections.abc import Iterable
from contextvars import ContextVar
from importlib.metadata import version
from typing import NamedTuple
from urllib.parse import quote, urlsplit

import httpx

from kilowait._support.clock import DAY_S
from kilowait._support.errors import InputError
from kilowait.readers.providers.provider import Login, Provider, Request

MAX_DOWNLOAD_MB = 50
TIMEOUT_S = 30  # for a silence; a whole reply may take four times as long
BACK_OFF_S = (1, 3, 9)
_LONGEST_WAIT_S = 120
_LOGIN_LASTS_S = 50 * 60
_TRY_AGAIN = {408, 425, 429, 500, 502, 503, 504}
_UNAUTHORISED = {401, 403}

# httpx logs each URL, and some hold a token.
_is_sending: ContextVar[bool] = ContextVar("is_sending", default=False)
logging.getLogger("httpx").addFilter(lambda record: not _is_sending.get())


class Reply(NamedTuple):
    """What a server answered."""

    status: int
    content: bytes
    retry_after_s: float = 0.0


class Client:
    """Talks to one provider. Its errors hold no secret, and no URL."""

    def __init__(self, provider: Provider, base_url: str, secrets: Iterable[str]) -> None:
        self._provider = provider
        self._base_url = base_url.rstrip("/")
        self._secrets = [secret for secret in secrets if secret]
        self._sent_s: deque[float] = deque(maxlen=provider.rate_limit.requests)
        self._not_before_s = 0.0
        self._bearer, self._bearer_until_s = "", 0.0

    async def get(self, request: Request, login: Login | None) -> bytes | None:
        """The content of the reply, or None if the provider says that it has no such prices yet."""
        had_bearer = time.monotonic() < self._bearer_until_s
        reply = await self._send(request, await self._authorisation(login))
        if login and had_bearer and reply.status in _UNAUTHORISED:  # It has expired early.
            self._bearer_until_s = 0.0
            reply = await self._send(request, await self._authorisation(login))

        provider, is_success = self._provider, 200 <= reply.status < 300
        if reply.status in (*provider.not_yet_statuses, *request.not_yet_statuses):
            return None
        if is_success:
            return reply.content
        if reply.status not in _UNAUTHORISED and self._says_not_yet(reply):
            return None
        raise InputError(f"{self._failure(reply)} {self._remedy(reply.status)}")

    def _says_not_yet(self, reply: Reply) -> bool:
        """Whether the words of an error only mean that there are no prices."""
        words = self.own_words(reply.content)
        return words is not None and bool(re.search(self._provider.not_yet, words.encode()))

    def own_words(self, content: bytes) -> str | None:
        """What the provider says of a request that has failed."""
        pattern = self._provider.refusal
        match = re.search(pattern, content[:100_000]) if pattern else None
        return self.without_secrets(match[1].decode(errors="replace"))[:200] if match else None

    def without_secrets(self, text: str) -> str:
        """A server may repeat a request in its answer."""
        for secret in filter(None, [*self._secrets, self._bearer]):
            text = text.replace(secret, "***").replace(quote(secret, safe=""), "***")
        return text

    async def _authorisation(self, login: Login | None) -> dict[str, str]:
        if login is None:
            return {}
        if time.monotonic() >= self._bearer_until_s:
            reply = await self._send(login.request, {})
            try:
                self._bearer = str(json.loads(reply.content)[login.token_field])
            except (ValueError, LookupError, TypeError):
                raise InputError(
                    f"The login failed. {self._failure(reply)} Check the user name and password."
                ) from None
            self._bearer_until_s = time.monotonic() + _LOGIN_LASTS_S
        return {"Authorization": f"Bearer {self._bearer}"}

    async def _send(self, request: Request, headers: dict[str, str]) -> Reply:
        """Send a request until there is an answer that another try would not change."""
        name = self._provider.name
        for pause_s in (*BACK_OFF_S, None):
            await self._wait_for_turn()
            try:
                reply = await asyncio.wait_for(self._send_once(request, headers), 4 * TIMEOUT_S)
            except (
                httpx.InvalidURL,
                httpx.UnsupportedProtocol,
                httpx.LocalProtocolError,
                UnicodeError,
            ):
                raise InputError(
                    f"The request to {name} cannot be written. Check its URL, token and headers."
                ) from None
            except (httpx.HTTPError, TimeoutError) as error:
                is_late = isinstance(error, httpx.TimeoutException | TimeoutError)
                fault = "took too long to answer" if is_late else "could not be reached"
                if pause_s is None:
                    raise InputError(
                        f"{name} {fault} ({type(error).__name__}). Check the network and "
                        "the address, or try again later."
                    ) from None
            else:
                self._not_before_s = time.monotonic() + reply.retry_after_s
                if reply.status not in _TRY_AGAIN or pause_s is None:
                    break
            await asyncio.sleep(pause_s)
        return reply

    async def _wait_for_turn(self) -> None:
        limit, free_s = self._provider.rate_limit, self._not_before_s
        if len(self._sent_s) == limit.requests:
            free_s = max(free_s, self._sent_s[0] + limit.per_s)
        wait_s = free_s - time.monotonic()
        if wait_s > _LONGEST_WAIT_S:
            raise InputError(
                f"The rate limit of {self._provider.name} is reached. Try again in "
                f"{wait_s / 60:.0f} minutes."
            )
        await asyncio.sleep(max(wait_s, 0))
        self._sent_s.append(time.monotonic())

    async def _send_once(self, request: Request, headers: dict[str, str]) -> Reply:
        method = "GET" if request.json is None and request.form is None else "POST"
        has_secrets = bool(request.headers or request.form)  # No other server may get them.
        own_name = {"User-Agent": f"kilowait/{version('kilowait')}"}
        sending = _is_sending.set(True)
        try:
            async with (
                httpx.AsyncClient(timeout=TIMEOUT_S, follow_redirects=not has_secrets) as client,
                client.stream(
                    method,
                    self._url(request.path),
                    params=request.params or None,
                    headers={**own_name, **request.headers, **headers},
                    json=request.json,
                    data=request.form,
                ) as response,
            ):
                return await self._reply_of(response)
        finally:
            _is_sending.reset(sending)

    async def _reply_of(self, response: httpx.Response) -> Reply:
        content = bytearray()
        async for chunk in response.aiter_bytes():
            content += chunk
            if len(content) > MAX_DOWNLOAD_MB * 10**6:
                raise InputError(
                    f"The reply of {self._provider.name} is over the limit of {MAX_DOWNLOAD_MB} "
                    "MB. Ask for fewer days."
                )
        retry_after = response.headers.get("retry-after", "")
        retry_after_s = min(int(retry_after[:9]), DAY_S) if retry_after.isdecimal() else 0
        return Reply(response.status_code, bytes(content), retry_after_s)

    def _url(self, path: str) -> str:
        if not path.startswith("/"):
            # With another base URL, the login goes there too.
            is_own_server = self._base_url in ("", self._provider.base_url)
            return path if is_own_server else self._base_url + urlsplit(path).path
        # A user's base URL may already hold the first parts of the path.
        starts = (path[:end] for end, letter in enumerate(f"{path}/") if letter == "/")
        shared = max(filter(urlsplit(self._base_url).path.endswith, starts), key=len)
        return self._base_url + path.removeprefix(shared)

    def _failure(self, reply: Reply) -> str:
        words = self.own_words(reply.content)
        failure = f"{self._provider.name} answered {reply.status}"
        return f"{failure}: {words.rstrip('.')}." if words else f"{failure}."

    def _remedy(self, status: int) -> str:
        if status in _TRY_AGAIN:
            return "Try again later."
        if status in _UNAUTHORISED:
            return "Check the token, and that it may be used from here."
        if 300 <= status < 400:
            return "It has moved, and secrets are not passed on. Give its new address."
        return "Check the area, the dates and the address."
