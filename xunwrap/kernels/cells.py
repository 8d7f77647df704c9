"""Maps at a quarter of the resolution, for quantities that vary slowly. A cell is 4 x 4 pixels."""

import numpy as np

from xunwrap.kernels.jit import kernel
from xunwrap.kernels.pointwise import TINY, f32
from xunwrap.kernels.smooth import gaussian

CELL = 4
_NEGLIGIBLE = 1e-3  # a row of cells whose shares are all below this is skipped


def cell_sums(image: np.ndarray) -> np.ndarray:
    """The float32 sum over each cell, of shape (⌈rows / 4⌉, ⌈columns / 4⌉)."""
    sums = np.zeros([-(-size // CELL) for size in image.shape], f32)
    _add(image, np.zeros(sums.shape[1] * CELL, f32), sums)
    return sums


def local_ratio(totals: np.ndarray, weights: np.ndarray, sigma: float) -> np.ndarray:
    """G(totals) / G(weights) for two maps of cell sums, with G a Gaussian of `sigma` pixels."""
    return gaussian(totals, sigma / CELL) / (gaussian(weights, sigma / CELL) + TINY)


def to_pixels(cells: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Each cell's value on all its pixels."""
    return cells.repeat(CELL, 1).repeat(CELL, 0)[: shape[0], : shape[1]]


def mix(planes: np.ndarray, other: np.ndarray, share: np.ndarray) -> None:
    """In place, planes += share · (other − planes), for (plane, y, x) and one share per cell."""
    _mix(planes, other, share.astype(f32), np.empty(share.shape[1] * CELL, f32))


@kernel
def _add(image: np.ndarray, line: np.ndarray, sums: np.ndarray) -> None:
    for row in range(sums.shape[0]):
        for y in range(row * CELL, min((row + 1) * CELL, image.shape[0])):
            for x in range(image.shape[1]):
                line[x] += f32(image[np.uintp(y), x])
        for column in range(sums.shape[1]):
            for k in range(CELL):
                sums[row, column] += line[CELL * column + k]
                line[CELL * column + k] = 0


@kernel
def _mix(planes: np.ndarray, other: np.ndarray, share: np.ndarray, line: np.ndarray) -> None:
    for row in range(share.shape[0]):
        matters = False
        for column in range(share.shape[1]):
            matters |= share[row, column] > _NEGLIGIBLE
            for k in range(CELL):
                line[CELL * column + k] = share[row, column]
        for y in range(row * CELL, min((row + 1) * CELL, planes.shape[1]) if matters else 0):
            for plane in range(planes.shape[0]):
                into, source = planes[plane, y], other[plane, y]
                for x in range(into.size):
                    into[x] += line[x] * (source[x] - into[x])
