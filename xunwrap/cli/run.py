"""Unwrap the input, and write the result.

To resume an interrupted run, give the same command again.

examples:
  xunwrap run pair.geo.diff_pha.tif -o pair.zarr
  xunwrap run merged/interferograms -o stack.zarr --close-loops --workers 8
  xunwrap run merged/interferograms -o ifgramStack.h5
  xunwrap run merged/interferograms -o velocity.tif --timeseries
"""

import argparse
import time
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import xarray as xr

from xunwrap.api.closure import close_loops
from xunwrap.api.opening import open_stack
from xunwrap.api.pairs import drop_pairs
from xunwrap.api.report import report
from xunwrap.api.result import choose_looks
from xunwrap.api.timeseries import timeseries
from xunwrap.api.unwrapping import coarse_fine, multigrid
from xunwrap.cli import cluster, output, reading, stored, values
from xunwrap.cli import timeseries as series_flags
from xunwrap.cli.console import UsageError
from xunwrap.cli.prior import read_prior
from xunwrap.data.schema import is_series
from xunwrap.estimate.filters import FILTERS
from xunwrap.export.dispatch import format_of
from xunwrap.read.masks import mask_summary
from xunwrap.solvers.registry import SOLVERS
from xunwrap.stack.verdict import worst_pairs
from xunwrap.store.commit.work import Work, claimed
from xunwrap.store.writing import Then, Writing
from xunwrap.store.zarr.compare import mode_of
from xunwrap.store.zarr.summary import FailedPairsError

_METHODS = {"coarse_fine": coarse_fine, "multigrid": multigrid}
_METHOD_FLAGS = ("nlooks", "tile", "fine", "filter", "strength")
_SOME_PAIRS_FAILED = 3


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s INPUT... -o OUTPUT [options]"
    output.add_arguments(parser)
    text = "write nothing; print the plan: its stages, tasks, bytes, disk and memory"
    parser.add_argument("--dry-run", action="store_true", help=text)
    add = parser.add_argument_group("unwrapping").add_argument
    add("--nlooks", type=float, metavar="N", help="effective looks; default: from the input")
    add("--method", choices=_METHODS, help="default: coarse_fine")
    text = "the solver for each tile: %(choices)s; flow is minimum-cost flow (MCF)"
    add("--fine", choices=SOLVERS, metavar="SOLVER", help=text)
    add("--filter", choices=FILTERS, help="filter the phase before the solver")
    add("--strength", type=float, metavar="S", help="of --filter, from 0 to 1")
    add(
        "--tile",
        type=values.tile,
        metavar="N",
        help="tile size in pixels, N or ROWS,COLUMNS; smaller tiles need less memory",
    )
    text = (
        "a model's unwrapped phase in radians, on the input's grid: one file, or one for each pair"
    )
    add("--prior", action="append", metavar="PATH", help=text)
    add = parser.add_argument_group("loop closure").add_argument
    text = "then correct unwrapping errors from the closure phase of triplets and longer loops"
    add("--close-loops", action="store_true", help=text)
    add(
        "--only-close-loops",
        action="store_true",
        help="the same, for input that is already unwrapped",
    )
    add(
        "--reference",
        type=values.point,
        metavar="POINT",
        help="the reference point: ROW,COLUMN or y=Y,x=X",
    )
    stored.add_pair_flags(add, pick=False)
    add = parser.add_argument_group("time series").add_argument
    add(
        "--timeseries", action="store_true", help="close loops, and write displacement and velocity"
    )
    series_flags.add_options(add)
    cluster.add_arguments(parser)
    reading.add_arguments(parser)


def execute(args: argparse.Namespace) -> int:
    started = time.perf_counter()
    _check_flags(args)
    target, overwrite = output.resolve_target(args), args.overwrite
    if args.dry_run:
        writing, _ = _writing(Work.unclaimed(target, overwrite=overwrite), args)
        print(writing.describe(*cluster.size(args)))
        return _say_left_out(writing.left_out, args, "")
    with claimed(target, None, overwrite=overwrite) as work:
        writing, pairs_read = _writing(work, args)
        problems = list(writing.left_out)
        try:
            with cluster.started(args):
                summary = writing.run()
                if args.only_close_loops and not args.quiet:
                    # The output corrects the input's closure errors, so no pair is judged by them.
                    table = report(pairs_read).drop(columns="closure_errors")
                    summary = replace(summary, worst=worst_pairs(table))
        except FailedPairsError as error:
            if not (summary := error.summary).written + summary.skipped:
                raise
            problems += [f"{name}: {cause}" for name, cause in error.failures.items()]
    pairs = max(summary.pairs, summary.written + summary.skipped + len(problems))
    summary = replace(
        summary, store=args.output, pairs=pairs, seconds=time.perf_counter() - started
    )
    if not args.quiet:
        print(summary)
        if masks := mask_summary(pairs_read)[0]:
            print(f"  masked by {masks}")
    return _say_left_out(problems, args, _advice(writing, args))


