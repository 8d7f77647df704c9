"""`xunwrap demo`: the whole workflow on a simulated stack."""

import argparse
from functools import partial

import numpy as np

from xunwrap import simulate
from xunwrap.api.arrays import unwrap
from xunwrap.api.closure import close_loops
from xunwrap.api.opening import open_stack
from xunwrap.api.plot import plot
from xunwrap.api.samples import simulate_stack
from xunwrap.api.saving import to_zarr
from xunwrap.api.timeseries import timeseries
from xunwrap.api.unwrapping import coarse_fine
from xunwrap.export.picture import save_picture
from xunwrap.plan.progress import announce_compiling

_STABLE_GROUND = 20, 20  # the reference point's row and column, outside the subsiding basin


def execute(args: argparse.Namespace) -> int:
    stack = simulate_stack()
    print(f"Simulated {stack.sizes['pair']} pairs of {stack.sizes['y']} x {stack.sizes['x']}.")
    pairs, series = args.output / "stack.zarr", args.output / "series.zarr"
    to_zarr(close_loops(coarse_fine(stack), reference=_STABLE_GROUND), pairs, overwrite=True)
    to_zarr(timeseries(open_stack(pairs)), series, overwrite=True)
    for store, name, about in (
        (pairs, "stack.png", "the unwrapped pairs"),
        (series, "velocity.png", "the velocity map"),
    ):
        data = open_stack(store)
        save_picture(partial(plot, data), args.output / name, data, overwrite=True)
        print(f"{args.output / name}: {about}")
    # Compile the few numba kernels that only steep relief, islands or phase without residues need,
    # so that later default runs find all of theirs in the cache.
    with announce_compiling(True):
        unwrap(simulate.scene("mountains", (128, 128)).interferogram)
        unwrap(flat := np.zeros((128, 160)))
        unwrap(flat, mask=abs(np.indices(flat.shape)[1] - 80) > 16)
    return 0
