"""Getting at the content of folders and archives, within limits."""

import gzip
import io
import os
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from kilowait._support.errors import InputError
from kilowait._support.files import read_bytes

# Ten years of 5-minute prices take 40 to 200 MB.
MAX_FILE_MB = 500
MAX_UNPACKED_MB = 500
_MAX_DEPTH = 3
_NOT_TABLES = {".md", ".pdf", ".xml", ".html", ".doc", ".docx", ".png", ".jpg", ".py", ".log"}

Source = Any  # a path, a data frame, a Download, or a list of those


class Download(NamedTuple):
    """A file that is already in memory."""

    name: str
    content: bytes


def open_all(source: Source) -> Iterator[tuple[str, Any]]:
    """The name and the bytes or data frame of each table that `source` holds."""
    return _Unpacker().open(source)


class _Unpacker:
    """Counts all that is unpacked, so that the limit holds for a source as a whole."""

    def __init__(self) -> None:
        self._room = MAX_UNPACKED_MB * 10**6

    def open(self, source: Source) -> Iterator[tuple[str, Any]]:
        if isinstance(source, Download):
            yield from self._unpack(*source)
        elif isinstance(source, list | tuple):
            for one in source:
                yield from self.open(one)
        elif not isinstance(source, str | os.PathLike):
            yield "the data frame", source
        elif (path := Path(source)).is_dir():
            inside = (file for file in sorted(path.rglob("*")) if file.is_file())
            yield from self.open([f for f in inside if _may_be_table(f.relative_to(path))])
        else:
            yield from self._unpack(str(path), read_bytes(path, MAX_FILE_MB))

    def _unpack(self, name: str, content: bytes, depth: int = 0) -> Iterator[tuple[str, bytes]]:
        if depth > _MAX_DEPTH:
            raise InputError(f"{name} is an archive within archives. Unpack it first.")
        try:
            if content.startswith(b"\x1f\x8b"):
                # The stated size can lie or wrap around, so the read is bounded too.
                self._check(name, int.from_bytes(content[-4:], "little") * (len(content) > 10**5))
                content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(self._room + 1)
                self._check(name, len(content))
                yield from self._unpack(name, content, depth + 1)
            elif content.startswith(b"PK"):
                yield from self._unzip(name, content, depth)
            else:
                self._spend(name, len(content))
                yield name, content
        except (zipfile.BadZipFile, zlib.error, OSError, EOFError, RuntimeError) as error:
            raise InputError(f"{name} cannot be unpacked ({error}). Download it again.") from None

    def _unzip(self, name: str, content: bytes, depth: int) -> Iterator[tuple[str, bytes]]:
        archive = zipfile.ZipFile(io.BytesIO(content))
        self._check(name, size := sum(member.file_size for member in archive.infolist()))
        if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
            self._spend(name, size)
            yield name, content
            return
        for member in sorted(archive.namelist()):
            if not member.endswith("/") and _may_be_table(Path(member)):
                yield from self._unpack(f"{name}:{member}", archive.read(member), depth + 1)

    def _spend(self, name: str, size: int) -> None:
        self._check(name, size)
        self._room -= size

    def _check(self, name: str, size: int) -> None:
        if size > self._room:
            raise InputError(
                f"With {name}, the input unpacks to more than the limit of {MAX_UNPACKED_MB} MB. "
                "Keep only the location and the years that you need."
            )


def _may_be_table(path: Path) -> bool:
    hidden = any(part.startswith((".", "__MACOSX", "~$")) for part in path.parts)
    return not (hidden or path.suffix.lower() in _NOT_TABLES or path.stem.lower() == "readme")
