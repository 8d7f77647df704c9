"""The output flags, and how `xunwrap run` writes, resumes and appends.

Plain unwrapping to Zarr writes each pair straight to the output. Any other run is staged: the
unwrapped pairs are first stored as Zarr in the work area (`OUTPUT.work`), and loop closure, the
time series or the export read them from there. That staging store is removed at the end, unless
the run had `--append` or left pairs out: then a later run needs it to add pairs.
"""

import argparse
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import xarray as xr

from xunwrap.cli import values
from xunwrap.cli.console import UsageError
from xunwrap.export import dispatch
from xunwrap.export.dispatch import FORMATS, format_of
from xunwrap.read.files import File
from xunwrap.read.formats import RAW_SUFFIXES
from xunwrap.store.commit.folder import Folder
from xunwrap.store.commit.places import target_at
from xunwrap.store.commit.target import Target
from xunwrap.store.commit.work import UNWRAPPED_STORE, Work
from xunwrap.store.zarr import FailedPairsError, Summary, stage, writer
from xunwrap.store.zarr import ledger as records
from xunwrap.store.zarr.blocks import partition_of
from xunwrap.store.zarr.build import Build
from xunwrap.store.zarr.compare import MismatchError, Mode
from xunwrap.store.zarr.ledger import Ledger
from xunwrap.store.zarr.partition import Partition
from xunwrap.store.zarr.summary import labelled_share

_CLOSED_IN_FORMAT_1 = "closed.zarr"  # a staging store that runs of store format 1 may have left
_ZARR_FLAGS = ("zarr_format", "unsharded", "overviews", "storage_options")
_FORMAT_HELP = (
    "default: from the suffix, or source (the input's format) in the input's folder, or zarr"
)
# An output with such a suffix was meant to be a file, so it is not made a Zarr folder.
_RASTER_SUFFIXES = {
    *RAW_SUFFIXES,
    *(".vrt", ".hdr", ".dim", ".bin", ".raw", ".dat", ".flt", ".geo", ".conncomp", ".cog"),
    *(".gtiff", ".hdf", ".hdf5", ".he5", ".cdf", ".npy", ".npz", ".mat"),
    *(".png", ".jpg", ".jp2", ".kmz"),
}


def add_arguments(parser: argparse.ArgumentParser, *, append: bool = True) -> None:
    group = parser.add_argument_group("writing")
    add = group.add_argument
    add(
        "-o",
        "--output",
        required=True,
        help="a Zarr folder or URL, or the file or folder of another format",
    )
    add("--format", choices=["zarr", *FORMATS], help=_FORMAT_HELP)
    existing = group.add_mutually_exclusive_group().add_argument
    existing("--overwrite", action="store_true", help="replace an output that exists")
    if append:
        existing("--append", action="store_true", help="add the pairs that the output lacks")
    add("--zarr-format", type=int, choices=(2, 3), help="default 3; 2 opens in older GDAL")
    add("--unsharded", action="store_true", help="a file for each chunk, for GDAL before 3.13")
    add(
        "--overviews",
        type=values.counts,
        metavar="N,...",
        help="add overviews, decimated by these factors, such as 4,16",
    )
    add(
        "--storage-options",
        type=values.json_object,
        metavar="JSON",
        help="fsspec options for an output URL",
    )
    add("-q", "--quiet", action="store_true", help="show no progress and no summary")


def resolve_target(args: argparse.Namespace) -> Target:
    """Check the output flags, set `args.format`, and return where to write."""
    output = Path(args.output).expanduser().resolve()
    inputs = [Path(name).expanduser().resolve() for name in args.inputs]
    holds_input = "://" not in args.output and any(path.is_relative_to(output) for path in inputs)
    args.format = _format(args, output, inputs)
    if args.format != "zarr":
        if "://" in args.output:
            raise UsageError(f"only Zarr is written to a URL, not {args.format}; name a path")
        if flag := next((name for name in _ZARR_FLAGS if getattr(args, name)), None):
            raise UsageError(f"--{flag.replace('_', '-')} is for Zarr, not {args.format}")
    # Only the formats that add files to a folder may write to where the input is.
    if holds_input and (args.format == "zarr" or output.is_file()):
        raise ValueError(f"{args.output} holds the input; name another output")
    if args.format == "zarr":
        return target_at(args.output, args.storage_options)
    return Folder.at(args.output)


