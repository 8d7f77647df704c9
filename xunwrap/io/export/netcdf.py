"""NetCDF-4, compressed, with a CF grid mapping."""

import json
import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask
import numpy as np
import xarray as xr

from xunwrap.io.export.images import main_variable
from xunwrap.io.export.spool import Spool, spool
from xunwrap.io.export.staging import staged
from xunwrap.io.grid import Grid, Window
from xunwrap.io.lazy import lazy_images
from xunwrap.io.read.files import File
from xunwrap.io.read.formats.raw import RawPixels
from xunwrap.io.zarr.geozarr import is_georeferencing
from xunwrap.schema import image_dims

_STORED_CHUNK = 512
_OF_THE_STORE = ("xunwrap_format", "xunwrap_status", "grid_mapping", "coordinates")


def write(data: xr.Dataset, path: Path, overwrite: bool) -> list[Path]:
    main = main_variable(data)
    dims, grid = image_dims(main), Grid.of(data, main)
    with staged([path], overwrite) as stage:
        spools, result = spool(data, dims, stage.scratch)
        for name, source in spools.items():
            array = data[name].transpose(..., *dims)
            result[name] = (array.dims, _read_back(source), array.attrs)
        result = result.drop_encoding()
        result.attrs = plain_attributes(result.attrs)
        for variable in result.variables.values():
            variable.attrs = plain_attributes(variable.attrs)
        if grid.crs:
            located = grid.write_to(result, dims)
            result = located.assign_coords(
                {
                    dim: located[dim].variable.copy(data=data[dim].values)
                    for dim in dims
                    if dim in data.coords
                }
            )
        for name, source in spools.items():
            sizes = (min(side, _STORED_CHUNK) for side in source.shape[-2:])
            chunks = (*(1 for _ in source.shape[:-2]), *sizes)
            result.variables[name].encoding |= {"zlib": True, "complevel": 1, "chunksizes": chunks}
        with dask.config.set(scheduler="synchronous"):
            result.to_netcdf(stage.draft(path), engine="h5netcdf")
    return [path]


def plain_attributes(attrs: Mapping[Hashable, Any]) -> dict[str, Any]:
    """Text and numbers under simple names, without those that describe a Zarr store."""
    return {
        re.sub(r"[^\w.-]", "_", str(key)): _plain(value)
        for key, value in attrs.items()
        if value is not None and key not in _OF_THE_STORE and not is_georeferencing(str(key))
    }


def _plain(value: Any) -> Any:
    if isinstance(value, str):
        return value.replace("\0", " ").encode(errors="replace").decode()
    is_flat = not isinstance(value, list | tuple) or all(map(np.isscalar, value))
    if is_flat and np.asarray(value).dtype.kind in "fiu" and np.ndim(value) < 2:
        return value
    return json.dumps(value, default=str)


@dataclass(frozen=True)
class _Spooled:
    pixels: RawPixels

    def __call__(self, window: Window) -> np.ndarray:
        with self.pixels.open() as read:
            return read(window)


def _read_back(source: Spool) -> Any:
    file, item = File(source.path.as_posix()), source.dtype.itemsize
    images = [
        _Spooled(
            RawPixels(file, source.dtype, source.start(index), (source.shape[-1] * item, item))
        )
        for index in np.ndindex(source.shape[:-2])
    ]
    return lazy_images(images, source.shape, source.dtype.newbyteorder("="), None)
