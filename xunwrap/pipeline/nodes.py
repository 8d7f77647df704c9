"""Sampling an unwrapped tile on the coarse grid.

A node stands for a square cell, and lies at its first pixel. If that has no data, the nearest valid
pixel of the cell is used, so that a corridor narrower than a cell still has nodes. The choice
depends on the mask alone, so overlapping tiles make the same.

Nodes are a float32 array (plane, row, column). The planes are:

- `PHASE`: the tile's unwrapped radians at the node; NaN in a gap.
- `ROW_SHIFT`, `COLUMN_SHIFT`: the node's offset from the cell's first pixel, in pixels.
- `STEP`: the unwrapped phase difference to the next node; NaN if that is in another region.
- `WEIGHT`: the minimum of w (1 − κ) along the edge, for the solver's weight w and the curvature κ.
  It is 0 across a cut.
- `CUT_HEIGHT`: the discontinuity on the edge, in cycles.
- `DATA_WEIGHT`: the minimum of w alone.

The last four have two planes each: for the edge downwards, and for the edge to the right.
"""

import numpy as np

from xunwrap.kernels.jit import inline, kernel
from xunwrap.kernels.pointwise import TAU, clamp, cycles, f32, wrapped

PHASE, ROW_SHIFT, COLUMN_SHIFT = range(3)
STEP, WEIGHT, CUT_HEIGHT, DATA_WEIGHT, PLANES = range(3, 12, 2)

# A tile's weak step is kept with this small weight. A smoothed step in its place loses whole
# slopes.
_LEAST_WEIGHT = 2e-3
# A judgement: far below the weight of good data, so that the coarse solve can overrule a bridge.
_BRIDGED_WEIGHT = f32(0.05)
# Below the first curvature an edge is not searched for a discontinuity, which saves time. Above the
# second, the solver has cut it.
_SMOOTH_CURVATURE, _CUT_CURVATURE = f32(0.01), f32(0.5)
_BEYOND = 7  # pixels on either side of a step, over which the slope is taken


def empty_nodes(shape: tuple[int, ...]) -> np.ndarray:
    """Return nodes without data: NaN for their phase and steps, and 0 for the rest."""
    nodes = np.zeros((PLANES, *shape), np.float32)
    nodes[[PHASE, STEP, STEP + 1]] = np.nan
    return nodes


def edges(nodes: np.ndarray, plane: int) -> list[np.ndarray]:
    """Return a pair of planes as (rows − 1, columns) and (rows, columns − 1), like `np.diff`."""
    return [nodes[plane, :-1], nodes[plane + 1, :, :-1]]


def edge_weights(nodes: np.ndarray) -> list[np.ndarray]:
    """Return the weights of the edges, which are 0 only where the step is unknown."""
    return [
        np.where(np.isnan(step), 0, np.maximum(weight, _LEAST_WEIGHT))
        for step, weight in zip(edges(nodes, STEP), edges(nodes, WEIGHT))
    ]


def fill_bridged_steps(nodes: np.ndarray) -> None:
    """Fill in the steps between different regions, once they have been put on one surface."""
    for axis, step in enumerate(edges(nodes, STEP)):
        rise = np.diff(nodes[PHASE], axis=axis)
        bridged = np.isnan(step) & np.isfinite(rise)
        step[bridged] = rise[bridged]
        for plane in (WEIGHT, DATA_WEIGHT):
            edges(nodes, plane)[axis][bridged] = _BRIDGED_WEIGHT


