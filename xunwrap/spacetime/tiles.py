"""Unwrapping in space and time as a `Step`.

If there are several tiles, a first pass solves each for what `ties` needs, and a second stores it.
In between, a solution waits in a temporary file. A cluster's workers solve the tile again instead,
as they seldom get the same tile twice.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from math import prod
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xunwrap.data.schema import VARIABLES
from xunwrap.estimate.phasor import check_coherence, valid_pixels
from xunwrap.estimate.residues import wrap
from xunwrap.kernels.pointwise import TAU, f32
from xunwrap.plan.source import Region, within
from xunwrap.plan.spill import Spilled
from xunwrap.plan.step import Block, Layers, Mapped, Output, Round, Sample, Step, transposition
from xunwrap.spacetime.solve import Dates, Unwrapped, unwrap_histories
from xunwrap.spacetime.ties import Points, Witness, tie

OUTPUTS = ("unwrapped_phase", "conncomp", "reliability")
TILE_VALUES = 2**22
"""Points times dates of a tile, without its overlap. Up to twice as many are left in one tile."""
_HALO = 32  # pixels
_BYTES_PER_VALUE = 130  # an estimate, which fits the peaks in `benchmarks.spacetime`
_MOST_SHARED = 2048  # of the points in a tile's overlaps, that vote on its cycles
_BEST_POINTS = 16, 1024  # the least and the most that a tile gives to the coarse solve


class Calendar(NamedTuple):
    """How the images of the input stand to the dates. A date without an image has the phase 0."""

    dates: Dates
    rows: np.ndarray
    """For each image, the index of its date."""
    signs: np.ndarray
    """For each image, 1, or -1 if it is the shared date's phase less its own date's."""


def space_time_step(
    layers: Mapping[str, xr.Variable],
    sizes: Mapping[Hashable, int],
    block: Sequence[int],
    calendar: Calendar,
    options: str,
    order: Sequence[Hashable],
) -> Step:
    """State the unwrapping as a step.

    `sizes` are those of the images' dimension, and of rows and columns or of points. The outputs
    have them in this `order`.

    The layers are "signal", and any of "coherence", "mask" and "flattening". Points also have
    "north" and "east". If they are in several tiles, they come as `lists.tiles_of` gives them,
    with "number", "is_own" and "is_shared".
    """
    images, *shape = sizes.values()
    count = prod(-(-size // side) for size, side in zip(shape, block))
    best = int(np.clip(TILE_VALUES // images // count, *_BEST_POINTS))
    halo = min(_HALO, max(block) // 2, *(n - 1 for n, size in zip(block, shape) if n < size))
    tiles = _Tiles(calendar, tuple(shape), tuple(block), halo * (len(shape) - 1), best)
    axes = transposition(list(sizes), order)
    outputs = {name: Output(VARIABLES[name][0], (images,), axes=axes) for name in OUTPUTS}
    points = prod(min(side + 2 * tiles.halo, size) for size, side in zip(shape, block))
    step = Step(
        "unwrapping in space and time",
        layers,
        sizes,
        outputs,
        [Round("space_time", tiles)],
        block,
        halo=tiles.window,
        joint=True,
        options=options,
        memory=_BYTES_PER_VALUE * images * points,
    )
    sample = Sample([tiles.window(core) for core in step.cores()], tiles.told, tiles.tied)
    return replace(step, sample=sample) if count > 1 else step


class _Solved(NamedTuple):
    at: np.ndarray
    """The indices, in the flattened window, of the points with data."""
    places: np.ndarray
    phase: np.ndarray
    """Wrapped, on (date, point)."""
    found: Unwrapped


class _Waiting:
    """The solutions of the first pass. A copy in another process has none, and keeps none."""

    def __init__(self, is_copy: bool = False) -> None:
        self._is_copy, self._files = is_copy, dict[str, Spilled]()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (True,)

    def put(self, window: Region, found: Unwrapped) -> None:
        if not self._is_copy:
            cycles, labels = (
                a.astype(np.min_scalar_type(-int(np.abs(a).max(initial=0)) - 1))
                for a in (found.cycles, found.labels)
            )
            self._files[_name(window)] = Spilled(found._replace(cycles=cycles, labels=labels))

    def take(self, window: Region) -> Unwrapped | None:
        return file.load() if (file := self._files.pop(_name(window), None)) else None


@dataclass(frozen=True, eq=False)
class _Tiles:
    calendar: Calendar
    shape: tuple[int, ...]
    block: tuple[int, ...]
    halo: int
    best: int
    """About so many points of each tile go into the coarse solve."""
    waiting: _Waiting = field(default_factory=_Waiting)

    def window(self, core: Region) -> Any:
        spans = zip(core, self.shape)
        return tuple(
            slice(max(s.start - self.halo, 0), min(s.stop + self.halo, n)) for s, n in spans
        )

    def __call__(self, block: Block, ties: Mapping[str, np.ndarray] | None) -> Mapped:
        solved = self._solve(block.window, block.layers, self.waiting.take(block.window))
        at, _, phase, (cycles, reliability, labels) = solved
        shape, inner = block.layers["signal"].shape, within(block.core, block.window)
        images = {name: np.zeros(shape, VARIABLES[name][0]) for name in OUTPUTS}
        images["unwrapped_phase"][:] = np.nan
        for image, (date, sign) in enumerate(zip(self.calendar.rows, self.calendar.signs)):
            own = labels[date]
            shifts, own = ties[_name(block.window)][date][:, own] if ties else (0, own)
            unwrapped = sign * (phase[date] + TAU * (cycles[date].astype(np.int32) + shifts))
            for name, values in zip(OUTPUTS, (unwrapped, own, reliability[date])):
                images[name][image].reshape(-1)[at] = values
        images["unwrapped_phase"] += block.layers.get("flattening", 0)
        return Mapped({name: values[:, *inner] for name, values in images.items()})

    def told(self, window: Region, layers: Layers) -> tuple[str, Witness]:
        low = np.array([span.start and span.start + self.halo for span in window])
        at, places, phase, found = self._solve(window, layers)
        self.waiting.put(window, found)
        if "number" in layers:
            numbers, is_own, is_shared = (layers[n][at] for n in ("number", "is_own", "is_shared"))
        else:
            numbers = np.ravel_multi_index(places.T, self.shape)
            depth = np.minimum(places - low, low + self.block - 1 - places).min(axis=1)
            is_own, is_shared = depth >= 0, (-self.halo // 2 <= depth) & (depth < self.halo // 2)
        # Tiles that share many points keep the same ones: those whose hashes are least.
        shared = np.flatnonzero(is_shared)
        hashes = numbers[shared].astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
        shared = shared[np.argsort(hashes)[:_MOST_SHARED]]
        own = np.flatnonzero(is_own)
        best = own[_best_in_cells(places[own], found.reliability.mean(axis=0)[own], self.best)]
        count = int(found.labels.max(initial=0)) + 1
        sizes = np.array([np.bincount(labels[own], minlength=count) for labels in found.labels])

        def points(at: np.ndarray) -> Points:
            labels = np.where(np.isnan(phase[:, at]), -1, found.labels[:, at].astype(np.int32))
            return Points(found.cycles[:, at], labels)

        told = places[best].astype(float), phase[:, best], points(best)
        return _name(window), Witness(sizes, numbers[shared], points(shared), *told)

    def tied(self, tiles: list[tuple[str, Witness]]) -> dict[str, np.ndarray]:
        names, witnesses = zip(*tiles)
        return dict(zip(names, tie(witnesses, self.calendar.dates)))

    def _solve(self, window: Region, layers: Layers, found: Unwrapped | None = None) -> _Solved:
        signal, coherence, mask = layers["signal"], layers.get("coherence"), layers.get("mask")
        if coherence is not None:
            check_coherence(signal, coherence, mask)
        valid = valid_pixels(signal, coherence, mask).reshape(len(signal), -1)
        at, (dates, rows, signs) = np.flatnonzero(valid.any(axis=0)), self.calendar
        phase = np.zeros((dates.years.size, at.size), f32)
        for image, known, date, sign in zip(signal, valid, rows, signs):
            values = np.where(known[at], image.ravel()[at], np.nan)
            phase[date] = sign * (np.angle(values) if values.dtype.kind == "c" else wrap(values))
        if "north" in layers:
            places = np.column_stack([layers["north"][at], layers["east"][at]])
        else:
            places = np.column_stack(np.unravel_index(at, signal.shape[1:]))
            places += [span.start for span in window]
        if coherence is not None:
            coherence = np.nan_to_num(coherence.reshape(-1, valid.shape[1])[:, at]).mean(axis=0)
        return _Solved(
            at, places, phase, found or unwrap_histories(places, phase, dates, coherence)
        )


def _name(window: Region) -> str:
    return str([span.start for span in window])


def _best_in_cells(places: np.ndarray, quality: np.ndarray, count: int) -> np.ndarray:
    """Return the index of the best point in each of about `count` cells."""
    if not len(places):
        return np.empty(0, int)
    side = int(np.sqrt(count))
    cells = (places - places.min(axis=0)) * side // (np.ptp(places, axis=0) * (1 + 1e-9) + 1e-300)
    order = np.argsort(-quality, kind="stable")
    return np.asarray(order[np.unique(cells[order] @ [side, 1], return_index=True)[1]])
