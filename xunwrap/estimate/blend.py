"""Four low-noise estimates of the interferogram, blended by leave-one-out cross-validation.

Each filter gives a value F at each pixel z, and its gain g on that pixel's own input. So
p = F − g z is the prediction of the pixel from its neighbours alone, and

    agreement = Re(z p̄) / |p| = |z| cos(arg z − arg p).

A filter's score s is Σ agreement / Σ |z| over a Gaussian window. A filter that follows the noise
does not raise it. The filters are averaged with the weights (ε + h (1 − s))⁻ⁿ, where ε is
`_ERROR_FLOOR`, n is `_STEEPNESS`, and h is 1 or `_SPECTRAL_PENALTY`.
"""

import numpy as np

from xunwrap.estimate.shrinkage import shrink
from xunwrap.kernels.cells import CELL, cell_sums, interpolate_cells
from xunwrap.kernels.jit import inline, kernel
from xunwrap.kernels.pointwise import TINY, f32
from xunwrap.kernels.smooth import gaussian, gaussian_taps

REACH = 32
"""The largest patch, in pixels. Tiles start on multiples of it, so neighbours filter alike."""

# The Gaussian of the score, in pixels. A narrower one picks filters by chance, which adds errors on
# `mountains`. A wider one costs time and overlap, and twice this does no worse there.
_SCORE_SIGMA = 9.0
# A larger ε or a smaller n mixes in the poorer filters, and the opposite switches between filters
# more abruptly. Half or twice n slightly worsens `rupture`.
_ERROR_FLOOR, _STEEPNESS = 0.04, 30
_NEGLIGIBLE = f32(0.5)  # to the power n this is no weight, and less would give slow subnormals
# The standard deviations of the two Gaussian low passes, in pixels. They suit flat phase at low
# coherence, as in `fields`: wider resists more noise, and narrower follows more signal.
_NARROW, _WIDE = 2.5, 5.5
# The size and the threshold of the two spectral filters. Patches of 32 suit dense fringes at low
# coherence, and patches of 8 rough relief. Adding patches of 16 gained nothing on any scene.
_PATCHES = (REACH, 6.0), (8, 1.6)
# Real noise is not white, and spectral filters mistake it for fringes, so their errors count more.
_SPECTRAL_PENALTY = 1.15


def best_filtered(
    signal: np.ndarray, strength: np.ndarray, stride: int = 1
) -> tuple[np.ndarray, np.ndarray]:
    """Filter the real and imaginary planes `signal`, (2, y, x), whose magnitude is `strength`.

    Returns the blended planes and their agreement, (y, x). If neighbours share their noise, as
    after resampling, each sub-grid of pixels `stride` apart is filtered separately. Otherwise a
    pixel would be predicted by its own copy.
    """
    if stride == 1:
        return _blended(signal, strength)
    filtered, agreement = np.empty_like(signal), np.empty_like(strength)
    for row, column in np.ndindex(*np.minimum(stride, strength.shape)):
        part = np.s_[..., row::stride, column::stride]
        filtered[part], agreement[part] = _blended(signal[part].copy(), strength[part].copy())
    return filtered, agreement


def _blended(signal: np.ndarray, strength: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    wide, narrow = _low_passes(signal)
    spectral = [shrink(signal, *patch, np.empty((3, *strength.shape), f32)) for patch in _PATCHES]
    planes = (wide, narrow, *(result[:2] for result in spectral))
    # A low pass has the same gain everywhere, so one row stands for all.
    gains = (
        *(np.full((1, strength.shape[1]), gaussian_taps(s)[0] ** 2) for s in (_WIDE, _NARROW)),
        *(result[2] for result in spectral),
    )
    support = gaussian(cell_sums(strength), _SCORE_SIGMA / CELL) + TINY
    agreement, weights = np.empty_like(strength), np.empty((len(planes), *support.shape), f32)
    for weight, filtered, gain in zip(weights, planes, gains):
        _agreement(signal, filtered, gain, agreement)
        weight[:] = 1 - gaussian(cell_sums(agreement), _SCORE_SIGMA / CELL) / support
    weights[2:] *= _SPECTRAL_PENALTY
    weights += _ERROR_FLOOR
    # Relative to the best filter, so that the powers stay within the range of float32.
    # NumPy vectorises exp and log, but not its power.
    np.exp(_STEEPNESS * np.log(np.maximum(weights.min(axis=0) / weights, _NEGLIGIBLE)), out=weights)
    weights /= weights.sum(axis=0)
    _blend(signal, planes, gains, weights, agreement)
    return wide, agreement


def _low_passes(signal: np.ndarray) -> np.ndarray:
    """Smooth by both Gaussians, giving (wide or narrow, real or imaginary, y, x).

    The wide one is computed on cells, for speed.
    """
    wide, narrow = result = np.empty((2, *signal.shape), f32)
    # Variances add: those of the narrow Gaussian, of a cell's mean, and of linear interpolation.
    rest = np.sqrt(_WIDE**2 - _NARROW**2 - (CELL**2 - 1) / 12 - CELL**2 / 6)
    for plane in range(2):
        means = cell_sums(gaussian(signal[plane], _NARROW, narrow[plane])) / f32(CELL**2)
        interpolate_cells(gaussian(means, rest / CELL), wide[plane])
    return result


@inline
def _along(re: f32, im: f32, filtered_re: f32, filtered_im: f32, gain: f32) -> f32:
    """Return the agreement of one pixel."""
    a, b = filtered_re - gain * re, filtered_im - gain * im
    return (re * a + im * b) / np.sqrt(a * a + b * b + f32(1e-10))


@kernel
def _agreement(signal: np.ndarray, filtered: np.ndarray, gain: np.ndarray, out: np.ndarray) -> None:
    for y in range(out.shape[0]):
        own = gain[y % len(gain)]
        for x in range(out.shape[1]):
            re, im = signal[0, y, x], signal[1, y, x]
            out[y, x] = _along(re, im, filtered[0, y, x], filtered[1, y, x], own[x])


@kernel
def _blend(
    signal: np.ndarray,
    planes: tuple[np.ndarray, ...],
    gains: tuple[np.ndarray, ...],
    weights: np.ndarray,
    agreement: np.ndarray,
) -> None:
    """Put the four filters' weighted mean into the first of `planes`, and fill its `agreement`.

    `weights` are (filter, row of cells, column of cells).
    """
    rows, columns = agreement.shape
    w, own = np.empty((4, weights.shape[2] * CELL), f32), np.empty(columns, f32)
    for y in range(rows):
        for k in range(4 if y % CELL == 0 else 0):
            for column in range(weights.shape[2]):
                for x in range(CELL):
                    w[k, column * CELL + x] = weights[k, y // CELL, column]
        for plane in range(2):
            first = planes[0][plane, y]
            _mean(w, first, planes[1][plane, y], planes[2][plane, y], planes[3][plane, y])
        for x in range(columns):
            own[x] = gains[0][0, x]
        _mean(w, own, gains[1][0], gains[2][y], gains[3][y])
        mean = planes[0]
        for x in range(columns):
            re, im = signal[0, y, x], signal[1, y, x]
            agreement[y, x] = _along(re, im, mean[0, y, x], mean[1, y, x], own[x])


@inline
def _mean(w: np.ndarray, a: np.ndarray, b: np.ndarray, c: np.ndarray, d: np.ndarray) -> None:
    for x in range(a.size):
        a[x] = w[0, x] * a[x] + w[1, x] * b[x] + w[2, x] * c[x] + w[3, x] * d[x]
