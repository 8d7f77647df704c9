"""The groups of flags that several commands share. Those for reading are in `input_flags`."""

import argparse
from collections.abc import Callable
from typing import Any

from xunwrap.cli import input_flags, values

# These repeat the library's own tables, which `--help` cannot wait for. A test compares them.
FORMATS: tuple[str, ...] = (
    "zarr",
    "cog",
    "netcdf",
    "isce2",
    "roipac",
    "mintpy",
    "snap",
    "gmtsar",
    "licsbas",
)
FORMATS += ("dolphin", "source", "csv")
WEIGHTS = ("coherence", "equal")
SOLVERS = ("flow", "least_squares", "branch_cut", "quality_guided", "kalman", "pll", "snaphu")
FILTERS = ("goldstein", "adaptive")
METHODS = ("coarse_fine", "multigrid")
_FORMAT_HELP = (
    "default: from the suffix, or source (the input's format) in the input's folder, or zarr"
)


def add_output(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("writing")
    add = group.add_argument
    add(
        "-o",
        "--output",
        required=True,
        help="a Zarr folder or URL, or the file or folder of another format",
    )
    add("--format", choices=FORMATS, help=_FORMAT_HELP)
    existing = group.add_mutually_exclusive_group().add_argument
    existing("--overwrite", action="store_true", help="replace an output that exists")
    existing("--append", action="store_true", help="add the pairs that the output lacks")
    text = "with --append: compute anew each stored pair whose input has changed"
    add("--replace-changed", action="store_true", help=text)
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


def add_cluster(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("where to run", "By default, on one thread for each core.")
    choice = group.add_mutually_exclusive_group()
    choice.add_argument("--threads", type=values.count, metavar="N", help="use N threads")
    choice.add_argument(
        "--workers", type=values.count, metavar="N", help="start N worker processes"
    )
    choice.add_argument("--scheduler", metavar="ADDRESS", help="use a running dask cluster")
    group.add_argument(
        "--memory-limit",
        type=values.memory_size,
        metavar="SIZE",
        help="memory of each worker, such as 4GB",
    )


def add_pairs(add: Callable[..., Any], *, pick: bool = True) -> None:
    listed = {"type": values.words, "action": "extend", "metavar": "PAIR,..."}
    if pick:
        add("--pair", help="only these pairs, named like 20240106_20240130", **listed)
    text = (
        "leave out these pairs; 'bad' means all bad pairs, and 'doubtful' all doubtful or bad ones"
    )
    add("--drop", help=text, **listed)


def add_series(add: Callable[..., Any]) -> None:
    add("--weights", choices=WEIGHTS, help="how to weight the pairs; default: coherence")
    text = "below this temporal coherence a pixel gets no velocity; default: 0.7"
    add("--min-temporal-coherence", type=float, metavar="C", help=text)
    text = "subtract a plane (1) or a quadric (2), fitted to the reference area at each date"
    add("--ramp", type=int, choices=(1, 2), help=text)
    text = "fit a step after each of these dates"
    add("--steps", type=values.words, action="extend", metavar="YYYY-MM-DD,...", help=text)
    text = "fit periodic motion"
    add("--periods", type=input_flags.numbers, action="extend", metavar="YEARS,...", help=text)
    for flag, text in {
        "--height-delay": "subtract a delay in proportion to the height, fitted like --ramp",
        "--dem-error": "fit the error of the DEM, and take it out",
        "--vertical": "add the upward velocity, if all motion is vertical",
    }.items():
        add(flag, action="store_const", const=True, help=text)