def _format(args: argparse.Namespace, output: Path, inputs: list[Path]) -> str:
    """The format given by `--format`, or else implied by the output's name and contents."""
    suffix = Path(args.output).suffix.lower()
    if output.is_dir():
        is_store = File(output.as_posix()).is_zarr()
        is_input_folder = output in (path if path.is_dir() else path.parent for path in inputs)
        usual = "source" if is_input_folder else format_of(args.output) or "zarr"
        return args.format or ("zarr" if is_store else usual)
    format = args.format or format_of(args.output) or ("source" if suffix == ".unw" else "zarr")
    if format == "zarr" and (format_of(args.output) or suffix in _RASTER_SUFFIXES):
        raise UsageError(
            f"{args.output} is named like a raster file, and a Zarr store is a folder; end the "
            "name in .zarr, or in .tif, .nc, .h5, .grd, .img or .unw and give no --format"
        )
    return format


class Output:
    """Writes the result of a run to an output that this process has locked.

    `problems` has a message for each pair that is left out. Pairs that fail here are appended.
    """

    def __init__(self, args: argparse.Namespace, work: Work, problems: list[str]) -> None:
        self._args, self._work, self._problems = args, work, problems
        self._is_zarr, self._progress = args.format == "zarr", not args.quiet
        self._mode: Mode = "overwrite" if args.overwrite else "append" if args.append else "new"
        self._zarr_layout = args.zarr_format or 3, not args.unsharded, args.overviews or ()
        series = [args.timeseries, args.weights, args.min_temporal_coherence, args.drop]
        # The options of the steps after unwrapping. With them an interrupted run is recognised.
        self._job = repr(
            [args.format, args.close_loops, args.reference, self._zarr_layout, *series]
        )
        self.last_step = "inverting" if args.timeseries else "closing loops"
        self._template = xr.Dataset()
        self._is_rerun = (work.ended or {}).get("job") == self._job
        self._exists = self._replaces = False

    def check(self, result: xr.Dataset) -> None:
        """Raise now, not after hours of unwrapping, if a result like this cannot be written."""
        work, self._template = self._work, result
        if self._is_zarr:
            partition_of(result, *self._zarr_layout)
            writer.check_replaceable(work)
            if records.format_of(work.output):
                occupied = records.is_finished(work.output)
            else:
                occupied = not records.is_vacant(work.output)
        else:
            files = dispatch.files_of(
                work, result, self._args.format, replace_own=self._args.append
            )
            occupied = any(files.check().values())
        self._exists = occupied
        self._replaces = occupied and self._args.overwrite and work.ended is None
        if self._replaces and self._problems:
            raise OSError(
                f"{work.output.name} is not replaced by a result that lacks a pair "
                f"({self._problems[0]}); repair that pair, or leave it out of the input"
            )

    @property
    def advice(self) -> str:
        """The message that tells the user how to add the pairs that were left out."""
        if self._replaces:
            return "the old output is kept; repair the input, and run the same command again"
        flag = "--overwrite" if self._args.only_close_loops else "--append"
        instead = " in place of --overwrite" * (self._args.overwrite and flag == "--append")
        return f"not all pairs are stored; repair the input, and run again with {flag}{instead}"

    def write(self, result: xr.Dataset, title: str) -> Summary:
        """Compute and write a result without staging its pairs. `title` heads the progress bar."""
        if not self._is_zarr:
            return self._export(result, {}, replace_own=False)
        partition = partition_of(result, *self._zarr_layout)
        try:
            return writer.write(
                self._work, partition, self._mode, title=title, progress=self._progress
            )
        except FailedPairsError as error:
            return self._record_failures(error)

    def write_staged(
        self, unwrapped: xr.Dataset, then: Callable[[xr.Dataset], xr.Dataset]
    ) -> Summary:
        """Stage the unwrapped pairs in the work area, and write `then(pairs)` to the output."""
        work, partition = self._work, partition_of(unwrapped)
        if ended := self._completed_build(partition):
            return ended.summary(ended.pairs_done)
        replace_own = self._may_rewrite()
        build = self._open_staging(partition)
        skipped = build.pairs_done
        failures = stage.fill(build, "unwrapping", self._progress)
        summary = build.summary(skipped)
        if failures:
            self._record_failures(FailedPairsError(failures, summary))
            if self._replaces:
                return summary
        # `work.spent` lists what is deleted from the work area once the output is in place.
        work.spent = [name for name in work.spent if name != UNWRAPPED_STORE]
        if not (self._problems or self._args.append) and Ledger.read(work.area / UNWRAPPED_STORE):
            work.spent.append(UNWRAPPED_STORE)
        if records.format_of(work.area / _CLOSED_IN_FORMAT_1):
            work.spent.append(_CLOSED_IN_FORMAT_1)
        result = then(stage.finished_pairs(build))
        note = {"job": self._job, "ledger": build.ledger.attrs}
        if self._is_zarr:
            final, show = partition_of(result, *self._zarr_layout), self._progress
            last = writer.write(
                work, final, "overwrite", title=self.last_step, progress=show, note=note
            )
        else:
            last = self._export(result, note, replace_own=replace_own)
        labelled = summary.labelled if last.labelled is None else last.labelled
        return replace(summary, labelled=labelled, closure_errors=last.closure_errors)

    def _record_failures(self, error: FailedPairsError) -> Summary:
        """Add the failed pairs to those left out, or raise if no pair at all is stored."""
        if not error.summary.written + error.summary.skipped:
            raise error
        self._problems += [f"{name}: {cause}" for name, cause in error.failures.items()]
        return error.summary

    def _completed_build(self, partition: Partition) -> Build | None:
        """The finished build, if this same command was interrupted only in its final clean-up."""
        work = self._work
        if not self._is_rerun or work.area.has(UNWRAPPED_STORE):
            return None
        if self._is_zarr:
            complete = records.is_finished(work.output)
        else:
            complete = dispatch.files_of(work, self._template, self._args.format).are_unchanged()
        return writer.interrupted_build(work, partition, self._progress) if complete else None

    def _may_rewrite(self) -> bool:
        """Whether the output may be rewritten without `--overwrite`.

        It may when appending or resuming, if the staging store still has the pairs that it was
        made from. Any other existing output raises `FileExistsError`.
        """
        work, args = self._work, self._args
        kept = Ledger.read(work.area / UNWRAPPED_STORE)
        replace_own = bool((args.append or self._is_rerun) and kept and kept.finished)
        if args.overwrite:
            return False
        if not self._is_zarr:
            occupied = self._exists and not replace_own
        elif (ledger := Ledger.read(work.output)) and "close_loops" in ledger.recipe:
            # The output is indexed by pairs, or by dates if it is a time series.
            pairs = [name for names in kept.labels.values() for name in names] if kept else []
            known = {*pairs, *(date for name in pairs for date in name.split("_"))}
            lost = not kept or any(set(names) - known for names in ledger.labels.values())
            occupied = records.is_finished(work.output) and (lost or not replace_own)
        else:
            occupied = not records.is_vacant(work.output)
        if occupied:
            raise FileExistsError(
                f"adding to {args.output} needs its unwrapped pairs, which only a run with "
                "--append keeps; give all the pairs, with --overwrite in place of --append"
                if args.append
                else f"{args.output} exists; name another output, or pass --overwrite"
            )
        return replace_own

    def _open_staging(self, partition: Partition) -> Build:
        """Resume the staging store, or start one."""
        work, kept, show = self._work, self._work.area / UNWRAPPED_STORE, self._progress
        if not (records.format_of(kept) or records.is_vacant(kept)):
            raise FileExistsError(
                f"{kept.name} was not written by xunwrap; move it, or name another output"
            )
        if self._mode != "overwrite":
            return Build.resumed(work, partition, kept, self._mode, show)
        if not self._replaces and not work.scratch(UNWRAPPED_STORE).children():
            return Build.draft(work, partition, kept, show)
        # The staged pairs belong to the old output, and must last until that is replaced. If this
        # run's pairs differ, they are staged in the scratch folder.
        with suppress(MismatchError):
            if not records.is_vacant(kept):
                return Build.resumed(work, partition, kept, "overwrite", show)
        return Build.draft(work, partition, work.scratch(UNWRAPPED_STORE), show)

    def _export(self, result: xr.Dataset, note: dict[str, Any], *, replace_own: bool) -> Summary:
        """Compute the result into the work area, and convert it to a format other than Zarr."""
        work = self._work
        data = stage.stored(work, result, progress=self._progress, title=self.last_step)
        errors = writer.closure_errors(data)
        ledger = Ledger.read(work.scratch(stage.COMPUTED))
        dispatch.write(work, data, self._args.format, note, replace_own=replace_own)
        count = data["displacement" if self._args.timeseries else "unwrapped_phase"][..., 0, 0].size
        labelled = labelled_share(ledger.finished) if ledger else None
        unit = "date" if self._args.timeseries else "pair"
        return Summary(work.output.name, count, count, 0, labelled, errors, 0.0, unit)
