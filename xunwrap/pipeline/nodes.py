"""Sampling a solved tile on the coarse grid.

A node stands for a square cell, at its first pixel. If that has no data, the nearest valid pixel
of the cell stands in, so that a corridor narrower than a cell still has nodes. The choice depends
on the mask alone, and so all tiles make the same.
"""

import numpy as np

from xunwrap.kernels.jit import inline, kernel
from xunwrap.kernels.pointwise import TAU, clamp, cycles, f32, wrapped

# The planes of a float32 array of nodes. Steps, weights and cuts lead to the next node down, and
# the plane after each to the next node on the right.
PHASE, ROW_SHIFT, COLUMN_SHIFT = range(3)
STEP, WEIGHT, CUT_HEIGHT, UNBENT_WEIGHT, PLANES = range(3, 12, 2)

# A tile's weak step is kept with a small weight. Swapping it for a smoothed one loses whole slopes.
_LEAST_WEIGHT = 2e-3
_BRIDGED_WEIGHT = f32(0.05)
_NO_BEND, _CUT_BEND = f32(0.01), f32(0.5)
_BEYOND = 7  # pixels on either side of a step, over which the slope is taken


def empty_nodes(shape: tuple[int, ...]) -> np.ndarray:
    """Nodes that know nothing: NaN for their phase and steps, and 0 for the rest."""
    nodes = np.zeros((PLANES, *shape), np.float32)
    nodes[[PHASE, STEP, STEP + 1]] = np.nan
    return nodes


def edges(nodes: np.ndarray, plane: int) -> list[np.ndarray]:
    """A pair of planes, in the shapes that `np.diff` gives."""
    return [nodes[plane, :-1], nodes[plane + 1, :, :-1]]


def trust(nodes: np.ndarray) -> list[np.ndarray]:
    """The weights of the edges, which are 0 only where the step is unknown."""
    return [
        np.where(np.isnan(step), 0, np.maximum(weight, _LEAST_WEIGHT))
        for step, weight in zip(edges(nodes, STEP), edges(nodes, WEIGHT))
    ]


def trust_bridges(nodes: np.ndarray) -> None:
    """Fill in the steps between different regions, once they have been put on one surface."""
    for axis, step in enumerate(edges(nodes, STEP)):
        rise = np.diff(nodes[PHASE], axis=axis)
        bridged = np.isnan(step) & np.isfinite(rise)
        step[bridged] = rise[bridged]
        for plane in (WEIGHT, UNBENT_WEIGHT):
            edges(nodes, plane)[axis][bridged] = _BRIDGED_WEIGHT


def sample_nodes(
    phase: np.ndarray,
    valid: np.ndarray,
    regions: np.ndarray,
    weight: np.ndarray,
    bend: np.ndarray,
    step: int,
) -> tuple[np.ndarray, np.ndarray]:
    """The nodes of a tile, and the region that each lies in.

    A step is known between nodes of one region. Its weight is the least of `weight * (1 - bend)`
    on the way, and so 0 across a cut; its unbent weight is the least of `weight` alone.
    """
    nodes = empty_nodes(phase[::step, ::step].shape)
    homes = np.zeros(nodes.shape[1:], np.int32)
    _place(phase, valid, regions, step, nodes, homes)
    _connect(phase, weight, bend, step, nodes, homes)
    return nodes, homes


@kernel
def _place(
    phase: np.ndarray,
    valid: np.ndarray,
    regions: np.ndarray,
    step: int,
    nodes: np.ndarray,
    homes: np.ndarray,
) -> None:
    for row in range(homes.shape[0]):
        for column in range(homes.shape[1]):
            top, left, nearest, down, right = row * step, column * step, 2 * step, 0, 0
            for y in range(min(step, valid.shape[0] - top)):
                for x in range(min(step, valid.shape[1] - left, nearest - y)):
                    if valid[top + y, left + x]:
                        nearest, down, right = y + x, y, x
                        break
            if nearest < 2 * step and regions[top + down, left + right]:
                homes[row, column] = regions[top + down, left + right]
                nodes[PHASE, row, column] = phase[top + down, left + right]
                nodes[ROW_SHIFT, row, column], nodes[COLUMN_SHIFT, row, column] = down, right


@kernel
def _connect(
    phase: np.ndarray,
    weight: np.ndarray,
    bend: np.ndarray,
    step: int,
    nodes: np.ndarray,
    homes: np.ndarray,
) -> None:
    seen = np.empty(2 * step + 2 * _BEYOND, f32)
    for axis in range(2):
        for row in range(homes.shape[0] - 1 + axis):
            for column in range(homes.shape[1] - axis):
                to_row, to_column = row + 1 - axis, column + axis
                if not homes[row, column] or homes[row, column] != homes[to_row, to_column]:
                    continue
                y = row * step + int(nodes[ROW_SHIFT, row, column])
                x = column * step + int(nodes[COLUMN_SHIFT, row, column])
                dy = to_row * step + int(nodes[ROW_SHIFT, to_row, to_column]) - y
                dx = to_column * step + int(nodes[COLUMN_SHIFT, to_row, to_column]) - x
                line = (y, x, dy, dx, max(abs(dy), abs(dx)))
                least, unbent, sharpest = f32(1), f32(1), f32(0)
                for k in range(line[4] + 1):
                    own, bent = _on(weight, line, k), _on(bend, line, k)
                    least, unbent = min(least, own * (f32(1) - bent)), min(unbent, own)
                    sharpest = max(sharpest, bent)
                rise = nodes[PHASE, to_row, to_column] - nodes[PHASE, row, column]
                nodes[STEP + axis, row, column] = rise
                nodes[WEIGHT + axis, row, column] = least
                nodes[UNBENT_WEIGHT + axis, row, column] = unbent
                if sharpest > _NO_BEND:
                    height = _height(phase, line, bool(sharpest > _CUT_BEND), seen)
                    nodes[CUT_HEIGHT + axis, row, column] = height


@inline
def _on(image: np.ndarray, line: tuple[int, ...], k: int) -> np.float32:
    """The k-th pixel along a line (row, column, rows, columns, length), held within the image."""
    y, x, dy, dx, length = line
    if dy * dx == 0 and dy + dx > 0:
        y, x = y + k * (dy > 0), x + k * (dx > 0)
    else:
        y, x = int(y + 0.5 + dy * k / length), int(x + 0.5 + dx * k / length)
    return image[min(max(y, 0), image.shape[0] - 1), min(max(x, 0), image.shape[1] - 1)]


@inline
def _height(phase: np.ndarray, line: tuple[int, ...], cut: bool, seen: np.ndarray) -> np.float32:
    """The cycles that are `cut` along a line, plus the part of one that its sharpest step shows.

    `seen` is scratch for the wrapped steps.
    """
    whole, last, length = f32(0), _on(phase, line, -_BEYOND), line[4]
    for k in range(length + 2 * _BEYOND):
        here = _on(phase, line, k + 1 - _BEYOND)
        if cut and _BEYOND <= k < length + _BEYOND:
            whole += cycles(here - last)
        seen[k], last = wrapped(here - last), here
    shown = f32(0)
    for k in range(_BEYOND, length + _BEYOND):
        # Filters spread a step over about 3 pixels. The slope is taken over 6 on either side.
        near, far = seen[k - 1] + seen[k] + seen[k + 1], f32(0)
        for j in range(2, _BEYOND + 1):
            far += seen[k - j] + seen[k + j]
        if abs(near - far / f32(4)) > abs(shown):
            shown = near - far / f32(4)
    return whole + clamp(shown / TAU, -0.49, 0.49) if whole == whole else f32(0)