def sample_nodes(
    phase: np.ndarray,
    valid: np.ndarray,
    regions: np.ndarray,
    weight: np.ndarray,
    curvature: np.ndarray,
    step: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Return a tile's nodes, `step` pixels apart, and the label of the region that each lies in."""
    nodes = empty_nodes(phase[::step, ::step].shape)
    node_regions = np.zeros(nodes.shape[1:], np.int32)
    _place(phase, valid, regions, step, nodes, node_regions)
    _connect(phase, weight, curvature, step, nodes, node_regions)
    return nodes, node_regions


@kernel
def _place(
    phase: np.ndarray,
    valid: np.ndarray,
    regions: np.ndarray,
    step: int,
    nodes: np.ndarray,
    node_regions: np.ndarray,
) -> None:
    """Choose each node's pixel, and fill in its phase, its shifts and its region."""
    for row in range(node_regions.shape[0]):
        for column in range(node_regions.shape[1]):
            top, left, nearest, down, right = row * step, column * step, 2 * step, 0, 0
            for y in range(min(step, valid.shape[0] - top)):
                for x in range(min(step, valid.shape[1] - left, nearest - y)):
                    if valid[top + y, left + x]:
                        nearest, down, right = y + x, y, x
                        break
            if nearest < 2 * step and regions[top + down, left + right]:
                node_regions[row, column] = regions[top + down, left + right]
                nodes[PHASE, row, column] = phase[top + down, left + right]
                nodes[ROW_SHIFT, row, column], nodes[COLUMN_SHIFT, row, column] = down, right


@kernel
def _connect(
    phase: np.ndarray,
    weight: np.ndarray,
    curvature: np.ndarray,
    step: int,
    nodes: np.ndarray,
    node_regions: np.ndarray,
) -> None:
    """Fill in the planes of each edge whose two nodes lie in one region."""
    seen, shape = np.empty(2 * step + 2 * _BEYOND, f32), phase.shape
    weights, curvatures, width = weight.reshape(-1), curvature.reshape(-1), shape[1]
    for axis in range(2):
        for row in range(node_regions.shape[0] - 1 + axis):
            for column in range(node_regions.shape[1] - axis):
                to_row, to_column = row + 1 - axis, column + axis
                if (
                    not node_regions[row, column]
                    or node_regions[row, column] != node_regions[to_row, to_column]
                ):
                    continue
                y = row * step + int(nodes[ROW_SHIFT, row, column])
                x = column * step + int(nodes[COLUMN_SHIFT, row, column])
                dy = to_row * step + int(nodes[ROW_SHIFT, to_row, to_column]) - y
                dx = to_column * step + int(nodes[COLUMN_SHIFT, to_row, to_column]) - x
                line = (y, x, dy, dx, max(abs(dy), abs(dx)))
                least, data_weight, sharpest = f32(1), f32(1), f32(0)
                # Nearly all edges run along a row or a column, where indexing is far quicker.
                pitch = 1 if dy == 0 and dx > 0 else width if dx == 0 and dy > 0 else 0
                for k in range(line[4] + 1):
                    at = np.uintp(y * width + x + k * pitch if pitch else _index(line, k, shape))
                    own, kappa = weights[at], curvatures[at]
                    least, data_weight = min(least, own * (f32(1) - kappa)), min(data_weight, own)
                    sharpest = max(sharpest, kappa)
                rise = nodes[PHASE, to_row, to_column] - nodes[PHASE, row, column]
                nodes[STEP + axis, row, column] = rise
                nodes[WEIGHT + axis, row, column] = least
                nodes[DATA_WEIGHT + axis, row, column] = data_weight
                if sharpest > _SMOOTH_CURVATURE:
                    height = _height(phase, line, bool(sharpest > _CUT_CURVATURE), seen)
                    nodes[CUT_HEIGHT + axis, row, column] = height


@inline
def _index(line: tuple[int, ...], k: int, shape: tuple[int, ...]) -> int:
    """Return the flat index of pixel k of a line (y, x, dy, dx, length), clipped to the image."""
    y, x, dy, dx, length = line
    if dy * dx == 0 and dy + dx > 0:
        y, x = y + k * (dy > 0), x + k * (dx > 0)
    else:
        y, x = int(y + 0.5 + dy * k / length), int(x + 0.5 + dx * k / length)
    return min(max(y, 0), shape[0] - 1) * shape[1] + min(max(x, 0), shape[1] - 1)


@inline
def _height(phase: np.ndarray, line: tuple[int, ...], cut: bool, seen: np.ndarray) -> np.float32:
    """Return the discontinuity along an edge, in cycles.

    Its whole part is the sum of the cycles that the solver `cut`. Its fraction is the largest
    wrapped step over 3 pixels, less the slope on either side. `seen` is scratch for the wrapped
    steps.
    """
    whole, last, length = f32(0), phase.flat[_index(line, -_BEYOND, phase.shape)], line[4]
    for k in range(length + 2 * _BEYOND):
        here = phase.flat[_index(line, k + 1 - _BEYOND, phase.shape)]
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
