"""Unwrap the input, and write the result.

A run that was broken off goes on when the same command is given again.

examples:
  xunwrap run pair.geo.diff_pha.tif -o pair.zarr
  xunwrap run merged/interferograms -o stack.zarr --close-loops --workers 8
  xunwrap run merged/interferograms -o ifgramStack.h5
"""

import argparse
import time
import warnings
from dataclasses import replace
from functools import partial
from typing import Any

import dask.array as da
import xarray as xr

from xunwrap.api.unwrapping import coarse_fine, multigrid
from xunwrap.cli import cluster, output, reading, values
from xunwrap.cli.console import UsageError, say
from xunwrap.estimate.filters import FILTERS
from xunwrap.io.commit.work import claimed
from xunwrap.io.read.masks import mask_summary
from xunwrap.io.read.open import open_stack
from xunwrap.io.zarr import Summary
from xunwrap.solvers.registry import SOLVERS
from xunwrap.stack.closure import close_loops

_METHODS = {"coarse_fine": coarse_fine, "multigrid": multigrid}
_METHOD_FLAGS = ("nlooks", "tile", "fine", "filter", "strength")
_SOME_PAIRS_FAILED = 3


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s INPUT... -o OUTPUT [options]"
    output.add_arguments(parser)
    add = parser.add_argument_group("unwrapping").add_argument
    add("--nlooks", type=float, metavar="N", help="effective looks; default: from the input")
    add("--method", choices=_METHODS, help="default: coarse_fine")
    add("--fine", choices=SOLVERS, metavar="SOLVER", help="for each tile: %(choices)s")
    add("--filter", choices=FILTERS, help="filter before the solver")
    add("--strength", type=float, metavar="S", help="of --filter, from 0 to 1")
    add("--tile", type=values.tile, metavar="N", help="pixels a side, or ROWS,COLUMNS; sets memory")
    add = parser.add_argument_group("loop closure").add_argument
    add("--close-loops", action="store_true", help="then mend the cycle errors that loops show")
    add("--only-close-loops", action="store_true", help="the same, for input that is unwrapped")
    add("--reference", type=values.point, metavar="POINT", help="ROW,COLUMN or y=Y,x=X")
    cluster.add_arguments(parser)
    reading.add_arguments(parser)


def execute(args: argparse.Namespace) -> int:
    started = time.perf_counter()
    _check_flags(args)
    with claimed(output.place(args), None, overwrite=args.overwrite) as work:
        stack = open_stack(args.inputs, skip_unreadable=True, **reading.keywords(args))
        problems = list(stack.attrs.pop("skipped", []))
        work.protect(stack)
        result = _already_unwrapped(stack) if args.only_close_loops else _unwrapped(stack, args)
        if args.close_loops:
            _check_closure(result, args.reference)
        out = output.Output(args, work, problems)
        out.check(result)
        with cluster.started(args):
            summary = _store(out, result, args)
    pairs = max(summary.pairs, summary.written + summary.skipped + len(problems))
    summary = replace(
        summary, store=args.output, pairs=pairs, seconds=time.perf_counter() - started
    )
    if not args.quiet:
        print(summary)
        if masks := mask_summary(stack)[0]:
            print(f"  masked by {masks}")
    for problem in problems:
        say("left out", problem)
    if problems:
        say("error", out.advice)
    return _SOME_PAIRS_FAILED if problems else 0


def _check_flags(args: argparse.Namespace) -> None:
    args.close_loops |= args.only_close_loops
    if args.reference and not args.close_loops:
        raise UsageError("--reference is a point for loop closure; add --close-loops")
    given = [name for name in ("method", "append", *_METHOD_FLAGS) if getattr(args, name)]
    if args.only_close_loops and given:
        raise UsageError(f"--{given[0]} has no use with --only-close-loops; leave it out")


def _unwrapped(stack: xr.Dataset, args: argparse.Namespace) -> xr.Dataset:
    options = {name: value for name in _METHOD_FLAGS if (value := getattr(args, name)) is not None}
    return _METHODS[args.method or "coarse_fine"](stack, **options)


def _already_unwrapped(stack: xr.Dataset) -> xr.Dataset:
    if "unwrapped_phase" not in stack:
        raise ValueError(
            "the input was read as wrapped phase; use --close-loops to unwrap it first, or "
            "--kind unwrapped to take the unwrapped products beside it"
        )
    return stack


def _check_closure(result: xr.Dataset, reference: Any) -> None:
    """Try loop closure on an empty stack, so that it does not refuse after hours of unwrapping."""
    phase = result["unwrapped_phase"]
    empty = phase.copy(data=da.empty(phase.shape, dtype=phase.dtype, chunks=-1))
    with warnings.catch_warnings(action="ignore"):
        close_loops(empty, reference=reference)


def _store(out: output.Output, result: xr.Dataset, args: argparse.Namespace) -> Summary:
    closed = partial(close_loops, reference=args.reference)
    if args.only_close_loops:
        return out.write(closed(result), "closing loops")
    if args.close_loops:
        return out.write_staged(result, closed)
    if args.format == "zarr":
        return out.write(result, "unwrapping")
    return out.write_staged(result, lambda unwrapped: unwrapped)
