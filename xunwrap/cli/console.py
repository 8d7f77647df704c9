"""What the program says when something is wrong."""

import sys
from collections.abc import Callable, Collection

from tqdm import tqdm

from xunwrap.cli.advice import in_flags


class UsageError(Exception):
    """The command itself is wrong, whatever the files hold."""


def say(flags: Callable[[], Collection[str]], kind: str, message: object) -> None:
    """One line on standard error, whose advice names `flags`. Commands have it as `args.say`."""
    tqdm.write(printable(f"xunwrap: {kind}: {in_flags(str(message), flags())}"), sys.stderr)


def printable(text: str) -> str:
    """Without the control characters that a file's name or header could bring."""
    return "".join(c if c.isprintable() else " " for c in text)
