"""The Delaunay triangulation of points, as arcs between points and as faces between arcs."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import ndimage, sparse
from scipy.spatial import Delaunay

_JITTER = 1e-3
"""The share of the mean spacing by which points are moved at random. Duplicates and points on one
line then form triangles like any others."""
_FRAME = 4 * np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]])
"""Corners around the points, in units of their extent. Triangles that touch them lie outside."""


@dataclass(frozen=True, eq=False)
class Mesh:
    """Connected and planar. The last face is the outside."""

    places: np.ndarray
    """(point, 2)."""
    ends: np.ndarray
    """(2, arc), int32: the point that an arc starts from, and that which it goes to."""
    sides: np.ndarray
    """(2, arc), int32: the face around which the arc runs forwards, and that for backwards."""

    @classmethod
    def of(cls, places: np.ndarray) -> Self:
        """Triangulate one point or more. Integer places are the pixels of a grid, and go faster."""
        count = len(places)
        triangles = _on_grid(places) if places.dtype.kind == "i" else _delaunay(places, places)
        is_inside = (triangles < count).all(axis=1)
        faces = np.where(is_inside, np.cumsum(is_inside) - 1, is_inside.sum()).repeat(3)
        start, end = triangles.ravel(), np.roll(triangles, -1, axis=1).ravel()
        keys = np.minimum(start, end).astype(np.int64) * count + np.maximum(start, end)
        is_real = np.maximum(start, end) < count
        # Each arc is a side of two triangles, once in each direction.
        both = [np.flatnonzero(is_real & way) for way in (start < end, start > end)]
        ahead, back = (at[np.argsort(keys[at])] for at in both)
        ends, sides = (start[ahead], end[ahead]), (faces[ahead], faces[back])
        return cls(places, np.array(ends, np.int32), np.array(sides, np.int32))

    @cached_property
    def lengths(self) -> np.ndarray:
        return np.hypot(*(self.places[self.ends[1]] - self.places[self.ends[0]]).T)

    def neighbours(self, weights: np.ndarray) -> sparse.csr_array:
        """Return the symmetric matrix (point, point) with a weight for each arc."""
        both = np.tile(weights.astype(np.float32), 2)
        at = self.ends.ravel(), self.ends[::-1].ravel()
        return sparse.csr_array((both, at), shape=(len(self.places),) * 2)


def _delaunay(places: np.ndarray, everything: np.ndarray) -> np.ndarray:
    """Return anticlockwise triangles.

    The numbers from `len(places)` on are the corners of the frame.
    """
    low, high = everything.min(axis=0), everything.max(axis=0)
    scaled = (places - (low + high) / 2) / (np.max(high - low) or 1)
    spacing = 1 / (np.max(high - low) + 1 if places.dtype.kind == "i" else np.sqrt(len(places)))
    scaled += _JITTER * spacing * np.random.default_rng(0).uniform(-1, 1, scaled.shape)
    found = Delaunay(np.vstack([scaled, _FRAME]))
    if found.coplanar.size:  # Rounding has hidden a duplicate.
        found = Delaunay(found.points, qhull_options="QJ")
    return np.asarray(found.simplices)


def _on_grid(pixels: np.ndarray) -> np.ndarray:
    """Each full square of four pixels is two triangles, so only the others need a search."""
    pixels, count = pixels - pixels.min(axis=0), len(pixels)
    numbers = np.full(pixels.max(axis=0) + 2, -1, np.int32)
    numbers[*pixels.T] = np.arange(count)
    squares = np.array([numbers[:-1, :-1], numbers[1:, :-1], numbers[1:, 1:], numbers[:-1, 1:]])
    is_full = np.asarray((squares >= 0).all(axis=0))
    rim = np.flatnonzero(~ndimage.binary_erosion(numbers >= 0, np.ones((3, 3)))[*pixels.T])
    others = np.append(rim, count + np.arange(len(_FRAME)))[_delaunay(pixels[rim], pixels)]
    corners = pixels[others.clip(max=count - 1)]
    first, second = (corners[:, 1:] - corners[:, :1]).transpose(1, 2, 0)
    is_flat = first[0] * second[1] == first[1] * second[0]
    is_covered = is_full[*(corners.sum(axis=1) // 3).T] & (others < count).all(axis=1) & ~is_flat
    full = squares[:, is_full].T
    return np.vstack([full[:, [0, 1, 2]], full[:, [0, 2, 3]], others[~is_covered]])
