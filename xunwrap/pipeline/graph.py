"""The dask tasks of the four steps."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from operator import getitem
from typing import Any

import dask.array as da
import numpy as np
from dask.task_spec import DataNode, List, Task, TaskRef

from xunwrap.data.layers import Layers
from xunwrap.data.schema import VARIABLES
from xunwrap.estimate.noise import Noise, sample_windows
from xunwrap.pipeline.coarse import solve_coarse
from xunwrap.pipeline.components import merge_labels, relabel
from xunwrap.pipeline.fine import finish_window
from xunwrap.pipeline.geometry import TileWindow, Tiling
from xunwrap.pipeline.settings import Settings
from xunwrap.pipeline.survey import SolvedTile, UnwrappedTile, image_noise, own_nodes, solve_window
from xunwrap.plan.digest import CHECKSUMS, checksum
from xunwrap.plan.graph import Index, Key, Output
from xunwrap.plan.mapping import OverWindows, ReadLayers
from xunwrap.plan.reading import deferred
from xunwrap.plan.spill import Spilled

Ndims = Mapping[str, int]
"""The number of dimensions of each layer."""


def unwrap_lazily(
    settings: Settings, tiling: Tiling, layers: Layers, options: str
) -> dict[str, da.Array]:
    """The result's variables as `(*stack, y, x)`. `options` describes `settings` and `tiling`."""
    chunks = (*((1,) * size for size in layers.signal.shape[:-2]), *tiling.chunks)
    outputs = {name: Output(VARIABLES[name][0], chunks) for name in settings.variables}
    inputs = layers.variables
    if not tiling.small:
        outputs[CHECKSUMS] = Output(object, tuple((1,) * len(sizes) for sizes in chunks))
    make = partial(_tasks, settings, tiling, {name: layer.ndim for name, layer in inputs.items()})
    # Some tiles of a large image are read again. Shared chunks would wait in memory for that.
    graph = OverWindows(outputs, make, inputs, layers.signal.dims, () if tiling.small else inputs)
    graph.options = options
    return {name: array for name, array in graph.arrays().items() if name != CHECKSUMS}


def _tasks(
    settings: Settings, tiling: Tiling, ndims: Ndims, read: ReadLayers, key: Key, blocks: set[Index]
) -> Iterator[Task]:
    for image in sorted({block[:-2] for block in blocks}):
        yield from _image_tasks(settings, tiling, ndims, read, key, image)


def _image_tasks(
    settings: Settings, tiling: Tiling, ndims: Ndims, read: ReadLayers, name_of: Key, image: Index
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
    yield Task(coarse, solve_coarse, settings, tiling.step, every("nodes"))
    yield Task(merged, merge_labels, every("labels"))
    for place in np.ndindex(len(windows), len(windows[0])):
        window = windows[place[0]][place[1]]
        layers, solved = read(image, window.pixels), key("solve", *place)
        known = settings, window, TaskRef(solved), TaskRef(coarse)
        if tiling.small:
            yield Task(solved, solve_window, settings, window, layers, noise.ref())
            yield Task(key("nodes", *place), own_nodes, window, TaskRef(solved))
            fine = Task(key("fine", *place), finish_window, *known)
        else:
            yield Task(solved, partial(_survey, settings, window, ndims), layers, noise.ref())
            yield Task(key("nodes", *place), getitem, TaskRef(solved), 0)
            yield Task(key(CHECKSUMS, *place), getitem, TaskRef(solved), 2)
            fine = Task(key("fine", *place), _finish_spilled, *known, deferred(layers), noise.ref())
        yield fine
        labels = Task(key("labels", *place), getitem, fine.ref(), "conncomp")
        yield labels
        for name in settings.variables:
            if name == "conncomp":
                part = Task(None, relabel, labels.ref(), TaskRef(merged), DataNode(None, place))
            else:
                part = Task(None, getitem, fine.ref(), name)
            yield Task(key(name, *place), getitem, part, (None,) * len(image))


def _survey(
    settings: Settings,
    window: TileWindow,
    ndims: Ndims,
    images: Mapping[str, np.ndarray],
    noise: Noise | None,
) -> tuple[np.ndarray, Spilled[UnwrappedTile] | None, dict[str, int]]:
    """Step 1 for a tile of a large image.

    Returns its nodes, the rest of its result in a temporary file, and its input's checksums, which
    save the writer from reading the input again.
    """
    solved, sums = solve_window(settings, window, images, noise), {}
    for name, image in images.items():
        lead = ndims[name] - 2
        corner = [0] * lead + [span.start for span in window.spans]
        sums[name] = checksum(image[(None,) * lead + window.core()], corner)
    return own_nodes(window, solved), Spilled(solved.lean()) if solved else None, sums


def _finish_spilled(
    settings: Settings,
    window: TileWindow,
    surveyed: tuple[Any, Spilled[UnwrappedTile] | None, Any],
    coarse: np.ndarray,
    read: Callable[[], Mapping[str, np.ndarray]],
    noise: Noise | None,
) -> dict[str, Any]:
    """Step 3 for a tile of a large image, whose input is read again only for a second solve."""

    def solve_again() -> SolvedTile:
        if (solved := solve_window(settings, window, read(), noise)) is None:
            raise OSError("the input changed while it was being read")
        return solved

    if (spilled := surveyed[1]) is None:
        return finish_window(settings, window, None, coarse)
    if (kept := spilled.load()) is None:
        return finish_window(settings, window, solve_again(), coarse)
    return finish_window(settings, window, kept, coarse, solve_again)
