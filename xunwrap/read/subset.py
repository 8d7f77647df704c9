"""Cropping a stack to `bbox=`, and selecting its pairs by `start=` and `end=`."""

from contextlib import suppress
from dataclasses import replace
from datetime import date
from typing import Any

import numpy as np
import xarray as xr
from affine import Affine

from xunwrap.data import dates
from xunwrap.data.grid import WGS84, Grid
from xunwrap.data.schema import image_dims, main_image
from xunwrap.kernels.windows import Window
from xunwrap.plan.lazy import selected
from xunwrap.read import metadata
from xunwrap.read.options import Options

_ROUNDING = 1e-6
"""In pixels. Keeps rounding from adding a pixel where the box ends on a pixel's edge.

Any value above float64 rounding and far below a pixel works.
"""


def in_period(pairs: list[dates.Dates | None], options: Options) -> list[int]:
    """Return the positions of the pairs that have both dates from `start` to `end`, inclusive."""
    if "start" not in options and "end" not in options:
        return list(range(len(pairs)))
    if not all(pairs):
        raise ValueError("start= and end= need the dates of every pair; give dates=")
    days = np.array(pairs, "datetime64[s]").astype("datetime64[D]")
    start, end = np.array([options.get("start", date.min), options.get("end", date.max)], "M8[D]")
    if not (inside := ((days >= start) & (days <= end)).all(axis=1)).any():
        raise ValueError(
            f"no pair has both dates within start= and end=; the stack runs from {days.min()} "
            f"to {days.max()}"
        )
    return np.flatnonzero(inside).tolist()


def during(stack: xr.Dataset, options: Options) -> xr.Dataset:
    """Return the pairs of an opened Dataset that lie in the period."""
    if "start" not in options and "end" not in options:
        return stack
    keys = ("reference_date", "secondary_date")
    if "time" in stack.dims and keys[0] not in stack.variables:
        keys = ("time", "time")
    if not all(key in stack.variables and stack[key].ndim == 1 for key in keys):
        raise ValueError(f"start= and end= need {' and '.join(keys)} along the pairs")
    days = zip(*(stack[key].values.astype("datetime64[D]").tolist() for key in keys))
    kept = in_period([pair if all(pair) else None for pair in days], options)
    return selected(stack, {stack[keys[0]].dims[0]: kept})


def cropped(stack: xr.Dataset, grid: Grid, options: Options) -> tuple[xr.Dataset, Grid]:
    """Return the pixels that touch `bbox`, still lazy, and their grid.

    An image without coordinates gets the rows and columns of the whole image as coordinates: pixel
    i spans i to i + 1.
    """
    if "bbox" not in options:
        return stack, grid
    window = window_of(grid, options)
    grid = replace(grid, transform=grid.transform or Affine.identity())
    dims = image_dims(main_image(stack))
    part = selected(stack, dict(zip(dims, window)))
    part.attrs = _shifted(stack.attrs, grid, window)
    return grid.part(window).write_to(part, dims), grid.part(window)


def window_of(grid: Grid, options: Options) -> Window:
    """Return the pixels that touch `bbox`, or else all."""
    from rasterio.warp import transform_bounds

    if "bbox" not in options:
        return slice(0, grid.shape[0]), slice(0, grid.shape[1])
    west, south, east, north = box = tuple(options["bbox"])
    in_degrees = max(abs(west), abs(east)) <= 360 and max(abs(south), abs(north)) <= 90
    if grid.transform is None and any(side % 1 for side in box):
        raise ValueError(
            f"bbox={box} is not in whole pixels, and the stack is not georeferenced, so it takes "
            "no degrees; give the first column and row, and the last ones + 1"
        )
    if grid.is_geographic:
        width = east - west if east > west else east + 360 - west
        middle = (grid.matrix @ [grid.shape[1] / 2, grid.shape[0] / 2, 1])[0]
        west += 360 * round((middle - west - width / 2) / 360)
        east = west + width
    elif grid.crs and in_degrees:
        west, south, east, north = transform_bounds(WGS84, grid.crs, *box)
    if west < east and (window := grid.covering((west, south, east, north), -_ROUNDING)):
        return window
    raise ValueError(
        f"bbox={box} holds no pixel of the stack ({grid}); the order is west, south, east, north"
    )


def _shifted(attrs: dict[Any, Any], grid: Grid, window: Window) -> dict[Any, Any]:
    """Return `attrs` with the reference point and the near range counted from the
    window's first pixel.
    """
    point, shift = metadata.reference_of(attrs, grid), (-window[0].start, -window[1].start)
    attrs = {key: value for key, value in attrs.items() if key not in metadata.REFERENCE}
    if not grid.crs:
        with suppress(KeyError, TypeError, ValueError):
            near, step = float(attrs["STARTING_RANGE"]), float(attrs["RANGE_PIXEL_SIZE"])
            attrs["STARTING_RANGE"] = str(near + step * window[1].start)
    return attrs | metadata.reference_on(grid.part(window), point, shift)
