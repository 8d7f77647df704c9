"""Invert an unwrapped stack for displacements and velocity. Nothing is unwrapped.

examples:
  xunwrap timeseries stack.zarr -o series.zarr
  xunwrap timeseries stack.zarr -o velocity.tif --reference y=19.4,x=-99.1 --drop bad
  xunwrap timeseries ifgramStack.h5 -o timeseries.h5
"""

import argparse
from collections.abc import Callable
from typing import Any

from xunwrap.api.timeseries import WEIGHTS, timeseries
from xunwrap.cli import cluster, output, reading, stored, values

OPTIONS = ("weights", "min_temporal_coherence")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s INPUT... -o OUTPUT [options]"
    output.add_arguments(parser)
    add = parser.add_argument_group("time series").add_argument
    text = "where the displacement is 0: ROW,COLUMN or y=Y,x=X; default: as for --close-loops"
    add("--reference", type=values.point, metavar="POINT", help=text)
    add_options(add)
    stored.add_pair_flags(add, pick=False)
    cluster.add_arguments(parser)
    reading.add_arguments(parser)


def add_options(add: Callable[..., Any]) -> None:
    add("--weights", choices=WEIGHTS, help="how to weight the pairs; default: coherence")
    text = "below this temporal coherence a pixel gets no velocity; default: 0.7"
    add("--min-temporal-coherence", type=float, metavar="C", help=text)


def options(args: argparse.Namespace) -> dict[str, Any]:
    """The keywords of `timeseries` that the flags have set."""
    return {name: value for name in OPTIONS if (value := getattr(args, name)) is not None}


def execute(args: argparse.Namespace) -> int:
    output.resolve_target(args)
    with cluster.started(args):
        stack = stored.require_unwrapped(stored.open_input(args))
        stored.write(timeseries(stack, reference=args.reference, **options(args)), args)
    return 0
