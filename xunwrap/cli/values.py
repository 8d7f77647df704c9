"""Argument types for argparse, and a parser that raises its errors."""

import argparse
import json
import math
from typing import Any, NoReturn

from xunwrap.cli.console import UsageError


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
    """Such as `bad,20240106_20240130`."""
    return [word.strip() for word in text.split(",")]


def counts(text: str) -> tuple[int, ...]:
    """Such as `4,16`."""
    return tuple(count(word) for word in text.split(","))


def tile(text: str) -> int | tuple[int, ...]:
    """Such as `1024` or `512,2048`."""
    sides = counts(text)
    return sides[0] if len(sides) == 1 else sides


def point(text: str) -> tuple[int, int] | dict[str, float]:
    """Such as `120,340`, a row and a column, or `y=19.4,x=-99.1`."""
    try:
        first, second = (word.strip() for word in text.split(","))
        if "=" not in text:
            return int(first), int(second)
        return {name: float(value) for name, value in (first.split("="), second.split("="))}
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is neither ROW,COLUMN nor y=Y,x=X") from None


def json_object(text: str) -> dict[str, Any]:
    """The text is never repeated in the error, since it may hold a secret."""
    try:
        return dict(json.loads(text))
    except (ValueError, TypeError):
        raise argparse.ArgumentTypeError('expected JSON such as {"profile": "radar"}') from None
