"""The images in an xarray Dataset, for NetCDF and Zarr alike."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr
from affine import Affine

from xunwrap.io import dates
from xunwrap.io.band import Band, Facts, Read, check_count
from xunwrap.io.files import File
from xunwrap.io.grid import MAX_SIDE, WGS84, Grid, Window, crs_text
from xunwrap.io.headers import Header
from xunwrap.io.names import role_of
from xunwrap.schema import image_dims


@dataclass(frozen=True)
class VariablePixels:
    variable: xr.Variable = field(repr=False, compare=False)
    index: tuple[int, ...]

    @contextmanager
    def open(self) -> Iterator[Read]:
        yield self.read

    def read(self, window: Window) -> np.ndarray:
        return self.variable[(*self.index, *window)].values


def open_lazily(target: Any, file: File, **settings: Any) -> xr.Dataset:
    """A Dataset without dask, whose sizes were checked before its coordinates were read."""
    try:
        stored = xr.open_dataset(
            target,
            cache=False,
            decode_coords="all",
            decode_timedelta=False,
            create_default_indexes=False,
            **settings,
        )
    except (OSError, ValueError, TypeError, KeyError, IndexError, MemoryError) as error:
        raise ValueError(f"cannot read {file}, which is truncated or damaged: {error}") from None
    if max(stored.sizes.values(), default=0) > MAX_SIDE:
        raise ValueError(f"{file} claims the sizes {dict(stored.sizes)}; the limit is {MAX_SIDE:,}")
    small = {name: c.variable.compute() for name, c in stored.coords.items() if c.ndim < 2}
    return stored.assign_coords(small)


def bands_of_dataset(stored: xr.Dataset, file: File, format: str) -> list[Band]:
    arrays = [a for a in stored.data_vars.values() if a.ndim >= 2 and a.dtype.kind in "fciub"]
    if not arrays:
        raise ValueError(f"{file} has no image at its top level, only {list(stored.variables)}")
    found = []
    for array in arrays:
        array = array.transpose(..., *image_dims(array))
        bands = bands_of_variable(stored, array, grid_of(stored, array), file, format)
        if len(arrays) == len(bands) == 1:
            role = role_of(file.name) if bands[0].role is None else bands[0].role
            bands = [replace(bands[0], role=role, label="")]
        found += bands
    return found


def bands_of_variable(
    stored: xr.Dataset, array: xr.DataArray, grid: Grid, file: File, format: str
) -> list[Band]:
    """One band for each image of `array`, whose last two dimensions are rows and columns."""
    stack = {dim: array.sizes[dim] for dim in array.dims[:-2]}
    check_count(math.prod(stack.values()))
    attrs = Header(file, stored.attrs.items())
    facts = Facts(wavelength=_number(attrs, "wavelength"), nlooks=_number(attrs, "nlooks"))
    first, second, bperp = (
        _along(stored, name, stack) for name in ("reference_date", "secondary_date", "bperp")
    )
    band = Band(
        file,
        format,
        role_of(str(array.name)),
        grid,
        array.dtype,
        VariablePixels(array.variable, ()),
        zero_is_data=True,
        units=str(array.attrs.get("units", "")),
    )
    return [
        replace(
            band,
            pixels=VariablePixels(array.variable, index),
            label=" ".join(map(str, (array.name, *index))),
            facts=replace(
                facts,
                dates=dates.pair_in(f"{first[index]} {second[index]}"),
                bperp=None if bperp[index] is None else float(bperp[index]),
            ),
        )
        for index in np.ndindex(*stack.values())
    ]


def grid_of(stored: xr.Dataset, array: xr.DataArray) -> Grid:
    y, x = image_dims(array)
    mapping = array.encoding.get("grid_mapping", "spatial_ref")
    attrs = stored[mapping].attrs if mapping in stored.variables else {}
    crs = crs_text(attrs.get("crs_wkt") or attrs.get("spatial_ref") or _from_cf(attrs))
    if crs is None and str(y).lower() in ("lat", "latitude"):
        crs = WGS84
    grid = Grid((array.sizes[y], array.sizes[x]))
    if y in stored.coords and x in stored.coords:
        grid = Grid.from_centres(stored[y].values, stored[x].values, crs)
    if (
        grid.transform is None
        and "GeoTransform" in attrs
        and (y not in stored.coords or 1 in grid.shape)
    ):
        return Grid(grid.shape, Affine.from_gdal(*map(float, attrs["GeoTransform"].split())), crs)
    return grid


def _from_cf(attrs: dict) -> Any:
    import pyproj

    return pyproj.CRS.from_cf(attrs) if "grid_mapping_name" in attrs else None


def _number(attrs: Header, key: str) -> float | None:
    """Attributes are free-form, so one that is no number is not a fault."""
    try:
        return attrs.number(key)
    except ValueError:
        return None


def _along(stored: xr.Dataset, name: str, stack: dict) -> np.ndarray:
    if name not in stored.variables or not set(stored[name].dims) <= set(stack):
        return np.full(tuple(stack.values()), None)
    return stored[name].variable.set_dims(stack).values
