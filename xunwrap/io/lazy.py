"""Dask arrays in which each chunk is one task that carries only its own reader."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.blockwise import BlockwiseDep, blockwise
from dask.highlevelgraph import HighLevelGraph

from xunwrap.io.grid import Window
from xunwrap.io.read.band import Band
from xunwrap.io.read.decode import decode

CHUNK = 1024


class Image(Protocol):
    def __call__(self, window: Window) -> np.ndarray:
        """The decoded values in a window of the stack's grid."""


@dataclass(frozen=True)
class Placed:
    """A band at a row and column of a grid, which has `fill` wherever the band does not reach."""

    band: Band | None
    origin: tuple[int, int]
    fill: np.generic

    def __call__(self, window: Window) -> np.ndarray:
        values = np.full([span.stop - span.start for span in window], self.fill)
        if self.band is None:
            return values
        own, into = [], []
        for span, origin, side in zip(window, self.origin, self.band.grid.shape):
            start, stop = max(span.start, origin), min(span.stop, origin + side)
            if start >= stop:
                return values
            own.append(slice(start - origin, stop - origin))
            into.append(slice(start - span.start, stop - span.start))
        found = decode(self.band, self.band.read([(own[0], own[1])])[0])
        if values.dtype.kind == "c" and found.dtype.kind != "c":
            found = np.nan_to_num(np.exp(1j * found))
        values[tuple(into)] = found
        return values


def lazy_images(
    images: Sequence[Image],
    shape: tuple[int, ...],
    dtype: np.dtype,
    identity: object,
    chunk: tuple[int, int] = (CHUNK, CHUNK),
) -> da.Array:
    """`images` as an array of `shape`. Its name follows from their reprs and `identity`."""
    chunks = da.core.normalize_chunks((1,) * (len(shape) - 2) + chunk, shape)
    name = "open-" + tokenize(repr(images), shape, chunk, str(dtype), identity)
    axes = tuple(range(len(shape)))
    reads = _Reads(images, chunks, name)
    layer = blockwise(_run, name, axes, reads, axes, numblocks={})
    graph = HighLevelGraph.from_collections(name, layer)
    return da.Array(graph, name, chunks, meta=np.empty((0,) * len(shape), dtype))


@dataclass(frozen=True)
class Stack:
    """All the images as one array, for those who need a small window of every pair."""

    images: Sequence[Image]
    shape: tuple[int, ...]

    def __getitem__(self, key: tuple[slice, ...]) -> np.ndarray:
        numbers = np.arange(len(self.images)).reshape(self.shape[:-2])[key[:-2]]
        windows = np.stack([self.images[i]((key[-2], key[-1])) for i in np.ravel(numbers).tolist()])
        return windows.reshape(np.shape(numbers) + windows.shape[1:])


class _Reads(BlockwiseDep):
    """Makes each chunk's read only when dask asks for it, so that a huge stack opens at once."""

    produces_tasks = False

    def __init__(self, images: Sequence[Image], chunks: tuple, name: str) -> None:
        self.images, self.name = images, name
        self.whole = Stack(images, tuple(map(sum, chunks)))
        self.numblocks = tuple(map(len, chunks))
        self.edges = [np.cumsum((0, *sizes)).tolist() for sizes in chunks[-2:]]

    def __getitem__(self, index: tuple[int, ...]) -> "_Read":
        stack = index[:-2]
        image = self.images[int(np.ravel_multi_index(stack, self.numblocks[:-2])) if stack else 0]
        rows, columns = (slice(*edges[i : i + 2]) for edges, i in zip(self.edges, index[-2:]))
        return _Read(image, (rows, columns), len(stack), (self.name, *index))

    def __dask_tokenize__(self) -> str:
        return self.name


@dataclass(frozen=True)
class _Read:
    image: Image
    window: Window
    stack_dims: int
    key: tuple

    def __dask_tokenize__(self) -> tuple:
        """A cluster's client names each graph by its tasks, and would read the pixels to do so."""
        return self.key


def _run(read: _Read) -> np.ndarray:
    return read.image(read.window)[(np.newaxis,) * read.stack_dims]
