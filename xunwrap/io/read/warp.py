"""A mask from another grid or CRS, resampled to the stack one window at a time."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
from rasterio.warp import reproject, transform_bounds

from xunwrap.io.grid import Grid
from xunwrap.io.read.band import Band, Read
from xunwrap.io.read.decode import decode
from xunwrap.kernels.windows import Window

_NO_CRS = "EPSG:3857"
"""GDAL insists on a CRS. Any will do when both grids have none."""


def onto_grid(mask: Band, grid: Grid) -> Band:
    """`mask` by nearest neighbour on `grid`. What it does not cover counts as valid."""
    if _covered(mask.grid, grid) is None:
        raise ValueError(f"the mask {mask} ({mask.grid}) lies outside the stack ({grid})")
    warped = replace(mask, grid=grid, pixels=_Warped(mask, grid), nodata=(), inverted=False)
    return warped.noting(f"resampled from {mask.grid}")


@dataclass(frozen=True)
class _Warped:
    mask: Band
    grid: Grid

    @contextmanager
    def open(self) -> Iterator[Read]:
        yield self._read

    def _read(self, window: Window) -> np.ndarray:
        target = self.grid.part(window)
        valid = np.ones(target.shape, np.uint8)
        if covered := _covered(self.mask.grid, target):
            source = self.mask.grid.part(covered)
            reproject(
                decode(self.mask, self.mask.read([covered])[0]).view(np.uint8),
                valid,
                src_transform=source.transform,
                src_crs=source.crs or _NO_CRS,
                dst_transform=target.transform,
                dst_crs=target.crs or _NO_CRS,
                init_dest_nodata=False,
            )
        return valid


def _covered(source: Grid, target: Grid) -> Window | None:
    """The window of `source` that holds `target`."""
    rows, columns = target.shape
    x, y, _ = target.matrix @ [[0, columns, 0, columns], [0, 0, rows, rows], [1, 1, 1, 1]]
    bounds = (x.min(), y.min(), x.max(), y.max())
    if source.crs != target.crs:
        bounds = transform_bounds(target.crs, source.crs, *bounds)
    if not np.isfinite(bounds).all():
        return None
    west, south, east, north = bounds
    corners = [[west, east, west, east], [south, south, north, north], [1, 1, 1, 1]]
    found = np.linalg.solve(source.matrix, corners)
    spans = [
        slice(max(math.floor(edges.min()) - 1, 0), min(math.ceil(edges.max()) + 1, side))
        for edges, side in zip((found[1], found[0]), source.shape)
    ]
    return (spans[0], spans[1]) if all(span.start < span.stop for span in spans) else None
