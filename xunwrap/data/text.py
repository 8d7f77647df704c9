"""Reading text files in whichever encoding and line ends an editor or a spreadsheet gave them."""

import codecs
import os
import unicodedata
from pathlib import Path
from typing import IO

MAX_BYTES = 64 * 2**20
"""Limits the memory that a wrong file can take.

SNAP's `.dim`, the largest header in use, has a few megabytes. The margin above that is a judgement.
"""

# UTF-32 comes first because its little-endian byte-order mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: str | os.PathLike[str], *, limit: int = MAX_BYTES) -> str:
    """Return the text of a local file, with `\\n` for line ends and no byte-order mark.

    UTF-8, UTF-16 and UTF-32 are recognised, and anything else is taken as Latin-1. A file of
    more than `limit` bytes, or one that is not text, raises `ValueError`.
    """
    with Path(path).open("rb") as stream:
        return text_of(stream, os.fspath(path), limit)


def text_of(stream: IO[bytes], name: str, limit: int) -> str:
    """Do as `read_text` does, for an open file."""
    raw = stream.read(limit + 1)
    if len(raw) > limit:
        raise ValueError(f"{name} is over {limit:,} bytes, too large for a header or a table")
    text = _decode(raw)
    if "\0" in text:
        raise ValueError(f"{name} holds binary data, where text was expected")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def cell_text(cell: object) -> str:
    """Return a table's cell in lower case, with ASCII minus signs, and without padding or
    apostrophes.
    """
    text = cell.decode() if isinstance(cell, bytes) else str(cell)
    return unicodedata.normalize("NFKC", text).replace("\N{MINUS SIGN}", "-").strip(" '\t").lower()


def _decode(raw: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), _guessed_encoding(raw))
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        text = raw.removeprefix(codecs.BOM_UTF8).decode("latin-1")
    return text.lstrip("\ufeff").rstrip("\0\x1a")


def _guessed_encoding(raw: bytes) -> str:
    """Return the encoding of text without a byte-order mark.

    In UTF-16, ASCII letters have a zero byte.
    """
    even, odd = raw[0:64:2], raw[1:64:2]
    if odd.count(0) > len(odd) / 2 and 0 not in even:
        return "utf-16-le"
    if even.count(0) > len(even) / 2 and 0 not in odd:
        return "utf-16-be"
    return "utf-8"
