"""Bilinear upsampling, and downsampling by two."""

from collections.abc import Callable

import numpy as np


def interpolate(
    grid: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    wrap: Callable[[np.ndarray], np.ndarray] = np.asarray,
) -> np.ndarray:
    """Interpolate the last two axes bilinearly at fractional indices, and extrapolate at the ends.

    `wrap` is applied to the differences between grid points, for interpolating wrapped angles.
    """
    for axis, places in ((-1, columns), (-2, rows)):
        before = places.astype(np.intp).clip(0, max(grid.shape[axis] - 2, 0))
        steps = wrap(np.diff(grid, axis=axis)) if grid.shape[axis] > 1 else np.zeros_like(grid)
        rise = steps.take(before, axis)
        rise *= (places - before).astype(np.float32).reshape(-1 if axis == -1 else (-1, 1))
        grid = np.add(rise, grid.take(before, axis), out=rise)
    return grid


def halved(image: np.ndarray, combine: np.ufunc = np.add) -> np.ndarray:
    """Return each square of 2 x 2 pixels combined into one. An odd side is padded with 0."""
    image = np.pad(image, [(0, size % 2) for size in image.shape])
    rows = combine(image[::2], image[1::2])
    return combine(rows[:, ::2], rows[:, 1::2])
