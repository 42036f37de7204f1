"""Reading JSON and TOML from outside, and checking it against a pydantic model."""

import codecs
import tomllib
from typing import Any, TypeVar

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


def read_toml(path: PathLike, limit_mb: int) -> dict[str, Any]:
    """A TOML file in UTF-8, or in the UTF-16 that some Windows programs write."""
    content = read_bytes(path, limit_mb)
    is_utf_16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return tomllib.loads(content.decode("utf-16" if is_utf_16 else "utf-8-sig"))
    except UnicodeDecodeError:
        raise InputError(f"{path} is not UTF-8 text. Save it as UTF-8.") from None
    except RecursionError:
        raise InputError(f"{path} has too many brackets within brackets. Mend it.") from None
    except ValueError as error:  # It is a TOMLDecodeError, unless a number is far too long.
        remedy = "Mend that line. Text and times need quotes, and decimals a point."
        raise InputError(f"{path} is not TOML: {error}. {remedy}") from None


def describe(error: ValidationError, skip: frozenset[str] = frozenset()) -> str:
    """The first fault, as `load.max_kw: Input should be greater than 0.`"""
    fault = error.errors()[0]
    parts = [f"[{p}]" if isinstance(p, int) else f".{p}" for p in fault["loc"] if p not in skip]
    field = "".join(parts).lstrip(".")
    message = fault["msg"].removeprefix("Value error, ").rstrip(".")
    return f"{field}: {message}." if field else f"{message}."
