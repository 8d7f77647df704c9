"""Where an image lies, and how images of different extents fit together."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Self

import numpy as np
from affine import Affine
from rasterio.crs import CRS

MAX_SIDE = 1_000_000
_TOLERANCE = 0.02
"""In pixels. Headers round their corners and steps, but a true shift is half a pixel or more."""

WGS84 = "EPSG:4326"

Window = tuple[slice, slice]


@dataclass(frozen=True)
class Grid:
    """A size, and for a georeferenced image the transform from its outer corner and a CRS."""

    shape: tuple[int, int]
    transform: Affine | None = None
    crs: str | None = None

    def __post_init__(self) -> None:
        if not all(0 < side <= MAX_SIDE for side in self.shape):
            raise ValueError(
                f"a size of {self.shape[0]} x {self.shape[1]} pixels is not believable; "
                f"each side must be from 1 to {MAX_SIDE:,}"
            )
        if self.crs:
            _parsed(self.crs)
        terms = self.transform and (*self.transform[:6], self.transform.determinant)
        if terms and not (all(map(math.isfinite, terms)) and abs(terms[-1]) > 1e-24):
            raise ValueError(f"the corner and pixel size {terms[:6]} describe no grid")

    @classmethod
    def from_centres(
        cls, y: np.ndarray, x: np.ndarray, crs: str | None, steps: tuple[float, float] | None = None
    ) -> Self:
        """The grid of evenly spaced coordinates; `steps` serve a side of one pixel."""
        shape = (len(y), len(x))
        step_y, step_x = (
            _step(centres) if len(centres) != 1 else steps and steps[axis]
            for axis, centres in enumerate((y, x))
        )
        if not step_y or not step_x:
            return cls(shape)
        west, north = float(x[0]) - step_x / 2, float(y[0]) - step_y / 2
        return cls(shape, Affine(step_x, 0, west, 0, step_y, north), crs)

    def __str__(self) -> str:
        text = f"{self.shape[0]} x {self.shape[1]} pixels"
        if (t := self.transform) is None:
            return f"{text}, not georeferenced"
        crs = _parsed(self.crs).to_string()[:60] if self.crs else "no CRS"
        return f"{text} of {t.a:.9g} x {t.e:.9g} from ({t.c:.10g}, {t.f:.10g}), {crs}"

    @property
    def matrix(self) -> np.ndarray:
        """Takes (column, row, 1) to (x, y, 1)."""
        return np.reshape(tuple(self.transform or Affine.identity()), (3, 3))

    @property
    def is_geographic(self) -> bool:
        return bool(self.crs and _parsed(self.crs).is_geographic)

    def origin_in(self, other: "Grid") -> tuple[int, int] | None:
        """The row and column of `other` at which this grid starts, if their pixels coincide."""
        if self.transform is None or other.transform is None:
            return (0, 0) if self.shape == other.shape else None
        if self.crs and other.crs and not _same_crs(self.crs, other.crs):
            return None
        rows, columns = self.shape
        corners = np.array([[0, columns, 0], [0, 0, rows], [1, 1, 1]])
        shifts = (np.linalg.solve(other.matrix, self.matrix @ corners) - corners)[:2]
        whole = np.round(shifts[:, :1])
        if not np.abs(shifts - whole).max() <= _TOLERANCE:
            return None
        return int(whole[1, 0]), int(whole[0, 0])

    def part(self, window: Window) -> "Grid":
        """The grid of a window, which may reach beyond this one."""
        row, column = window[0].start, window[1].start
        shape = (window[0].stop - row, window[1].stop - column)
        if (t := self.transform) is None:
            return Grid(shape)
        west, north = t.c + t.a * column + t.b * row, t.f + t.d * column + t.e * row
        return Grid(shape, Affine(t.a, t.b, west, t.d, t.e, north), self.crs)


def union(grids: Sequence[Grid]) -> Grid:
    """The smallest grid that holds all of `grids`, whose pixels must coincide."""
    starts = np.array([grid.origin_in(grids[0]) for grid in grids])
    top, left = starts.min(axis=0).tolist()
    bottom, right = (starts + [grid.shape for grid in grids]).max(axis=0).tolist()
    return grids[0].part((slice(top, bottom), slice(left, right)))


def crs_text(crs: Any) -> str | None:
    return CRS.from_user_input(crs).to_wkt() if crs else None


def utm(zone: int, south: bool) -> str:
    if not 1 <= zone <= 60:
        raise ValueError(f"there is no UTM zone {zone}")
    return f"EPSG:{(32700 if south else 32600) + zone}"


def _step(centres: np.ndarray) -> float | None:
    if len(centres) < 2 or centres.dtype.kind not in "fiu":
        return None
    step = (float(centres[-1]) - float(centres[0])) / (len(centres) - 1)
    even = float(centres[0]) + step * np.arange(len(centres))
    # Single-precision longitudes are off by a sizeable part of a pixel.
    return step if np.abs(centres - even).max() <= 0.25 * abs(step) else None


@lru_cache(maxsize=64)
def _parsed(crs: str) -> CRS:
    return CRS.from_user_input(crs)


@lru_cache(maxsize=64)
def _same_crs(first: str, second: str) -> bool:
    import pyproj

    return first == second or pyproj.CRS(first).equals(second, ignore_axis_order=True)
