"""Linear interpolation from a coarse grid."""

from collections.abc import Callable

import numpy as np


def interpolate(
    grid: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    wrap: Callable[[np.ndarray], np.ndarray] = np.asarray,
) -> np.ndarray:
    """The last two axes of `grid` at fractional `rows` and `columns`, continued past their ends.

    `wrap` is applied to the steps between nodes, so that angles can go the short way round.
    """
    for axis, places in ((-1, columns), (-2, rows)):
        before = places.astype(np.intp).clip(0, max(grid.shape[axis] - 2, 0))
        steps = wrap(np.diff(grid, axis=axis)) if grid.shape[axis] > 1 else np.zeros_like(grid)
        rise = steps.take(before, axis)
        rise *= (places - before).astype(np.float32).reshape(-1 if axis == -1 else (-1, 1))
        grid = np.add(rise, grid.take(before, axis), out=rise)
    return grid
