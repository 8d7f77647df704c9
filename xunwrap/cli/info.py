"""Show how the input will be read, or with --report the quality of each unwrapped pair."""

import argparse

from xunwrap.api.opening import open_stack
from xunwrap.api.report import report
from xunwrap.cli import reading, stored
from xunwrap.cli.advice import in_flags
from xunwrap.cli.console import printable
from xunwrap.read.describe import describe

_COLUMNS = ["verdict", "days", "labelled", "reliability", "coherence", "components", "loops"]
_COLUMNS += ["closure_errors", "agreement"]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    text = (
        "for each pair of an unwrapped stack, give a verdict (good, doubtful or bad), the share of "
        "its pixels that are labelled (in a connected component), and its loop closure errors"
    )
    parser.add_argument("--report", action="store_true", help=text)
    reading.add_arguments(parser)


def execute(args: argparse.Namespace) -> int:
    if not args.report:
        lines = describe(args.inputs, **reading.keywords(args)).splitlines()
        print("\n".join(in_flags(line, args.flags()) for line in lines))
        return 0
    table = report(stored.require_unwrapped(open_stack(args.inputs, **reading.keywords(args))))
    table = table.rename(index=printable).rename_axis(None)
    shown = table[_COLUMNS].dropna(axis=1, how="all")
    print(shown.to_string(na_rep="-", float_format="{:.3f}".format))
    for name, reason in table.loc[table["verdict"].isin(["bad", "doubtful"]), "reason"].items():
        print(f"{name}: {reason}")
    return 0
