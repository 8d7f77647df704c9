"""The pixel grid of an image (size, affine transform and CRS), and how two grids align."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, Self

import numpy as np
import xarray as xr
from affine import Affine

from xunwrap.data.schema import grid_mapping, image_dims
from xunwrap.kernels.windows import Window

MAX_SIDE = 1_000_000
"""In pixels. Far above any real image, so that a damaged header is refused before allocating."""
_TOLERANCE = 0.05
"""Grids whose corners are misaligned by at most this many pixels count as aligned.

Headers round their corners and steps, so a smaller value refuses matching files. A larger one
accepts real shifts, such as the half pixel between corner and centre conventions. See
`test_grids_that_differ_by_hundredths_of_a_pixel_are_one`.
"""

WGS84 = "EPSG:4326"


@dataclass(frozen=True)
class Grid:
    """The (rows, columns) of an image and, if it is georeferenced, its transform and CRS.

    The transform follows GDAL: x = a column + b row + c and y = d column + e row + f, where
    (column, row) = (0, 0) is the outer corner of the first pixel. The CRS is WKT or "EPSG:n".
    """

    shape: tuple[int, int]
    transform: Affine | None = None
    crs: str | None = None

    def __post_init__(self) -> None:
        if not all(0 < side <= MAX_SIDE for side in self.shape):
            raise ValueError(
                f"a size of {self.shape[0]} x {self.shape[1]} pixels is out of range; "
                f"each side must be from 1 to {MAX_SIDE:,}"
            )
        if self.crs:
            _parsed(self.crs)
        terms = self.transform and (*self.transform[:6], self.transform.determinant)
        if terms and not (all(map(math.isfinite, terms)) and abs(terms[-1]) > 1e-24):
            raise ValueError(
                f"the transform {terms[:6]} describes no grid; its terms must be finite, "
                "and its pixel size must not be 0"
            )

    @classmethod
    def from_centres(
        cls, y: np.ndarray, x: np.ndarray, crs: str | None, stated: Affine | None = None
    ) -> Self:
        """Return the grid with pixel centres at `y` and `x`; without a transform if they
        are uneven.

        `stated` is a transform from the file's attributes. It has no rounding error, so its corner
        and step, or else its step alone, are used where they agree with the coordinates.
        """
        down = _axis(y, (stated.f, stated.e) if stated else None)
        across = _axis(x, (stated.c, stated.a) if stated else None)
        if not down or not across:
            return cls((len(y), len(x)))
        return cls((len(y), len(x)), Affine(across[1], 0, across[0], 0, down[1], down[0]), crs)

    @classmethod
    def of(cls, data: xr.Dataset, image: xr.DataArray) -> Self:
        """Return the grid of one of the images of `data`, from its coordinates and its
        grid mapping.
        """
        y, x = image_dims(image)
        attrs = data[mapping].attrs if (mapping := grid_mapping(data, image)) else {}
        crs = crs_of(attrs) or (WGS84 if str(y).lower() in ("lat", "latitude") else None)
        terms = str(attrs.get("GeoTransform")).split()
        stated = Affine.from_gdal(*map(float, terms)) if len(terms) == 6 else None
        if y in data.coords and x in data.coords and not (stated and (stated.b or stated.d)):
            return cls.from_centres(data[y].values, data[x].values, crs, stated)
        return cls((image.sizes[y], image.sizes[x]), stated, crs if stated else None)

    def __str__(self) -> str:
        text = f"{self.shape[0]} x {self.shape[1]} pixels"
        if (t := self.transform) is None:
            return f"{text}, not georeferenced"
        crs = _parsed(self.crs).to_string()[:60] if self.crs else "no CRS"
        return f"{text} of {t.a:.9g} x {t.e:.9g} from ({t.c:.10g}, {t.f:.10g}), {crs}"

    @property
    def matrix(self) -> np.ndarray:
        """The 3 x 3 matrix that takes (column, row, 1) to (x, y, 1)."""
        return np.reshape(tuple(self.transform or Affine.identity()), (3, 3))

    @property
    def is_geographic(self) -> bool:
        return bool(self.crs and _parsed(self.crs).is_geographic)

    def origin_in(self, other: "Grid") -> tuple[int, int] | None:
        """Return the (row, column) in `other` of this grid's first pixel; None if the
        pixels do not align.

        If either has no transform, they align only if their shapes are equal.
        """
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
        """Return the grid of a window, which may reach beyond this one."""
        row, column = window[0].start, window[1].start
        shape = (window[0].stop - row, window[1].stop - column)
        if (t := self.transform) is None:
            return Grid(shape)
        west, north = t.c + t.a * column + t.b * row, t.f + t.d * column + t.e * row
        return Grid(shape, Affine(t.a, t.b, west, t.d, t.e, north), self.crs)

    def covering(self, bounds: Sequence[float], margin: float = 0) -> Window | None:
        """Return the window that covers `bounds` (west, south, east, north) and `margin`
        more pixels.

        It is clipped to the grid, and None if nothing is left.
        """
        if not np.isfinite(bounds).all():
            return None
        west, south, east, north = bounds
        corners = np.array([[west, east, west, east], [south, south, north, north], [1, 1, 1, 1]])
        found = np.linalg.solve(self.matrix, corners)
        rows, columns = (
            slice(max(math.floor(at.min() - margin), 0), min(math.ceil(at.max() + margin), side))
            for at, side in zip((found[1], found[0]), self.shape)
        )
        return (rows, columns) if rows.start < rows.stop and columns.start < columns.stop else None

    def longitude_copies(self) -> list["Grid"]:
        """Return this grid and, if it is in degrees, its copies at -360 and +360 degrees
        of longitude.
        """
        if (t := self.transform) is None or not self.is_geographic:
            return [self]
        shifted = (Affine(t.a, t.b, t.c + turn, t.d, t.e, t.f) for turn in (-360, 360, 0))
        return [replace(self, transform=transform) for transform in shifted]

    def thinned(self, factor: int) -> "Grid":
        """Return the grid of `image[::factor, ::factor]`, in which each kept pixel keeps
        its centre.
        """
        rows, columns = (-(-side // factor) for side in self.shape)
        shift = (1 - factor) / 2
        matrix = self.matrix @ [[factor, 0, shift], [0, factor, shift], [0, 0, 1]]
        return Grid((rows, columns), self.transform and Affine(*matrix[:2].flat), self.crs)

    def write_to(self, data: xr.Dataset, dims: tuple[Any, Any]) -> xr.Dataset:
        """Return `data` with this grid's coordinates, transform and CRS, as rioxarray
        keeps them.
        """
        if (t := self.transform) is not None and t.b == t.d == 0:
            # Rounded as rioxarray rounds them, since xarray aligns only equal coordinates.
            axes = zip(dims, self.shape, (t.e, t.a), (t.f, t.c))
            data = data.assign_coords(
                {dim: np.arange(n) * step + (step / 2 + edge) for dim, n, step, edge in axes}
            )
        if self.crs or t is not None:
            import rioxarray  # noqa: F401

            data = data.copy()
            data.rio.set_spatial_dims(x_dim=dims[1], y_dim=dims[0], inplace=True)
        if t is not None:
            data.rio.write_transform(t, inplace=True)
        if self.crs:
            data.rio.write_crs(self.crs, inplace=True)
            if dims[0] in data.coords:
                data.rio.write_coordinate_system(inplace=True)
        return data


def union(grids: Sequence[Grid]) -> Grid:
    """Return the smallest grid that holds all of `grids`, whose pixels must coincide."""
    starts = np.array([grid.origin_in(grids[0]) for grid in grids])
    top, left = starts.min(axis=0).tolist()
    bottom, right = (starts + [grid.shape for grid in grids]).max(axis=0).tolist()
    return grids[0].part((slice(top, bottom), slice(left, right)))


def crs_text(crs: Any) -> str | None:
    """Return the WKT of anything that rasterio takes as a CRS."""
    if not crs:
        return None  # without the import, which takes a tenth of a second
    from rasterio.crs import CRS

    return CRS.from_user_input(crs).to_wkt()


def crs_of(attrs: Mapping[Any, Any]) -> str | None:
    """Return the WKT of a CF grid mapping."""
    wkt = attrs.get("crs_wkt") or attrs.get("spatial_ref")
    if not wkt and "grid_mapping_name" in attrs:
        import pyproj

        wkt = pyproj.CRS.from_cf(dict(attrs))
    return crs_text(wkt)


def utm(zone: int, south: bool) -> str:
    if not 1 <= zone <= 60:
        raise ValueError(f"there is no UTM zone {zone}; the zones are 1 to 60")
    return f"EPSG:{(32700 if south else 32600) + zone}"


def _axis(centres: np.ndarray, stated: tuple[float, float] | None) -> tuple[float, float] | None:
    """Return the outer edge and the step of evenly spaced pixel centres, or None if they
    are uneven.

    The candidates are, in order: the `stated` edge and step, the stated step alone, and the line
    through the first and last centre. The last may miss a centre by a quarter of a pixel, and the
    others by `_TOLERANCE` plus the rounding of the coordinates' type.
    """
    if centres.dtype.kind not in "fiu":
        return None
    first, last = float(centres[0]), float(centres[-1])
    steps = [stated[1]] if stated else []
    steps += [(last - first) / (centres.size - 1)] if centres.size > 1 else []
    fits = [(first - step / 2, step) for step in steps]
    # Rounding to float32 can move a longitude by a sizeable part of a pixel.
    rounding = 2 * float(np.spacing(np.abs(centres).max()))
    for edge, step in [stated, *fits] if stated else fits:
        misfit = np.abs(edge + step * (np.arange(centres.size) + 0.5) - centres).max()
        slack = 0.25 * abs(step) if (edge, step) == fits[-1] else _TOLERANCE * abs(step) + rounding
        if step and misfit <= min(slack, 0.25 * abs(step)):
            return edge, step
    return None


@lru_cache(maxsize=64)
def _parsed(crs: str) -> Any:
    from rasterio.crs import CRS

    return CRS.from_user_input(crs)


@lru_cache(maxsize=64)
def _same_crs(first: str, second: str) -> bool:
    import pyproj

    return first == second or pyproj.CRS(first).equals(second, ignore_axis_order=True)
