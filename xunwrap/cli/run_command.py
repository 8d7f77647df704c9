"""`xunwrap run`: unwrapping the input, and whatever is to follow from it."""

import argparse
import time
import warnings
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import xarray as xr

from xunwrap.api.closure import close_loops
from xunwrap.api.pairs import drop_pairs
from xunwrap.api.report import report
from xunwrap.api.result import choose_looks
from xunwrap.api.unwrapping import coarse_fine, multigrid
from xunwrap.cli import cluster, input_flags, output, stored
from xunwrap.cli import timeseries_command as series_flags
from xunwrap.cli.console import UsageError
from xunwrap.cli.known_files import KnownFiles
from xunwrap.cli.prior import read_prior
from xunwrap.data.schema import is_series
from xunwrap.export.dispatch import format_of
from xunwrap.plan.runner import WriteError, log
from xunwrap.read.checksums import DamageError
from xunwrap.read.identify import identify, warnings_for
from xunwrap.read.inventory import Inventory
from xunwrap.read.masks import mask_summary
from xunwrap.read.native import Native
from xunwrap.stack.verdict import worst_pairs
from xunwrap.store.commit.work import UNWRAPPED_STORE, Work, claimed
from xunwrap.store.monitoring import Point, Then
from xunwrap.store.writing import Writing
from xunwrap.store.zarr.compare import MismatchError, mode_of
from xunwrap.store.zarr.damage import is_damaged
from xunwrap.store.zarr.summary import FailedPairsError, Summary

_METHODS = {"coarse_fine": coarse_fine, "multigrid": multigrid}
_METHOD_FLAGS = ("nlooks", "tile", "fine", "filter", "strength")
_NOT_IN_SPACE_AND_TIME = (
    "close_loops",
    "only_close_loops",
    "drop",
    "append",
    "method",
    "prior",
    *_METHOD_FLAGS[2:],
)
_SOME_PAIRS_FAILED = 3


def execute(args: argparse.Namespace) -> int:
    started = time.perf_counter()
    _check_flags(args)
    target, overwrite = output.resolve_target(args), args.overwrite
    if args.dry_run:
        writing = _writing(Work.unclaimed(target, overwrite=overwrite), args, _open(args)[1])
        print(writing.describe(*cluster.size(args)))
        return _say_left_out(writing.left_out, args, "")
    with claimed(target, None, overwrite=overwrite) as work:
        work.replace_changed, known = args.replace_changed, _known_files(work, args)
        outcome = _with_new_files(work, args, known) if known and known.passed_over else None
        if outcome is None:
            outcome = _run(work, args, *_open(args))
        writing, found, pairs_read, summary, failures = outcome
        if known:
            known.record(found, pairs_read, failures)
    problems = list(writing.left_out)
    changed = [cause for cause in failures.values() if isinstance(cause, MismatchError)]
    problems += [f"{name}: {cause}" for name, cause in failures.items() if cause not in changed]
    counted = sum(isinstance(cause, LookupError | DamageError) for cause in failures.values())
    pairs = max(summary.pairs, summary.written + summary.skipped + len(problems) - counted)
    summary = replace(
        summary, store=args.output, pairs=pairs, seconds=time.perf_counter() - started
    )
    if not args.quiet:
        print(summary)
        if masks := mask_summary(pairs_read)[0]:
            print(f"  masked by {masks}")
    for cause in changed:
        args.say("error", cause)
    return _say_left_out(problems, args, _advice(writing, args)) or _SOME_PAIRS_FAILED * bool(
        changed
    )


class _Outcome(NamedTuple):
    writing: Writing
    found: Native | Inventory
    stack: xr.Dataset
    summary: Summary
    failures: dict[str, Exception]


def _open(args: argparse.Namespace) -> tuple[Native | Inventory, xr.Dataset]:
    found, stack = _identify(args)
    _warn_of(found, stack)
    return found, stack


