"""The reference of a stack or a series. Loop closure, the inversion and conversions all ask here.

It is the first of these that there is:

1. the `reference=` of the call;
2. that which the data carry from loop closure or an inversion;
3. that of the input's files, such as MintPy's REF_Y and REF_X;
4. a reliable pixel, which `stack/offsets.py` chooses.
"""

import os
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from xunwrap.data import schema
from xunwrap.data.layers import on_grid_of
from xunwrap.data.places import Pixel, Point, axis_values, degrees_at, grid_of, locate, point_axes
from xunwrap.plan.lazy import outputs_within
from xunwrap.plan.runner import loaded
from xunwrap.read import metadata
from xunwrap.read.assemble import mask_layer
from xunwrap.read.formats import geojson

Place: TypeAlias = Point | xr.DataArray | str | os.PathLike[str]
"""A point, or an area: a Boolean DataArray, or a GeoJSON polygon or its file."""

_NAMES = ("reference_y", "reference_x")
_OF_A_LIST = "a list of points"


@dataclass(frozen=True)
class Reference:
    chosen_by: str
    """One of "user", "input" and "default"."""
    pixel: Pixel | None = None
    """`None` if it is still to be chosen or computed, or lies outside the image."""
    area: xr.Variable | None = None
    is_carried: bool = False
    """Whether it is the one in the data's variables."""


def reference_for(
    data: xr.Dataset, image: xr.DataArray, dims: Sequence[Hashable], given: Place | None
) -> Reference:
    """Return the reference for `image`, whose pixels lie along `dims`.

    No lazy result is computed.
    """
    if geojson.is_shape(given) and len(dims) == 1:
        degrees = degrees_at(data, dims, [np.arange(data.sizes[dims[0]])])
        return Reference("user", area=xr.Variable(dims, geojson.covers(given, degrees)))
    if geojson.is_shape(given):
        band = geojson.area(given, grid_of(data, dims))
        return Reference("user", area=xr.Variable(dims, mask_layer([[band]], band.grid).data))
    if isinstance(given, xr.DataArray):
        area: Any = on_grid_of(image, given, "reference area")
        if set(area.dims) != set(dims) or given.dtype != bool:
            raise ValueError(
                f"the reference area is {given.dtype} on {given.dims}, but must be True or False "
                f"on {tuple(dims)}; compare it with a threshold"
            )
        return Reference("user", area=area)
    if given is not None:
        return Reference("user", locate(data, dims, given))
    if all(name in data.variables for name in _NAMES):
        y, x = recorded_coordinates(data)
        area = data.variables.get("reference_area")
        found = Reference(y.attrs.get("chosen_by", "default"), None, area, is_carried=True)
        if area is not None and area.ndim > len(dims):
            found = replace(found, area=area.max(set(area.dims) - set(dims)))
        if outputs_within(y) or outputs_within(x):
            return found
        return replace(found, pixel=pixel_at(image_axes(data, dims), y.attrs, loaded(y), loaded(x)))
    pixel = metadata.reference_of(data.attrs, grid_of(data, dims)) if len(dims) == 2 else None
    if pixel and all(0 <= at < data.sizes[dim] for at, dim in zip(pixel, dims)):
        return Reference("input", pixel)
    return Reference("default")


def recorded_coordinates(data: xr.Dataset) -> list[xr.Variable]:
    """Return the least and greatest y, and x. xarray's `where` and `concat` may have
    broadcast them.
    """
    return [
        xr.Variable("end", xr.Variable.concat([v.min(), v.max()], "end").data, v.attrs)
        if v.ndim
        else v
        for v in (data.variables[name] for name in _NAMES)
    ]


def image_axes(data: xr.Dataset, dims: Sequence[Hashable]) -> list[np.ndarray]:
    """Return the coordinates of the rows and of the columns, or both of each point of a list."""
    return point_axes(data, *dims) if len(dims) == 1 else [axis_values(data, d) for d in dims]


def pixel_at(
    axes: Sequence[np.ndarray], attrs: Mapping[Any, Any], y: np.ndarray, x: np.ndarray
) -> Pixel | None:
    """Return the pixel with the `recorded_coordinates`, unless it has been cropped away."""
    if y.min() != y.max() or x.min() != x.max():
        raise ValueError(
            "close_loops gave the pairs different reference points; "
            "give one for all with reference=(row, column)"
        )
    shape = [axis.size for axis in axes]
    if list(attrs.get("counted_in", shape)) != shape:
        return None
    found = [np.flatnonzero(np.isclose(axis, at.min(), 1e-12, 0)) for axis, at in zip(axes, (y, x))]
    if attrs.get("of") == _OF_A_LIST:
        found = [np.intersect1d(found[0], found[1])]
    return tuple(int(at[0]) for at in found) if all(at.size for at in found) else None


def reference_variables(
    data: xr.Dataset, dims: Sequence[Hashable], reference: Reference, values: Sequence[Any]
) -> dict[str, xr.Variable]:
    """Return the variables that record a reference, given the `values` of its pixel's y and x."""
    attrs: dict[str, Any] = {"chosen_by": reference.chosen_by}
    names = schema.place_names(data, dims[0]) if len(dims) == 1 else None
    if names:
        attrs["of"] = _OF_A_LIST
    elif not all(dim in data.coords for dim in dims):
        # After a crop, another pixel has this row and column.
        carried = data["reference_y"].attrs if reference.is_carried else {}
        attrs["counted_in"] = carried.get("counted_in", [data.sizes[dim] for dim in dims])
    variables = {
        name: xr.Variable((), value, {"long_name": f"{dim} of the reference point", **attrs})
        for name, dim, value in zip(_NAMES, names or dims, values)
    }
    if (area := reference.area) is not None:
        about = {"long_name": "reference area", "comment": "its mean is 0"}
        encoding = schema.grid_encoding(data, schema.main_image(data))
        variables["reference_area"] = xr.Variable(area.dims, area.data, about, encoding)
    return variables
