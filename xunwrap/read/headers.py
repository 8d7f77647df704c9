"""Parsing text headers: lines of keys and values, or XML."""

import math
import re
from collections.abc import Iterable, Mapping
from typing import Any
from xml.etree.ElementTree import Element, ParseError

from defusedxml import DefusedXmlException, ElementTree

from xunwrap.read.files import MAX_HEADER_BYTES, File

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eEdD][-+]?\d+)?", re.A)
_LINE = re.compile(r"([^\s:=;]+)[\s:=;]+(.*)")


class Header:
    """Values by key, in any letter case. Its errors name the file and the key."""

    def __init__(self, source: object, entries: Iterable[tuple[str, Any]]) -> None:
        self.source = source
        self._values: dict[str, str] = {}
        for key, value in entries:
            text = value.decode("latin-1") if isinstance(value, bytes) else str(value)
            if text := text.strip().strip("\"';").strip():
                self._values[" ".join(key.lower().split())] = text

    def __contains__(self, key: str) -> bool:
        return key.lower() in self._values

    def text(self, key: str, default: str = "") -> str:
        return self._values.get(key.lower(), default)

    def numbers(self, key: str) -> list[float]:
        """Return the numbers with which the value starts. Units may follow them."""
        found = []
        for word in self.text(key).replace(";", " ").split():
            if not _NUMBER.fullmatch(word):
                break
            found.append(float(word.lower().replace("d", "e")))
        if key in self and not (found and all(map(math.isfinite, found))):
            raise self._error(key, "a number with a decimal point and no separators")
        return found

    def number(self, *keys: str) -> float | None:
        """Return the first number of the first of `keys` that has a value other than
        "none" or "nan".
        """
        present = (key for key in keys if self.text(key, "none").lower() not in ("none", "nan"))
        return next((self.numbers(key)[0] for key in present), None)

    def required(self, *keys: str) -> float:
        if (value := self.number(*keys)) is None:
            raise ValueError(f"{self.source} lacks {keys[0]}")
        return value

    def whole(self, *keys: str, default: int | None = None) -> int:
        """Return the non-negative integer under the first of `keys` that is present."""
        key = next((key for key in keys if key in self), None)
        if key is None and default is not None:
            return default
        value = self.required(*keys)
        if key and (value % 1 or not 0 <= value < 2**53):
            raise self._error(key, "a whole number from 0 to 2**53")
        return int(value)

    def choice(self, key: str, meanings: Mapping[str, str], default: str = "") -> str:
        """Return the entry of `meanings` for the value of `key`, in lower case."""
        if (value := self.text(key, default).lower()) not in meanings:
            raise self._error(key, f"one of {', '.join(meanings)}")
        return meanings[value]

    def looks(self, azimuth: str, range_: str) -> tuple[int, int] | None:
        """Return the azimuth and range looks under these two keys, if both are from 1 to 9,999."""
        found = round(self.number(azimuth) or 0), round(self.number(range_) or 0)
        return found if 0 < min(found) <= max(found) < 10_000 else None

    def _error(self, key: str, wanted: str) -> ValueError:
        return ValueError(
            f"{self.source} gives {key} as {self.text(key)[:40]!r}; expected {wanted}"
        )


def read_words(file: File) -> Header:
    """Parse a header whose keys are single words: ROI_PAC's `.rsc`, GAMMA's `.par`,
    GMTSAR's `.PRM`.
    """
    lines = (_LINE.match(line.strip()) for line in file.text().split("\n"))
    return Header(file, ((line[1].strip("\"'"), line[2]) for line in lines if line))


def read_xml(file: File, limit: int = MAX_HEADER_BYTES) -> Element:
    """Return the root element. A DTD is refused, since its entities can expand without limit."""
    # The text is decoded already, whatever encoding the declaration claims.
    text = re.sub(r"^<\?xml[^>]*>", "", file.text(limit).lstrip())
    try:
        return ElementTree.fromstring(text, forbid_dtd=True)
    except DefusedXmlException:
        raise ValueError(f"{file} declares a DTD or entities, which no processor writes") from None
    except ParseError as error:
        raise ValueError(f"{file} is not well-formed XML: {error}") from None
