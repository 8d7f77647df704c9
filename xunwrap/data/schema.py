"""The names, dimensions and metadata of the Datasets that xunwrap takes and returns."""

import json
import re
from collections.abc import Collection, Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr

_Y_NAMES = ("y", "lat", "latitude", "northing", "row", "rows", "line", "azimuth", "az")
_X_NAMES = ("x", "lon", "longitude", "easting", "col", "cols", "column", "sample", "range", "rg")

FORMAT = 3
"""The `xunwrap_format` of the stores that this release writes."""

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
    "cuts": (
        np.uint8,
        {"long_name": "cuts", "comment": "1 is beside a cut; 2 is where labels were parted"},
    ),
}
"""The type and the attributes of each variable of an unwrapped result."""

DISPLACEMENT: Mapping[str, str] = {
    "long_name": "line-of-sight displacement",
    "units": "m",
    "sign_convention": "wavelength * phase / (4 pi): positive away from the radar, "
    "if the interferogram is reference * conj(secondary)",
}

_ERROR = "standard error of {}"
_FITTED = {
    "velocity": ("line-of-sight velocity", "m/year"),
    "step": ("line-of-sight step", "m"),
    "periodic_amplitude": ("amplitude of periodic motion", "m"),
    "dem_error": ("height above the DEM", "m"),
    "vertical_velocity": ("upward velocity, if all motion is vertical", "m/year"),
}
FITTED = tuple(name + end for name in _FITTED for end in ("", "_std"))
"""The variables that are fitted to a series' displacements."""

SERIES: Mapping[str, tuple[type[np.generic], Mapping[str, str]]] = {
    "displacement": (np.float32, DISPLACEMENT),
    "displacement_std": (np.float32, {"long_name": _ERROR.format("displacement"), "units": "m"}),
    **{
        name + end: (np.float32, {"long_name": form.format(text), "units": units})
        for name, (text, units) in _FITTED.items()
        for end, form in (("", "{}"), ("_std", _ERROR))
    },
    "temporal_coherence": (np.float32, {"long_name": "temporal coherence", "units": "1"}),
    "pair_count": (np.uint32, {"long_name": "pairs used"}),
    "gap_count": (np.uint16, {"long_name": "intervals that no trusted pair spans"}),
    "joined": (np.bool_, {"long_name": "joined to the reference by its pairs"}),
    "subset": (np.uint16, {"long_name": "subset of connected dates", "comment": "0 is none"}),
    "drift": (
        np.float32,
        {"long_name": "random walk from the pairs' noise", "units": "m/year^0.5"},
    ),
}
"""The type and the attributes of each variable that a time series can have."""

LAYERS = (*VARIABLES, "interferogram", "phase", "coherence", "mask", "flattening_phase")
"""The images that are known by name, whether they are variables or coordinates."""

TRACK = ("orbit_direction", "center_time")
"""Along the pairs: "ascending", "descending" or "", and the time of day in seconds, UTC."""
TERRAIN = ("height", "slant_range", "incidence")
GEOMETRY = ("reference_date", "secondary_date", "bperp", "wavelength", *TERRAIN)
"""Acquisition dates and geometry. They may be variables or coordinates, and results keep them."""

POINT_DIMS = ("point", "points", "ps", "scatterer", "station", "space")
_NOT_IMAGE_DIMS = ("pair", "time", "date")


def ground_dims(array: xr.DataArray) -> tuple[Hashable, ...]:
    """Return the one dimension of a list of points, or else the `image_dims`."""
    return image_dims(array) if (dim := point_dim(array)) is None else (dim,)


def point_dim(array: xr.DataArray) -> Hashable | None:
    """Return the dimension that is named as points are, or along which both of their
    coordinates lie.
    """
    if _named(array.dims, _Y_NAMES) is not None and _named(array.dims, _X_NAMES) is not None:
        return None
    lists = (dim for dim in array.dims[-2:] if dim in POINT_DIMS or place_names(array, dim))
    return next(lists, None)


def place_names(data: xr.Dataset | xr.DataArray, dim: Hashable) -> tuple[Hashable, Hashable] | None:
    """Return the coordinates that give the points along `dim` their y and x, or latitude
    and longitude.
    """
    along = [name for name in data.coords if data.coords.variables[name].dims == (dim,)]
    y, x = _named(along, _Y_NAMES), _named(along, _X_NAMES)
    return None if y is None or x is None else (y, x)


def with_places_as_coordinates(data: xr.Dataset) -> xr.Dataset:
    """A table of points may hold their places as plain variables."""
    lists = [name for name, v in data.data_vars.items() if v.ndim == 1 and v.dims[0] in POINT_DIMS]
    return data.set_coords([name for name in lists if str(name).lower() in _Y_NAMES + _X_NAMES])


