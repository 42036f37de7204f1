"""Turns errors into HTTP answers that say what is wrong and what to do about it."""

import re
import sqlite3
from collections.abc import Mapping
from typing import Any

from fastapi import FastAPI, Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse

from kilowait._support.errors import InputError
from kilowait.live.faults import Faults

_TYPE_NAME = re.compile("NewSession|SiteReading|Event|Notification")


def add_handlers(app: FastAPI, faults: Faults) -> None:
    """Make `app` explain bad requests and failures of the database."""
    for error_class in (InputError, RequestValidationError):
        app.add_exception_handler(error_class, _explain)

    @app.exception_handler(sqlite3.Error)
    async def not_stored(request: Request, error: sqlite3.Error) -> JSONResponse:
        faults.count_failed_write(error)
        return JSONResponse({"detail": f"Nothing was stored: {error}. Try again."}, status_code=503)


async def _explain(request: Request, error: Exception) -> JSONResponse:
    if isinstance(error, RequestValidationError):
        detail = _describe_invalid_request(request, error)
        # A field's name comes from the client, and may contain characters that UTF-8 cannot hold.
        detail = detail.encode(errors="replace").decode()
        return JSONResponse({"detail": detail}, status_code=422)
    return JSONResponse({"detail": str(error)}, status_code=422)


def _describe_invalid_request(request: Request, error: RequestValidationError) -> str:
    """Say what is wrong with a request. Its values are not repeated, as they may be secrets."""
    if request.method != "GET" and "json" not in request.headers.get("content-type", ""):
        return "Send a JSON body, with Content-Type: application/json."
    fault = max(error.errors(), key=_helpfulness)
    if fault["type"] == "json_invalid":
        return f"The body is not valid JSON, at character {fault['loc'][-1]}."

    # Where a body may have several types, pydantic puts the type's name in the path.
    path = [str(part) for part in fault["loc"] if not _TYPE_NAME.search(str(part))]
    message = f"{'.'.join(path)}: {fault['msg'].removeprefix('Value error, ')}."
    if fault["type"].startswith(("datetime", "timezone")):
        message += " Write it like 2026-01-31T07:00+01:00."
    return message


def _helpfulness(fault: Mapping[str, Any]) -> tuple[int, bool, bool]:
    """Rank a fault. The deepest one names a field, and a misspelt field explains a missing one."""
    depth = len(fault["loc"])
    is_unknown_field = fault["type"] == "extra_forbidden"
    is_of_the_other_type = fault["type"] == "list_type"
    return depth, is_unknown_field, not is_of_the_other_type
