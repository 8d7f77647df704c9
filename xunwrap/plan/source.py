"""`Source`: pixels in a file or in memory, of which any task can read a window by itself."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise, product
from math import prod
from typing import Any, Self

import numpy as np

from xunwrap.kernels.windows import Window
from xunwrap.plan.spill import Spilled

BLOCK_SIZE = 1024
# What a task keeps in memory of one layer's chunks, for its later windows: an image of 3,072 x
# 3,072 with its overlaps. More goes to a temporary file, which is slower but bounds the memory.
_CACHED_VALUES = 12 * 2**20
# Larger stored chunks are read window by window, since a whole one might not fit in memory.
_LARGEST_CACHED_SIDE = 4096
# Windows side by side are read as one, up to so many values: a row of tiles of a Sentinel-1 frame.
_MOST_READ_VALUES = 2**23

Index = tuple[int, ...]
Chunks = tuple[tuple[int, ...], ...]
Region = tuple[slice, ...]
ReadImage = Callable[[Window], np.ndarray]


@dataclass(frozen=True)
class Images:
    """An array whose last two axes are images, each read by a function of its own."""

    readers: Mapping[Index, ReadImage]

    def __getitem__(self, region: Region) -> np.ndarray:
        stack = [range(span.start, span.stop) for span in region[:-2]]
        windows = [self.readers[index]((region[-2], region[-1])) for index in product(*stack)]
        values = np.stack(windows) if len(windows) > 1 else windows[0]
        return values.reshape(*map(len, stack), *windows[0].shape)


@dataclass(frozen=True)
class Source:
    """A selection from `array`, which is anything that can be sliced."""

    array: Any
    dtype: np.dtype
    picks: tuple[Sequence[int], ...]
    """The selected indices along each axis."""
    chunk: Index | None = None
    """The shape of the stored chunks, if reading any part of one decompresses all of it."""
    convert: tuple[Callable[[np.ndarray], np.ndarray], ...] = ()
    """Functions that are applied in turn to the values that are read."""

    @classmethod
    def of(cls, array: Any, shape: Index, dtype: np.dtype, chunk: Index | None = None) -> Self:
        return cls(array, dtype, tuple(map(range, shape)), chunk)

    @property
    def shape(self) -> Index:
        return tuple(map(len, self.picks))

    def select(self, key: Sequence[slice | Sequence[int]]) -> Self:
        """Return a further selection, by a slice or a list of indices for each axis."""
        picks = (
            old[new] if isinstance(new, slice) else [old[i] for i in new]
            for old, new in zip(self.picks, key)
        )
        return replace(self, picks=tuple(picks))

    def read(self) -> np.ndarray:
        values = self._read(())
        if np.ma.isMaskedArray(values):
            values = np.ma.filled(values, np.nan if values.dtype.kind in "fc" else 0)
        for convert in self.convert:
            values = convert(values)
        return values

    def read_each(self, regions: Sequence[Region]) -> Iterator[np.ndarray]:
        """Yield the values of each region in turn.

        A chunk that several of them touch is read once.
        """
        if self.chunk is None or len(regions) == 1:
            for run in _side_by_side(regions):
                values = self.select(box := bounds(run)).read()
                yield from (values[within(region, box)] for region in run)
            return
        sides = [
            whole_chunks(side) if side <= _LARGEST_CACHED_SIDE else BLOCK_SIZE
            for side in self.chunk
        ]
        pieces = [list(self._pieces(region, sides)) for region in regions]
        wanted: dict[Index, dict[int, Region]] = defaultdict(dict)
        for number, own in enumerate(pieces):
            for cell, piece in own:
                wanted[cell][number] = piece
        waiting: dict[tuple[Index, int], Any] = {}
        held = 0
        for number, region in enumerate(regions):
            values = np.empty([span.stop - span.start for span in region], self.dtype)
            for cell, piece in pieces[number]:
                if cell in wanted:
                    box = bounds(list(wanted[cell].values()))
                    read = self.select(box).read()
                    for user, part in wanted.pop(cell).items():
                        found = read[within(part, box)]
                        found = found if user == number else found.copy()
                        fits = user == number or held + found.size <= _CACHED_VALUES
                        waiting[cell, user] = found if fits else Spilled(found)
                        held += found.size * fits
                if isinstance(kept := waiting.pop((cell, number)), Spilled):
                    kept = kept.load()
                else:
                    held -= kept.size
                values[within(piece, region)] = self.select(piece).read() if kept is None else kept
            yield values

    def _pieces(self, region: Region, sides: Sequence[int]) -> Iterator[tuple[Index, Region]]:
        """Return the cells of a regular grid over `array` that `region` touches, and its
        part in each.
        """
        axes = []
        for span, picks, side in zip(region, self.picks, sides):
            first = span.start - picks[span.start] % side
            axes.append(
                [
                    (start, slice(max(start, span.start), min(start + side, span.stop)))
                    for start in range(first, span.stop, side)
                ]
            )
        return (tuple(zip(*piece)) for piece in product(*axes))  # type: ignore[misc]

    def _read(self, region: Region) -> np.ndarray:
        if len(region) == len(self.picks):
            return np.asanyarray(self.array[region])
        parts = [self._read((*region, run)) for run in _runs(self.picks[len(region)])]
        return parts[0] if len(parts) == 1 else np.concatenate(parts, len(region))

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process gets only the selected pixels, or the readers of the selected images."""
        array, picks = self.array, self.picks
        if isinstance(array, np.ndarray):
            array, picks = self._read(()), tuple(map(range, self.shape))
        elif isinstance(array, Images):
            array = Images({index: array.readers[index] for index in product(*picks[:-2])})
        return Source, (array, self.dtype, picks, self.chunk, self.convert)

    def __dask_tokenize__(self) -> int:
        """A cluster's client names each graph by its tasks, and would read the pixels to do so."""
        return id(self)