def image_dims(array: xr.DataArray) -> tuple[Hashable, Hashable]:
    """Return the row and column dimensions: `y` and `x`, their usual aliases, or else the
    last two.
    """
    y, x = _named(array.dims, _Y_NAMES), _named(array.dims, _X_NAMES)
    if y is not None and x is not None:
        return y, x
    what = f"{array.name or 'the array'} has the dimensions {array.dims}"
    if (dim := point_dim(array)) is not None:
        raise ValueError(
            f"{what}, and {dim!r} is a list of points, not a side of an image; put the points "
            "on a grid, with NaN between them, or unwrap their dates with space_time()"
        )
    for dim in array.dims[-2:]:
        along = [name for name, coord in array.coords.items() if coord.dims == (dim,)]
        if dim in _NOT_IMAGE_DIMS or "reference_date" in along:
            raise ValueError(
                f"{what}, and {dim!r} is a list of dates or points, not a side of an image; "
                "put the values on a grid whose dimensions are called y and x"
            )
    if array.ndim < 2:
        raise ValueError(f"{what}, but an image needs two; add one with expand_dims('y')")
    return array.dims[-2], array.dims[-1]


def _named(names: Iterable[Hashable], aliases: tuple[str, ...]) -> Hashable | None:
    """Return the first of `aliases` that is among `names`, in any letter case."""
    by_name = {str(name).lower(): name for name in names}
    return next((by_name[alias] for alias in aliases if alias in by_name), None)


def main_image(data: xr.Dataset) -> xr.DataArray:
    """Return the variable that defines the grid: the phase, or else the one with the most
    dimensions.
    """
    images = {n: a for n, a in data.data_vars.items() if a.ndim >= 2 or point_dim(a) is not None}
    if not images:
        raise ValueError(f"there is no image among the variables {list(data.data_vars)}")
    phases = (images[n] for n in ("unwrapped_phase", "interferogram", "phase") if n in images)
    image = next(phases, max(images.values(), key=lambda array: array.ndim))
    if 0 in image.shape:
        raise ValueError(f"{image.name} is empty, with the sizes {dict(image.sizes)}")
    return image


def as_dataset(data: xr.Dataset | xr.DataArray) -> xr.Dataset:
    """Return `data` as a Dataset that can be written to a file: any MultiIndex becomes
    coordinates.
    """
    if isinstance(data, xr.DataArray):
        data = data.drop_vars([data.name], errors="ignore")
        data = data.to_dataset(name=data.name or "unwrapped_phase")
    indexes = data.xindexes
    return data.reset_index([dim for dim in data.dims if dim in indexes and indexes.is_multi(dim)])


def is_series(data: xr.Dataset | xr.DataArray) -> bool:
    """Tell whether `data` is a time series, or only its maps such as the velocity."""
    if not isinstance(data, xr.Dataset) or "unwrapped_phase" in data:
        return False
    return "velocity" in data or has_histories(data)


def has_histories(data: xr.Dataset) -> bool:
    return "displacement" in data and "time" in data["displacement"].dims


def is_closed(data: xr.Dataset) -> bool:
    """Tell whether the attributes say that loop closure or the inversion has made `data`."""
    return (
        '"close_loops": true' in str(data.attrs.get("options"))
        or "timeseries_options" in data.attrs
    )


def is_georeferencing(attribute: Hashable) -> bool:
    """Tell whether an attribute holds a Zarr store's georeferencing, which slicing would
    outdate.
    """
    own = ("zarr_conventions", "multiscales", "_CRS")
    return attribute in own or str(attribute).startswith(("spatial:", "proj:"))


def plain_attributes(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """Return `attrs` as text and numbers, which any format can hold, less a store's own
    bookkeeping.
    """
    of_a_store = ("xunwrap_format", "xunwrap_status", "grid_mapping", "coordinates")
    return {
        re.sub(r"[^\w. -]", "_", str(key)): _plain(value)
        for key, value in attrs.items()
        if value is not None and key not in of_a_store and not is_georeferencing(key)
    }


def _plain(value: Any) -> Any:
    if isinstance(value, str):
        return value.replace("\0", " ").encode(errors="replace").decode()
    is_flat = not isinstance(value, list | tuple) or all(map(np.isscalar, value))
    if is_flat and np.asarray(value).dtype.kind in "fiu" and np.ndim(value) < 2:
        return value
    return json.dumps(value, default=str) if isinstance(value, Collection | bool) else str(value)


def grid_mapping(data: xr.Dataset | xr.DataArray, image: xr.DataArray) -> str | None:
    """Return the name of the variable in `data` that holds the CRS of `image`."""
    name = image.encoding.get("grid_mapping", image.attrs.get("grid_mapping", "spatial_ref"))
    return name if has(data, name) else None


def grid_encoding(data: xr.Dataset | xr.DataArray, image: xr.DataArray) -> dict[str, str]:
    """Return the encoding that gives a new variable the CRS of `image`."""
    return {"grid_mapping": mapping} if (mapping := grid_mapping(data, image)) else {}


def has(data: xr.Dataset | xr.DataArray, name: Hashable) -> bool:
    """Tell whether `name` is a variable or a coordinate."""
    return name in (data.variables if isinstance(data, xr.Dataset) else data.coords)


def like(template: xr.DataArray, data: Any, attrs: Mapping[str, Any]) -> xr.DataArray:
    """Return `data` on the dimensions, coordinates and CRS of `template`, with no other
    encoding.
    """
    array = xr.DataArray(data, template.coords, template.dims, attrs=dict(attrs))
    array.encoding = grid_encoding(template, template)
    return array
