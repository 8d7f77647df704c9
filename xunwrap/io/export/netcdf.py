"""NetCDF-4, compressed, with a CF grid mapping."""

from functools import partial
from pathlib import Path
from typing import Any

import dask
import numpy as np
import xarray as xr

from xunwrap.chunks.sources import lazy_images
from xunwrap.io.export.images import main_variable
from xunwrap.io.export.spool import Spool, spool
from xunwrap.io.export.staging import staged
from xunwrap.io.grid import Grid
from xunwrap.schema import image_dims, plain_attributes
from xunwrap.version import __version__

_STORED_CHUNK = 512


def write(data: xr.Dataset, path: Path, overwrite: bool) -> list[Path]:
    main = main_variable(data)
    dims, grid = image_dims(main), Grid.of(data, main)
    with staged([path], overwrite) as stage:
        spools, result = spool(data, dims, stage.scratch)
        for name, source in spools.items():
            array = data[name].transpose(..., *dims)
            result[name] = (array.dims, _read_back(source), array.attrs)
        result = result.drop_encoding()
        result.attrs = {"xunwrap_version": __version__, **plain_attributes(result.attrs)}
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


def _read_back(source: Spool) -> Any:
    images = [partial(source.window, index) for index in np.ndindex(source.shape[:-2])]
    return lazy_images(images, source.shape, source.dtype)
