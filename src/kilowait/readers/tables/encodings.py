"""Turns the bytes of a file into text, in whichever encoding it was saved."""

import codecs
import re
from typing import NamedTuple

import charset_normalizer

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_WESTERN = "cp1252"
_SCRIPTS = {
    _WESTERN: "Western European",
    "cp932": "Japanese",
    "cp949": "Korean",
    "gb18030": "Chinese",
    "big5": "Chinese",
    "cp1251": "Cyrillic",
    "cp1253": "Greek",
}
# Western words have a few accented letters among plain ones. Other scripts have whole runs.
_WORD_OF_ANOTHER_SCRIPT = rb"[\x80-\xff]{4}|(?:[\x81-\x83][\x40-\xfc]){3}"
_BYTES_TO_JUDGE_BY = 20_000


class Text(NamedTuple):
    """The text of a file."""

    content: str
    guessed_script: str | None = None  # if its encoding had to be guessed


def decode(content: bytes) -> Text:
    """Digits are the same in every code page, so a wrong guess can only misspell names."""
    wide = _wide_encoding(content)
    if wide:
        return Text(content.decode(wide, errors="replace"))
    try:
        return Text(content.decode("utf-8-sig"))
    except UnicodeDecodeError:
        code_page = _code_page(content[:_BYTES_TO_JUDGE_BY])
        return Text(content.decode(code_page, errors="replace"), _SCRIPTS[code_page])


def _wide_encoding(content: bytes) -> str | None:
    """Return the encoding of a file in UTF-16 or UTF-32, and None for any other file."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    # In UTF-16, every second byte of Latin text is zero.
    head = content[:400]
    if head.count(0) > len(head) // 3:
        return "utf-16-be" if head[0] == 0 else "utf-16-le"
    return None


def _code_page(head: bytes) -> str:
    if not re.search(_WORD_OF_ANOTHER_SCRIPT, head):
        return _WESTERN
    words = b" ".join(cell for cell in re.split(rb'[\n\t,;"]', head)[:-1] if not cell.isascii())
    others = [code_page for code_page in _SCRIPTS if code_page != _WESTERN]
    # Titles are short and full of signs, which would otherwise be taken for noise.
    matches = charset_normalizer.from_bytes(words, cp_isolation=others, threshold=1.0)
    best = matches.best()
    if best is None or best.encoding not in _SCRIPTS:
        return _WESTERN
    # A few words seldom tell the Asian code pages apart. But read as Japanese, the others give
    # half-width katakana, which titles hardly have.
    fits_japanese = any("cp932" in match.could_be_from_charset for match in matches)
    is_japanese = fits_japanese and not re.search("[\uff61-\uff9f]", words.decode("cp932"))
    return "cp932" if is_japanese else best.encoding
