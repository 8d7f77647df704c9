"""GeoJSON polygons as a mask, in which the inside is valid."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from rasterio.features import is_valid_geom, rasterize
from rasterio.warp import transform_geom

from xunwrap.io.grid import WGS84, Grid, crs_text
from xunwrap.io.read.band import Band, Read
from xunwrap.io.read.files import File
from xunwrap.kernels.windows import Window
from xunwrap.text import MAX_BYTES

SUFFIXES = (".geojson", ".json")


@dataclass(frozen=True)
class Polygons:
    """Shapes in the CRS of `grid`, drawn one window at a time. A pixel's centre decides."""

    shapes: list[dict]
    grid: Grid

    @contextmanager
    def open(self) -> Iterator[Read]:
        yield self._read

    def _read(self, window: Window) -> np.ndarray:
        inside = np.zeros(self.grid.part(window).shape, np.uint8)
        for turn in self.grid.part(window).turns():
            rasterize(self.shapes, out=inside, transform=turn.transform)
        return inside


def mask_of(file: File, grid: Grid) -> Band:
    """The polygons of `file` on the stack's `grid`."""
    if not grid.crs or grid.transform is None:
        raise ValueError(f"{file} can mask only a georeferenced stack; give crs= and transform=")
    try:
        root = json.loads(file.text(MAX_BYTES))
        shapes = list(_polygons(root))
        crs = crs_text((root.get("crs") or {}).get("properties", {}).get("name", WGS84))
        if not shapes or not all(map(is_valid_geom, shapes)):
            raise ValueError("it needs a Polygon or MultiPolygon, with closed rings")
        if not replace(grid, crs=crs).is_geographic or not grid.is_geographic:
            shapes = transform_geom(crs, grid.crs, shapes)
    # GDAL's errors over impossible coordinates have no public base class.
    except Exception as error:
        raise ValueError(f"cannot read {file} as a GeoJSON mask: {error}") from None
    return Band(file, "geojson", "mask", grid, np.dtype("u1"), Polygons(shapes, grid))


def _polygons(node: Any) -> Iterator[dict]:
    if node["type"] in ("Polygon", "MultiPolygon"):
        for rings in [node["coordinates"]] if node["type"] == "Polygon" else node["coordinates"]:
            points = [np.array(ring, float) for ring in rings]
            if not all(np.isfinite(ring).all() for ring in points):
                raise ValueError("a coordinate is no number")
            yield {"type": "Polygon", "coordinates": [ring.tolist() for ring in points]}
    for child in (*node.get("features", ()), *node.get("geometries", ()), node.get("geometry")):
        if child:
            yield from _polygons(child)
