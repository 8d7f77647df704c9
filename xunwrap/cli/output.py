"""Where a run puts its result, and its work on the way there."""

import argparse
from contextlib import suppress
from pathlib import Path

import xarray as xr

from xunwrap.cli import values
from xunwrap.cli.console import UsageError
from xunwrap.io.export.dispatch import FORMATS, export, format_of
from xunwrap.io.zarr import Summary
from xunwrap.io.zarr import ledger as records
from xunwrap.io.zarr.ledger import Ledger
from xunwrap.io.zarr.prepare import MismatchError, Mode, check_replaceable
from xunwrap.io.zarr.target import Target
from xunwrap.io.zarr.writer import partition_of, write

_ZARR_FLAGS = ("zarr_format", "unsharded", "overviews", "storage_options")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("writing")
    add = group.add_argument
    add("-o", "--output", required=True, help="a Zarr folder or URL, or what --format needs")
    add("--format", choices=["zarr", *FORMATS], help="default: from .tif, .nc or .h5, else zarr")
    existing = group.add_mutually_exclusive_group().add_argument
    existing("--overwrite", action="store_true", help="replace an output that exists")
    existing("--append", action="store_true", help="add the pairs that the output lacks")
    add("--zarr-format", type=int, choices=(2, 3), help="default 3; 2 opens in older GDAL")
    add("--unsharded", action="store_true", help="a file for each chunk, for GDAL before 3.13")
    add("--overviews", type=values.counts, metavar="N,...", help="add thinned copies, such as 4,16")
    add("--storage-options", type=values.json_object, metavar="JSON", help="for an output URL")
    add("-q", "--quiet", action="store_true", help="show no progress and no summary")


class Output:
    """Stores the stages of a run. All but the last lie in `OUTPUT.work` until the run ends."""

    def __init__(self, args: argparse.Namespace) -> None:
        self._args = args
        self._format = args.format or format_of(args.output) or "zarr"
        self._is_zarr = self._format == "zarr"
        self._staged = args.close_loops or not self._is_zarr
        self._name = args.output.rstrip("/")
        if "://" not in self._name:
            self._name = str(Path(args.output).expanduser().resolve())
            self._check_input_is_safe(Path(self._name))
        if not self._is_zarr:
            self._check_export_flags()
        # The output of stages is written anew, so appending may replace it only if the work
        # that it came from is still there.
        kept = self._staged and Ledger.read(self._work("unwrapped")) is not None
        self._may_replace = args.overwrite or (args.append and kept)
        if self._staged:
            self._check_nothing_is_lost()

    def store_unwrapped(self, result: xr.Dataset) -> Summary:
        """Finished pairs of an earlier run are skipped, if its input and options were the same."""
        args = self._args
        if not self._staged:
            mode: Mode = "overwrite" if args.overwrite else "append" if args.append else "new"
            return self._write(result, None, mode, "unwrapping")
        try:
            return self._write(
                result, "unwrapped", "append" if args.append else "reuse", "unwrapping"
            )
        except MismatchError:
            if not args.overwrite:
                raise
        return self._write(result, "unwrapped", "overwrite", "unwrapping")

    def store_closed(self, result: xr.Dataset) -> Summary:
        return self._write(
            result, None if self._is_zarr else "closed", "overwrite", "closing loops"
        )

    def stored(self, stage: str) -> xr.Dataset:
        """The finished pairs of a stage."""
        target = self._work(stage)
        data = xr.open_zarr(target.store, consolidated=False, chunks=None)
        del data.attrs[records.STATUS]
        ledger = Ledger.read(target)
        assert ledger is not None
        for dim in ledger.labels:
            lacking = {p.region[dim].start for p in ledger.parts if p.name not in ledger.finished}
            if lacking:
                data = data.isel({dim: sorted(set(range(data.sizes[dim])) - lacking)})
        return data

    def finish(self, *, keep_work: bool) -> None:
        """Export the last stage if that was asked for, and remove the work."""
        args = self._args
        if not self._is_zarr:
            data = self.stored("closed" if args.close_loops else "unwrapped")
            export(data, args.output, format=self._format, overwrite=self._may_replace)
        if self._staged:
            for stage in ["closed"] if keep_work or args.append else ["closed", "unwrapped"]:
                records.remove(self._work(stage))
            with suppress(OSError):
                Path(f"{self._name}.work").rmdir()

    def _write(self, result: xr.Dataset, stage: str | None, mode: Mode, title: str) -> Summary:
        args = self._args
        if stage is None:
            target = Target.at(args.output, args.storage_options)
            partition = partition_of(
                result, args.zarr_format or 3, not args.unsharded, args.overviews or ()
            )
        else:
            target, partition = self._work(stage), partition_of(result, 3, True, ())
        return write(partition, target, mode, title=title, progress=not args.quiet)

    def _work(self, stage: str) -> Target:
        return Target.at(f"{self._name}.work/{stage}.zarr", self._args.storage_options)

    def _check_input_is_safe(self, output: Path) -> None:
        """Only the formats that add files to a folder may write to where the input is."""
        for path in (Path(name).expanduser().resolve() for name in self._args.inputs):
            if path.is_relative_to(output) and (self._is_zarr or output.is_file()):
                raise ValueError(f"{self._args.output} holds the input; name another output")

    def _check_nothing_is_lost(self) -> None:
        """Refuse now, and not after hours of unwrapping."""
        args = self._args
        if self._is_zarr:
            target = Target.at(args.output, args.storage_options)
            check_replaceable(target)
            ledger = Ledger.read(target)
            closed = ledger is not None and "close_loops" in ledger.recipe
            taken = records.is_finished(target) if closed else not records.is_vacant(target)
        else:
            taken = Path(self._name).is_file()
        if taken and not self._may_replace:
            raise FileExistsError(
                f"adding to {args.output} needs its unwrapped pairs, which only a run with "
                "--append keeps; give all the pairs with --overwrite"
                if args.append
                else f"{args.output} exists; name another output, or pass --overwrite"
            )

    def _check_export_flags(self) -> None:
        args = self._args
        if "://" in self._name:
            raise UsageError(f"only Zarr is written to a URL, not {self._format}; name a path")
        if flag := next((name for name in _ZARR_FLAGS if getattr(args, name)), None):
            raise UsageError(f"--{flag.replace('_', '-')} is for Zarr, not {self._format}")
