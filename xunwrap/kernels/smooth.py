"""Compiled separable smoothing of float32 images, which count as 0 outside their border.

`out`, if given, may be the image itself.
"""

from functools import cache

import numpy as np

from xunwrap.kernels.jit import inline, kernel
from xunwrap.kernels.lanes import LANES, aligned_zeros, load, spread, store

_STRIDE = 4 * LANES


def box(
    image: np.ndarray, size: int, out: np.ndarray | None = None, *, within: np.ndarray | None = None
) -> np.ndarray:
    """The mean over a centred square of odd size, or over its pixels `within` a mask.

    The image must be 0 outside that mask.
    """
    mean = _smoothed(image, np.full(size // 2 + 1, 1 / size, np.float32), out)
    if within is not None:
        mean /= np.maximum(box(within, size), np.float32(0.5 / size**2))
    return mean


def gaussian(image: np.ndarray, sigma: float, out: np.ndarray | None = None) -> np.ndarray:
    """The mean under a Gaussian of `sigma` pixels."""
    return _smoothed(image, gaussian_taps(sigma), out)


@cache
def gaussian_taps(sigma: float) -> np.ndarray:
    """The weights of `gaussian` along one axis, from the centre outwards."""
    taps = np.exp(-0.5 * (np.arange(int(2.5 * sigma) + 1) / sigma) ** 2)
    return (taps / (2 * taps.sum() - taps[0])).astype(np.float32)


def _smoothed(image: np.ndarray, taps: np.ndarray, out: np.ndarray | None) -> np.ndarray:
    out = np.empty(image.shape, np.float32) if out is None else out
    width = -(-image.shape[1] // _STRIDE) * _STRIDE
    # The rows that have been smoothed across wait in a ring. Two more serve as scratch.
    rows = aligned_zeros(2 * taps.size + 1, width + 2 * taps.size + LANES - 2 * taps.size % LANES)
    _convolve(np.ascontiguousarray(image, np.float32), taps, rows, out)
    return out


@kernel
def _convolve(image: np.ndarray, taps: np.ndarray, rows: np.ndarray, out: np.ndarray) -> None:
    radius, (height, width), pitch = taps.size - 1, image.shape, rows.shape[1]
    ring = 2 * radius + 1
    padded, result = ring * pitch + radius, (ring + 1) * pitch
    taps = taps.copy()
    taps[0] /= 2  # the centre is paired with itself
    sources = np.empty((2, taps.size), np.intp)
    line, zeros = rows[ring, radius:], np.zeros(width, np.float32)
    for y in range(height + radius):
        source = image[y] if y < height else zeros
        for x in range(width):
            line[x] = source[x]
        for k in range(taps.size):
            sources[0, k], sources[1, k] = padded - k, padded + k
        _weighted_sum(rows, taps, sources, y % ring * pitch, width)
        if y >= radius:
            for k in range(taps.size):
                sources[0, k] = (y - radius - k) % ring * pitch
                sources[1, k] = (y - radius + k) % ring * pitch
            _weighted_sum(rows, taps, sources, result, width)
            for x in range(width):
                out[np.uintp(y - radius), x] = rows[ring + 1, x]


@inline
def _weighted_sum(
    rows: np.ndarray, taps: np.ndarray, sources: np.ndarray, target: int, width: int
) -> None:
    """Sum pairs of lines under each tap. Four sums at once hide the latency of adding."""
    for x in range(0, width, _STRIDE):
        a = b = c = d = spread(0)
        for k in range(taps.size):
            tap, i, j = spread(taps[k]), sources[0, k] + x, sources[1, k] + x
            a = a + tap * (load(rows, i) + load(rows, j))
            b = b + tap * (load(rows, i + LANES) + load(rows, j + LANES))
            c = c + tap * (load(rows, i + 2 * LANES) + load(rows, j + 2 * LANES))
            d = d + tap * (load(rows, i + 3 * LANES) + load(rows, j + 3 * LANES))
        store(rows, target + x, a)
        store(rows, target + x + LANES, b)
        store(rows, target + x + 2 * LANES, c)
        store(rows, target + x + 3 * LANES, d)
