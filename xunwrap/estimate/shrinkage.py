"""Denoising by shrinking the spectra of overlapping patches, 16 patches at a time.

Patches overlap by half, under a sine window for both analysis and synthesis. Image rows are
first dealt out by their column's place in a half patch, so that one vector load takes the same
pixel of 16 neighbouring patches.
"""

from typing import Any

import numpy as np

from xunwrap.kernels.jit import inline, kernel
from xunwrap.kernels.lanes import LANES, aligned_zeros, load, spread, store

_CELL = 2 * LANES  # the real lanes of one pixel, then its imaginary lanes
_TRIM = 2.0  # powers above this many noise floors count as signal when the floor is estimated
_TRIMMED_MEAN = 1 - np.exp(-_TRIM)  # what trimming leaves of the mean of pure noise


def shrink(planes: np.ndarray, size: int, threshold: float, out: np.ndarray) -> np.ndarray:
    """Filter a complex image, given as float32 planes of shape (2, rows, columns).

    A bin is halved where its power is `threshold` times the patch's noise floor. `out` takes the
    two filtered planes, and as a third the gain with which each pixel passes into its own value.
    """
    half = size // 2
    patches = -(-planes.shape[2] // half) + 1
    stride = -(-patches // LANES) * LANES + LANES
    window = np.sin(np.pi * (np.arange(size) + 0.5) / size).astype(np.float32)
    angles = -2 * np.pi * np.arange(half) / size
    twiddles = np.array([np.cos(angles), np.sin(angles)], np.float32)
    source = aligned_zeros(2, size, half, stride)
    sums = aligned_zeros(3, size, half, stride)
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
    _, size, half, stride = source.shape
    rows, zeros = planes.shape[1], np.zeros(planes.shape[2], np.float32)
    pitch = (size + 1) * _CELL
    for top in range(-half, rows, half):
        _deal(planes, top + half, zeros, source)
        for first in range(0, stride - LANES, LANES):
            if _gather(source, top, first, window, block):
                for line in range(size):
                    _forward(block, line * pitch, _CELL, twiddles)
                for line in range(size):
                    _forward(block, line * _CELL, pitch, twiddles)
                own = _attenuate(block, power, size, threshold)
                for line in range(size):
                    _inverse(block, line * _CELL, pitch, twiddles)
                for line in range(size):
                    _inverse(block, line * pitch, _CELL, twiddles)
                _scatter(block, own, top, first, window, sums)
        _collect(sums, top, out)


@inline
def _deal(planes: np.ndarray, top: int, zeros: np.ndarray, source: np.ndarray) -> None:
    """Copy half a patch of rows into the ring buffer `source`."""
    _, size, half, _ = source.shape
    rows, columns = planes.shape[1:]
    for plane in range(2):
        for y in range(top, top + half):
            for place in range(half):
                target = source[plane, y & (size - 1), place]
                line = planes[plane, y] if y < rows else zeros
                for j in range((columns - place + half - 1) // half):
                    target[np.uintp(j + 1)] = line[np.uintp(j * half + place)]


@inline
def _collect(sums: np.ndarray, top: int, out: np.ndarray) -> None:
    """Move half a patch of finished rows out of the ring buffer `sums`."""
    _, size, half, stride = sums.shape
    rows, columns = out.shape[1:]
    for plane in range(3):
        for y in range(top, top + half):
            for place in range(half):
                line = sums[plane, y & (size - 1), place]
                if 0 <= y < rows:
                    for j in range((columns - place + half - 1) // half):
                        out[plane, y, np.uintp(j * half + place)] = line[np.uintp(j + 1)]
                for j in range(0, stride, LANES):
                    store(line, j, spread(0))


@inline
def _offset(y: int, x: int, size: int, stride: int) -> int:
    half = size >> 1
    return ((y & (size - 1)) * half + (x & (half - 1))) * stride + (x >= half)


@inline
def _gather(
    source: np.ndarray, top: int, first: int, window: np.ndarray, block: np.ndarray
) -> bool:
    """Fill `block` with 16 windowed patches, and say whether they hold anything."""
    _, size, half, stride = source.shape
    energy = spread(0)
    for y in range(size):
        for x in range(size):
            at = _offset(top + y, x, size, stride) + first
            weight = spread(window[y] * window[x])
            re, im = load(source, at) * weight, load(source, at + size * half * stride) * weight
            _put(block, (y * (size + 1) + x) * _CELL, re, im)
            energy = energy + (re * re + im * im)
    spare = size * _CELL
    store(block, spare, energy)
    total = 0.0
    for lane in range(LANES):
        total += block[spare + lane]
    return total > 0


@inline
def _scatter(
    block: np.ndarray, own: Any, top: int, first: int, window: np.ndarray, sums: np.ndarray
) -> None:
    _, size, half, stride = sums.shape
    plane = size * half * stride
    for y in range(size):
        for x in range(size):
            at = _offset(top + y, x, size, stride) + first
            weight = spread(window[y] * window[x])
            re, im = _get(block, (y * (size + 1) + x) * _CELL)
            store(sums, at, load(sums, at) + re * weight)
            store(sums, at + plane, load(sums, at + plane) + im * weight)
            store(sums, at + 2 * plane, load(sums, at + 2 * plane) + own * weight * weight)


@inline
def _attenuate(block: np.ndarray, power: np.ndarray, size: int, threshold: np.float32) -> Any:
    """Scale each bin by q²/(q² + 1), with q its power over the threshold.

    Returns the mean derivative of output by input, which is the patch's gain on a single pixel.
    """
    bins = size * size
    total = spread(0)
    for y in range(size):
        for x in range(size):
            re, im = _get(block, (y * (size + 1) + x) * _CELL)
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
            re, im = _get(block, at)
            _put(block, at, re * gain, im * gain)
    return own


@inline
def _get(block: np.ndarray, at: int) -> tuple[Any, Any]:
    return load(block, at), load(block, at + LANES)


@inline
def _put(block: np.ndarray, at: int, re: Any, im: Any) -> None:
    store(block, at, re)
    store(block, at + LANES, im)


@inline
def _forward(block: np.ndarray, start: int, step: int, twiddles: np.ndarray) -> None:
    """An FFT that leaves its bins in bit-reversed order, which is all the same to a gain."""
    span, groups = twiddles.shape[1], 1
    while span:
        for k in range(span):
            cos, sin = spread(twiddles[0, k * groups]), spread(twiddles[1, k * groups])
            for group in range(groups):
                a = start + (2 * span * group + k) * step
                b = a + span * step
                (ar, ai), (br, bi) = _get(block, a), _get(block, b)
                re, im = ar - br, ai - bi
                _put(block, a, ar + br, ai + bi)
                _put(block, b, re * cos - im * sin, re * sin + im * cos)
        span, groups = span >> 1, groups << 1


@inline
def _inverse(block: np.ndarray, start: int, step: int, twiddles: np.ndarray) -> None:
    """Undo `_forward`, but for a factor of the length."""
    span, groups = 1, twiddles.shape[1]
    while groups:
        for k in range(span):
            cos, sin = spread(twiddles[0, k * groups]), spread(twiddles[1, k * groups])
            for group in range(groups):
                a = start + (2 * span * group + k) * step
                b = a + span * step
                (ar, ai), (br, bi) = _get(block, a), _get(block, b)
                re, im = br * cos + bi * sin, bi * cos - br * sin
                _put(block, a, ar + re, ai + im)
                _put(block, b, ar - re, ai - im)
        span, groups = span << 1, groups >> 1
