"""Compiled separable smoothing of float32 images, which count as 0 outside their border.

`out`, if given, is C-ordered float32, and may be the image itself.
"""

from functools import cache

import numpy as np

from xunwrap.kernels.jit import inline, kernel
from xunwrap.kernels.lanes import LANES, aligned_zeros, load, spread, store

_STRIDE = 4 * LANES


def box(
    image: np.ndarray, size: int, out: np.ndarray | None = None, *, within: np.ndarray | None = None
) -> np.ndarray:
    """Return the mean over a centred square of odd size, or over its pixels `within` a mask.

    The image must be 0 outside that mask.
    """
    mean = _smoothed(image, np.full(size // 2 + 1, 1 / size, np.float32), out)
    if within is not None and within.all():
        # Only the windows that reach past the border lack pixels.
        for lines in (mean, mean.T):
            at = np.arange(len(lines))
            count = np.minimum(at, size // 2) + np.minimum(at[::-1], size // 2) + 1
            lines[count < size] *= size / count[count < size, None]
    elif within is not None:
        mean /= np.maximum(box(within, size), np.float32(0.5 / size**2))
    return mean


def gaussian(image: np.ndarray, sigma: float, out: np.ndarray | None = None) -> np.ndarray:
    """Return the mean under a Gaussian of `sigma` pixels."""
    return _smoothed(image, gaussian_taps(sigma), out)


@cache
def gaussian_taps(sigma: float) -> np.ndarray:
    """Return the weights of `gaussian` along one axis, from the centre outwards."""
    taps = np.exp(-0.5 * (np.arange(int(2.5 * sigma) + 1) / sigma) ** 2)
    return (taps / (2 * taps.sum() - taps[0])).astype(np.float32)


def _smoothed(image: np.ndarray, taps: np.ndarray, out: np.ndarray | None) -> np.ndarray:
    out = np.empty(image.shape, np.float32) if out is None else out
    assert out.flags.c_contiguous and (out.shape, out.dtype) == (image.shape, np.float32)
    width = -(-image.shape[1] // _STRIDE) * _STRIDE
    # A ring buffer of the rows that have been smoothed along x, and two rows of scratch.
    rows = aligned_zeros(2 * taps.size + 1, width + 2 * taps.size + LANES - 2 * taps.size % LANES)
    _convolve(np.ascontiguousarray(image, np.float32), taps, rows, out)
    return out


@kernel
def _convolve(image: np.ndarray, taps: np.ndarray, rows: np.ndarray, out: np.ndarray) -> None:
    radius, (height, width), pitch = taps.size - 1, image.shape, rows.shape[1]
    ring = 2 * radius + 1
    padded, result, whole = ring * pitch + radius, (ring + 1) * pitch, width - width % _STRIDE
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
        _weighted_sum(rows, taps, sources, 0, width, rows, y % ring * pitch)
        if y >= radius:
            centre = (y - radius) % ring
            for k in range(taps.size):
                sources[0, k] = (centre - k + ring * (centre < k)) * pitch
                sources[1, k] = (centre + k - ring * (centre + k >= ring)) * pitch
            _weighted_sum(rows, taps, sources, 0, whole, out, (y - radius) * width)
            # The last lanes would reach into the next row, which may not have been read yet.
            _weighted_sum(rows, taps, sources, whole, width, rows, result)
            for x in range(np.uintp(whole), np.uintp(width)):
                out[np.uintp(y - radius), x] = rows[ring + 1, x]


@inline
def _weighted_sum(
    rows: np.ndarray,
    taps: np.ndarray,
    sources: np.ndarray,
    start: int,
    stop: int,
    out: np.ndarray,
    target: int,
) -> None:
    """Set out[target + x] = Σₖ taps[k] (rows[sources[0, k] + x] + rows[sources[1, k] + x]).

    Four independent sums hide the latency of the additions.
    """
    for x in range(start, stop, _STRIDE):
        a = b = c = d = spread(0)
        for k in range(taps.size):
            tap, i, j = spread(taps[k]), sources[0, k] + x, sources[1, k] + x
            a = a + tap * (load(rows, i) + load(rows, j))
            b = b + tap * (load(rows, i + LANES) + load(rows, j + LANES))
            c = c + tap * (load(rows, i + 2 * LANES) + load(rows, j + 2 * LANES))
            d = d + tap * (load(rows, i + 3 * LANES) + load(rows, j + 3 * LANES))
        store(out, target + x, a)
        store(out, target + x + LANES, b)
        store(out, target + x + 2 * LANES, c)
        store(out, target + x + 3 * LANES, d)


def stack_mean(images: np.ndarray, given: np.ndarray) -> np.ndarray:
    """Return, for (image, y, x), the mean over those of the 5 x 5 pixels around where
    `given` is not NaN.

    This is `windows.local_mean`, compiled for the many small images of loop closure.
    """
    out = np.empty(images.shape, np.float32)
    _stack_mean(images, given, out)
    return out


@kernel
def _stack_mean(images: np.ndarray, given: np.ndarray, out: np.ndarray) -> None:
    """Each image is laid out as one line, with zeros between its rows and around it."""
    count, rows, columns = images.shape
    pitch = columns + 2
    line = np.zeros((2, (rows + 4) * pitch + 4), np.float32)
    across, total = np.zeros_like(line), np.zeros((2, rows * pitch), np.float32)
    for k in range(count):
        for y in range(rows):
            values, counts = line[0, (y + 2) * pitch + 2 :], line[1, (y + 2) * pitch + 2 :]
            for x in range(columns):
                known = given[k, y, x] == given[k, y, x]
                values[x], counts[x] = images[k, y, x] if known else np.float32(0), known
        for plane in range(2):
            _sum_of_five(line[plane], 1, across[plane, :-4])
            _sum_of_five(across[plane], pitch, total[plane])
        for y in range(rows):
            values, counts = total[0, y * pitch :], total[1, y * pitch :]
            for x in range(columns):
                out[k, y, x] = values[x] / max(counts[x], np.float32(1))


@inline
def _sum_of_five(line: np.ndarray, step: int, out: np.ndarray) -> None:
    b, c, d, e = line[step:], line[2 * step :], line[3 * step :], line[4 * step :]
    for i in range(out.size):
        out[i] = line[i] + b[i] + c[i] + d[i] + e[i]
