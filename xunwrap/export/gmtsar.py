"""GMTSAR: `unwrap.grd` and `conncomp.grd`, as its `snaphu.csh` leaves them."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xunwrap.export.attributes import of_pair
from xunwrap.export.hdf5 import DeferredErrorFile, chunk_shape, write_hdf5
from xunwrap.export.images import OutputImage, OutputImages, north_up, read_window, row_windows
from xunwrap.export.placement import SourceFile, placed_files, sources_of
from xunwrap.read.files import File
from xunwrap.read.formats import netcdf
from xunwrap.store.commit.file_set import Product
from xunwrap.version import __version__

IMAGES = ("unwrapped_phase", "conncomp")


def products(data: xr.Dataset, path: Path) -> list[Product]:
    images = OutputImages.of_result(north_up(data, first_row="south"))
    if (t := images.grid.transform) is not None and (t.b or t.d):
        raise ValueError("a GMT grid cannot be rotated; resample the result, or choose 'cog'")
    sources = sources_of(images, path)
    files = placed_files(images, sources, path, (".grd",), "{}/unwrap.grd", _beside_source)
    found = []
    for image, source, file in zip(images.each, sources, files):
        is_usual = file.stem in ("unwrap", "unwrap_ll")
        labels = file.stem.replace("unwrap", "conncomp") if is_usual else f"{file.stem}_conncomp"
        for name, target in zip(IMAGES, (file, file.with_stem(labels))):
            if name in images.layers:
                write = partial(_write, images, image, source, name, of_pair(data, image.facts))
                found.append(Product([target], partial(write_hdf5, write=write)))
    return found


def _beside_source(image: OutputImage, source: SourceFile, folder: Path) -> Path | None:
    if source.format != "gmtsar":
        return None
    return folder / ("unwrap_ll.grd" if source.path.stem.endswith("_ll") else "unwrap.grd")


def _write(
    images: OutputImages,
    image: OutputImage,
    source: SourceFile | None,
    name: str,
    facts: dict[str, Any],
    stream: DeferredErrorFile,
) -> None:
    """Write the variable `name` of one image as a GMT NetCDF-4 grid of float32, NaN for no data."""
    import h5netcdf

    grid, layer = images.grid, images.layers[name].variable
    is_pixel_registered, lon_offset = _source_conventions(source)
    dims = ("lat", "lon") if grid.is_geographic else ("y", "x")
    (step_x, _, west), (_, step_y, south), _ = grid.matrix
    with h5netcdf.File(stream, "w") as file:
        file.dimensions = dict(zip(dims, grid.shape))
        for dim, edge, step, size in zip(
            dims, (south, west + lon_offset), (step_y, step_x), grid.shape
        ):
            centres = edge + step * (np.arange(size) + 0.5)
            axis = file.create_variable(dim, (dim,), "f8", data=centres)
            ends = [edge, edge + step * size] if is_pixel_registered else centres[[0, -1]]
            _set_attributes(axis, long_name=dim, actual_range=np.array(ends, "f8"))
            if grid.is_geographic:
                _set_attributes(axis, units="degrees_north" if dim == "lat" else "degrees_east")
        chunks = chunk_shape(grid.shape)
        packing = {"chunks": chunks, "compression": "gzip", "compression_opts": 1, "shuffle": True}
        z = file.create_variable("z", dims, "f4", fillvalue=np.float32("nan"), **packing)
        low = high = np.nan
        for place in row_windows(grid.shape):
            stream.check()
            values = read_window(layer, image.index, place).astype("f4")
            z[place] = values = np.where(np.isfinite(values), values, np.nan)
            low, high = (
                np.fmin.reduce(values, None, initial=low),
                np.fmax.reduce(values, None, initial=high),
            )
        _set_attributes(z, long_name=name, actual_range=np.array([low, high], "f8"))
        _set_attributes(
            file, Conventions="CF-1.7", title=name, node_offset=np.int32(is_pixel_registered)
        )
        _set_attributes(file, **facts, xunwrap_version=__version__)
        if grid.crs and not grid.is_geographic:
            _set_attributes(file.create_variable("grid_mapping", (), "i4"), spatial_ref=grid.crs)
            _set_attributes(z, grid_mapping="grid_mapping")


def _source_conventions(source: SourceFile | None) -> tuple[bool, float]:
    """Tell whether the source grid has pixel registration, and the offset of its
    longitudes in degrees.

    The offset is a multiple of 360, as a grid may run from 0 to 360. GMT does arithmetic only on
    grids that agree in both.
    """
    if not (source and source.band and source.format == "gmtsar"):
        return True, 0.0
    with netcdf.open_dataset(File(source.path.as_posix())) as stored:
        lon_offset, t = 0.0, source.band.grid.transform
        if t is not None and "lon" in stored.coords:
            lon_offset = 360.0 * round((float(stored["lon"][0]) - t.c) / 360)
        return bool(stored.attrs.get("node_offset", 0)), lon_offset


def _set_attributes(owner: Any, **attrs: Any) -> None:
    """Write text as bytes, since GMT reads only NetCDF's character attributes, not its strings."""
    for key, value in attrs.items():
        owner.attrs[key] = np.bytes_(value.encode()) if isinstance(value, str) else value
