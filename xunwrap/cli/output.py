"""The output flags."""

import argparse
from pathlib import Path

from xunwrap.cli.console import UsageError
from xunwrap.export.dispatch import CSV, FileOutput, format_of
from xunwrap.read.files import File
from xunwrap.read.formats import RAW_SUFFIXES
from xunwrap.store.commit.folder import Folder
from xunwrap.store.commit.locating import target_at
from xunwrap.store.commit.target import Target
from xunwrap.store.zarr.writer import ZarrOutput

_ZARR_FLAGS = ("zarr_format", "unsharded", "overviews", "storage_options")
# An output with such a suffix was meant to be a file, so it is not made a Zarr folder.
_RASTER_SUFFIXES = {
    *RAW_SUFFIXES,
    *(".vrt", ".hdr", ".dim", ".bin", ".raw", ".dat", ".flt", ".geo", ".conncomp", ".cog"),
    *(".gtiff", ".hdf", ".hdf5", ".he5", ".cdf", ".npy", ".npz", ".mat"),
    *(".png", ".jpg", ".jp2", ".kmz"),
}


def resolve_target(args: argparse.Namespace) -> Target:
    """Check the output flags, set `args.format`, and return where to write."""
    if args.replace_changed and not args.append:
        raise UsageError("--replace-changed is for adding to an output; add --append")
    output = Path(args.output).expanduser().resolve()
    inputs = [Path(name).expanduser().resolve() for name in args.inputs]
    holds_input = "://" not in args.output and any(path.is_relative_to(output) for path in inputs)
    args.format = _format(args, output, inputs)
    if getattr(args, "point", None) and args.format != CSV:
        raise UsageError("--point is for a table; end the output's name in .csv")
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
    """Return the format given by `--format`, or else implied by the output's name and contents."""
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


def output_of(args: argparse.Namespace) -> ZarrOutput | FileOutput:
    """Return the kind of output that the flags ask for, after `resolve_target`."""
    if args.format != "zarr":
        return FileOutput(args.format, getattr(args, "point", None))
    return ZarrOutput(args.zarr_format or 3, not args.unsharded, args.overviews or ())
