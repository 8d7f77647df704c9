"""NetCDF-4, compressed, with a CF grid mapping."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import dask
import numpy as np
import xarray as xr
from dask.optimization import cull

from xunwrap.data.grid import Grid
from xunwrap.data.schema import ground_dims, main_image, plain_attributes
from xunwrap.export.hdf5 import DeferredErrorFile, chunk_shape, write_hdf5
from xunwrap.export.images import read_window
from xunwrap.kernels.windows import Window
from xunwrap.plan.lazy import lazy_images
from xunwrap.store.commit.file_set import Product
from xunwrap.version import __version__

_NETCDF_CHUNK_SIDE = 512
"""In pixels, by convention. The trade-off is that of `hdf5.CHUNK_SIDE`."""


def products(data: xr.Dataset, path: Path) -> list[Product]:
    main_image(data)
    return [Product([path], partial(write_hdf5, write=partial(_write, data)))]


def _write(data: xr.Dataset, file: DeferredErrorFile) -> None:
    main = main_image(data)
    dims = ground_dims(main)
    images = {
        name: array.variable.transpose(..., *dims)
        for name, array in data.data_vars.items()
        if set(dims) <= set(array.dims)
    }
    result = data.assign(
        {name: _in_blocks(layer, len(dims), file) for name, layer in images.items()}
    )
    # Text, such as the pairs' file names: xarray needs it in memory, and cannot write one object.
    texts = {
        n: v.compute() if v.ndim else xr.Variable((), str(v.values), v.attrs)
        for n, v in result.variables.items()
        if v.dtype == object
    }
    result = result.assign(texts).drop_encoding()
    result.attrs = {"xunwrap_version": __version__, **plain_attributes(result.attrs)}
    for variable in result.variables.values():
        variable.attrs = plain_attributes(variable.attrs)
    if len(dims) == 2 and (grid := Grid.of(data, main)).crs:
        located = grid.write_to(result, dims)
        axes = [dim for dim in dims if dim in data.coords]
        result = located.assign_coords(
            {dim: located[dim].variable.copy(data=data[dim].values) for dim in axes}
        )
    for name, layer in images.items():
        chunks = chunk_shape(layer.shape, _NETCDF_CHUNK_SIDE)
        if len(dims) == 1:
            chunks = (*[1] * (layer.ndim - 1), min(layer.shape[-1], _NETCDF_CHUNK_SIDE**2))
        result.variables[name].encoding |= {"zlib": True, "complevel": 1, "chunksizes": chunks}
    with dask.config.set(scheduler=_sequential_scheduler):
        result.to_netcdf(file, engine="h5netcdf")  # type: ignore[call-overload]


def _sequential_scheduler(graph: Any, keys: Any, **_: Any) -> Any:
    """Compute the keys in order. Dask's own order varies, and the file's bytes would with it."""
    tasks = dict(graph.__dask_graph__())

    def get(key: Any) -> Any:
        return (
            list(map(get, key)) if isinstance(key, list) else dask.get(cull(tasks, [key])[0], key)
        )

    return get(keys)


def _in_blocks(layer: xr.Variable, ground: int, file: DeferredErrorFile) -> xr.Variable:
    """Return `layer` as a dask array that checks `file` for a failed write before it
    reads each block.
    """

    def read(index: tuple[int, ...], place: Window) -> np.ndarray:
        file.check()
        return read_window(layer, index, place)

    if ground == 1:  # Each date of a list is taken as an image of one row.
        images = [partial(_as_row, partial(read, index)) for index in np.ndindex(layer.shape[:-1])]
        shape, block = (*layer.shape[:-1], 1, layer.shape[-1]), (1, 4 * _NETCDF_CHUNK_SIDE**2)
        return xr.Variable(
            layer.dims, lazy_images(images, shape, layer.dtype, block)[..., 0, :], layer.attrs
        )
    images = [partial(read, index) for index in np.ndindex(layer.shape[:-2])]
    return xr.Variable(layer.dims, lazy_images(images, layer.shape, layer.dtype), layer.attrs)


def _as_row(read: Callable[[Any], np.ndarray], place: Window) -> np.ndarray:
    return read(place[1:])[None]
