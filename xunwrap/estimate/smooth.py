"""Compiled separable smoothing of float32 images, which count as 0 outside their border.

`out`, if given, must be another array than the image.
"""

import numpy as np

from xunwrap.jit import kernel


def box(image: np.ndarray, size: int, out: np.ndarray | None = None) -> np.ndarray:
    """The mean over a centred square of odd size."""
    return _smoothed(image, np.full(size // 2 + 1, 1 / size, np.float32), out)


def gaussian(image: np.ndarray, sigma: float, out: np.ndarray | None = None) -> np.ndarray:
    """The mean under a Gaussian of `sigma` pixels."""
    return _smoothed(image, gaussian_taps(sigma), out)


def gaussian_taps(sigma: float) -> np.ndarray:
    """The weights of `gaussian` along one axis, from the centre outwards."""
    taps = np.exp(-0.5 * (np.arange(int(2.5 * sigma) + 1) / sigma) ** 2)
    return (taps / (2 * taps.sum() - taps[0])).astype(np.float32)


def _smoothed(image: np.ndarray, taps: np.ndarray, out: np.ndarray | None) -> np.ndarray:
    out = np.empty(image.shape, np.float32) if out is None else out
    line = np.zeros(image.shape[1] + 2 * taps.size, np.float32)
    _convolve(np.require(image, np.float32, "CW"), taps, line, np.zeros_like(line), out)
    return out


@kernel
def _convolve(
    image: np.ndarray, taps: np.ndarray, line: np.ndarray, zeros: np.ndarray, out: np.ndarray
) -> None:
    rows, columns = image.shape
    middle = line[taps.size :]
    for y in range(rows):
        for x in range(columns):
            middle[x] = taps[0] * image[y, x]
        for k in range(1, taps.size):
            tap = taps[k]
            above, below = (
                image[y - k] if y >= k else zeros,
                image[y + k] if y + k < rows else zeros,
            )
            for x in range(columns):
                middle[x] += tap * (above[x] + below[x])
        for x in range(columns):
            out[y, x] = taps[0] * middle[x]
        for k in range(1, taps.size):
            tap, left, right = taps[k], line[taps.size - k :], line[taps.size + k :]
            for x in range(columns):
                out[y, x] += tap * (left[x] + right[x])
