"""Opens files, folders and archives, and limits how much they may unpack to."""

import gzip
import io
import os
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from kilowait._support.errors import InputError
from kilowait._support.files import read_bytes

# Ten years of 5-minute prices take 40 to 200 MB.
MAX_FILE_MB = 500
MAX_UNPACKED_MB = 500
_MAX_DEPTH = 3
_NOT_TABLES = {".md", ".pdf", ".html", ".doc", ".docx", ".png", ".jpg", ".py", ".log"}
_HIDDEN_PREFIXES = (".", "__MACOSX", "~$")  # ~$ marks the lock file of an open workbook
_GZIP_START = b"\x1f\x8b"
_ZIP_START = b"PK"
# A workbook (xlsx or ods) is a zip archive that has one of these members.
_WORKBOOK_MEMBERS = {"[Content_Types].xml", "mimetype"}

Source = Any  # a path, a data frame, a Download, or a list of those


class Download(NamedTuple):
    """A file that is already in memory."""

    name: str
    content: bytes


def open_all(source: Source) -> Iterator[tuple[str, Any]]:
    """Yield each file or data frame in `source`, as its name and its bytes or the frame itself."""
    return _Unpacker().open(source)


class _Unpacker:
    """Counts all the bytes that are unpacked, so that the limit holds for a source as a whole."""

    def __init__(self) -> None:
        self._bytes_left = MAX_UNPACKED_MB * 10**6

    def open(self, source: Source) -> Iterator[tuple[str, Any]]:
        if isinstance(source, Download):
            yield from self._unpack(source.name, source.content)
        elif isinstance(source, list | tuple):
            for item in source:
                yield from self.open(item)
        elif isinstance(source, str | os.PathLike):
            path = Path(source)
            if path.is_dir():
                yield from self.open(_table_files_in(path))
            else:
                yield from self._unpack(str(path), read_bytes(path, MAX_FILE_MB))
        else:
            yield "the data frame", source

    def _unpack(self, name: str, content: bytes, depth: int = 0) -> Iterator[tuple[str, bytes]]:
        if depth > _MAX_DEPTH:
            raise InputError(f"{name} is an archive within archives. Unpack it first.")
        try:
            if content.startswith(_GZIP_START):
                content = self._gunzip(name, content)
                yield from self._unpack(name, content, depth + 1)
            elif content.startswith(_ZIP_START):
                yield from self._unzip(name, content, depth)
            else:
                self._spend(name, len(content))
                yield name, content
        except (zipfile.BadZipFile, zlib.error, OSError, EOFError, RuntimeError) as error:
            raise InputError(f"{name} cannot be unpacked ({error}). Download it again.") from None

    def _gunzip(self, name: str, content: bytes) -> bytes:
        # The last four bytes state the unpacked size, so a large file can be refused early.
        if len(content) > 10**5:
            self._check(name, int.from_bytes(content[-4:], "little"))
        # The stated size can be false or wrap around, so the read is bounded too.
        unpacked = gzip.GzipFile(fileobj=io.BytesIO(content)).read(self._bytes_left + 1)
        self._check(name, len(unpacked))
        return unpacked

    def _unzip(self, name: str, content: bytes, depth: int) -> Iterator[tuple[str, bytes]]:
        archive = zipfile.ZipFile(io.BytesIO(content))
        size = sum(member.file_size for member in archive.infolist())
        self._check(name, size)
        if _WORKBOOK_MEMBERS & set(archive.namelist()):
            self._spend(name, size)
            yield name, content
            return
        for member in _possible_tables(m for m in archive.namelist() if not m.endswith("/")):
            yield from self._unpack(f"{name}:{member}", archive.read(member), depth + 1)

    def _spend(self, name: str, size: int) -> None:
        self._check(name, size)
        self._bytes_left -= size

    def _check(self, name: str, size: int) -> None:
        if size > self._bytes_left:
            raise InputError(
                f"With {name}, the input unpacks to more than the limit of {MAX_UNPACKED_MB} MB. "
                "Keep only the location and the years that you need."
            )


def _table_files_in(folder: Path) -> list[Path]:
    files = (str(path.relative_to(folder)) for path in folder.rglob("*") if path.is_file())
    return [folder / name for name in _possible_tables(files)]


def _possible_tables(names: Iterable[str]) -> list[str]:
    """Beside other tables, an XML file is most likely a description of them."""
    possible = sorted((name for name in names if _may_be_table(Path(name))), key=Path)
    return [name for name in possible if not name.lower().endswith(".xml")] or possible


def _may_be_table(path: Path) -> bool:
    is_hidden = any(part.startswith(_HIDDEN_PREFIXES) for part in path.parts)
    is_document = path.suffix.lower() in _NOT_TABLES or path.stem.lower() == "readme"
    return not (is_hidden or is_document)
