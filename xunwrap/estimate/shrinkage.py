"""A spectral shrinkage filter on overlapping patches, a relative of Goldstein's filter.

Each bin of a patch's spectrum, of power P, is scaled by q² / (q² + 1) with q = P / (t N). Here t
is the threshold, and N the patch's noise floor: a trimmed mean of P. Patches overlap by half, under
a sine window for both analysis and synthesis.

Two things make it fast. The image is cut into vertical strips, one for each SIMD lane, so that
8 or 16 patches are filtered at once. And the window is separable, so two patches that overlap
vertically share the FFTs of their common rows, both forward and inverse.
"""

from typing import Any, NamedTuple

import numpy as np

from xunwrap.kernels.fft import forward, get, inverse, put
from xunwrap.kernels.jit import inline, kernel
from xunwrap.kernels.lanes import LANES, aligned_zeros, load, spread, store, turn_square

_COMPLEX = 2 * LANES  # floats in one complex value: its real lanes, then its imaginary lanes
_TRIM = 2.0  # powers above this many noise floors count as signal when the floor is estimated
_TRIMMED_MEAN = 1 - np.exp(-_TRIM)  # what trimming leaves of the mean of pure noise


class _Buffers(NamedTuple):
    """float32 scratch, for patches of n pixels, h = n / 2, and m patches across each strip."""

    line: np.ndarray
    """One row of the image, after h zeros."""
    strips: np.ndarray
    """(2, h, x, lane): the next h rows of the input, real and imaginary."""
    sums: np.ndarray
    """(2, h, x, lane): the same for the output, which is summed by overlap-add."""
    gain_sums: np.ndarray
    """(x, lane): the gains of a row of patches, likewise."""
    gains: np.ndarray
    """(3, x): the gains of the last two rows of patches, and scratch."""
    upper: np.ndarray
    """(m, n, h, complex): the spectra of the input rows in the upper half of each patch."""
    carry: np.ndarray
    """(m, n, h, complex): what the patch above adds to the spectra of those rows."""
    patch: np.ndarray
    """(n, n + 1, complex), x first. The spare value keeps a row out of a single cache set."""
    power: np.ndarray
    """(n, n, lane)."""


