"""`xunwrap timeseries`: inverting a stored stack."""

import argparse
from typing import Any

import xarray as xr

from xunwrap.cli import cluster, output, stored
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


def options(args: argparse.Namespace) -> dict[str, Any]:
    """Return the keywords of `timeseries` that the flags have set."""
    return {name: value for name in OPTIONS if (value := getattr(args, name)) is not None}


def inverted(stack: xr.Dataset, args: argparse.Namespace, reference: Any = None) -> xr.Dataset:
    """Return the time series that the flags ask for."""
    from xunwrap.api.timeseries import timeseries

    return timeseries(stack, reference=reference, **options(args))


def execute(args: argparse.Namespace) -> int:
    output.resolve_target(args)
    with cluster.started(args):
        stack = stored.open_input(args)
        stack = stack if is_series(stack) else stored.require_unwrapped(stack)
        stored.write(inverted(stack, args, args.reference), args)
    return 0
