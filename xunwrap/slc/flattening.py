"""The coarse phase of Davidson and Bamler (1999): a smooth unwrapped phase of an SLC pair.

1. Estimate the local frequency at full resolution, and integrate it by least squares.
2. Subtract that first phase, and estimate the coherence |Σz| / Σ|z| of what is left.
3. Integrate again, weighted by the squared coherence.
4. Add the smooth phase that is still left.

Both fits are made on a grid of *cells*, squares of pixels, that is small enough for one task, and
are interpolated block by block. The cells and step 4 are not in the paper, nor is the correction
and smoothing of the gradient in `_second_fit`.
"""

import math
from collections.abc import Sequence
from functools import partial

import dask.array as da
import numpy as np
import xarray as xr
from scipy import ndimage

from xunwrap.estimate.coherence import bounded_ratio
from xunwrap.estimate.frequency import FrequencyEstimator
from xunwrap.estimate.phasor import to_interferogram
from xunwrap.estimate.residues import Gradient, edge_ends, phasors
from xunwrap.kernels.resample import interpolate
from xunwrap.plan.mapping import map_arrays
from xunwrap.solvers.multigrid import integrate

# The side of a cell in pixels. Larger cells follow less relief, which lowers the coherence of
# `mountains` in `benchmarks.papers.coarse_and_fine`. Smaller ones take longer, and follow noise.
_SMALLEST_CELL = 4
_MOST_CELLS = 2**20  # bounds the memory of the fit; on larger images the cells grow
_BETWEEN_CELLS = FrequencyEstimator("multiresolution", 15)
_GAP_WEIGHT = 1e-4  # joins the fit across gaps, and is too small to bend it elsewhere
# Below the first coherence a gradient is replaced by its Gaussian mean over _SMOOTHING_SIGMA cells,
# and above the second it is kept. In that benchmark, lower limits lose coherence on the steep
# ramps, and higher ones on `mountains`.
_SMOOTHING_COHERENCES = (0.3, 0.6)
_SMOOTHING_SIGMA = 3
_DRIFT_SIGMA = 6  # cells. A judgement: less follows noise, and more cannot follow a steep drift.


def coarse_phase(pair: Sequence[xr.Variable], estimator: FrequencyEstimator) -> da.Array:
    """Return the lazy float32 coarse phase in radians.

    `pair` is the two images and an optional mask.
    """
    cell = max(_SMALLEST_CELL, math.ceil(math.sqrt(pair[0].size / _MOST_CELLS)))
    over_blocks = partial(map_arrays, dtype=np.float32, bands=3, align=(cell, cell))
    frequencies = over_blocks(partial(_frequencies, estimator), pair, estimator.halo + 1)
    chunks = frequencies.chunks[1:]
    sums = _cell_sums(frequencies, cell)
    first = da.map_blocks(partial(_first_fit, cell), *sums, meta=sums[0])
    sums = _cell_sums(
        over_blocks(_flatten, [_at_full_resolution(first, cell, chunks), *pair], 0), cell
    )
    return _at_full_resolution(da.map_blocks(_second_fit, first, *sums, meta=sums[0]), cell, chunks)


def clean_pair(first: np.ndarray, second: np.ndarray, mask: np.ndarray | None = None) -> np.ndarray:
    """Return both images as complex64, and 0 where either has no data."""
    both = np.stack([to_interferogram(image, mask=mask) for image in (first, second)])
    return both * both.all(axis=0)


def _frequencies(
    estimator: FrequencyEstimator, origin: tuple[int, int], *pair: np.ndarray
) -> np.ndarray:
    """Return three planes: the frequency along y and along x in rad/pixel, and 1. All are 0 where
    there is no data.
    """
    first, second = clean_pair(*pair)
    dy, dx = estimator.estimate(first * second.conj(), origin)
    return np.stack([_at_pixels(dy), _at_pixels(dx.T).T, np.ones(first.shape, "f4")]) * (first != 0)


def _at_pixels(dy: np.ndarray) -> np.ndarray:
    """Average values between rows, (ny - 1, nx), onto the rows, (ny, nx)."""
    if not len(dy):
        return np.zeros((1, dy.shape[1]), dy.dtype)
    return np.concatenate([dy[:1], (dy[:-1] + dy[1:]) / 2, dy[-1:]])


