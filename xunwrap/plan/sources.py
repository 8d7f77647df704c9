"""Lazy arrays of stored pixels, from which any task can also read a window by itself."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import accumulate, pairwise
from operator import getitem
from typing import Any
from uuid import uuid4

import dask.array as da
import numpy as np
import xarray as xr
from dask.task_spec import Task

from xunwrap.kernels.windows import Window
from xunwrap.plan.graph import Chunks, Index, Key, OnDemand, Output, regular_chunks
from xunwrap.plan.internals import in_memory, wrapped_array

BLOCK_SIZE = 1024

Region = tuple[slice, ...]
ReadImage = Callable[[Window], np.ndarray]


@dataclass(frozen=True)
class _Images:
    """An array whose last two axes are images, each read by a function of its own."""

    readers: Any
    """An array of `ReadImage` in the shape of the other axes."""
    dtype: np.dtype

    def __getitem__(self, region: Region) -> np.ndarray:
        chosen = self.readers[*region[:-2], ...]
        windows = [read(region[-2:]) for read in chosen.flat]
        values = np.stack(windows) if len(windows) > 1 else windows[0]
        return values.reshape(chosen.shape + windows[0].shape)


def lazy_images(
    readers: Sequence[ReadImage],
    shape: tuple[int, ...],
    dtype: np.dtype,
    block: tuple[int, int] = (BLOCK_SIZE, BLOCK_SIZE),
) -> da.Array:
    """An array of `shape`, given a picklable function for each of its images."""
    images = _Images(np.fromiter(readers, object).reshape(shape[:-2]), dtype)
    chunks = regular_chunks((1,) * (len(shape) - 2) + block, shape)
    return _Stored(images, chunks).arrays()["open"]


def rechunked(layer: xr.Variable, chunks: Chunks) -> da.Array:
    """The layer in these chunks. If it is stored, each is read by itself."""
    if (source := source_of(layer)) is None:
        return layer.data.rechunk(chunks)
    return _Stored(source, chunks).arrays()["open"]


def source_of(layer: xr.Variable) -> Any:
    """Something to slice for the layer's values, or `None` if dask has to compute them."""
    if layer.chunks is None:
        return layer
    for step in layer.data.dask.layers.values():
        if isinstance(step, _Stored) and step.key("open") == (layer.data.name,):
            return step.source
    return wrapped_array(layer.data)


def regions(chunks: Chunks) -> list[list[slice]]:
    """For each axis, the span of each block."""
    return [[slice(*ends) for ends in pairwise([0, *accumulate(sizes)])] for sizes in chunks]


class Read:
    """A task that reads one region of a source. It pickles only the readers of that region."""

    def __init__(self, source: Any, region: Region) -> None:
        if isinstance(source, _Images):
            source = _Images(source.readers[*region[:-2], ...], source.dtype)
            region = (slice(None),) * source.readers.ndim + region[-2:]
        elif isinstance(source, xr.Variable):
            # Indexing a NumPy array is many times quicker, and an image has a hundred windows.
            source = (source.values if in_memory(source) else source)[region]
            region = (slice(None),) * source.ndim
        self._source, self._region, self._token = source, region, uuid4().hex

    def __call__(self) -> np.ndarray:
        return np.asanyarray(self._source[self._region])

    def __dask_tokenize__(self) -> str:
        """A cluster's client names each graph by its tasks, and would read the pixels to do so."""
        return self._token


class _Stored(OnDemand):
    def __init__(self, source: Any, chunks: Chunks) -> None:
        super().__init__({"open": Output(source.dtype, chunks)}, partial(_reads, source, chunks))
        self.source = source


def _reads(source: Any, chunks: Chunks, key: Key, blocks: set[Index]) -> Iterator[Task]:
    spans = regions(chunks)
    for index in blocks:
        yield Task(key("open", *index), Read(source, tuple(map(getitem, spans, index))))
