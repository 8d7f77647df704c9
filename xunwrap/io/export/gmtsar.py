"""GMTSAR: `unwrap.grd` and `conncomp.grd`, as its `snaphu.csh` leaves them."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xunwrap.io.commit.files import Product
from xunwrap.io.export.hdf5 import Shielded, write_shielded
from xunwrap.io.export.images import OutputImage, OutputImages, north_up, row_windows, window
from xunwrap.io.export.placement import Source, placed_files, sources_of
from xunwrap.io.read.files import File
from xunwrap.io.read.formats import netcdf
from xunwrap.version import __version__

IMAGES = ("unwrapped_phase", "conncomp")
_CHUNK_SIDE = 256


def products(data: xr.Dataset, path: Path) -> list[Product]:
    images = OutputImages.of_result(north_up(data, first_row="south"))
    if (t := images.grid.transform) is not None and (t.b or t.d):
        raise ValueError("a GMT grid cannot be rotated; resample the result, or choose 'cog'")
    sources = sources_of(images, path)
    files = placed_files(images, sources, path, (".grd",), "{}/unwrap.grd", _beside)
    found = []
    for image, source, file in zip(images.each, sources, files):
        is_usual = file.stem in ("unwrap", "unwrap_ll")
        labels = file.stem.replace("unwrap", "conncomp") if is_usual else f"{file.stem}_conncomp"
        for name, target in zip(IMAGES, (file, file.with_stem(labels))):
            if name in images.layers:
                write = partial(_write, images, image, source, name)
                found.append(Product([target], partial(write_shielded, write=write)))
    return found


def _beside(image: OutputImage, source: Source, folder: Path) -> Path | None:
    if source.format != "gmtsar":
        return None
    return folder / ("unwrap_ll.grd" if source.path.stem.endswith("_ll") else "unwrap.grd")


def _write(
    images: OutputImages, image: OutputImage, source: Source | None, name: str, stream: Shielded
) -> None:
    import h5netcdf

    grid, layer = images.grid, images.layers[name].variable
    by_pixel, turn = _conventions(source)
    dims = ("lat", "lon") if grid.is_geographic else ("y", "x")
    (step_x, _, west), (_, step_y, south), _ = grid.matrix
    with h5netcdf.File(stream, "w") as file:
        file.dimensions = dict(zip(dims, grid.shape))
        for dim, edge, step, size in zip(dims, (south, west + turn), (step_y, step_x), grid.shape):
            centres = edge + step * (np.arange(size) + 0.5)
            axis = file.create_variable(dim, (dim,), "f8", data=centres)
            ends = [edge, edge + step * size] if by_pixel else centres[[0, -1]]
            _describe(axis, long_name=dim, actual_range=np.array(ends, "f8"))
            if grid.is_geographic:
                _describe(axis, units="degrees_north" if dim == "lat" else "degrees_east")
        chunks = tuple(min(side, _CHUNK_SIDE) for side in grid.shape)
        packing = {"chunks": chunks, "compression": "gzip", "compression_opts": 1, "shuffle": True}
        z = file.create_variable("z", dims, "f4", fillvalue=np.float32("nan"), **packing)
        low = high = np.nan
        for place in row_windows(grid.shape):
            stream.check()
            values = window(layer, image.index, place).astype("f4")
            z[place] = values = np.where(np.isfinite(values), values, np.nan)
            low, high = (
                np.fmin.reduce(values, None, initial=low),
                np.fmax.reduce(values, None, initial=high),
            )
        _describe(z, long_name=name, actual_range=np.array([low, high], "f8"))
        _describe(file, Conventions="CF-1.7", title=name, node_offset=np.int32(by_pixel))
        _describe(file, xunwrap_version=__version__)
        if grid.crs and not grid.is_geographic:
            _describe(file.create_variable("grid_mapping", (), "i4"), spatial_ref=grid.crs)
            _describe(z, grid_mapping="grid_mapping")


def _conventions(source: Source | None) -> tuple[bool, float]:
    """Whether the source has pixel registration, and what it adds to our longitudes.

    GMT does arithmetic only on grids that agree in both.
    """
    if not (source and source.band and source.format == "gmtsar"):
        return True, 0.0
    with netcdf.open_dataset(File(source.path.as_posix())) as stored:
        turn, t = 0.0, source.band.grid.transform
        if t is not None and "lon" in stored.coords:
            turn = 360.0 * round((float(stored["lon"][0]) - t.c) / 360)
        return bool(stored.attrs.get("node_offset", 0)), turn


def _describe(owner: Any, **attrs: Any) -> None:
    """GMT reads text only as characters, which bytes become."""
    for key, value in attrs.items():
        owner.attrs[key] = np.bytes_(value.encode()) if isinstance(value, str) else value