def _flatten(_: object, phase: np.ndarray, *pair: np.ndarray) -> np.ndarray:
    """Subtract `phase` from the interferogram z, and return the planes Re z, Im z and |z|."""
    first, second = clean_pair(*pair)
    flat = first * second.conj() * phasors(-phase)
    return np.stack([flat.real, flat.imag, np.abs(flat)])


def _cell_sums(bands: da.Array, cell: int) -> da.Array:
    """Return sums over cells, of which the last may be cut short, with each band in one chunk."""
    chunks = [tuple(-(-side // cell) for side in sides) for sides in bands.chunks[1:]]
    sums = bands.map_blocks(_sum_cells, cell, chunks=(bands.chunks[0], *chunks), meta=bands)
    return sums.rechunk((1, -1, -1))


def _sum_cells(bands: np.ndarray, cell: int) -> np.ndarray:
    for axis in (2, 1):
        bands = np.add.reduceat(bands, np.arange(0, bands.shape[axis], cell), axis)
    return bands


def _first_fit(cell: int, fy: np.ndarray, fx: np.ndarray, count: np.ndarray) -> np.ndarray:
    """Integrate the mean frequency of each cell, weighted by its share of valid pixels."""
    fy, fx = (cell * total / np.maximum(count, 1) for total in (fy, fx))
    steps = (fy[:-1] + fy[1:]) / 2, (fx[:, :-1] + fx[:, 1:]) / 2
    return _fit(steps, count / cell**2)


def _second_fit(
    first: np.ndarray, real: np.ndarray, imag: np.ndarray, magnitude: np.ndarray
) -> np.ndarray:
    """Return the coherence-weighted fit, from the first fit and the cell sums of `_flatten`.

    The gradient is that of the first fit, plus the frequency of the flattened cells. Speckle is
    correlated between neighbouring pixels, which biased their frequency by 0.08 rad/pixel on a
    real pair. Between cells it is not.
    """
    coherence = bounded_ratio(np.hypot(real, imag), magnitude)
    cells = coherence * phasors(np.arctan2(imag, real))
    dy, dx = _BETWEEN_CELLS.estimate(cells)
    dy, dx = dy + np.diff(first, axis=0), dx + np.diff(first, axis=1)
    down, across = (np.minimum(start, end) for start, end in edge_ends(coherence))
    second = _fit((_smoothed_in_noise(dy, down), _smoothed_in_noise(dx, across)), coherence**2)
    return second + _drift(cells * phasors(first - second))


def _drift(left: np.ndarray) -> np.ndarray:
    """Return the smooth unwrapped phase of the complex cells that a fit has `left`.

    A small bias of the frequency adds up to whole fringes across an image. The differences of the
    smoothed phase add up to that phase itself, so they have no such bias.
    """
    smooth = ndimage.gaussian_filter(left, _DRIFT_SIGMA, mode="nearest")
    return _fit(FrequencyEstimator("difference").estimate(smooth), np.abs(smooth) ** 2)


def _smoothed_in_noise(steps: np.ndarray, coherence: np.ndarray) -> np.ndarray:
    """Blend the phase differences into their weighted Gaussian mean where coherence is low."""
    smooth = partial(ndimage.gaussian_filter, mode="nearest")
    weight = coherence**2 + _GAP_WEIGHT
    mean = smooth(weight * steps, _SMOOTHING_SIGMA) / smooth(weight, _SMOOTHING_SIGMA)
    return mean + (steps - mean) * np.interp(smooth(coherence, 1), _SMOOTHING_COHERENCES, (0, 1))


def _fit(steps: Gradient, weight: np.ndarray) -> np.ndarray:
    """Return the weighted least-squares phase, of mean 0.

    An edge has the lower weight of its ends.
    """
    wy, wx = (np.minimum(start, end) + _GAP_WEIGHT for start, end in edge_ends(weight))
    phase = integrate(*steps, wy, wx)
    return (phase - phase.mean()).astype(np.float32)


def _at_full_resolution(grid: da.Array, cell: int, chunks: tuple[tuple[int, ...], ...]) -> da.Array:
    y, x = ((np.arange(sum(sides)) + 0.5) / cell - 0.5 for sides in chunks)
    inputs = (grid, "ij", da.from_array(y, chunks[:1]), "y", da.from_array(x, chunks[1:]), "x")
    return da.blockwise(interpolate, "yx", *inputs, concatenate=True, meta=grid)
