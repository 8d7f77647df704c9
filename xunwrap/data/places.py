"""From a place as users give it to its pixel, and back to longitude and latitude."""

from collections.abc import Hashable, Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
import xarray as xr

from xunwrap.data.grid import WGS84, Grid, crs_of
from xunwrap.data.schema import place_names

Point = tuple[int, ...] | int | Mapping[str, Any]
"""As a user gives it: a row and column, an index in a list of points, or coordinates by name."""
Pixel = tuple[int, ...]
"""Its row and column, or its index in a list of points."""

_DEGREES = (("lat", "lon"), ("latitude", "longitude"))
_NEAR = 0.02  # of the extent of a list of points: the farthest that a place may lie from its point


def axis_values(data: xr.Dataset, dim: Hashable) -> np.ndarray:
    """Return the coordinates along `dim`, or the positions if it has none that are numbers."""
    values = data[dim].values
    return (values if values.dtype.kind in "fiu" else np.arange(values.size)).astype(float)


def point_axes(data: xr.Dataset, dim: Hashable) -> list[np.ndarray]:
    """Return the y and x, or the latitude and longitude, of each point of a list."""
    if (names := place_names(data, dim)) is None:
        raise ValueError(
            f"the points have no places; give them with assign_coords(y=({dim!r}, ...), "
            f"x=({dim!r}, ...)), or likewise lat and lon"
        )
    axes = [data[name].values.astype(float) for name in names]
    if lacking := np.count_nonzero(~np.isfinite(axes[0] + axes[1])):
        raise ValueError(
            f"{lacking} of the points have no {names[0]} or no {names[1]}; "
            f"leave them out with dropna({dim!r}, subset={list(names)})"
        )
    return axes


def point_places(data: xr.Dataset, dim: Hashable) -> np.ndarray:
    """Return each point's distance north and east as (point, 2), both in the same unit."""
    north, east = point_axes(data, dim)
    if _points_crs(data, dim) == WGS84:
        east = ((east - east[0] + 180) % 360 - 180) * np.cos(np.radians(north.mean()))
    return np.column_stack([north, east])


def _points_crs(data: xr.Dataset, dim: Hashable) -> str | None:
    """Return the CRS of the coordinates that `point_axes` gives."""
    if place_names(data, dim) in _DEGREES:
        return WGS84
    crs = crs_of(data["spatial_ref"].attrs) if "spatial_ref" in data.variables else None
    return WGS84 if Grid((1, 1), None, crs).is_geographic else crs


def _point_degrees(data: xr.Dataset, dim: Hashable) -> tuple[np.ndarray, np.ndarray] | None:
    if tables := _lookup_tables(data, [dim]):
        return tables[0].values, tables[1].values
    crs, (y, x) = _points_crs(data, dim), point_axes(data, dim)
    return _transformed(crs, WGS84, x, y)[::-1] if crs else None


def _locate_in_list(data: xr.Dataset, dim: Hashable, point: Any, option: str) -> Pixel:
    """Return the point with this index, or the nearest to these coordinates."""
    if np.shape(point) in ((), (1,)) and isinstance(index := np.ravel(point)[0], Integral):
        if not 0 <= int(index) < data.sizes[dim]:
            raise ValueError(f"{option}={point!r} is none of the {data.sizes[dim]} points")
        return (int(index),)
    given = {k: v for k, v in point.items() if k != "name"} if isinstance(point, Mapping) else {}
    names = next((names for names in ("yx", *_DEGREES) if set(names) == set(given)), None)
    if names is None or not all(isinstance(value, Real) for value in given.values()):
        raise ValueError(
            f"{option}={point!r} must be the index of a point, or its coordinates, "
            "{'y': ..., 'x': ...} or {'lon': ..., 'lat': ...}"
        )
    if (axes := point_axes(data, dim) if names == "yx" else _point_degrees(data, dim)) is None:
        raise ValueError(f"{option}={point!r} cannot be placed: the points have only y and x")
    north, east = (axis - given[name] for axis, name in zip(axes, names))
    if names != "yx" or _points_crs(data, dim) == WGS84:
        east = ((east + 180) % 360 - 180) * np.cos(np.radians(given[names[0]]))
    distance = np.hypot(north, east)
    if not distance.min() <= _NEAR * np.hypot(np.ptp(north), np.ptp(east)):
        raise ValueError(f"{option}={point!r} is near no point; check that the two are not swapped")
    return (int(distance.argmin()),)


def grid_of(data: xr.Dataset, dims: Sequence[Hashable]) -> Grid:
    """Return the grid of the images on `dims`."""
    return Grid.of(data, next(a for a in data.data_vars.values() if set(dims) <= set(a.dims)))


