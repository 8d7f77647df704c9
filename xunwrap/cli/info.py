"""Show what is recognised in the input, and how it will be read."""

import argparse

from xunwrap.cli import reading
from xunwrap.io.read.describe import describe


def add_arguments(parser: argparse.ArgumentParser) -> None:
    reading.add_arguments(parser)


def execute(args: argparse.Namespace) -> int:
    print(describe(args.inputs, **reading.keywords(args)))
    return 0
