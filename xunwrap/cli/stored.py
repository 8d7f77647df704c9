"""Shared by the commands that do not unwrap: opening the input, selecting pairs, and writing."""

import argparse

import xarray as xr

from xunwrap.api.opening import open_stack
from xunwrap.api.pairs import drop_pairs, keep_pairs
from xunwrap.api.report import report
from xunwrap.api.saving import as_spelled, for_export
from xunwrap.cli import input_flags, output
from xunwrap.data.schema import is_series
from xunwrap.store.commit.work import claimed
from xunwrap.store.writing import Writing
from xunwrap.store.zarr.compare import mode_of

# The verdicts of `report` that each word of --drop stands for.
_VERDICTS = {"bad": ["bad"], "doubtful": ["bad", "doubtful"]}
_MOST_LISTED = 4  # more written files than this are counted, not listed


def open_input(args: argparse.Namespace) -> xr.Dataset:
    """Return the input, with the pairs that the flags ask for."""
    data = open_stack(args.inputs, **input_flags.keywords(args))
    if getattr(args, "pair", None):
        data = keep_pairs(data, args.pair)
    return without_dropped(data, args)


def without_dropped(stack: xr.Dataset, args: argparse.Namespace) -> xr.Dataset:
    """Apply `--drop`, and print each pair that is dropped for its verdict."""
    if not args.drop:
        return stack
    names = named_pairs(args.drop)
    if verdicts := [verdict for word in args.drop for verdict in _VERDICTS.get(word, ())]:
        table = report(require_unwrapped(stack))
        for name, reason in table.loc[table["verdict"].isin(verdicts), "reason"].items():
            names.append(name)
            if not getattr(args, "quiet", False):
                args.say("dropped", f"{name}: {reason}")
    return drop_pairs(stack, names)


def named_pairs(words: list[str]) -> list[str]:
    """Return the words of `--drop` that name a pair, not a verdict."""
    return [word for word in words if word not in _VERDICTS]


def require_unwrapped(data: xr.Dataset) -> xr.Dataset:
    """Return `data`, or raise an error if it holds no unwrapped pairs."""
    if is_series(data):
        raise ValueError("the input is a time series; give the stack that it was made from")
    if "unwrapped_phase" not in data:
        raise ValueError(
            "the input was read as wrapped phase; unwrap it first with xunwrap run, or use "
            "--kind unwrapped to take the unwrapped products beside it"
        )
    return data


def write(data: xr.Dataset, args: argparse.Namespace) -> None:
    """Write to the output that `output.resolve_target` has checked."""
    data, out = data if args.format == "zarr" else for_export(data), output.output_of(args)
    with claimed(output.resolve_target(args), data, overwrite=args.overwrite) as work:
        work.replace_changed, mode = args.replace_changed, mode_of(args.overwrite, args.append)
        is_shown = not args.quiet and (args.format == "zarr" or args.append)
        summary = Writing(work, out, data, mode, is_shown).run()
    if args.quiet:
        return
    if files := [] if is_shown else as_spelled(getattr(out, "paths", []), args.output):
        few = len(files) <= _MOST_LISTED
        print("\n".join(map(str, files)) if few else f"{args.output}: {len(files)} files")
    if is_shown or summary.with_velocity is not None:
        print(summary)
