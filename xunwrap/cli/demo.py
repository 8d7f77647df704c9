"""Simulate a stack, unwrap it, and write a Zarr store and a picture."""

import argparse
from pathlib import Path

import xarray as xr

from xunwrap.api.samples import simulate_stack
from xunwrap.api.unwrapping import coarse_fine
from xunwrap.io.zarr import to_zarr
from xunwrap.stack.closure import close_loops


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        default=Path("xunwrap-demo"),
        metavar="FOLDER",
        help="where stack.zarr and stack.png go, in place of earlier ones (default: %(default)s)",
    )


def execute(args: argparse.Namespace) -> int:
    store, picture = args.output / "stack.zarr", args.output / "stack.png"
    stack = simulate_stack()
    print(f"Simulated {stack.sizes['pair']} pairs of {stack.sizes['y']} x {stack.sizes['x']}.")
    result = close_loops(coarse_fine(stack))
    to_zarr(result, store, overwrite=True)
    xr.open_zarr(store).unwrap.plot().savefig(picture)
    print(f"{picture}: the picture")
    return 0
