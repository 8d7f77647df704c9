"""A result's radar parameters, grid and reference point, as MintPy and ROI_PAC attributes."""

import json
import warnings
from typing import Any

import xarray as xr

from xunwrap.data.grid import Grid
from xunwrap.data.places import locate
from xunwrap.data.schema import image_dims, main_image, plain_attributes
from xunwrap.read import metadata
from xunwrap.read.facts import UNKNOWN_SIGN, Facts


def from_headers(data: xr.Dataset, grid: Grid) -> dict[str, Any]:
    """Return the metadata from the input's headers, with the reference point located on `grid`."""
    known = (key for key in metadata.KEYS if key in data.attrs and key not in metadata.REFERENCE)
    point = _reference(data, grid)
    return {key: data.attrs[key] for key in known} | metadata.reference_on(grid, point)


def radar(data: xr.Dataset) -> dict[str, Any]:
    """Return the wavelength in metres and the numbers of looks, as far as they are known.

    NCORRLOOKS is the `nlooks` that the unwrapping used, or else the input's. The keys in lower case
    are xunwrap's, and keep an assumption from being read back as a fact.
    """
    try:
        unwrapped_with = json.loads(data.attrs["options"])["nlooks"]
    except (KeyError, TypeError, ValueError):
        unwrapped_with = None
    found = {
        "WAVELENGTH": data.attrs.get("wavelength"),
        "NCORRLOOKS": unwrapped_with or data.attrs.get("nlooks"),
        "ALOOKS": data.attrs.get("azimuth_looks"),
        "RLOOKS": data.attrs.get("range_looks"),
        "wavelength_assumed": "yes" if "wavelength_assumed" in data.attrs else None,
        "sign_unknown": "yes" if data.attrs.get("sign_convention") == UNKNOWN_SIGN else None,
    }
    return {key: value for key, value in found.items() if value is not None}


def of_pair(data: xr.Dataset, facts: Facts) -> dict[str, Any]:
    """Return a pair's facts under xunwrap's own names, for a header that has no keys for them."""
    names = ("wavelength", "wavelength_assumed", "nlooks", "azimuth_looks", "range_looks")
    track = (key for key in metadata.KEYS if key not in metadata.REFERENCE)
    found = {key: data.attrs[key] for key in (*names, *track) if key in data.attrs}
    if facts.away_is_positive or data.attrs.get("sign_convention") == UNKNOWN_SIGN:
        found["sign_convention"] = data.attrs["sign_convention"]
    return plain_attributes(found | {"bperp": facts.bperp})


def position(grid: Grid) -> dict[str, Any]:
    """Return the attributes of an unrotated map grid; empty for any other grid.

    X_FIRST and Y_FIRST are the outer corner of the first pixel, not its centre.
    """
    from rasterio.crs import CRS

    t = grid.transform
    if t is None or not grid.crs or t.b or t.d:
        return {}
    unit = "degrees" if grid.is_geographic else "meters"
    attrs: dict[str, Any] = {"X_FIRST": t.c, "Y_FIRST": t.f, "X_STEP": t.a, "Y_STEP": t.e}
    attrs |= {"X_UNIT": unit, "Y_UNIT": unit}
    if code := CRS.from_user_input(grid.crs).to_epsg():
        attrs["EPSG"] = code
        if (hemisphere := {326: "N", 327: "S"}.get(code // 100)) and 1 <= code % 100 <= 60:
            attrs["UTM_ZONE"] = f"{code % 100}{hemisphere}"
    return attrs


def _reference(data: xr.Dataset, grid: Grid) -> tuple[int, ...] | None:
    """Return the (row, column) of the reference point of loop closure or a time series,
    or the input's.
    """
    if {"reference_y", "reference_x"} <= set(data.variables):
        # `where` and `concat` broadcast the reference point along other dimensions.
        points = (data.variables[f"reference_{axis}"].chunk("auto") for axis in "yx")
        y, x = ((float(point.min()), float(point.max())) for point in points)
        if y[0] != y[1] or x[0] != x[1]:
            return _warn_no_reference("the pairs have different reference points")
        try:
            return locate(data, image_dims(main_image(data)), {"y": y[0], "x": x[0]})
        except ValueError:
            return _warn_no_reference("the reference point has been cropped away")
    point = metadata.reference_of(data.attrs, grid)
    if point is None and "REF_Y" in data.attrs:
        return _warn_no_reference(
            "the input's reference point has been cropped away, or cannot be placed"
        )
    return point


def _warn_no_reference(cause: str) -> Any:
    warnings.warn(
        f"{cause}, so none is written; MintPy's reference_point.py sets one", stacklevel=2
    )
