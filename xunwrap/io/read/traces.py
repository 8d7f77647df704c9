"""The GeoJSON lines that `mask=` names: places where the phase may jump."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import xarray as xr

from xunwrap.chunks.sources import lazy_images
from xunwrap.io.grid import Grid
from xunwrap.io.read.band import Band
from xunwrap.io.read.files import Catalog, File
from xunwrap.io.read.formats import geojson
from xunwrap.io.read.options import Options
from xunwrap.io.read.subset import grid_dims
from xunwrap.kernels.windows import Window


def split_traces(catalog: Catalog, options: Options) -> tuple[list[File], Options]:
    """The files with lines, and the options without those that hold nothing else."""
    source = options.get("mask")
    files = catalog.expand(source) if source and not isinstance(source, bool) else {}
    kinds = {file: geojson.kinds_in(file) for file in files if geojson.is_named(file, files[file])}
    traces = [file for file in kinds if "LineString" in kinds[file]]
    masks = {file: named for file, named in files.items() if kinds.get(file) != {"LineString"}}
    if files and not masks:
        options = options.copy()
        del options["mask"]
    return traces, options


def with_traces(stack: xr.Dataset, traces: Sequence[File], grid: Grid) -> xr.Dataset:
    """`stack` with the variable `fault_trace`, if there are any."""
    if not traces:
        return stack
    read = partial(_read, [geojson.drawn(file, grid, "LineString") for file in traces])
    dims = grid_dims(stack)
    return stack.assign(fault_trace=(dims, lazy_images([read], grid.shape, np.dtype(bool))))


def _read(bands: Sequence[Band], window: Window) -> np.ndarray:
    return np.logical_or.reduce([band.read([window])[0] > 0 for band in bands])