def locate(
    data: xr.Dataset, dims: Sequence[Hashable], point: Any, option: str = "reference"
) -> Pixel:
    """Return the pixel at a `Point`. `option` is the argument's name, for error messages."""
    if len(dims) == 1:
        return _locate_in_list(data, dims[0], point, option)
    if isinstance(point, Mapping):
        given = {name: value for name, value in point.items() if name != "name"}
        for names in (dims, "yx", *_DEGREES):
            values = [given.get(name) for name in names]
            if len(given) == 2 and all(isinstance(value, Real) for value in values):
                if names in _DEGREES:
                    return _at_degrees(data, dims, *values)
                return tuple(_nearest(data, dims, dim, value) for dim, value in zip(dims, values))
    elif np.shape(point) == (2,) and all(isinstance(at, Integral) for at in point):
        shape = tuple(data.sizes[dim] for dim in dims)
        if not all(0 <= at < size for at, size in zip(point, shape)):
            raise ValueError(
                f"{option}={point!r} is outside the image of {shape[0]} rows and "
                f"{shape[1]} columns; count both from 0"
            )
        return int(point[0]), int(point[1])
    raise ValueError(
        f"{option}={point!r} must be two integers, (row, column), or coordinates, "
        f"{{{dims[0]!r}: ..., {dims[1]!r}: ...}} or {{'lon': ..., 'lat': ...}}"
    )


def listed(points: Any) -> list[Point]:
    """Return `points` as a list, also if it is a single point or `None`."""
    if points is None or isinstance(points, Integral):
        return [] if points is None else [int(points)]
    return (
        [points] if isinstance(points, Mapping) or any(map(np.isscalar, points)) else list(points)
    )


def name_of(point: Point) -> str:
    return str(point.get("name", "")) if isinstance(point, Mapping) else ""


def degrees_at(
    data: xr.Dataset, dims: Sequence[Hashable], pixels: Sequence[np.ndarray]
) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the latitude and longitude of the pixels at these rows and columns, if they
    are known.
    """
    if len(dims) == 1:
        found = _point_degrees(data, dims[0])
        return found and (found[0][pixels[0]], found[1][pixels[0]])
    if (grid := grid_of(data, dims)).crs and grid.transform:
        x, y, _ = grid.matrix @ [pixels[1] + 0.5, pixels[0] + 0.5, np.ones(len(pixels[0]))]
        return _transformed(grid.crs, WGS84, x, y)[::-1]
    if (tables := _lookup_tables(data, dims)) is None:
        return None
    places = {dim: xr.Variable("pixel", at) for dim, at in zip(dims, pixels)}
    latitude, longitude = (table.isel(places, missing_dims="ignore").values for table in tables)
    return latitude, longitude


def _nearest(data: xr.Dataset, dims: Sequence[Hashable], dim: Hashable, value: Any) -> int:
    """Return the index of the nearest coordinate, which must be within half a pixel."""
    values = axis_values(data, dim)
    steps, distance = np.abs(np.diff(values)), np.abs(values - value)
    counts_pixels = (steps == 1).all() and not grid_of(data, dims).crs
    if counts_pixels and value % 1 and distance.min() > 1e-6:
        raise ValueError(
            f"the point's {dim}={value!r} is no whole pixel, and the image is not georeferenced, "
            "so it takes no degrees; give (row, column)"
        )
    if not distance.min() <= 0.501 * steps.max(initial=0):
        raise ValueError(
            f"the point's {dim}={value!r} is outside the image, which runs from {values[0]:.10g} "
            f"to {values[-1]:.10g}; give it in the image's own coordinates, or as lon and lat"
        )
    return int(distance.argmin())


def _at_degrees(data: xr.Dataset, dims: Sequence[Hashable], latitude: Any, longitude: Any) -> Pixel:
    grid, name = grid_of(data, dims), f"the point at lon={longitude}, lat={latitude}"
    if grid.crs and grid.transform:
        place = np.array([*_transformed(WGS84, grid.crs, longitude, latitude), 1])
        for copy in grid.longitude_copies() if np.isfinite(place).all() else ():
            row, column = np.floor(np.linalg.solve(copy.matrix, place)[1::-1])
            if 0 <= row < grid.shape[0] and 0 <= column < grid.shape[1]:
                return int(row), int(column)
        raise ValueError(
            f"{name} is outside the image ({grid}); check that the two are not swapped"
        )
    if (tables := _lookup_tables(data, dims)) is None:
        raise ValueError(
            f"{name} cannot be placed, since the image is not georeferenced; give (row, column), "
            "or add the variables latitude and longitude"
        )
    north, east = tables[0] - latitude, (tables[1] - longitude + 180) % 360 - 180
    distance = np.hypot(north, east * np.cos(np.radians(latitude))).transpose(*dims).fillna(np.inf)
    pixel = tuple(int(at) for at in np.unravel_index(int(distance.data.argmin()), distance.shape))
    # Outside the image, the distance hardly changes from the nearest pixel to its neighbours.
    around = distance[tuple(slice(max(at - 1, 0), at + 2) for at in pixel)].values
    if not 2 * around.min() <= around[np.isfinite(around)].max(initial=0):
        raise ValueError(f"{name} is outside the image; check that the two are not swapped")
    return pixel


def _lookup_tables(data: xr.Dataset, dims: Sequence[Hashable]) -> list[xr.Variable] | None:
    for names in _DEGREES:
        tables = [data.variables[name] for name in names if name in data.variables]
        if len(tables) == 2 and {dim for table in tables for dim in table.dims} == set(dims):
            return [table.to_base_variable() for table in tables]
    return None


def _transformed(source: str, target: str, x: Any, y: Any) -> tuple[np.ndarray, np.ndarray]:
    from pyproj import Transformer

    return Transformer.from_crs(source, target, always_xy=True).transform(x, y)
