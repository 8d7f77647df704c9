"""Sampling a solved tile on the coarse grid.

A node stands for a square cell, at its first pixel. If that has no data, the nearest valid pixel
of the cell stands in, so that a corridor narrower than a cell still has nodes. The choice depends
on the mask alone, and so all tiles make the same.
"""

import numpy as np

from xunwrap.kernels.jit import kernel

# The planes of a float32 array of nodes. Steps and weights lead to the next node down and right.
PHASE, ROW_SHIFT, COLUMN_SHIFT, STEP_DOWN, STEP_RIGHT, WEIGHT_DOWN, WEIGHT_RIGHT = range(7)


def empty_nodes(shape: tuple[int, ...]) -> np.ndarray:
    """Nodes that know nothing: NaN for their phase and steps, 0 for their shifts and weights."""
    nodes = np.zeros((7, *shape), np.float32)
    nodes[[PHASE, STEP_DOWN, STEP_RIGHT]] = np.nan
    return nodes


def sample_nodes(
    phase: np.ndarray, valid: np.ndarray, regions: np.ndarray, trust: np.ndarray, step: int
) -> tuple[np.ndarray, np.ndarray]:
    """The nodes of a tile, and the region that each lies in.

    A step is known between nodes of one region. Its weight is the least trust on the way.
    """
    nodes = empty_nodes(phase[::step, ::step].shape)
    homes = np.zeros(nodes.shape[1:], np.int32)
    _place(phase, valid, regions, step, nodes, homes)
    _connect(trust, step, nodes, homes)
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
def _connect(trust: np.ndarray, step: int, nodes: np.ndarray, homes: np.ndarray) -> None:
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
                length, least = max(abs(dy), abs(dx)), trust[y, x]
                for k in range(1, length + 1):
                    share = k / length
                    least = min(least, trust[int(y + 0.5 + dy * share), int(x + 0.5 + dx * share)])
                rise = nodes[PHASE, to_row, to_column] - nodes[PHASE, row, column]
                nodes[STEP_DOWN + axis, row, column] = rise
                nodes[WEIGHT_DOWN + axis, row, column] = least
