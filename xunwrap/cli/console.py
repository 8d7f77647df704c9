"""What the program says when something is wrong."""

import sys

from tqdm import tqdm


class UsageError(Exception):
    """The command itself is wrong, whatever the files hold."""


def say(kind: str, message: object) -> None:
    """One line, without the control characters that a file's name or header could bring."""
    text = "".join(c if c.isprintable() else " " for c in f"xunwrap: {kind}: {message}")
    tqdm.write(text, sys.stderr)
