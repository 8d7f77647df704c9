"""The names, dimensions and metadata of the Datasets that xunwrap takes and returns."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import xarray as xr

_Y_NAMES = ("y", "lat", "latitude", "northing", "row", "rows", "line", "azimuth", "az")
_X_NAMES = ("x", "lon", "longitude", "easting", "col", "cols", "column", "sample", "range", "rg")

SIGN_CONVENTION = "as the input: the phase is never negated"

VARIABLES: Mapping[str, tuple[type[np.generic], Mapping[str, str]]] = {
    "unwrapped_phase": (np.float32, {"long_name": "unwrapped phase", "units": "radian"}),
    "conncomp": (
        np.uint32,
        {"long_name": "connected component", "comment": "1 is the largest; 0 is not trusted"},
    ),
    "reliability": (
        np.float32,
        {"long_name": "chance of being on the component's cycle", "units": "1"},
    ),
    "coarse_phase": (np.float32, {"long_name": "coarse unwrapped phase", "units": "radian"}),
    "filtered_phase": (np.float32, {"long_name": "filtered unwrapped phase", "units": "radian"}),
}
"""The type and the attributes of each variable of an unwrapped result."""

SOURCE_KEY = "xunwrap_source"
"""Where a result's `encoding` keeps its `Source`."""


@dataclass(frozen=True, eq=False)
class Source:
    """The input that a result came from, so that a resumed write can tell if it has changed."""

    layers: xr.Dataset

    def __deepcopy__(self, memo: Any) -> Self:
        return self


def image_dims(array: xr.DataArray) -> tuple[Hashable, Hashable]:
    """The row and column dimensions: `y` and `x`, their usual aliases, or else the last two."""
    if array.ndim < 2:
        raise ValueError(
            f"{array.name or 'the array'} has the dimensions {array.dims}, but an image needs "
            "two; add one with expand_dims('y')"
        )
    by_name = {str(dim).lower(): dim for dim in array.dims}
    y = next((by_name[name] for name in _Y_NAMES if name in by_name), None)
    x = next((by_name[name] for name in _X_NAMES if name in by_name), None)
    if y is None or x is None:
        return array.dims[-2], array.dims[-1]
    return y, x


def grid_mapping(data: xr.Dataset | xr.DataArray, image: xr.DataArray) -> str | None:
    """The name of the variable in `data` that holds the CRS of `image`."""
    name = image.encoding.get("grid_mapping", image.attrs.get("grid_mapping", "spatial_ref"))
    return name if has(data, name) else None


def has(data: xr.Dataset | xr.DataArray, name: Hashable) -> bool:
    """Whether `name` is a variable or a coordinate."""
    return name in (data.variables if isinstance(data, xr.Dataset) else data.coords)


def like(template: xr.DataArray, data: Any, attrs: Mapping[str, Any]) -> xr.DataArray:
    """`data` on the dimensions, coordinates and CRS of `template`, with no other encoding."""
    array = xr.DataArray(data, template.coords, template.dims, attrs=dict(attrs))
    if mapping := grid_mapping(template, template):
        array.encoding["grid_mapping"] = mapping
    return array