def _writing(work: Work, args: argparse.Namespace) -> tuple[Writing, xr.Dataset]:
    """The planned run, and its input. Any output but a plain store keeps its unwrapped pairs."""
    stack = open_stack(args.inputs, skip_unreadable=True, **reading.keywords(args))
    left_out = stack.attrs.pop("skipped", [])
    result = _already_unwrapped(stack, args) if args.only_close_loops else _unwrap(stack, args)
    work.protect(result if args.prior else stack)
    out, then = output.output_of(args), None
    if args.only_close_loops:
        result = _after_unwrapping(args, result, sketch=args.dry_run)
    elif args.close_loops or args.format != "zarr":
        layout = args.zarr_format or 3, not args.unsharded, args.overviews or ()
        series = [args.timeseries, args.weights, args.min_temporal_coherence, args.drop]
        options = repr([args.format, args.close_loops, args.reference, layout, *series])
        after = partial(_after_unwrapping, args)
        then = Then(after, partial(after, sketch=True), options)
    mode = mode_of(args.overwrite, args.append)
    return Writing(work, out, result, mode, not args.quiet, then, left_out), stack


def _after_unwrapping(
    args: argparse.Namespace, stack: xr.Dataset, *, sketch: bool = False
) -> xr.Dataset:
    """Loop closure and the time series, as far as asked. A `sketch` judges no pair, to drop it."""
    if not args.close_loops:
        return stack
    if sketch:
        stack = drop_pairs(stack, stored.named_pairs(args.drop or []))
    else:
        stack = stored.without_dropped(stack, args)
    closed = close_loops(stack, reference=args.reference)
    return timeseries(closed, **series_flags.options(args)) if args.timeseries else closed


def _advice(writing: Writing, args: argparse.Namespace) -> str:
    """How to add the pairs that were left out."""
    if writing.replaces:
        return "the old output is kept; repair the input, and run the same command again"
    flag = "--overwrite" if args.only_close_loops else "--append"
    instead = " in place of --overwrite" * (args.overwrite and flag == "--append")
    return f"not all pairs are stored; repair the input, and run again with {flag}{instead}"


def _say_left_out(problems: Sequence[str], args: argparse.Namespace, advice: str) -> int:
    for problem in problems:
        args.say("left out", problem)
    if problems and advice:
        args.say("error", advice)
    return _SOME_PAIRS_FAILED if problems else 0


def _check_flags(args: argparse.Namespace) -> None:
    args.close_loops |= args.only_close_loops or args.timeseries
    if args.reference and not args.close_loops:
        raise UsageError("--reference is a point for loop closure; add --close-loops")
    if args.drop and not args.close_loops:
        raise UsageError("--drop leaves pairs out of loop closure; add --close-loops")
    if not args.timeseries and (given := list(series_flags.options(args))):
        raise UsageError(f"--{given[0].replace('_', '-')} is for a time series; add --timeseries")
    given = [name for name in ("method", "append", "prior", *_METHOD_FLAGS) if getattr(args, name)]
    if "nlooks" in given and (args.format or format_of(args.output)) == "mintpy":
        given.remove("nlooks")  # MintPy's file records it
    if args.only_close_loops and given:
        raise UsageError(f"--{given[0]} has no use with --only-close-loops; leave it out")


def _unwrap(stack: xr.Dataset, args: argparse.Namespace) -> xr.Dataset:
    if is_series(stack):
        raise ValueError("the input is a time series; xunwrap export and xunwrap plot take it")
    options = {name: value for name in _METHOD_FLAGS if (value := getattr(args, name)) is not None}
    if args.prior:
        options["prior"] = read_prior(stack, args)
    result = _METHODS[args.method or "coarse_fine"](stack, **options)
    if not {"interferogram", "phase"} & set(stack):
        args.say(
            "warning",
            "the input is already unwrapped, and is wrapped and unwrapped anew; to keep its "
            "cycles, use xunwrap export, xunwrap timeseries or --only-close-loops",
        )
    return result


def _already_unwrapped(stack: xr.Dataset, args: argparse.Namespace) -> xr.Dataset:
    attrs = {} if args.nlooks is None else {"nlooks": choose_looks(stack, args.nlooks)}
    return stored.require_unwrapped(stack).assign_attrs(attrs)
