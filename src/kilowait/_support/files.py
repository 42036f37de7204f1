"""Reading and writing whole files, with errors that a user can act on."""

import os
import secrets
from pathlib import Path

import polars as pl

from kilowait._support.clock import ISO_8601
from kilowait._support.errors import InputError

PathLike = str | os.PathLike[str]
_MB = 1_000_000
FORMULA = r"^\s*[=+\-@]"


def read_bytes(path: PathLike, limit_mb: int) -> bytes:
    """The content of a file of at most `limit_mb` megabytes."""
    limit = limit_mb * _MB
    try:
        with Path(path).open("rb") as file:
            if os.fstat(file.fileno()).st_size <= limit:
                # A pipe reports no size, so the read is bounded too.
                content = b"".join(file.read(_MB) for _ in range(limit_mb + 1))
                if len(content) <= limit:
                    return content
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such file. Check the path.") from None
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Give a file that can be read.") from None
    raise InputError(f"{path} is larger than the limit of {limit_mb} MB. Split it or trim it.")


def write_atomically(path: PathLike, content: str, mode: int = 0o666) -> None:
    """Replace `path` with `content`, so that a crash leaves the old file or the new one."""
    target = Path(path)
    draft = target.parent / f".{target.name}.{secrets.token_hex(4)}"
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with os.fdopen(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as file:
            file.write(content.encode())
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another path.") from None
    finally:
        if os.path.lexists(draft):
            draft.unlink()


def csv_text(frame: pl.DataFrame) -> str:
    """`frame` as CSV, with ISO 8601 times, and with text that no spreadsheet runs as a formula."""
    as_plain_text = pl.col(pl.String).str.replace(FORMULA, "'${0}")
    return frame.with_columns(as_plain_text).write_csv(datetime_format=ISO_8601)


def write_csv(path: PathLike, frame: pl.DataFrame) -> None:
    """Write `csv_text(frame)` atomically."""
    write_atomically(path, csv_text(frame))
