"""A spectral shrinkage filter on overlapping patches, a relative of Goldstein's filter.

Each bin of a patch's spectrum, of power P, is scaled by q² / (q² + 1) with q = P / (t N). Here t
is the threshold, and N the patch's noise floor: a trimmed mean of P. Patches overlap by half, under
a sine window for both analysis and synthesis.

Sixteen patches are filtered at once, one in each SIMD lane. For that, image rows are interleaved by
their column modulo 16, so that one load takes the same pixel of 16 patches, 16 columns apart.
"""

from typing import Any

import numpy as np

from xunwrap.kernels.fft import forward, get, inverse, put
from xunwrap.kernels.jit import inline, kernel
from xunwrap.kernels.lanes import LANES, aligned_zeros, load, spread, store, turn_square

_CELL = 2 * LANES  # the real lanes of one pixel, then its imaginary lanes
_TRIM = 2.0  # powers above this many noise floors count as signal when the floor is estimated
_TRIMMED_MEAN = 1 - np.exp(-_TRIM)  # what trimming leaves of the mean of pure noise


def shrink(planes: np.ndarray, size: int, threshold: float, out: np.ndarray) -> np.ndarray:
    """Filter a complex image, given as float32 planes of shape (2, y, x), on patches of 8 or 32.

    `out`, of shape (3, y, x), takes the filtered planes and the gain ∂output/∂input of each pixel
    on itself, from which the caller forms a leave-one-out prediction.
    """
    half = size // 2
    patches = -(-(planes.shape[2] + half) // LANES)
    stride = -(-patches // LANES) * LANES + LANES
    window = np.sin(np.pi * (np.arange(size) + 0.5) / size).astype(np.float32)
    angles = -2 * np.pi * np.arange(half) / size
    twiddles = np.array([np.cos(angles), np.sin(angles)], np.float32)
    source = aligned_zeros(2, size, LANES, stride)
    sums = aligned_zeros(3, size, LANES, stride)
    # One spare cell in each row keeps the columns of a patch out of a single cache set.
    block = aligned_zeros(size * (size + 1) * _CELL)
    power = aligned_zeros(size * size * LANES)
    _shrink(planes, np.float32(threshold), window, twiddles, source, sums, block, power, out)
    return out


@kernel
def _shrink(
    planes: np.ndarray,
    threshold: np.float32,
    window: np.ndarray,
    twiddles: np.ndarray,
    source: np.ndarray,
    sums: np.ndarray,
    block: np.ndarray,
    power: np.ndarray,
    out: np.ndarray,
) -> None:
    """Filter one row of patches after another.

    The buffers, with n the patch size:

    - `source` (2, n, 16, stride): a ring of n interleaved input rows, real and imaginary.
    - `sums` (3, n, 16, stride): the same ring for the overlap-add of the three outputs.
    - `block` (n · (n + 1) · 32): 16 patches, and then their spectra.
    - `power` (n · n · 16): their power spectra.
    """
    _, size, _, stride = source.shape
    half, pitch = size // 2, (size + 1) * _CELL
    # One row of the image, after 16 zeros; and the same for the result.
    line, result = np.zeros(LANES * stride, np.float32), np.zeros(LANES * stride, np.float32)
    for top in range(-half, planes.shape[1], half):
        _interleave(planes, top + half, line, source)
        for first in range(0, stride - LANES, LANES):
            for left in range(LANES - half, 2 * LANES - half, half):
                if _gather(source, top, left, first, window, block):
                    for k in range(2 * size):
                        start, step = _row_or_column(k, size, pitch)
                        forward(block, start, step, twiddles)
                    own = _attenuate(block, power, size, threshold)
                    for k in range(2 * size):
                        start, step = _row_or_column(k, size, pitch)
                        inverse(block, start, step, twiddles)
                    _scatter(block, own, top, left, first, window, sums)
        _deinterleave(sums, top, result, out)


@inline
def _row_or_column(k: int, size: int, pitch: int) -> tuple[int, int]:
    """The start and the step in a block: of its rows, and then of its columns."""
    return (k * pitch, _CELL) if k < size else ((k - size) * _CELL, pitch)


@inline
def _interleave(planes: np.ndarray, top: int, line: np.ndarray, source: np.ndarray) -> None:
    """Copy half a patch of rows into the ring buffer `source`."""
    _, size, _, stride = source.shape
    rows, columns = planes.shape[1:]
    for plane in range(2):
        for y in range(top, top + size // 2):
            row, scale = planes[plane, min(y, rows - 1)], np.float32(y < rows)
            for x in range(columns):
                line[LANES + x] = scale * row[x]
            start = plane * size * LANES * stride + _offset(y, 0, size, stride)
            for first in range(0, stride, LANES):
                turn_square(line, first * LANES, LANES, source, start + first, stride)


@inline
def _deinterleave(sums: np.ndarray, top: int, line: np.ndarray, out: np.ndarray) -> None:
    """Move half a patch of finished rows out of the ring buffer `sums`."""
    _, size, _, stride = sums.shape
    rows, columns = out.shape[1:]
    for plane in range(3):
        for y in range(top, top + size // 2):
            start = plane * size * LANES * stride + _offset(y, 0, size, stride)
            if 0 <= y < rows:
                for first in range(0, stride, LANES):
                    turn_square(sums, start + first, stride, line, first * LANES, LANES)
                row = out[plane, y]
                for x in range(columns):
                    row[x] = line[LANES + x]
            for at in range(start, start + LANES * stride, LANES):
                store(sums, at, spread(0))


@inline
def _offset(y: int, x: int, size: int, stride: int) -> int:
    return ((y & (size - 1)) * LANES + (x & (LANES - 1))) * stride + (x >= LANES)


@inline
def _gather(
    source: np.ndarray, top: int, left: int, first: int, window: np.ndarray, block: np.ndarray
) -> bool:
    """Fill `block` with 16 windowed patches, and say whether they hold anything."""
    _, size, _, stride = source.shape
    energy = spread(0)
    for y in range(size):
        for x in range(size):
            at = _offset(top + y, left + x, size, stride) + first
            weight = spread(window[y] * window[x])
            re, im = load(source, at) * weight, load(source, at + size * LANES * stride) * weight
            put(block, (y * (size + 1) + x) * _CELL, re, im)
            energy = energy + (re * re + im * im)
    spare = size * _CELL
    store(block, spare, energy)
    total = 0.0
    for lane in range(LANES):
        total += block[spare + lane]
    return total > 0


@inline
def _scatter(
    block: np.ndarray,
    own: Any,
    top: int,
    left: int,
    first: int,
    window: np.ndarray,
    sums: np.ndarray,
) -> None:
    _, size, _, stride = sums.shape
    plane = size * LANES * stride
    for y in range(size):
        for x in range(size):
            at = _offset(top + y, left + x, size, stride) + first
            weight = spread(window[y] * window[x])
            re, im = get(block, (y * (size + 1) + x) * _CELL)
            store(sums, at, load(sums, at) + re * weight)
            store(sums, at + plane, load(sums, at + plane) + im * weight)
            store(sums, at + 2 * plane, load(sums, at + 2 * plane) + own * weight * weight)


@inline
def _attenuate(block: np.ndarray, power: np.ndarray, size: int, threshold: np.float32) -> Any:
    """Scale each bin by q² / (q² + 1), and divide by the number of bins for the inverse FFT.

    Returns the mean over the bins of ∂output/∂input, which is the patch's gain on a single pixel.
    """
    bins = size * size
    total = spread(0)
    for y in range(size):
        for x in range(size):
            re, im = get(block, (y * (size + 1) + x) * _CELL)
            store(power, (y * size + x) * LANES, re * re + im * im)
            total = total + (re * re + im * im)
    floor = total * spread(1 / bins)
    for _ in range(3):
        limit, total = floor * spread(_TRIM), spread(0)
        for at in range(0, bins * LANES, 2 * LANES):
            total = total + (min(load(power, at), limit) + min(load(power, at + LANES), limit))
        floor = total * spread(1 / (bins * _TRIMMED_MEAN))
    one, norm, own = spread(1), spread(1 / bins), spread(0)
    scale = one / (floor * spread(threshold) + spread(1e-12))
    for y in range(size):
        for x in range(size):
            q = load(power, (y * size + x) * LANES) * scale
            rest = one / (q * q + one)
            gain = (one - rest) * norm
            own = own + gain * (one + rest + rest)
            at = (y * (size + 1) + x) * _CELL
            re, im = get(block, at)
            put(block, at, re * gain, im * gain)
    return own