def _identify(
    args: argparse.Namespace, without: Collection[str] = ()
) -> tuple[Native | Inventory, xr.Dataset]:
    keywords = input_flags.keywords(args) | {"skip_unreadable": True}
    return identify(args.inputs, keywords, without, prefers_dates=args.space_time)


def _warn_of(found: Native | Inventory, stack: xr.Dataset) -> None:
    for message in warnings_for(found, stack):
        warnings.warn(message, stacklevel=1)


def _known_files(work: Work, args: argparse.Namespace) -> KnownFiles | None:
    if not args.append or args.prior:
        return None
    store = work.area / UNWRAPPED_STORE if _keeps_pairs(args) else work.output
    known = KnownFiles(work, store, args, input_flags.keywords(args))
    if args.replace_changed or (known.passed_over and _keeps_pairs(args) and is_damaged(store)):
        known.forget()
    return known


def _with_new_files(work: Work, args: argparse.Namespace, known: KnownFiles) -> _Outcome | None:
    """Return the run without the files of stored pairs, or `None` if anything is amiss in it."""
    log.info("passing over %d files of stored pairs, which are unchanged", len(known.passed_over))
    try:
        found, stack = _identify(args, known.passed_over)
        if known.suffice(found, stack):
            _warn_of(found, stack)  # Before, a file may only seem to lack its pair.
            outcome = _run(work, args, found, stack)
            if not any(
                isinstance(e, MismatchError | DamageError) for e in outcome.failures.values()
            ):
                return outcome
    except (ValueError, OSError) as error:
        if isinstance(error, WriteError):
            raise
    log.info("the new files do not suffice, so all are opened")
    known.forget()
    return None


def _run(work: Work, args: argparse.Namespace, found: Any, stack: xr.Dataset) -> _Outcome:
    writing, failures = _writing(work, args, stack), {}
    try:
        with cluster.started(args):
            summary = writing.run()
            if args.only_close_loops and not (args.quiet or args.append):
                # The output corrects the input's closure errors, so no pair is judged by them.
                table = report(stack).drop(columns="closure_errors")
                summary = replace(summary, worst=worst_pairs(table))
    except FailedPairsError as error:
        if not (summary := error.summary).written + summary.skipped:
            raise
        failures = error.failures
    return _Outcome(writing, found, stack, summary, failures)


def _keeps_pairs(args: argparse.Namespace) -> bool:
    """Any output but a plain store is made from unwrapped pairs that are stored first."""
    is_plain = args.format == "zarr" and not args.close_loops
    return not (is_plain or args.space_time) and (args.append or not args.only_close_loops)


def _writing(work: Work, args: argparse.Namespace, stack: xr.Dataset) -> Writing:
    """Return the planned run."""
    left_out = stack.attrs.pop("skipped", [])
    result = _already_unwrapped(stack, args) if args.only_close_loops else _unwrap(stack, args)
    work.protect(result if args.prior else stack)
    out, then = output.output_of(args), None
    if args.space_time and args.timeseries:
        result = series_flags.inverted(result, args, args.reference)
    elif args.only_close_loops and not _keeps_pairs(args):
        result = _after_unwrapping(args, result, sketch=args.dry_run)
    elif _keeps_pairs(args):
        layout = args.zarr_format or 3, not args.unsharded, args.overviews or ()
        series = [args.timeseries, args.weights, args.min_temporal_coherence, args.drop]
        series += [(n, v) for n in series_flags.OPTIONS[2:] if (v := getattr(args, n))]
        options = repr([args.format, args.close_loops, args.reference, layout, *series])
        after = partial(_after_unwrapping, args)
        then = Then(
            after, partial(after, sketch=True), options, args.close_loops and not args.reference
        )
    mode = mode_of(args.overwrite, args.append)
    return Writing(work, out, result, mode, not args.quiet, then, left_out)


