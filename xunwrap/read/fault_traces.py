"""Turning the GeoJSON lines in `mask=` into `fault_trace`, along which the phase may jump."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import xarray as xr

from xunwrap.data.grid import Grid
from xunwrap.data.schema import image_dims, main_image
from xunwrap.kernels.windows import Window
from xunwrap.plan.lazy import lazy_images
from xunwrap.read.band import Band
from xunwrap.read.files import Catalog, File
from xunwrap.read.formats import geojson
from xunwrap.read.options import Options


def split_traces(catalog: Catalog, options: Options) -> tuple[list[File], Options]:
    """Return the files in `mask=` that have lines, and the options, less `mask=` if it
    has only lines.
    """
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
    """Return `stack` with the lazy (y, x) bool variable `fault_trace`, if there are `traces`."""
    if not traces:
        return stack
    read = partial(_read, [geojson.rasterised(file, grid, "LineString") for file in traces])
    dims = image_dims(main_image(stack))
    return stack.assign(fault_trace=(dims, lazy_images([read], grid.shape, np.dtype(bool))))


def _read(bands: Sequence[Band], window: Window) -> np.ndarray:
    return np.logical_or.reduce([band.read([window])[0] > 0 for band in bands])
