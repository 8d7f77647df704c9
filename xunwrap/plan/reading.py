"""Tasks that give a window of a variable, wherever its values are and however it is chunked."""

from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from copy import copy
from functools import partial
from itertools import accumulate, product
from math import prod
from typing import Any, Self

import dask.array as da
import numpy as np
import xarray as xr
from dask.task_spec import DataNode, GraphNode, List, Task, TaskRef

from xunwrap.plan.graph import Index
from xunwrap.plan.internals import as_tasks
from xunwrap.plan.sources import Read, Region, source_of

# A larger chunk would be computed again for too many windows, so it is computed once and kept.
_LARGEST_REREAD = 4096**2


class Reader:
    """The windows of one layer, with its dimensions in the order of `dims`.

    By default windows are cut from the layer's dask chunks, which are computed once and held until
    their last use. With `reread` each window's task reads the file itself, or runs its own copy of
    the tasks that make its chunks, so that nothing waits in memory for a later pass.
    """

    def __init__(self, layer: xr.Variable, dims: Sequence[Hashable], reread: bool = False) -> None:
        self._layer = layer
        self._order = [layer.dims.index(dim) for dim in dims if dim in layer.dims]
        self._source = source_of(layer) if reread or layer.chunks is None else None
        self._edges = [(0, *accumulate(sizes)) for sizes in layer.chunks or ()]
        self._copied = reread and self._source is None and as_tasks({}) is not None
        self._copied = self._copied and prod(layer.data.chunksize) <= _LARGEST_REREAD
        self._users: Counter[Any] = Counter()
        self.tasks: dict[Any, GraphNode] = {}
        """What the windows made so far may refer to, besides the arrays of `needs`."""

    @property
    def needs(self) -> list[da.Array]:
        """The arrays whose own graph must be computed with the windows."""
        return [] if self._copied or self._source is not None else [self._layer.data]

    def renewed(self) -> Self:
        """The same reader without its `tasks`, for another graph."""
        reader = copy(self)
        reader.tasks, reader._users = {}, Counter()
        return reader

    def window(self, place: Mapping[Hashable, int | slice]) -> GraphNode:
        """A task to nest in another. Dimensions that `place` does not name are taken whole."""
        picks = [place.get(dim, slice(None)) for dim in self._layer.dims]
        region = tuple(
            slice(*pick.indices(size)[:2]) if isinstance(pick, slice) else slice(pick, pick + 1)
            for pick, size in zip(picks, self._layer.shape)
        )
        if self._source is None:
            values = Task(None, _block, self._joined(region, (), ()))
        else:
            values = Task(None, Read(self._source, region))
        kept = tuple(slice(None) if isinstance(picks[axis], slice) else 0 for axis in self._order)
        return Task(None, _arranged, values, tuple(self._order), kept)

    def _joined(self, region: Region, block: Index, part: Region) -> Any:
        """The pieces of chunks that make up a region, in lists nested as `numpy.block` takes."""
        if len(block) == len(region):
            return self._piece(block, part)
        edges, span = self._edges[len(block)], region[len(block)]
        touched = range(bisect_right(edges, span.start) - 1, bisect_left(edges, span.stop))
        shares = ((i, slice(max(span.start - edges[i], 0), span.stop - edges[i])) for i in touched)
        return List(*(self._joined(region, (*block, i), (*part, share)) for i, share in shares))

    def _piece(self, block: Index, part: Region) -> Task:
        key = (self._layer.data.name, *block)
        if self._copied and key not in self.tasks:
            self._copy_tasks_of_image(block)
        if own := list(self._own_tasks(key)):
            return Task(None, np.copy, Task(None, _cut, Task.fuse(*own), part))
        return Task(None, _cut, TaskRef(key), part)

    def _copy_tasks_of_image(self, block: Index) -> None:
        array = self._layer.data
        whole = self._order[-2:]
        places = [range(n) if a in whole else [block[a]] for a, n in enumerate(array.numblocks)]
        keys = [(array.name, *place) for place in product(*places)]
        tasks = as_tasks(dict(array.__dask_optimize__(array.dask, keys))) or {}
        fresh = {key: task for key, task in tasks.items() if key not in self.tasks}
        self._users.update(key for task in fresh.values() for key in task.dependencies)
        self.tasks |= fresh

    def _own_tasks(self, key: Any) -> Iterator[GraphNode]:
        """The tasks that only this chunk needs. Data, and tasks that chunks share, are left out."""
        task = self.tasks.get(key)
        if task is not None and not isinstance(task, DataNode):
            yield task
            for needed in task.dependencies:
                if self._users[needed] == 1:
                    yield from self._own_tasks(needed)


def deferred(task: GraphNode) -> GraphNode:
    """A task that gives a function, which runs `task` only when it is called."""
    needed = list(task.dependencies)
    return Task(None, partial(_bound, task, needed), *map(TaskRef, needed))


def _bound(task: GraphNode, keys: list[Any], *values: Any) -> Callable[[], Any]:
    return partial(task, dict(zip(keys, values)))


def _cut(chunk: np.ndarray, part: Region) -> np.ndarray:
    return _filled(np.asanyarray(chunk)[part])


def _filled(values: np.ndarray) -> np.ndarray:
    return np.ma.filled(values, np.nan if values.dtype.kind in "fc" else 0)


def _block(pieces: Any) -> np.ndarray:
    """`numpy.block`, which would copy a single piece too."""
    only = pieces
    while isinstance(only, list) and len(only) == 1:
        only = only[0]
    return np.block(pieces) if isinstance(only, list) else np.asarray(only)


def _arranged(values: np.ndarray, order: Index, kept: tuple[Any, ...]) -> np.ndarray:
    return _filled(values).transpose(order)[*kept, ...]
