"""Cutting a long list of points, in any order, into tiles that overlap.

The points are gathered so that each tile is one run of the list, with copies of its neighbours.
Afterwards each point is taken from its own tile. Both go date by date, so neither holds the stack.
"""

from collections.abc import Hashable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xunwrap.plan.lazy import from_step
from xunwrap.plan.step import Block, Mapped, Output, Round, Step

_OVERLAP = 0.35  # the points that a tile takes from its neighbours, over its own
_NEIGHBOURS = 16  # the tiles that are searched for them


class Tiles(NamedTuple):
    numbers: np.ndarray
    """(tile, point): indices into the list."""
    is_own: np.ndarray
    """True for each point in exactly one tile."""

    @property
    def homes(self) -> np.ndarray:
        """For each point of the list, its place in the flattened tiles."""
        own = np.flatnonzero(self.is_own)
        return np.asarray(own[np.argsort(self.numbers.ravel()[own])])


def tiles_of(places: np.ndarray, size: int) -> Tiles:
    """Cut the points into tiles of equal length, with up to `size` points of their own.

    There must be more than `size` points.
    """
    cores = _halved(places, np.arange(len(places)), -(-len(places) // size))
    length = min(int((1 + _OVERLAP) * max(map(len, cores))), len(places))
    low, high = (np.array([end(places[c], axis=0) for c in cores]) for end in (np.min, np.max))
    numbers = np.empty((len(cores), length), np.int64)
    for tile, core in enumerate(cores):
        gaps = np.maximum(low - high[tile], low[tile] - high).max(axis=1)
        near = [cores[k] for k in np.argsort(gaps, kind="stable")[: _NEIGHBOURS + 1] if k != tile]
        others = np.concatenate(near)
        beyond = np.maximum(places[others] - high[tile], low[tile] - places[others]).max(axis=1)
        numbers[tile] = np.append(core, others[np.argsort(beyond, kind="stable")])[:length]
    return Tiles(numbers, np.arange(length) < np.array([[len(core)] for core in cores]))


def taken(layer: xr.Variable, dim: Hashable, at: np.ndarray, new: Hashable) -> xr.Variable:
    """Return the points `at` of each image, lazily, along a last dimension that is called `new`."""
    if layer.dims == (dim,):
        return xr.Variable([new], layer.values[at])
    sizes = {name: size for name, size in layer.sizes.items() if name != dim} | {dim: at.size}
    step = Step(
        "ordering the points",
        {"values": layer},
        sizes,
        {"values": Output(layer.dtype)},
        [Round("order", partial(_take, at))],
        [at.size],
        halo=partial(_everything, layer.sizes[dim]),
    )
    return xr.Variable([*[*sizes][:-1], new], from_step(step)["values"])


def _halved(places: np.ndarray, numbers: np.ndarray, count: int) -> list[np.ndarray]:
    """Split the points into `count` compact parts of about equal size, across the longer side."""
    if count == 1:
        return [numbers]
    along = places[numbers, np.ptp(places[numbers], axis=0).argmax()]
    parts = np.split(
        numbers[np.argsort(along, kind="stable")], [len(along) * (count // 2) // count]
    )
    return _halved(places, parts[0], count // 2) + _halved(places, parts[1], count - count // 2)


def _everything(size: int, _: Any) -> Any:
    return (slice(0, size),)


def _take(at: np.ndarray, block: Block, _: Mapping[str, Any] | None) -> Mapped:
    return Mapped({"values": block.layers["values"][at]})
