"""Checking JSON from outside against a pydantic model."""

from typing import TypeVar

from pydantic import BaseModel, ValidationError

from kilowait._support.errors import InputError
from kilowait._support.files import PathLike, read_bytes

Document = TypeVar("Document", bound=BaseModel)

MAX_DOCUMENT_MB = 256


def read_document(path: PathLike, model: type[Document]) -> Document:
    """Read one of kilowait's own JSON files."""
    try:
        return model.model_validate_json(read_bytes(path, MAX_DOCUMENT_MB))
    except ValidationError as error:
        newer = error.errors()[0]["loc"] == ("version",)
        remedy = "Upgrade kilowait." if newer else "Give a file that kilowait wrote for this use."
        raise InputError(f"{path}: {describe(error)} {remedy}") from None


def describe(error: ValidationError, skip: frozenset[str] = frozenset()) -> str:
    """The first fault, as `load.max_kw: Input should be greater than 0.`"""
    fault = error.errors()[0]
    parts = [f"[{p}]" if isinstance(p, int) else f".{p}" for p in fault["loc"] if p not in skip]
    field = "".join(parts).lstrip(".")
    message = fault["msg"].removeprefix("Value error, ").rstrip(".")
    return f"{field}: {message}." if field else f"{message}."
