"""A job: tasks on the blocks of some variables, and a last task that combines their results."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import product
from math import prod
from typing import Any
from uuid import uuid4

import xarray as xr
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import GraphNode, List, Task, TaskRef

from xunwrap.plan.graph import Chunks
from xunwrap.plan.reading import Reader
from xunwrap.plan.sources import Region, regions


@dataclass
class Job:
    """Tasks that end in one `result`, which is `finish` of the list of all theirs."""

    name: str
    pairs: int
    """How far it moves the progress bar."""
    finish: Callable[[Sequence[Any]], Any]
    blocks: int = 0
    """How many tasks can run side by side: the blocks of the largest variable."""
    tasks: dict[Any, Task] = field(default_factory=dict)
    arrays: list[Any] = field(default_factory=list)
    token: str = field(default_factory=lambda: uuid4().hex)

    @property
    def result(self) -> str:
        return f"finish-{self.token}"

    def graph(self) -> HighLevelGraph:
        last = Task(self.result, self.finish, List(*map(TaskRef, self.tasks)))
        layer = {**self.tasks, self.result: last}
        return HighLevelGraph.from_collections(self.result, layer, self.arrays)

    def add(self, verb: str, function: Callable[..., Any], *args: Any) -> TaskRef:
        key = (f"{verb}-{self.token}", len(self.tasks))
        self.tasks[key] = Task(key, function, *args)
        return TaskRef(key)

    def read(self, variable: xr.Variable, chunks: Chunks) -> Iterator[tuple[Region, GraphNode]]:
        """Each block's region, and an argument for `add` that gives its values."""
        self.blocks = max(self.blocks, prod(map(len, chunks)))
        reader = Reader(variable, variable.dims)
        self.arrays += reader.needs
        for region in product(*regions(chunks)):
            yield region, reader.window(dict(zip(variable.dims, region)))