def whole_chunks(stored: int) -> int:
    """Return a side of about `BLOCK_SIZE` that holds a whole number of stored chunks of
    this side.
    """
    return max(BLOCK_SIZE // stored, 1) * stored


def regular_chunks(sizes: Sequence[int], shape: Sequence[int]) -> Chunks:
    """Return blocks of the given sizes, with what is left over at the end of each axis."""
    return tuple(
        (size,) * (length // size) + (length % size,) * bool(length % size)
        for size, length in zip(sizes, shape)
    )


def spans(chunks: Chunks) -> list[list[slice]]:
    """Return, for each axis, the span of each block."""
    return [[slice(*ends) for ends in pairwise([0, *accumulate(sizes)])] for sizes in chunks]


def bounds(regions: Sequence[Region]) -> Region:
    """Return the smallest region that holds all of these."""
    return tuple(
        slice(min(span.start for span in axis), max(span.stop for span in axis))
        for axis in zip(*regions)
    )


def within(region: Region, outer: Region) -> Region:
    """Return `region`, counted from the corner of `outer`."""
    return tuple(slice(r.start - o.start, r.stop - o.start) for r, o in zip(region, outer))


def _side_by_side(regions: Sequence[Region]) -> Iterator[list[Region]]:
    """Group consecutive regions that share their rows and touch, since files are stored by row.

    Regions that together cover a small image are one group.
    """
    run: list[Region] = []
    if regions and _size(bounds(regions)) <= min(sum(map(_size, regions)), _MOST_READ_VALUES):
        yield list(regions)
        return
    for region in regions:
        if run and not (
            len(region) > 1
            and region[:-1] == run[-1][:-1]
            and run[-1][-1].start < region[-1].start <= run[-1][-1].stop
            and _size(bounds([run[0], region])) <= _MOST_READ_VALUES
        ):
            yield run
            run = []
        run.append(region)
    yield from [run] * bool(run)


def _size(region: Region) -> int:
    return prod(span.stop - span.start for span in region)


def _runs(picks: Sequence[int]) -> list[slice]:
    """Return slices that give these indices when they are joined."""
    if isinstance(picks, range):
        return [slice(picks.start, picks.stop, picks.step if picks.step > 1 else None)]
    runs = np.split(picks, np.flatnonzero(np.diff(picks) != 1) + 1)
    return [slice(int(run[0]), int(run[-1]) + 1) for run in runs]
