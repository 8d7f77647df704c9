"""Finding in a lazy result's graph which input each of its images is computed from."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from copy import copy
from functools import partial
from operator import getitem
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task

from xunwrap.plan.digest import CHECKSUMS
from xunwrap.plan.graph import Chunks, Index, Key
from xunwrap.plan.internals import only_selects
from xunwrap.plan.mapping import OverWindows
from xunwrap.plan.sources import regions


class Origin(NamedTuple):
    """The output that a variable was selected from."""

    step: OverWindows
    role: str
    corners: xr.Variable
    """Along "corner", the flat indices in that output of each image's first and last pixel."""

    def checksums(self, image: Mapping[str, slice]) -> list[Any]:
        """The keys of the `CHECKSUMS` of one image's blocks, if the step takes any."""
        if CHECKSUMS not in self.step.outputs:
            return []
        stack = [int(at[0]) for at in self._ends(image)[:-2]]
        blocks = np.ndindex(*map(len, self.step.outputs[CHECKSUMS].chunks[-2:]))
        return [self.step.key(CHECKSUMS, *stack, *block) for block in blocks]

    def _ends(self, image: Mapping[str, slice]) -> tuple[np.ndarray, ...]:
        shape = tuple(map(sum, self.step.outputs[self.role].chunks))
        flat = self.corners.isel(image, missing_dims="ignore").values.ravel()
        return np.unravel_index(flat, shape)

    def of(self, image: Mapping[str, slice]) -> tuple[dict[Hashable, xr.Variable], xr.Variable]:
        """The input of one image, and numbers that tell which part of the output it is."""
        *stack, rows, columns = self._ends(image)
        place = {dim: slice(at[0], at[0] + 1) for dim, at in zip(self.step.dims, stack)}
        inputs: dict[Hashable, xr.Variable] = {
            name: layer.isel(place, missing_dims="ignore").transpose(
                *self.step.dims, missing_dims="ignore"
            )
            for name, layer in self.step.layers.items()
        }
        return inputs, xr.Variable("term", [*rows, *columns, *self.role.encode()])


def trace(layer: xr.Variable, dims: Sequence[Hashable]) -> Origin | None:
    """Where a variable comes from, unless more was done to it than to select and transpose.

    `dims` are those of its images. Only steps that state their `options` are found.
    """
    if layer.chunks is None:
        return None
    graph, name = layer.data.dask, layer.data.name
    while only_selects(name) and len(graph.dependencies.get(name, ())) == 1:
        (name,) = graph.dependencies[name]
    for below in graph.dependencies.get(name, ()):
        step = graph.layers[below]
        for role in step.outputs if isinstance(step, OverWindows) and step.options else ():
            if step.key(role) == (name,):
                return Origin(step, role, _corners(layer, dims, below, role))
    return None


def _corners(layer: xr.Variable, dims: Sequence[Hashable], name: str, role: str) -> xr.Variable:
    """Make the same selections from an array whose values are their own flat indices."""
    array, numbered = layer.data, copy(layer.data.dask.layers[name])
    chunks = numbered.outputs[role].chunks
    if numbered.key(role) == (array.name,):
        last = layer.shape[-2] * layer.shape[-1] - 1
        first = np.arange(0, layer.size, last + 1).reshape(layer.shape[:-2])
        return xr.Variable(("corner", *layer.dims[:-2]), [first, first + last])
    numbered.make = partial(_numbers, role, chunks)
    graph = HighLevelGraph({**array.dask.layers, name: numbered}, array.dask.dependencies)
    numbers = xr.Variable(layer.dims, da.Array(graph, array.name, array.chunks, dtype=np.int64))
    ends = [numbers.isel(dict.fromkeys(dims, end)).compute(scheduler="sync") for end in (0, -1)]
    return xr.Variable.concat(ends, "corner")


def _numbers(role: str, chunks: Chunks, key: Key, blocks: set[Index]) -> Iterator[Task]:
    spans, shape = regions(chunks), tuple(map(sum, chunks))
    for index in blocks:
        grid = np.ogrid[tuple(map(getitem, spans, index))]
        yield Task(key(role, *index), np.ravel_multi_index, tuple(grid), shape)
