"""Resampling a mask or a geometry layer to the stack's grid, one window at a time."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xunwrap.data.grid import Grid
from xunwrap.kernels.windows import Window
from xunwrap.read.band import Band, Read
from xunwrap.read.decode import decode

_NO_CRS = "EPSG:3857"
"""GDAL insists on a CRS. Any will do when both grids have none."""


def onto_grid(band: Band, grid: Grid) -> Band:
    """Return `band` resampled to `grid`: a mask by nearest neighbour, and other layers bilinearly.

    Outside the band's extent a mask is valid, and other layers are NaN.
    """
    if not overlaps(band.grid, grid):
        raise ValueError(f"the {band.role} {band} ({band.grid}) lies outside the stack ({grid})")
    plain: Any = {"nodata": (), "inverted": False, "scale": 1.0, "offset": 0.0}
    warped = replace(band, grid=grid, pixels=_Warped(band, grid), **plain)
    return warped.with_note(f"resampled from {band.grid}")


@dataclass(frozen=True)
class _Warped:
    band: Band
    grid: Grid

    @contextmanager
    def open(self) -> Iterator[Read]:
        yield self._read

    def _read(self, window: Window) -> np.ndarray:
        from rasterio.warp import Resampling, reproject

        target, is_mask = self.grid.part(window), self.band.role == "mask"
        values = np.full(target.shape, np.uint8(1) if is_mask else np.float32("nan"))
        for shifted, covered in overlaps(self.band.grid, target):
            source = shifted.part(covered)
            reproject(
                decode(self.band, self.band.read([covered])[0]).astype(values.dtype),
                values,
                src_transform=source.transform,
                src_crs=source.crs or _NO_CRS,
                src_nodata=None if is_mask else np.nan,
                dst_transform=target.transform,
                dst_crs=target.crs or _NO_CRS,
                resampling=Resampling.nearest if is_mask else Resampling.bilinear,
                init_dest_nodata=False,
            )
        return values


def overlaps(source: Grid, target: Grid) -> list[tuple[Grid, Window]]:
    """Return the windows of `source` that cover `target`: none, one, or two across the date line.

    Each comes with its grid: `source`, shifted by 360 degrees of longitude if they meet that way.
    """
    from rasterio.warp import transform_bounds

    rows, columns = target.shape
    x, y, _ = target.matrix @ [[0, columns, 0, columns], [0, 0, rows, rows], [1, 1, 1, 1]]
    boxes = [(x.min(), y.min(), x.max(), y.max())]
    if source.crs != target.crs:
        west, south, east, north = transform_bounds(target.crs, source.crs, *boxes[0])
        boxes = [(west, south, east, north)]
        if west > east and source.is_geographic:
            boxes = [(west, south, 180, north), (-180, south, east, north)]
    found = (
        (shifted, shifted.covering(box, margin=1))
        for shifted in source.longitude_copies()
        for box in boxes
    )
    return [(shifted, window) for shifted, window in found if window]
