"""Finding the files of an earlier export that would pass for part of a new one.

An export leaves no list of its files. They are known by their names, and by the release that
xunwrap writes into each file or its header.
"""

import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from xunwrap.data.schema import SERIES, VARIABLES

_DATE = re.compile(r"\d{6,}|\d\d[A-Z][a-z]{2}\d{4}|(?<=image_)\d+")
_LAYERS = "|".join([*VARIABLES, *SERIES, "unw", "cc", "coherence", "(?:un)?closed_loops_\\w+"])
_HEADERS = (".rsc", ".hdr")
_MARK, _HEAD_BYTES = b"xunwrap", 2**16
_SAME_TIME = 60
"""Seconds by which a raster may be later than its header, and still be from the same export."""


def named_alike(folder: Path, names: Sequence[str], *, any_date: bool) -> list[str]:
    """Return the other files in `folder` whose names differ from one of these only by
    date or layer.
    """

    def pattern(name: str) -> str:
        name = _DATE.sub("*", name) if any_date else name
        start = r"(?:^|(?<=[./]))" if any_date else r"(?<=\.)"
        name = re.sub(rf"{start}(?:{_LAYERS})(?=\.)", "*", name)
        return name if any_date else name.replace(".*.", ".")

    patterns, own = set(map(pattern, names)), set(names)
    depth = max(name.count("/") for name in names)
    return sorted(n for n in _files(folder, depth) if n not in own and pattern(n) in patterns)


def is_exported(path: Path) -> bool:
    """Tell whether xunwrap wrote this file."""
    if path.is_symlink() or not path.is_file():
        return False
    if path.suffix in (*_HEADERS, ".tif", ".tiff", ".grd"):
        with path.open("rb") as stream:
            return _MARK in stream.read(_HEAD_BYTES)
    headers = (Path(f"{base}{end}") for base in (path, path.with_suffix("")) for end in _HEADERS)
    return any(
        is_exported(header) and path.stat().st_mtime < header.stat().st_mtime + _SAME_TIME
        for header in headers
    )


def _files(folder: Path, depth: int) -> Iterator[str]:
    with os.scandir(folder) as entries:
        for entry in entries:
            if not entry.is_dir(follow_symlinks=False):
                yield entry.name
            elif depth and os.access(entry.path, os.R_OK):
                yield from (f"{entry.name}/{n}" for n in _files(folder / entry.name, depth - 1))
