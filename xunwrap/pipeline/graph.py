"""The dask graph of the four steps. An image's tasks are made only when it is computed."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import product
from math import prod
from typing import Any
from uuid import uuid4

import dask.array as da
import numpy as np
from dask._task_spec import cull
from dask.highlevelgraph import HighLevelGraph, Layer, MaterializedLayer
from dask.task_spec import DataNode, GraphNode, List, Task, TaskRef

from xunwrap.chunks.reading import Index, Reader
from xunwrap.pipeline.coarse import solve_coarse
from xunwrap.pipeline.components import merge_labels, relabel
from xunwrap.pipeline.fine import finish_window
from xunwrap.pipeline.geometry import Tiling
from xunwrap.pipeline.settings import Settings
from xunwrap.pipeline.survey import report, solve_window
from xunwrap.schema import VARIABLES

Input = np.ndarray | da.Array | None


def unwrap_lazily(
    settings: Settings, tiling: Tiling, inputs: Sequence[Input]
) -> dict[str, da.Array]:
    """The settings' variables, from the signal, coherence and mask with `(*stack, y, x)` each."""
    layer = _Pipeline(settings, tiling, inputs)
    chunks = (*((1,) * size for size in layer.stack), *tiling.chunks)
    arrays = {}
    for variable in settings.variables:
        name, shared = layer.name(variable), layer.name("pipeline")
        layers = {shared: layer, name: MaterializedLayer({})}
        graph = HighLevelGraph(layers, {shared: set(), name: {shared}})
        meta = np.empty((0,) * len(chunks), VARIABLES[variable][0])
        arrays[variable] = da.Array(graph, name, chunks, meta=meta)
    return arrays


class _Pipeline(Layer):
    """All tasks of all images, those that read the input among them."""

    has_legacy_tasks = False

    def __init__(self, settings: Settings, tiling: Tiling, inputs: Sequence[Input]) -> None:
        super().__init__()
        assert inputs[0] is not None
        self.settings, self.tiling, self.inputs = settings, tiling, inputs
        self.stack: tuple[int, ...] = inputs[0].shape[:-2]
        # Hashing the pixels for a repeatable name would take a tenth of the time of unwrapping.
        self._token = uuid4().hex

    def name(self, role: str) -> str:
        return f"{role}-{self._token}"

    def is_materialized(self) -> bool:
        return False

    def get_output_keys(self) -> set[Any]:
        blocks = (*self.stack, *map(len, self.tiling.chunks))
        return set(product(map(self.name, self.settings.variables), *map(range, blocks)))

    def cull(
        self, keys: set[Any], all_hlg_keys: Collection[Any]
    ) -> tuple[Layer, Mapping[Any, Any]]:
        names = set(map(self.name, self.settings.variables))
        wanted = [key for key in keys if isinstance(key, tuple) and key[0] in names]
        tasks = cull(self._tasks(sorted({key[1:-2] for key in wanted})), wanted)
        needs = {key: set(task.dependencies) for key, task in tasks.items()}
        return MaterializedLayer(tasks, annotations=self.annotations), needs

    def __getitem__(self, key: Any) -> GraphNode:
        return self._all_tasks[key]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._all_tasks)

    def __len__(self) -> int:
        """Like any high-level graph's, this counts the tasks that images share more than once."""
        return len(self._tasks([(0,) * len(self.stack)])) * prod(self.stack)

    def __bool__(self) -> bool:
        return True

    @cached_property
    def _all_tasks(self) -> dict[Any, GraphNode]:
        return self._tasks(list(np.ndindex(self.stack)))

    def _tasks(self, images: list[Index]) -> dict[Any, GraphNode]:
        reread = not self.tiling.small
        readers = [
            None if array is None else Reader(array, images, reread) for array in self.inputs
        ]
        tasks = {key: task for reader in readers if reader for key, task in reader.tasks.items()}
        for image in images:
            tasks.update((task.key, task) for task in self._image_tasks(image, readers))
        return tasks

    def _image_tasks(self, image: Index, readers: list[Reader | None]) -> Iterator[Task]:
        settings, windows = self.settings, self.tiling.windows()

        def key(role: str, *place: int) -> Any:
            return (self.name(role), *image, *place)

        def every(role: str) -> List:
            rows, columns = range(len(windows)), range(len(windows[0]))
            return List(*(List(*(TaskRef(key(role, i, j)) for j in columns)) for i in rows))

        coarse, merged = key("coarse", 0), key("components", 0)
        yield Task(coarse, solve_coarse, settings, self.tiling.step, every("survey"))
        yield Task(merged, merge_labels, every("labels"))
        for place in np.ndindex(len(windows), len(windows[0])):
            window = windows[place[0]][place[1]]
            layers = [reader and reader.window(image, window.pixels) for reader in readers]
            solved: Any = Task(key("solve", *place), solve_window, settings, window, *layers)
            if self.tiling.small:
                yield solved
                solved = solved.ref()
            yield Task(key("survey", *place), report, window, solved)
            fine = Task(
                key("fine", *place), finish_window, settings, window, solved, TaskRef(coarse)
            )
            yield fine
            labels = Task(key("labels", *place), dict.__getitem__, fine.ref(), "conncomp")
            yield labels
            for name in settings.variables:
                if name == "conncomp":
                    part = Task(None, relabel, labels.ref(), TaskRef(merged), DataNode(None, place))
                else:
                    part = Task(None, dict.__getitem__, fine.ref(), name)
                yield Task(key(name, *place), _as_block, part, len(image))


def _as_block(image: np.ndarray, stack_dims: int) -> np.ndarray:
    return image[(None,) * stack_dims]
