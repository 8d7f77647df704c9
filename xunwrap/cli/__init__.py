"""The command line."""

from xunwrap.cli.program import main

__all__ = ["main"]