def _after_unwrapping(
    args: argparse.Namespace, stack: xr.Dataset, point: Point | None = None, *, sketch: bool = False
) -> xr.Dataset:
    """Close the loops and invert, as far as asked. A `sketch` judges no pair, to drop it."""
    if not args.close_loops:
        return stack
    if sketch:
        stack = drop_pairs(stack, stored.named_pairs(args.drop or []))
    else:
        stack = stored.without_dropped(stack, args)
    closed = close_loops(stack, reference=args.reference or point)
    return series_flags.inverted(closed, args) if args.timeseries else closed


def _advice(writing: Writing, args: argparse.Namespace) -> str:
    """Tell the user how to add the pairs that were left out."""
    if writing.replaces:
        return "the old output is kept; repair the input, and run the same command again"
    is_joint = args.space_time or (args.only_close_loops and not args.append)
    flag = "--overwrite" if is_joint else "--append"
    instead = " in place of --overwrite" * (args.overwrite and flag == "--append")
    return f"not all pairs are stored; repair the input, and run again with {flag}{instead}"


def _say_left_out(problems: Sequence[str], args: argparse.Namespace, advice: str) -> int:
    for problem in problems:
        args.say("left out", problem)
    if problems and advice:
        args.say("error", advice)
    return _SOME_PAIRS_FAILED if problems else 0


def _check_flags(args: argparse.Namespace) -> None:
    for name in _NOT_IN_SPACE_AND_TIME if args.space_time else ():
        if getattr(args, name):
            advice = "run all dates again with --overwrite" if name == "append" else "leave it out"
            raise UsageError(f"--{name.replace('_', '-')} does not go with --space-time; {advice}")
    if args.space_time and args.reference is not None and not args.timeseries:
        raise UsageError("--reference is for a time series; add --timeseries")
    args.close_loops |= args.only_close_loops or (args.timeseries and not args.space_time)
    if args.reference and not (args.close_loops or args.space_time):
        raise UsageError("--reference is a point for loop closure; add --close-loops")
    if args.drop and not args.close_loops:
        raise UsageError("--drop leaves pairs out of loop closure; add --close-loops")
    if not args.timeseries and (given := list(series_flags.options(args))):
        raise UsageError(f"--{given[0].replace('_', '-')} is for a time series; add --timeseries")
    given = [name for name in ("method", "prior", *_METHOD_FLAGS) if getattr(args, name)]
    if "nlooks" in given and (args.format or format_of(args.output)) == "mintpy":
        given.remove("nlooks")  # MintPy's file records it
    if args.only_close_loops and given:
        raise UsageError(f"--{given[0]} has no use with --only-close-loops; leave it out")


def _unwrap(stack: xr.Dataset, args: argparse.Namespace) -> xr.Dataset:
    if is_series(stack) and not args.space_time:
        raise ValueError(
            "the input is a time series; xunwrap export and xunwrap plot take it, and "
            "--space-time unwraps it anew"
        )
    options = {name: value for name in _METHOD_FLAGS if (value := getattr(args, name)) is not None}
    if args.prior:
        options["prior"] = read_prior(stack, args)
    if args.space_time:
        from xunwrap.api.space_time import space_time

        result = space_time(_with_looks(stack, args), tile=args.tile)
    else:
        result = _METHODS[args.method or "coarse_fine"](stack, **options)
    if not {"interferogram", "phase"} & set(stack) and not is_series(stack):
        args.say(
            "warning",
            "the input is already unwrapped, and is wrapped and unwrapped anew; to keep its "
            "cycles, use xunwrap export, xunwrap timeseries or --only-close-loops",
        )
    return result


def _already_unwrapped(stack: xr.Dataset, args: argparse.Namespace) -> xr.Dataset:
    return _with_looks(stored.require_unwrapped(stack), args)


def _with_looks(stack: xr.Dataset, args: argparse.Namespace) -> xr.Dataset:
    """Add the numbers of looks to the stack, since MintPy's file records them."""
    return stack.assign_attrs(
        {} if args.nlooks is None else {"nlooks": choose_looks(stack, args.nlooks)}
    )
