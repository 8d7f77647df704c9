"""Tasks that cut a window out of an input array, whatever its chunks.

A large image is read twice, by the survey and by the fine step. If both shared dask's chunks,
the whole image would wait in memory in between. So each tile's task gets its own copy of the
tasks that make its chunks, and reads them one by one.
"""

from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import accumulate, product
from math import prod
from typing import Any

import dask.array as da
import numpy as np
from dask._task_spec import convert_legacy_graph
from dask.task_spec import DataNode, GraphNode, List, Task, TaskRef

Index = tuple[int, ...]

# A larger chunk would be read again for too many tiles, so it is read once and kept.
_LARGEST_REREAD = 4096**2


class Reader:
    """The windows of some images of one array, with the dimensions `(*stack, y, x)`."""

    def __init__(self, array: np.ndarray | da.Array, images: Iterable[Index], reread: bool) -> None:
        self._array = array
        self._reread = reread
        self.tasks: dict[Any, GraphNode] = {}
        """What the windows may depend on."""
        if isinstance(array, da.Array):
            self._edges = [(0, *accumulate(sizes)) for sizes in array.chunks]
            self._reread &= prod(array.chunksize) <= _LARGEST_REREAD
            blocks = {self._stack_place(image)[0] for image in images}
            grid = list(product(*map(range, array.numblocks[-2:])))
            keys = [(array.name, *block, *place) for block in blocks for place in grid]
            self.tasks = convert_legacy_graph(dict(array.__dask_optimize__(array.dask, keys)))
            self._users = Counter(key for task in self.tasks.values() for key in task.dependencies)

    def window(self, image: Index, pixels: tuple[slice, ...]) -> GraphNode:
        """A task, to be nested in another, that gives these pixels of one image."""
        if isinstance(self._array, np.ndarray):
            return DataNode(None, self._array[self._broadcast(image)][pixels])
        block, within = self._stack_place(image)
        rows, columns = (list(_pieces(e, part)) for e, part in zip(self._edges[-2:], pixels))
        pieces = [
            List(*(self._piece((*block, i, j), (*within, ys, xs)) for j, xs in columns))
            for i, ys in rows
        ]
        return Task(None, np.block, List(*pieces))

    def _broadcast(self, image: Index) -> Index:
        return tuple(min(index, size - 1) for index, size in zip(image, self._array.shape))

    def _stack_place(self, image: Index) -> tuple[Index, Index]:
        """The block along the stack that holds an image, and the image's index within it."""
        places = list(zip(self._broadcast(image), self._edges))
        block = tuple(bisect_right(edges, index) - 1 for index, edges in places)
        return block, tuple(index - edges[b] for (index, edges), b in zip(places, block))

    def _piece(self, block: Index, part: tuple[int | slice, ...]) -> Task:
        key = (self._array.name, *block)  # type: ignore[union-attr]
        own = list(self._own_tasks(key)) if self._reread else []
        return Task(None, _cut, Task.fuse(*own) if own else TaskRef(key), part)

    def _own_tasks(self, key: Any) -> Iterator[GraphNode]:
        """The tasks that serve this chunk alone. Data and shared work stay in the graph."""
        task = self.tasks.get(key)
        if task is not None and not isinstance(task, DataNode):
            yield task
            for needed in task.dependencies:
                if self._users[needed] == 1:
                    yield from self._own_tasks(needed)


def _pieces(edges: tuple[int, ...], part: slice) -> Iterator[tuple[int, slice]]:
    """The chunks that a slice touches, each with its share of the slice."""
    for index in range(bisect_right(edges, part.start) - 1, bisect_left(edges, part.stop)):
        start = edges[index]
        yield index, slice(max(part.start - start, 0), part.stop - start)


def _cut(chunk: np.ndarray, part: tuple[int | slice, ...]) -> np.ndarray:
    """A copy, so that the rest of the chunk can be freed."""
    return np.array(np.ma.filled(chunk[part], np.nan if chunk.dtype.kind in "fc" else 0))
