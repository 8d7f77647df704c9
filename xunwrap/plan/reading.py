"""Giving a task windows of its inputs: from a `Source`, or from the chunks of a foreign array."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from functools import partial
from itertools import accumulate
from typing import Any

import dask.array as da
import numpy as np
from dask.task_spec import List, Task, TaskRef

from xunwrap.kernels.windows import Window
from xunwrap.plan.source import Index, Region, Source, bounds, within
from xunwrap.plan.spill import Spilled
from xunwrap.plan.step import Layers

AddTask = Callable[..., Any]
"""`Tasks.add`."""


class Input:
    """A variable that tasks read: a `Source`, or else a foreign dask array."""

    def __init__(self, dims: Sequence[Hashable], data: Source | da.Array) -> None:
        self.dims, self.data, self.is_foreign = tuple(dims), data, isinstance(data, da.Array)
        self._edges = [(0, *accumulate(sizes)) for sizes in getattr(data, "chunks", ())]

    def region(self, place: Mapping[Hashable, slice]) -> Region:
        """Return the slices of `place`, and all of each dimension that it does not name."""
        return tuple(place.get(dim, slice(0, n)) for dim, n in zip(self.dims, self.data.shape))

    def argument(self, region: Region, spill: AddTask | None = None) -> Source | Task:
        """Return an argument for a task, which gets it as a `Source` of the region.

        With `spill`, each piece of a foreign chunk gets a task that puts it in a temporary file.
        Dask takes overlapping windows in no useful order, and would hold most chunks meanwhile.
        """
        if isinstance(self.data, Source):
            return self.data.select(region)
        return Task(None, _joined, self._pieces(self.data.name, spill, region, (), ()))

    def chunk_at(self, place: Mapping[Hashable, slice]) -> Index:
        """Return the index of the foreign chunk in which `place` starts."""
        return tuple(bisect_right(e, s.start) for e, s in zip(self._edges, self.region(place)))

    def _pieces(
        self, name: str, spill: AddTask | None, region: Region, block: Index, part: Region
    ) -> Any:
        """Return the pieces of chunks that make up a region, in lists nested as
        `numpy.block` takes.
        """
        if len(block) == len(region):
            chunk, ends = TaskRef((name, *block)), [n for s in part for n in (s.start, s.stop)]
            if spill:
                return spill(f"piece-{name}", (*block, *ends), _spilled_cut, chunk, part)
            return Task(None, _cut, chunk, part)
        edges, span = self._edges[len(block)], region[len(block)]
        touched = range(bisect_right(edges, span.start) - 1, bisect_left(edges, span.stop))
        own = ((i, slice(max(span.start - edges[i], 0), span.stop - edges[i])) for i in touched)
        return List(*(self._pieces(name, spill, region, (*block, i), (*part, s)) for i, s in own))


class Reader:
    """Gives a task windows of several inputs, with their axes in the order of `dims`."""

    def __init__(
        self,
        dims: tuple[Hashable, ...],
        axes: Mapping[str, tuple[Hashable, ...]],
        box: Region,
        is_foreign: bool,
        *sources: Source,
    ) -> None:
        """Each source covers the window `box`. Its axes that are not in `dims` have length 1."""
        self._dims, self._axes, self._box, self._is_foreign = dims, axes, box, is_foreign
        self._sources = dict(zip(axes, sources))

    def read_each(self, windows: Sequence[Window]) -> Iterator[Layers]:
        places = [dict(zip(self._dims[-len(w) :], within(w, self._box))) for w in windows]
        streams = {}
        for name, source in self._sources.items():
            whole = Input(self._axes[name], source)
            streams[name] = source.read_each([whole.region(place) for place in places])
        for _ in windows:
            yield {name: self._arranged(name, next(stream)) for name, stream in streams.items()}

    def read(self, window: Window) -> Layers:
        return next(self.read_each([window]))

    def keep(self, window: Window, layers: Layers) -> Callable[[], Any]:
        """Keep the layers for a later round, as `Block.keep` describes.

        A source is read again, and a foreign array's pixels are spilled.
        """
        if not self._is_foreign:
            return partial(self.read, window)
        copies = {name: np.ascontiguousarray(layer) for name, layer in layers.items()}
        return Spilled(copies, needed=True).load

    def _arranged(self, name: str, values: np.ndarray) -> np.ndarray:
        axes = self._axes[name]
        order = [axes.index(dim) for dim in self._dims if dim in axes]
        others = [axis for axis in range(values.ndim) if axis not in order]
        return values.transpose(others + order)[(0,) * len(others)]


def foreign(*layers: Input) -> list[da.Array]:
    """Return the foreign arrays among these."""
    return [layer.data for layer in layers if isinstance(layer.data, da.Array)]


def reader(
    inputs: Mapping[str, Input],
    dims: Sequence[Hashable],
    image: Index,
    windows: Sequence[Window],
    spill: AddTask | None = None,
) -> Task:
    """Return an argument for a task, which gets it as a `Reader` of one image, or of all
    for `()`.
    """
    box = bounds(windows)
    place = dict(zip(dims, (slice(i, i + 1) for i in image)))
    place |= dict(zip(dims[-len(box) :], box))
    axes = {name: layer.dims for name, layer in inputs.items()}
    is_foreign = any(layer.is_foreign for layer in inputs.values())
    sources = (layer.argument(layer.region(place), spill) for layer in inputs.values())
    return Task(None, Reader, tuple(dims[len(image) :]), axes, box, is_foreign, *sources)


def _cut(chunk: Any, part: Region) -> np.ndarray:
    return Source.of(np.asanyarray(chunk), np.shape(chunk), np.dtype(object)).select(part).read()


def _spilled_cut(chunk: Any, part: Region) -> Spilled:
    return Spilled(np.ascontiguousarray(_cut(chunk, part)), needed=True)


def _joined(pieces: Any) -> Source:
    values = _block(pieces, 0)
    return Source.of(values, values.shape, values.dtype)


def _block(pieces: Any, axis: int) -> np.ndarray:
    """Join pieces as `numpy.block` does, but without copying a single piece."""
    if not isinstance(pieces, list):
        return np.asarray(pieces.load() if isinstance(pieces, Spilled) else pieces)
    parts = [_block(piece, axis + 1) for piece in pieces]
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis)
