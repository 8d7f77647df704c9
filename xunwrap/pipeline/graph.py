"""The dask tasks of the four steps."""

from collections.abc import Iterator
from functools import partial
from operator import getitem
from typing import Any

import dask.array as da
import numpy as np
from dask.task_spec import DataNode, List, Task, TaskRef

from xunwrap.chunks.graph import Index, Key, Output
from xunwrap.chunks.mapping import OverWindows, ReadLayers
from xunwrap.estimate.noise import sample_windows
from xunwrap.layers import Layers
from xunwrap.pipeline.coarse import solve_coarse
from xunwrap.pipeline.components import merge_labels, relabel
from xunwrap.pipeline.fine import finish_window
from xunwrap.pipeline.geometry import Tiling
from xunwrap.pipeline.settings import Settings
from xunwrap.pipeline.survey import image_noise, report, solve_window
from xunwrap.schema import VARIABLES


def unwrap_lazily(
    settings: Settings, tiling: Tiling, layers: Layers, options: str
) -> dict[str, da.Array]:
    """The result's variables as `(*stack, y, x)`. `options` describes `settings` and `tiling`."""
    chunks = (*((1,) * size for size in layers.signal.shape[:-2]), *tiling.chunks)
    outputs = {name: Output(VARIABLES[name][0], chunks) for name in settings.variables}
    inputs, make = layers.variables, partial(_tasks, settings, tiling)
    # A large image is read twice. Sharing its chunks would keep all of it in memory in between.
    graph = OverWindows(outputs, make, inputs, layers.signal.dims, () if tiling.small else inputs)
    graph.options = options
    return graph.arrays()


def _tasks(
    settings: Settings, tiling: Tiling, read: ReadLayers, key: Key, blocks: set[Index]
) -> Iterator[Task]:
    for image in sorted({block[:-2] for block in blocks}):
        yield from _image_tasks(settings, tiling, read, key, image)


def _image_tasks(
    settings: Settings, tiling: Tiling, read: ReadLayers, name_of: Key, image: Index
) -> Iterator[Task]:
    windows = tiling.windows()

    def key(role: str, *place: int) -> Any:
        return name_of(role, *image, *place)

    def every(role: str) -> List:
        rows, columns = range(len(windows)), range(len(windows[0]))
        return List(*(List(*(TaskRef(key(role, i, j)) for j in columns)) for i in rows))

    samples = List(*(read(image, window) for window in sample_windows(tiling.shape)))
    yield (noise := Task(key("noise", 0), image_noise, samples))
    coarse, merged = key("coarse", 0), key("components", 0)
    yield Task(coarse, solve_coarse, settings, tiling.step, every("survey"))
    yield Task(merged, merge_labels, every("labels"))
    for place in np.ndindex(len(windows), len(windows[0])):
        window = windows[place[0]][place[1]]
        layers = read(image, window.pixels)
        solved: Any = Task(
            key("solve", *place), solve_window, settings, window, layers, noise.ref()
        )
        if tiling.small:
            yield solved
            solved = solved.ref()
        yield Task(key("survey", *place), report, window, solved)
        fine = Task(key("fine", *place), finish_window, settings, window, solved, TaskRef(coarse))
        yield fine
        labels = Task(key("labels", *place), getitem, fine.ref(), "conncomp")
        yield labels
        for name in settings.variables:
            if name == "conncomp":
                part = Task(None, relabel, labels.ref(), TaskRef(merged), DataNode(None, place))
            else:
                part = Task(None, getitem, fine.ref(), name)
            yield Task(key(name, *place), getitem, part, (None,) * len(image))
