"""GeoJSON: polygons as a mask, in which the inside is valid, and lines as a fault's trace."""

import json
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from affine import Affine

from xunwrap.data.grid import WGS84, Grid, crs_text
from xunwrap.data.text import MAX_BYTES
from xunwrap.kernels.windows import Window
from xunwrap.read.band import Band, Read
from xunwrap.read.files import File
from xunwrap.read.formats.geotiff import WARNINGS_LOCK

SUFFIXES = (".geojson", ".json")
_SIDE = 8192  # pixels


@dataclass(frozen=True)
class Shapes:
    """The `Pixels` of shapes in the CRS of `grid`, rasterised one window at a time.

    A pixel is 1 if its centre is inside a polygon, or if a line touches it.
    """

    shapes: list[dict]
    grid: Grid

    @contextmanager
    def open(self) -> Iterator[Read]:
        yield self._read

    def _read(self, window: Window) -> np.ndarray:
        from rasterio.features import rasterize

        inside = np.zeros(self.grid.part(window).shape, np.uint8)
        for shifted in self.grid.part(window).longitude_copies():
            is_line = self.shapes[0]["type"] == "LineString"
            with WARNINGS_LOCK:  # It changes the warning filters, which all threads share.
                rasterize(self.shapes, out=inside, transform=shifted.transform, all_touched=is_line)
        return inside


def is_named(file: File, named: bool) -> bool:
    """Tell whether the user has named a GeoJSON file.

    One that merely lies in a folder is ignored.
    """
    return named and file.suffix in SUFFIXES


def kinds_in(file: File) -> set[str]:
    """Tell which of "Polygon" and "LineString" the file has."""
    root = loaded(file)
    with _naming_errors(file):
        return {shape["type"] for shape in _shapes(root)}


def rasterised(file: File, grid: Grid, kind: str = "Polygon") -> Band:
    """Return a band that is 1 on the file's shapes of one `kind`, on the stack's `grid`."""
    return _band(file, loaded(file), grid, kind)


def loaded(file: File) -> Any:
    with _naming_errors(file):
        return json.loads(file.text(MAX_BYTES))


def is_shape(given: Any) -> bool:
    """Tell whether this is GeoJSON, an object that can give some, or the name of a file."""
    given = getattr(given, "__geo_interface__", given)
    is_file = isinstance(given, str | os.PathLike) and os.fspath(given).lower().endswith(SUFFIXES)
    return is_file or (isinstance(given, Mapping) and "type" in given)


def area(given: Any, grid: Grid) -> Band:
    """Draw the polygons of a GeoJSON file, mapping or geometry on `grid`."""
    if isinstance(given, str | os.PathLike):
        return rasterised(File(os.fspath(given)), grid)
    return _band(File("the area"), getattr(given, "__geo_interface__", given), grid, "Polygon")


def covers(given: Any, degrees: tuple[np.ndarray, np.ndarray] | None) -> np.ndarray:
    """Tell which points, given by latitude and longitude, lie in the `area`.

    That is drawn on a fine grid over their extent.
    """
    if degrees is None:
        raise ValueError("an area in GeoJSON needs points with lat and lon, or with a CRS")
    steps = [np.ptp(values) / (_SIDE - 1) or 1e-9 for values in degrees]
    rows, columns = (np.rint((v - v.min()) / step).astype(int) for v, step in zip(degrees, steps))
    south, west = (values.min() - step / 2 for values, step in zip(degrees, steps))
    grid = Grid((_SIDE, _SIDE), Affine(steps[1], 0, west, 0, steps[0], south), WGS84)
    return np.asarray(area(given, grid).read([np.s_[0:_SIDE, 0:_SIDE]])[0][rows, columns] > 0)


def _band(file: File, root: Any, grid: Grid, kind: str) -> Band:
    from rasterio.features import is_valid_geom
    from rasterio.warp import transform_geom

    if not grid.crs or grid.transform is None:
        raise ValueError(f"{file} can mask only a georeferenced stack; give crs= and transform=")
    with _naming_errors(file):
        shapes = [shape for shape in _shapes(root) if shape["type"] == kind]
        crs = crs_text((root.get("crs") or {}).get("properties", {}).get("name", WGS84))
        if not shapes or not all(map(is_valid_geom, shapes)):
            raise ValueError("it needs polygons with closed rings, or lines of two points or more")
        if not replace(grid, crs=crs).is_geographic or not grid.is_geographic:
            shapes = transform_geom(crs, grid.crs, shapes)
    return Band(file, "geojson", "mask", grid, np.dtype("u1"), Shapes(shapes, grid))


@contextmanager
def _naming_errors(file: File) -> Iterator[None]:
    try:
        yield
    # GDAL's errors over impossible coordinates have no public base class.
    except Exception as error:
        raise ValueError(f"cannot read {file} as a GeoJSON mask: {error}") from None


def _shapes(node: Any) -> Iterator[dict]:
    """Yield each single Polygon and LineString in or below a GeoJSON node."""
    kind = node["type"].removeprefix("Multi")
    if kind in ("Polygon", "LineString"):
        for part in [node["coordinates"]] if node["type"] == kind else node["coordinates"]:
            points = [np.array(item, float) for item in part]
            if not all(np.isfinite(item).all() for item in points):
                raise ValueError("a coordinate is not a number")
            yield {"type": kind, "coordinates": [item.tolist() for item in points]}
    for child in (*node.get("features", ()), *node.get("geometries", ()), node.get("geometry")):
        if child:
            yield from _shapes(child)