def shrink(planes: np.ndarray, size: int, threshold: float, out: np.ndarray) -> np.ndarray:
    """Filter a complex image, given as float32 planes of shape (2, y, x), on patches of 8 or 32.

    `out`, of shape (3, y, x), takes the filtered planes and the gain ∂output/∂input of each pixel
    on itself, from which the caller forms a leave-one-out prediction.
    """
    half = size // 2
    patches = max(-(-(planes.shape[2] + half) // (LANES * half)), LANES // half)
    width = -(-(patches + 1) * half // LANES) * LANES + 1
    window = np.sin(np.pi * (np.arange(size) + 0.5) / size).astype(np.float32)
    angles = -2 * np.pi * np.arange(half) / size
    twiddles = np.array([np.cos(angles), np.sin(angles)], np.float32)
    buffers = _Buffers(
        line=aligned_zeros(width * LANES),
        strips=aligned_zeros(2, half, width, LANES),
        sums=aligned_zeros(2, half, width, LANES),
        gain_sums=aligned_zeros(width, LANES),
        gains=aligned_zeros(3, width * LANES),
        upper=aligned_zeros(patches, size, half, _COMPLEX),
        carry=aligned_zeros(patches, size, half, _COMPLEX),
        patch=aligned_zeros(size, size + 1, _COMPLEX),
        power=aligned_zeros(size, size, LANES),
    )
    _shrink(planes, np.float32(threshold), window, twiddles, buffers, out)
    return out


@kernel
def _shrink(
    planes: np.ndarray,
    threshold: np.float32,
    window: np.ndarray,
    twiddles: np.ndarray,
    buffers: _Buffers,
    out: np.ndarray,
) -> None:
    line, strips, sums, gain_sums, gains, upper, carry, patch, power = buffers
    size, half, (rows, columns) = len(window), len(window) // 2, planes.shape[1:]
    patches, pitch = len(upper), strips.shape[2] * LANES
    strip, filtered = patches * half, gains[2]
    for top in range(-half, rows, half):
        for k in range(size):
            y = top + half + k % half
            row, scale = planes[k // half, min(y, rows - 1)], np.float32(y < rows)
            for x in range(columns):
                line[half + x] = scale * row[x]
            for x in range(0, strip + half, LANES):
                turn_square(line, x, strip, strips, k * pitch + x * LANES, LANES)
        for j in range(patches):
            left, state = j * half * LANES, j * size * half * _COMPLEX
            _transform_rows(strips, left, window, twiddles, patch)
            mean = _transform_columns(upper, state, window, twiddles, patch, power)
            limit = _noise_floor(power, size, mean) * spread(threshold) + spread(1e-12)
            gain = _attenuate_columns(carry, state, limit, window, twiddles, patch, power)
            _restore_rows(patch, window, twiddles, sums, left)
            for x in range(size):
                _add(gain_sums, left + x * LANES, gain * spread(window[x] * window[x]))
        below, above = gains[top // half & 1], gains[~(top // half) & 1]
        _join_strips(gain_sums, 0, strip, half, below)
        for k in range(size):
            _join_strips(sums, k * pitch, strip, half, filtered)
            if 0 <= top + k % half < rows:
                row = out[k // half, top + k % half]
                for x in range(columns):
                    row[x] = filtered[half + x]
        for k in range(min(half, rows - top) if top >= 0 else 0):
            row, share = out[2, top + k], window[k] * window[k]
            for x in range(columns):
                row[x] = above[half + x] + share * (below[half + x] - above[half + x])


@inline
def _add(array: np.ndarray, at: int, value: Any) -> None:
    store(array, at, load(array, at) + value)


@inline
def _join_strips(sums: np.ndarray, start: int, strip: int, half: int, line: np.ndarray) -> None:
    """Turn one row of `sums` back into a `line` of the image, and clear it."""
    # Loaded one float early, each strip's overhang is in the lane of the next strip.
    for at in range(start, start + half * LANES, LANES):
        _add(sums, at, load(sums, at + strip * LANES - 1))
    for first in range(0, strip, LANES):
        x = min(first, strip - LANES)
        turn_square(sums, start + x * LANES, LANES, line, x, strip)
    for at in range(start, start + (strip + half) * LANES, LANES):
        store(sums, at, spread(0))


@inline
def _transform_rows(
    strips: np.ndarray, left: int, window: np.ndarray, twiddles: np.ndarray, patch: np.ndarray
) -> None:
    """Fill the lower half of `patch` with the spectra along x of the new rows."""
    size, half, pitch = len(window), len(window) // 2, strips.shape[2] * LANES
    for y in range(half):
        start, step = (half + y) * _COMPLEX, (size + 1) * _COMPLEX
        for x in range(size):
            at, weight = y * pitch + left + x * LANES, spread(window[x])
            re, im = load(strips, at), load(strips, at + half * pitch)
            put(patch, start + x * step, re * weight, im * weight)
        forward(patch, start, step, size, twiddles)


@inline
def _transform_columns(
    upper: np.ndarray,
    state: int,
    window: np.ndarray,
    twiddles: np.ndarray,
    patch: np.ndarray,
    power: np.ndarray,
) -> Any:
    """Complete the spectrum in `patch`, fill `power`, and return the mean power."""
    size, half, total = len(window), len(window) // 2, spread(0)
    for x in range(size):
        start = x * (size + 1) * _COMPLEX
        for y in range(half):
            kept, lower = state + (x * half + y) * _COMPLEX, start + (half + y) * _COMPLEX
            (a, b), (re, im) = get(upper, kept), get(patch, lower)
            put(upper, kept, re, im)
            put(patch, start + y * _COMPLEX, a * spread(window[y]), b * spread(window[y]))
            put(patch, lower, re * spread(window[half + y]), im * spread(window[half + y]))
        forward(patch, start, _COMPLEX, size, twiddles)
        column = spread(0)
        for y in range(size):
            re, im = get(patch, start + y * _COMPLEX)
            store(power, (x * size + y) * LANES, re * re + im * im)
            column = column + (re * re + im * im)
        total = total + column
    return total * spread(1 / size**2)


@inline
def _noise_floor(power: np.ndarray, size: int, mean: Any) -> Any:
    """Estimate the noise by three rounds of N = mean(min(P, `_TRIM` N)) / `_TRIMMED_MEAN`."""
    floor = mean
    for _ in range(3):
        limit, total = floor * spread(_TRIM), spread(0)
        for at in range(0, size * size * LANES, 4 * LANES):
            a = min(load(power, at), limit) + min(load(power, at + LANES), limit)
            b = min(load(power, at + 2 * LANES), limit) + min(load(power, at + 3 * LANES), limit)
            total = total + (a + b)
        floor = total * spread(1 / (size * size * _TRIMMED_MEAN))
    return floor


@inline
def _attenuate_columns(
    carry: np.ndarray,
    state: int,
    limit: Any,
    window: np.ndarray,
    twiddles: np.ndarray,
    patch: np.ndarray,
    power: np.ndarray,
) -> Any:
    """Shrink the bins, transform back along y, and finish the upper half of `patch`.

    `limit` is t N. Returns the mean over the bins of ∂output/∂input, which is the patch's
    gain on a single pixel.
    """
    size, half = len(window), len(window) // 2
    one, norm, own, scale = spread(1), spread(1 / size**2), spread(0), spread(1) / limit
    for x in range(size):
        start = x * (size + 1) * _COMPLEX
        for y in range(size):
            q = load(power, (x * size + y) * LANES) * scale
            rest = one / (q * q + one)
            gain = norm - rest * norm
            own = own + gain * (one + rest + rest)
            re, im = get(patch, start + y * _COMPLEX)
            put(patch, start + y * _COMPLEX, re * gain, im * gain)
        inverse(patch, start, _COMPLEX, size, twiddles)
        for y in range(half):
            kept, at = state + (x * half + y) * _COMPLEX, start + y * _COMPLEX
            (a, b), (re, im) = get(carry, kept), get(patch, at)
            put(patch, at, a + re * spread(window[y]), b + im * spread(window[y]))
            re, im = get(patch, at + half * _COMPLEX)
            put(carry, kept, re * spread(window[half + y]), im * spread(window[half + y]))
    return own


@inline
def _restore_rows(
    patch: np.ndarray, window: np.ndarray, twiddles: np.ndarray, sums: np.ndarray, left: int
) -> None:
    """Transform the upper half of `patch` back along x, and add it to `sums`."""
    size, half, pitch = len(window), len(window) // 2, sums.shape[2] * LANES
    for y in range(half):
        start, step = y * _COMPLEX, (size + 1) * _COMPLEX
        inverse(patch, start, step, size, twiddles)
        for x in range(size):
            at, (re, im) = y * pitch + left + x * LANES, get(patch, start + x * step)
            _add(sums, at, re * spread(window[x]))
            _add(sums, at + half * pitch, im * spread(window[x]))
