"""Printing errors and warnings."""

import sys
from collections.abc import Callable, Collection

from xunwrap.cli.advice import in_flags


class UsageError(Exception):
    """A mistake in the arguments, whatever the files contain. The exit status is 2."""


def say(flags: Callable[[], Collection[str]], kind: str, message: object) -> None:
    """Print `xunwrap: KIND: MESSAGE` on standard error, with flags in place of Python keywords.

    Commands call it as `args.say(kind, message)`.
    """
    from tqdm import tqdm

    tqdm.write(printable(f"xunwrap: {kind}: {in_flags(str(message), flags())}"), sys.stderr)


def printable(text: str) -> str:
    """Replace control characters, which may come from a file's name or header, by spaces."""
    return "".join(c if c.isprintable() else " " for c in text)
