"""Running a NumPy image function lazily, over overlapping blocks.

The blocks depend only on the image's shape, never on how the input is chunked, so the result
is the same bit for bit for any chunking.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any
from uuid import uuid4

import dask.array as da
import numpy as np
import xarray as xr
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task
from numpy.typing import DTypeLike

from xunwrap.chunks.reading import Reader
from xunwrap.estimate.phasor import clean_layers
from xunwrap.layers import Layers
from xunwrap.pipeline.graph import Input

BLOCK_SIZE = 1024


@dataclass(frozen=True)
class Block:
    """Part of one image, with its halo. The image's own border has no halo."""

    interferogram: np.ndarray
    """complex64 and C-ordered; 0 where there is no data."""
    coherence: np.ndarray | None
    """float32 from 0 to 1; 0 where there is no data."""
    origin: tuple[int, int]
    """The image's row and column of this block's first pixel."""


def map_images(
    function: Callable[[Block], np.ndarray],
    layers: Layers,
    halo: int,
    dtype: DTypeLike,
    *,
    bands: int | None = None,
) -> da.Array:
    """Apply `function` to every block of every image, and crop `halo` pixels from its answers.

    It returns an array of the block's shape, or `bands` of them stacked. The result has the shape
    of `layers.signal`, after a first axis for the bands if there are any.
    """
    arrays = [layers.signal, layers.coherence, layers.mask]
    return map_arrays(partial(_on_clean_block, function), arrays, halo, dtype, bands=bands)


def as_input(layer: xr.DataArray | Input) -> Input:
    """The layer's data. What xarray would load from a file on first use is chunked instead."""
    if not isinstance(layer, xr.DataArray):
        return layer
    if layer.chunks is None and not layer.variable._in_memory:
        layer = layer.chunk(dict(zip(layer.dims, (1,) * (layer.ndim - 2) + (BLOCK_SIZE,) * 2)))
    return layer.values if layer.chunks is None else layer.data


def map_arrays(
    function: Callable[..., np.ndarray],
    arrays: Sequence[xr.DataArray | Input],
    halo: int,
    dtype: DTypeLike,
    *,
    bands: int | None = None,
    reread: bool = False,
    align: Sequence[int] = (1, 1),
) -> da.Array:
    """As `map_images`, for `function(origin, *images)` on raw arrays, shaped by the first.

    With `reread` each block reads its input itself, so that none is held for a later pass.
    The rows and columns of the blocks are multiples of `align`.
    """
    inputs = [as_input(array) for array in arrays]
    assert inputs[0] is not None
    stack, shape = inputs[0].shape[:-2], inputs[0].shape[-2:]
    images = list(np.ndindex(stack))
    readers = [None if array is None else Reader(array, images, reread) for array in inputs]
    # Inputs that are read once stay layers of one graph, so work that they share is done once.
    tasks = {key: task for r in readers if r and reread for key, task in r.tasks.items()}
    layers: list[Any] = [array for array in inputs if isinstance(array, da.Array) and not reread]
    name = f"blockwise-{uuid4().hex}"
    sizes = tuple(max(BLOCK_SIZE // step, 1) * step for step in align)
    sides = da.core.normalize_chunks(sizes, shape)
    for place in np.ndindex(*map(len, sides)):
        core = [slice(index * size, (index + 1) * size) for index, size in zip(place, sizes)]
        pixels = tuple(
            slice(max(part.start - halo, 0), min(part.stop + halo, length))
            for part, length in zip(core, shape)
        )
        run = partial(
            _run_block, function, (pixels[0].start, pixels[1].start), core, dtype, len(stack)
        )
        for image in images:
            key = (name, *([0] if bands else []), *image, *place)
            tasks[key] = Task(
                key, run, *(reader and reader.window(image, pixels) for reader in readers)
            )
    chunks = (*([(bands,)] if bands else []), *((1,) * size for size in stack), *sides)
    graph = HighLevelGraph.from_collections(name, tasks, layers)
    return da.Array(graph, name, chunks, meta=np.empty((0,) * len(chunks), dtype))


def _run_block(
    function: Callable[..., np.ndarray],
    origin: tuple[int, int],
    core: list[slice],
    dtype: DTypeLike,
    stack_dims: int,
    *images: np.ndarray | None,
) -> np.ndarray:
    rows, cols = (slice(part.start - first, part.stop - first) for part, first in zip(core, origin))
    result = np.array(function(origin, *images)[..., rows, cols], dtype)
    return result.reshape(result.shape[:-2] + (1,) * stack_dims + result.shape[-2:])


def _on_clean_block(
    function: Callable[[Block], np.ndarray],
    origin: tuple[int, int],
    signal: np.ndarray,
    coherence: np.ndarray | None,
    mask: np.ndarray | None,
) -> np.ndarray:
    clean = clean_layers(signal, coherence, mask)
    return function(Block(clean.interferogram, clean.coherence, origin))
