"""Maps at a quarter of the resolution, for quantities that vary slowly. A cell is 4 x 4 pixels."""

import numpy as np

from xunwrap.kernels.jit import kernel
from xunwrap.kernels.pointwise import TINY, f32
from xunwrap.kernels.smooth import gaussian

CELL = 4


def cell_sums(image: np.ndarray) -> np.ndarray:
    """Return the float32 sum over each cell, of shape (⌈rows / 4⌉, ⌈columns / 4⌉)."""
    sums = np.empty([-(-size // CELL) for size in image.shape], f32)
    _add(image, np.zeros(sums.shape[1] * CELL, f32), sums)
    return sums


def local_ratio(totals: np.ndarray, weights: np.ndarray, sigma: float) -> np.ndarray:
    """Return G(totals) / G(weights) for two maps of cell sums, with G a Gaussian of
    `sigma` pixels.
    """
    return gaussian(totals, sigma / CELL) / (gaussian(weights, sigma / CELL) + TINY)


def to_pixels(cells: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Return each cell's value on all its pixels."""
    return cells.repeat(CELL, 1).repeat(CELL, 0)[: shape[0], : shape[1]]


@kernel
def interpolate_cells(cells: np.ndarray, out: np.ndarray) -> None:
    """Fill the image `out` by bilinear interpolation between the centres of the cells."""
    last, count = cells.shape[0] - 1, cells.shape[1]
    padded, lines = np.empty(count + 2, f32), np.empty((2, count * CELL), f32)
    for row in range(-1, last + 2):
        for column in range(count):
            padded[column + 1] = cells[min(max(row, 0), last), column]
        padded[0], padded[-1] = padded[1], padded[-2]
        below, above = lines[row & 1], lines[~row & 1]
        for column in range(count):
            left, here, right = padded[column], padded[column + 1], padded[column + 2]
            for k in range(CELL):
                away = f32((k + 0.5) / CELL - 0.5)
                below[CELL * column + k] = here + away * (right - here if away > 0 else here - left)
        top = row * CELL - CELL // 2
        for y in range(max(top, 0), min(top + CELL, out.shape[0])):
            share, line = f32((y - top + 0.5) / CELL), out[y]
            for x in range(line.size):
                line[x] = above[x] + share * (below[x] - above[x])


@kernel
def _add(image: np.ndarray, line: np.ndarray, sums: np.ndarray) -> None:
    for row in range(sums.shape[0]):
        top = row * CELL
        if top + CELL <= image.shape[0]:
            a, b, c, d = image[top], image[top + 1], image[top + 2], image[top + 3]
            for x in range(image.shape[1]):
                line[x] = (f32(a[x]) + f32(b[x])) + (f32(c[x]) + f32(d[x]))
        else:
            for x in range(image.shape[1]):
                line[x] = 0
                for y in range(top, image.shape[0]):
                    line[x] += f32(image[y, x])
        for column in range(sums.shape[1]):
            x = CELL * column
            sums[row, column] = (line[x] + line[x + 1]) + (line[x + 2] + line[x + 3])
