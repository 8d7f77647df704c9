"""Putting new pairs on the grid of the store that they are added to."""

import warnings
from collections.abc import Hashable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xunwrap.data.grid import Grid
from xunwrap.data.schema import TERRAIN, grid_mapping, ground_dims, main_image
from xunwrap.plan.lazy import call_of, selected
from xunwrap.read import metadata


def fitted(data: xr.Dataset, stored: xr.Dataset, name: str) -> xr.Dataset:
    """Return `data` with the extent of the store `name`, if its pixels lie on the same map grid.

    A result of unwrapping is made anew from its input with that extent, so that the pairs which
    the store has already come out the same.
    """
    image = main_image(data)
    dims = ground_dims(image)
    has_axes = len(dims) == 2 and all(d in data.coords and d in stored.coords for d in dims)
    if image.name not in stored or not has_axes:
        return data
    grid, wanted = Grid.of(data, image), Grid.of(stored, stored[image.name])
    origin = wanted.origin_in(grid) if grid.crs and wanted.crs else None
    if origin is None or all(np.array_equal(data[dim], stored[dim]) for dim in dims):
        return data
    spans = {dim: range(at, at + size) for dim, at, size in zip(dims, origin, wanted.shape)}
    if any(span.stop <= 0 or span.start >= data.sizes[dim] for dim, span in spans.items()):
        return data
    if any(span.start > 0 or span.stop < data.sizes[dim] for dim, span in spans.items()):
        warnings.warn(
            f"the input reaches beyond the extent of {name} ({wanted}), and is cut to it",
            stacklevel=2,
        )
    fit = partial(_fit, spans, stored, grid_mapping(data, image))
    if (call := call_of(image.variable)) and call.explains(data, dims):
        layers = {k: fit(v) for k, v in call.keywords.items() if isinstance(v, xr.DataArray)}
        return call.again(data, fit(call.data), **layers)
    return fit(data)


def with_stored_terrain(data: xr.Dataset, stored: xr.Dataset) -> xr.Dataset:
    """Return `data` with the store's maps of height and viewing geometry, in place of its own.

    Some processors deliver these with each pair, a little different each time.
    """
    dims = ground_dims(main_image(data))
    if any(stored.sizes.get(dim) != data.sizes[dim] for dim in dims):
        return data
    own, old = (
        [name for name in TERRAIN if name in each.data_vars and each[name].dims == dims]
        for each in (data, stored)
    )
    kept = {name: stored.variables[name].copy(deep=False) for name in old}
    for variable in kept.values():
        variable.attrs = {k: v for k, v in variable.attrs.items() if k != "grid_mapping"}
    return data.drop_vars(own).assign(kept)


def _fit(spans: dict[Hashable, range], stored: xr.Dataset, mapping: Any, data: Any) -> Any:
    if isinstance(data, xr.DataArray):
        return _fit(spans, stored, mapping, data.to_dataset(name="_"))["_"].rename(data.name)
    part = selected(data, {d: slice(max(s.start, 0), s.stop) for d, s in spans.items()})
    beyond = {d: (max(-s.start, 0), max(s.stop - data.sizes[d], 0)) for d, s in spans.items()}
    variables = {}
    for name, variable in part.variables.items():
        if name in spans:
            variable = xr.Variable(name, stored[name].values, variable.attrs)
        elif name == mapping and name in stored.variables:
            variable = variable.copy()
            variable.attrs |= {k: v for k, v in stored[name].attrs.items() if k == "GeoTransform"}
        elif widths := {dim: n for dim, n in beyond.items() if dim in variable.dims and any(n)}:
            no_data = np.nan if variable.dtype.kind == "f" else variable.dtype.type(0)
            encoding, variable = (
                variable.encoding,
                variable.pad(widths, constant_values=no_data, keep_attrs=True),
            )
            variable.encoding = encoding
        variables[name] = variable
    # These attributes count pixels from the first row and column.
    attrs = {key: value for key, value in data.attrs.items() if key not in metadata.REFERENCE}
    attrs |= {key: value for key, value in stored.attrs.items() if key in metadata.REFERENCE}
    return xr.Dataset(variables, attrs=attrs).set_coords(list(data.coords))
