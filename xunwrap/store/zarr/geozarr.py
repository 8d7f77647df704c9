"""Georeferencing attributes of a store, by the CF and GeoZarr conventions."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import xarray as xr

from xunwrap.data.grid import Grid

_CONVENTIONS = {
    "proj": "f17cb550-5864-4468-aeb7-f3180cfb622f",
    "spatial": "689b58e2-cf7b-45e0-9fff-9cfc0883d6b4",
    "multiscales": "d35379db-88df-4056-af3a-620245f8e347",
}
"""The UUID that each GeoZarr convention specifies for itself."""


def describe(
    data: xr.Dataset,
    grid: Grid,
    dims: tuple[str, ...],
    mapping: str | None,
    overviews: Sequence[int],
    main: Hashable,
) -> None:
    """Add the georeferencing to the attributes of `data`. `mapping` names its CF grid mapping."""
    crs = crs_attributes(data, mapping)
    if len(dims) == 1:  # The conventions know no lists of points.
        data.attrs |= crs
        return
    data.attrs |= {"spatial:dimensions": list(dims), **_extent(grid), **crs}
    if overviews:
        # NetCDF cannot hold these two nested attributes, so only stores with overviews get them.
        # The levels are arrays, since Zarr has no path for the root group.
        levels = [
            {"asset": str(main), **_extent(grid)},
            *(_level(grid, n, main) for n in overviews),
        ]
        data.attrs["multiscales"] = {"layout": levels, "resampling_method": "nearest"}
        data.attrs["zarr_conventions"] = conventions_in(data.attrs)
    if mapping is None:
        return
    if grid.transform is not None:
        terms = " ".join(repr(float(term)) for term in grid.transform.to_gdal())
        data.variables[mapping].attrs["GeoTransform"] = terms
    for dim, axis in zip(dims, "YX"):
        if dim in data.variables:
            data.variables[dim].attrs.setdefault("axis", axis)
    for name in data.data_vars:
        if set(dims) <= set(data.variables[name].dims):
            # In the attributes, not the encoding: xarray then lists the mapping among the
            # coordinates, and it opens as one without decode_coords="all".
            data.variables[name].attrs["grid_mapping"] = mapping


def conventions_in(attrs: Mapping[Any, Any]) -> list[dict[str, str]]:
    """Return the `zarr_conventions` of a group with these attributes."""
    used = {str(key).partition(":")[0] for key in attrs}
    return [_convention(name) for name in _CONVENTIONS if name in used]


def crs_attributes(data: xr.Dataset, mapping: str | None) -> dict[str, str]:
    """Return the CRS as an authority code, such as EPSG:32614, if one matches exactly, or
    else as WKT2.
    """
    attrs = data[mapping].attrs if mapping else {}
    if not {"crs_wkt", "spatial_ref", "grid_mapping_name"} & set(attrs):
        return {}
    from pyproj import CRS

    crs = CRS.from_cf(attrs)
    authority = crs.to_authority(min_confidence=100)
    return {"proj:code": ":".join(authority)} if authority else {"proj:wkt2": crs.to_wkt()}


def overview_path(factor: int) -> str:
    return f"overviews/{factor}" if factor > 1 else ""


def _extent(grid: Grid) -> dict[str, Any]:
    placed = {"spatial:transform": list(map(float, grid.transform[:6]))} if grid.transform else {}
    return {"spatial:shape": list(grid.shape), **placed}


def _level(grid: Grid, factor: int, main: Hashable) -> dict[str, Any]:
    return {
        "asset": f"{overview_path(factor)}/{main}",
        "derived_from": str(main),
        "transform": {"scale": [float(factor)] * 2},
        **_extent(grid.thinned(factor)),
    }


def _convention(name: str) -> dict[str, str]:
    schema = f"https://raw.githubusercontent.com/zarr-conventions/{name}/refs/tags/v0.1/schema.json"
    spec = f"https://github.com/zarr-conventions/{name}/blob/v0.1/README.md"
    return {"uuid": _CONVENTIONS[name], "name": name, "schema_url": schema, "spec_url": spec}
