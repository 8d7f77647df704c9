"""Argument types for argparse, and a parser that raises its errors."""

import argparse
import json
import math
from typing import Any, NoReturn

from xunwrap.cli.console import UsageError

POINT = "ROW,COLUMN, a listed point's INDEX, y=Y,x=X or lon=LON,lat=LAT"
PLACE = f"{POINT}, or an area in a GeoJSON file"


class Parser(argparse.ArgumentParser):
    """Raises `UsageError` instead of printing the usage, so that `main` reports it in one line."""

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message} (see {self.prog} --help)")


def count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number above 0")
    return int(text)


def positive(text: str) -> float:
    if not 0 < float(text) < math.inf:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number above 0")
    return float(text)


def words(text: str) -> list[str]:
    """Parse a list such as `bad,20240106_20240130`."""
    return [word.strip() for word in text.split(",")]


def counts(text: str) -> tuple[int, ...]:
    """Parse whole numbers such as `4,16`."""
    return tuple(count(word) for word in text.split(","))


def tile(text: str) -> int | tuple[int, ...]:
    """Parse a tile size such as `1024` or `512,2048`."""
    sides = counts(text)
    return sides[0] if len(sides) == 1 else sides


def point(text: str) -> tuple[int, ...] | dict[str, Any]:
    """Parse a row and a column such as `120,340`, or `y=19.4,x=-99.1`. `,name=TEXT` may follow."""
    if text.isdecimal():
        return (int(text),)
    place, has_name, name = text.partition(",name=")
    try:
        first, second = (word.strip() for word in place.split(","))
        if "=" not in text:
            return int(first), int(second)
        found = {key: float(value) for key, value in (first.split("="), second.split("="))}
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is none of {POINT}") from None
    return found | {"name": name} if has_name else found


def place(text: str) -> tuple[int, ...] | dict[str, Any]:
    """Return a `point`, or the polygons of a GeoJSON file."""
    from xunwrap.read.files import File
    from xunwrap.read.formats import geojson

    if not text.lower().endswith(geojson.SUFFIXES):
        return point(text)
    try:
        return dict(geojson.loaded(File(text)))
    except (ValueError, TypeError) as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def limits(text: str) -> tuple[float, float]:
    low, high = map(float, text.split(","))
    return low, high


def json_object(text: str) -> dict[str, Any]:
    """The text is never repeated in the error, since it may hold a secret."""
    try:
        return dict(json.loads(text))
    except (ValueError, TypeError):
        raise argparse.ArgumentTypeError('expected JSON such as {"profile": "radar"}') from None


def memory_size(text: str) -> int:
    from dask.utils import parse_bytes

    try:
        size = parse_bytes(text)
    except ValueError:
        size = 0
    if size < parse_bytes("100MB"):
        raise argparse.ArgumentTypeError(f"{text!r} is not a size of 100MB or more, such as 4GB")
    return size
