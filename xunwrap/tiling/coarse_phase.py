"""Davidson and Bamler's coarse phase: a smooth unwrapped phase at full resolution.

It is solved on a grid of cells that is small enough for one task, and interpolated block by block.
"""

import math
from functools import partial
from typing import NamedTuple

import dask.array as da
import numpy as np
from dask.graph_manipulation import bind

from xunwrap.estimate.coherence import ratio
from xunwrap.estimate.frequency import FrequencyEstimator
from xunwrap.estimate.residues import Gradient, edge_ends, phasors
from xunwrap.solvers.multigrid import integrate
from xunwrap.tiling.blockwise import map_arrays

_SMALLEST_CELL = 4
_MOST_CELLS = 2**20
_BETWEEN_CELLS = FrequencyEstimator("multiresolution", 15)
_GAP_WEIGHT = 1e-4


class CoarsePhase(NamedTuple):
    """The lazy phase at the centres of square cells."""

    grid: da.Array
    cell: int

    def at_pixels(self, image: da.Array) -> da.Array:
        """Interpolate it to the pixels of `image`."""
        y, x = (
            (da.arange(sum(sides), chunks=(sides,)) + 0.5) / self.cell - 0.5
            for sides in image.chunks
        )
        inputs = (self.grid, "ij", y, "y", x, "x")
        return da.blockwise(_bilinear, "yx", *inputs, concatenate=True, meta=self.grid)

    def then_read(self, image: da.Array) -> da.Array:
        """The image, read anew once this is known, lest dask hold all of it between passes."""
        return bind(image, self.grid)


def coarse_phase(interferogram: da.Array, estimator: FrequencyEstimator) -> CoarsePhase:
    """The coarse phase of one complex64 image that has 0 for no-data.

    Least squares on the local frequency gives a first phase. The coherence that is left once that
    is removed weights a second fit.
    """
    cell = max(_SMALLEST_CELL, math.ceil(math.sqrt(interferogram.size / _MOST_CELLS)))
    survey = map_arrays(
        partial(_survey, estimator), [interferogram], estimator.halo + 1, "f4", bands=3
    )
    sums = _cell_sums(survey, cell)
    first = CoarsePhase(da.map_blocks(partial(_first_fit, cell), *sums, meta=sums[0]), cell)
    inputs = [first.then_read(interferogram), first.at_pixels(interferogram)]
    sums = _cell_sums(map_arrays(_flatten, inputs, 0, "f4", bands=3), cell)
    return CoarsePhase(first.grid + da.map_blocks(_second_fit, *sums, meta=sums[0]), cell)


def _survey(
    estimator: FrequencyEstimator, origin: tuple[int, int], block: np.ndarray
) -> np.ndarray:
    """The frequency at the valid pixels, and a 1 for each."""
    dy, dx = estimator.estimate(block, origin)
    return np.stack([_at_pixels(dy), _at_pixels(dx.T).T, np.ones(block.shape, "f4")]) * (block != 0)


def _at_pixels(dy: np.ndarray) -> np.ndarray:
    if not len(dy):
        return np.zeros((1, dy.shape[1]), dy.dtype)
    return np.concatenate([dy[:1], (dy[:-1] + dy[1:]) / 2, dy[-1:]])


def _flatten(_: object, block: np.ndarray, phase: np.ndarray) -> np.ndarray:
    flat = block * phasors(-phase)
    return np.stack([flat.real, flat.imag, np.abs(flat)])


def _cell_sums(bands: da.Array, cell: int) -> da.Array:
    """Sums over cells, with each band in one chunk."""
    padded = da.pad(bands, [(0, 0), *((0, -size % cell) for size in bands.shape[1:])])
    return da.coarsen(np.sum, padded, {1: cell, 2: cell}).rechunk((1, -1, -1))


def _first_fit(cell: int, fy: np.ndarray, fx: np.ndarray, count: np.ndarray) -> np.ndarray:
    fy, fx = (cell * total / np.maximum(count, 1) for total in (fy, fx))
    steps = (fy[:-1] + fy[1:]) / 2, (fx[:, :-1] + fx[:, 1:]) / 2
    return _fit(steps, count / cell**2)


def _second_fit(real: np.ndarray, imag: np.ndarray, magnitude: np.ndarray) -> np.ndarray:
    """What the first fit left, from the frequency between cells.

    Speckle is correlated between neighbouring pixels, which biased their frequency by 0.08 radians
    on a real pair. Between cells it is not.
    """
    coherent = ratio(np.hypot(real, imag), magnitude)
    steps = _BETWEEN_CELLS.estimate(coherent * phasors(np.arctan2(imag, real)))
    return _fit(steps, coherent**2)


def _fit(steps: Gradient, weight: np.ndarray) -> np.ndarray:
    wy, wx = (np.minimum(start, end) + _GAP_WEIGHT for start, end in edge_ends(weight))
    phase = integrate(*steps, wy, wx)
    return (phase - phase.mean()).astype(np.float32)


def _bilinear(grid: np.ndarray, y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Values at fractional rows and columns, extended linearly beyond the outermost."""
    for axis, places in enumerate((y, x)):
        last = grid.shape[axis] - 1
        before = places.astype(int).clip(0, max(last - 1, 0))
        share = (places - before).astype(np.float32).reshape(-1 if axis else (-1, 1))
        start, end = grid.take(before, axis), grid.take(np.minimum(before + 1, last), axis)
        grid = start + share * (end - start)
    return grid
