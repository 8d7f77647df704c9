"""Where the pixels lie on the Earth, in the words of CF, GeoZarr and GDAL."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import xarray as xr
from affine import Affine

_CONVENTIONS = {
    "proj": "f17cb550-5864-4468-aeb7-f3180cfb622f",
    "spatial": "689b58e2-cf7b-45e0-9fff-9cfc0883d6b4",
    "multiscales": "d35379db-88df-4056-af3a-620245f8e347",
}
_SLACK_IN_PIXELS = 0.25


@dataclass(frozen=True)
class Grid:
    """The image's dimensions and, as far as they are known, its CRS and transform."""

    dims: tuple[str, str]
    shape: tuple[int, int]
    mapping: str | None = None
    """The name of the CF grid mapping variable."""
    wkt: str | None = None
    code: str | None = None
    transform: Affine | None = None

    @classmethod
    def of(cls, data: xr.Dataset, image: xr.DataArray, dims: tuple[str, str]) -> Self:
        shape = data.sizes[dims[0]], data.sizes[dims[1]]
        mapping = image.encoding.get("grid_mapping", image.attrs.get("grid_mapping", "spatial_ref"))
        if mapping not in data.variables:
            return cls(dims, shape)
        attrs = data[mapping].attrs
        return cls(dims, shape, mapping, *_crs(attrs), _transform(data, dims, attrs))

    def thinned(self, factor: int) -> Self:
        """The grid of every `factor`-th pixel, each with its centre where it was."""
        shape = -(-self.shape[0] // factor), -(-self.shape[1] // factor)
        if self.transform is None:
            return replace(self, shape=shape)
        a, b, c, d, e, f = self.transform[:6]
        shift = (1 - factor) / 2
        x = a * factor, b * factor, c + (a + b) * shift
        y = d * factor, e * factor, f + (d + e) * shift
        return replace(self, shape=shape, transform=Affine(*x, *y))

    def describe(self, data: xr.Dataset, overviews: Sequence[int], *, gdal: bool) -> None:
        """Add the georeferencing to the attributes of `data`."""
        data.attrs.update(self._geozarr(overviews))
        if self.mapping is None:
            return
        if self.transform is not None:
            terms = " ".join(repr(float(term)) for term in self.transform.to_gdal())
            data.variables[self.mapping].attrs["GeoTransform"] = terms
        for dim, axis in zip(self.dims, "YX"):
            if dim in data.variables:
                data.variables[dim].attrs.setdefault("axis", axis)
        for name in data.data_vars:
            variable = data.variables[name]
            if set(self.dims) <= set(variable.dims):
                # In the attributes, not the encoding: xarray then lists the mapping among the
                # coordinates, and it opens as one without decode_coords="all".
                variable.attrs["grid_mapping"] = self.mapping
                if gdal and self.wkt:
                    variable.attrs["_CRS"] = {"wkt": self.wkt}

    def _geozarr(self, overviews: Sequence[int]) -> dict[str, Any]:
        attrs = {"spatial:dimensions": list(self.dims), **self._extent()}
        used = ["spatial"]
        if self.wkt:
            used.append("proj")
            attrs |= {"proj:code": self.code} if self.code else {"proj:wkt2": self.wkt}
        if overviews:
            used.append("multiscales")
            layout = [{"asset": ".", **self._extent()}, *map(self._level, overviews)]
            attrs["multiscales"] = {"layout": layout, "resampling_method": "nearest"}
        return {"zarr_conventions": [_convention(name) for name in used], **attrs}

    def _extent(self) -> dict[str, Any]:
        placed = {} if self.transform is None else {"spatial:transform": list(self.transform[:6])}
        return {"spatial:shape": list(self.shape), **placed}

    def _level(self, factor: int) -> dict[str, Any]:
        return {
            "asset": overview_path(factor),
            "derived_from": ".",
            "transform": {"scale": [float(factor)] * 2},
            **self.thinned(factor)._extent(),
        }


def overview_path(factor: int) -> str:
    return f"overviews/{factor}" if factor > 1 else ""


def is_georeferencing(attribute: str) -> bool:
    """Whether `describe` owns this attribute, so that an inherited value would be stale."""
    own = ("zarr_conventions", "multiscales", "_CRS")
    return attribute in own or attribute.startswith(("spatial:", "proj:"))


def _convention(name: str) -> dict[str, str]:
    schema = f"https://raw.githubusercontent.com/zarr-conventions/{name}/refs/tags/v0.1/schema.json"
    spec = f"https://github.com/zarr-conventions/{name}/blob/v0.1/README.md"
    return {"uuid": _CONVENTIONS[name], "name": name, "schema_url": schema, "spec_url": spec}


def _crs(attrs: dict[str, Any]) -> tuple[str | None, str | None]:
    """The WKT, and the authority's code if one means exactly this system."""
    if not {"crs_wkt", "spatial_ref", "grid_mapping_name"} & set(attrs):
        return None, None
    from pyproj import CRS

    crs = CRS.from_cf(attrs)
    authority = crs.to_authority(min_confidence=100)
    return crs.to_wkt(), ":".join(authority) if authority else None


def _transform(data: xr.Dataset, dims: tuple[str, str], attrs: dict[str, Any]) -> Affine | None:
    """The stated transform, unless slicing has left it behind the coordinates."""
    stated = None
    if "GeoTransform" in attrs:
        stated = Affine.from_gdal(*map(float, attrs["GeoTransform"].split()))
    indexed = all(dim in data.coords and data[dim].dtype.kind in "fiu" for dim in dims)
    if not indexed or (stated is not None and (stated.b or stated.d)):
        return stated
    y = _axis(data[dims[0]].values, None if stated is None else (stated.f, stated.e))
    x = _axis(data[dims[1]].values, None if stated is None else (stated.c, stated.a))
    return Affine(x[1], 0, x[0], 0, y[1], y[0]) if x and y else None


def _axis(centres: np.ndarray, stated: tuple[float, float] | None) -> tuple[float, float] | None:
    """The edge and step of evenly spaced pixel centres; the stated ones are free of rounding."""
    first, last = float(centres[0]), float(centres[-1])
    steps = [stated[1]] if stated else []
    if centres.size > 1:
        steps.append((last - first) / (centres.size - 1))
    candidates = [(first - step / 2, step) for step in steps]
    for edge, step in [stated, *candidates] if stated else candidates:
        misfit = np.abs(edge + step * (np.arange(centres.size) + 0.5) - centres)
        if step and misfit.max() <= _SLACK_IN_PIXELS * abs(step):
            return edge, step
    return None
