"""A mask from another grid or CRS, resampled to the stack one window at a time."""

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
    if not overlaps(mask.grid, grid):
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
        for turn, covered in overlaps(self.mask.grid, target):
            source = turn.part(covered)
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


def overlaps(source: Grid, target: Grid) -> list[tuple[Grid, Window]]:
    """The windows of `source` that hold `target`: two where the date line parts them.

    Each comes with `source` in the turn of longitude in which the two meet.
    """
    rows, columns = target.shape
    x, y, _ = target.matrix @ [[0, columns, 0, columns], [0, 0, rows, rows], [1, 1, 1, 1]]
    boxes = [(x.min(), y.min(), x.max(), y.max())]
    if source.crs != target.crs:
        west, south, east, north = transform_bounds(target.crs, source.crs, *boxes[0])
        boxes = [(west, south, east, north)]
        if west > east and source.is_geographic:
            boxes = [(west, south, 180, north), (-180, south, east, north)]
    found = ((turn, turn.covering(box, margin=1)) for turn in source.turns() for box in boxes)
    return [(turn, window) for turn, window in found if window]
