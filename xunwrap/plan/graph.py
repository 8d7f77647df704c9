"""Dask arrays whose tasks are made only for the blocks that are computed.

A stack can have millions of blocks, and is stored a few pairs at a time.
"""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import product
from math import prod
from typing import Any, NamedTuple
from uuid import uuid4

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph, Layer, MaterializedLayer
from dask.task_spec import GraphNode
from numpy.typing import DTypeLike

Index = tuple[int, ...]
Chunks = tuple[tuple[int, ...], ...]
Key = Callable[..., Any]
MakeTasks = Callable[[Key, set[Index]], Iterable[GraphNode]]


class Output(NamedTuple):
    """The form of one array."""

    dtype: DTypeLike
    chunks: Chunks


class OnDemand(Layer):
    """A graph layer that gives some named arrays.

    `make(key, blocks)` yields the tasks for the blocks at these indices, of any output; spare ones
    are dropped. `key(role, *index)` names a block of the output `role`, or any other task. `needs`
    are the dask arrays whose blocks the tasks refer to.
    """

    has_legacy_tasks = False

    def __init__(
        self, outputs: Mapping[str, Output], make: MakeTasks, needs: Sequence[Any] = ()
    ) -> None:
        super().__init__()
        self.outputs, self.make, self.needs = outputs, make, needs
        # A name from a hash of the pixels would cost a tenth of the time of unwrapping them.
        self._token = uuid4().hex

    def key(self, role: str, *index: int) -> Any:
        return (f"{role}-{self._token}", *index)

    def arrays(self) -> dict[str, da.Array]:
        """The outputs."""
        if getattr(da, "array_expr_enabled", bool)():
            raise RuntimeError(
                "under dask's array.query-planning no array can be made from tasks, which xunwrap "
                "needs; set DASK_ARRAY__QUERY_PLANNING=False before Python starts"
            )
        (own,) = self.key("tasks")
        shared = HighLevelGraph.from_collections(own, self, self.needs)
        arrays = {}
        for role, (dtype, chunks) in self.outputs.items():
            (name,) = self.key(role)
            # Dask finds an array by a layer of its name, even an empty one.
            layers = {**shared.layers, name: MaterializedLayer({})}
            graph = HighLevelGraph(layers, {**shared.dependencies, name: {own}})
            arrays[role] = da.Array(graph, name, chunks, meta=np.empty((0,) * len(chunks), dtype))
        return arrays

    def cull(
        self, keys: set[Any], all_hlg_keys: Collection[Any]
    ) -> tuple[Layer, Mapping[Any, Any]]:
        names = {self.key(role)[0] for role in self.outputs}
        waiting = [key for key in keys if isinstance(key, tuple) and key[0] in names]
        made = {task.key: task for task in self.make(self.key, {key[1:] for key in waiting})}
        kept: dict[Any, GraphNode] = {}
        while waiting:
            if (key := waiting.pop()) in made:
                kept[key] = made.pop(key)
                waiting += kept[key].dependencies
        needs = {key: set(task.dependencies) for key, task in kept.items()}
        return MaterializedLayer(kept, annotations=self.annotations), needs

    def is_materialized(self) -> bool:
        return False

    def get_output_keys(self) -> set[Any]:
        return {
            self.key(role, *index)
            for role, output in self.outputs.items()
            for index in product(*(range(len(sizes)) for sizes in output.chunks))
        }

    def __getitem__(self, key: Any) -> GraphNode:
        return self._whole[key]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._whole)

    def __len__(self) -> int:
        """Only the blocks, since counting the other tasks would make them."""
        return sum(prod(map(len, output.chunks)) for output in self.outputs.values())

    @cached_property
    def _whole(self) -> Layer:
        return self.cull(self.get_output_keys(), ())[0]


def regular_chunks(sizes: Sequence[int], shape: Sequence[int]) -> Chunks:
    """Blocks of the given sizes, with what is left over at the end of each axis."""
    return tuple(
        (size,) * (length // size) + (length % size,) * bool(length % size)
        for size, length in zip(sizes, shape)
    )
