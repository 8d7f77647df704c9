"""Invert an unwrapped stack for displacements and velocity. Nothing is unwrapped.

A time series is fitted anew.

examples:
  xunwrap timeseries stack.zarr -o series.zarr
  xunwrap timeseries stack.zarr -o velocity.tif --reference lon=-99.1,lat=19.4 --drop bad
  xunwrap timeseries stack.zarr -o series.zarr --reference stable.geojson --ramp 1 --periods 1
  xunwrap timeseries ifgramStack.h5 -o timeseries.h5
"""

import argparse
from collections.abc import Callable
from typing import Any

from xunwrap.api.timeseries import WEIGHTS, timeseries
from xunwrap.cli import cluster, output, reading, stored, values
from xunwrap.data.schema import is_series

OPTIONS = (
    "weights",
    "min_temporal_coherence",
    "ramp",
    "height_delay",
    "steps",
    "periods",
    "dem_error",
    "vertical",
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s INPUT... -o OUTPUT [options]"
    output.add_arguments(parser)
    add = parser.add_argument_group("time series").add_argument
    text = f"what does not move: {values.PLACE}; default: as for --close-loops"
    add("--reference", type=values.place, metavar="PLACE", help=text)
    add_options(add)
    stored.add_pair_flags(add, pick=False)
    cluster.add_arguments(parser)
    reading.add_arguments(parser)


def add_options(add: Callable[..., Any]) -> None:
    add("--weights", choices=WEIGHTS, help="how to weight the pairs; default: coherence")
    text = "below this temporal coherence a pixel gets no velocity; default: 0.7"
    add("--min-temporal-coherence", type=float, metavar="C", help=text)
    text = "subtract a plane (1) or a quadric (2), fitted to the reference area at each date"
    add("--ramp", type=int, choices=(1, 2), help=text)
    text = "fit a step after each of these dates"
    add("--steps", type=values.words, action="extend", metavar="YYYY-MM-DD,...", help=text)
    text = "fit periodic motion"
    add("--periods", type=reading.numbers, action="extend", metavar="YEARS,...", help=text)
    for flag, text in {
        "--height-delay": "subtract a delay in proportion to the height, fitted like --ramp",
        "--dem-error": "fit the error of the DEM, and take it out",
        "--vertical": "add the upward velocity, if all motion is vertical",
    }.items():
        add(flag, action="store_const", const=True, help=text)


def options(args: argparse.Namespace) -> dict[str, Any]:
    """The keywords of `timeseries` that the flags have set."""
    return {name: value for name in OPTIONS if (value := getattr(args, name)) is not None}


def execute(args: argparse.Namespace) -> int:
    output.resolve_target(args)
    with cluster.started(args):
        stack = stored.open_input(args)
        stack = stack if is_series(stack) else stored.require_unwrapped(stack)
        stored.write(timeseries(stack, reference=args.reference, **options(args)), args)
    return 0
