"""Finding the loops that miss by whole cycles, one loop at a time so that memory stays small.

Arrays are (pair, y, x), phases are in cycles, and NaN is no-data.
"""

import numpy as np

from xunwrap.kernels.jit import inline, kernel
from xunwrap.kernels.pointwise import f32
from xunwrap.stack.network import Network

CRISP = f32(0.05)
"""A misfit within this of a whole cycle is taken at its word, whatever the neighbours say."""


def unclosed_loops(network: Network, cycles: np.ndarray) -> tuple[np.ndarray, ...]:
    """Where any loop is open, how many count at each pixel, and at how many pixels for each pair.

    A loop is open if it lacks data, or misses by over half a cycle. The miss counts if it is
    `CRISP`, or has the same sign in most of the 3 x 3 pixels around; else it is one pixel's noise.
    """
    loops, (pairs, rows, columns) = network.loops, cycles.shape
    is_open, count = np.zeros(rows * columns, bool), np.zeros(rows * columns, np.uint32)
    members = np.zeros((pairs, rows * columns), bool)
    flat = cycles.reshape(pairs, -1)
    _count(loops.indptr, loops.indices, loops.data, flat, columns, is_open, count, members)
    per_pair = np.array([np.count_nonzero(row) for row in members])
    return is_open.reshape(rows, columns), count.reshape(rows, columns), per_pair


def in_changed_loops(network: Network, errors: np.ndarray) -> np.ndarray:
    """True where a pair lies in a loop whose closure the whole cycles `errors` change."""
    loops, flat = network.loops, errors.reshape(len(errors), -1)
    members = np.zeros(flat.shape, bool)
    _changed(loops.indptr, loops.indices, loops.data, flat, members)
    return members.reshape(errors.shape)


@inline
def _close(pairs: np.ndarray, signs: np.ndarray, cycles: np.ndarray, closure: np.ndarray) -> None:
    for i in range(closure.size):
        closure[i] = 0
    for k in range(pairs.size):
        row, sign = cycles[pairs[k]], signs[k]
        for i in range(closure.size):
            closure[i] += sign * row[i]


@inline
def _mark(pairs: np.ndarray, flags: np.ndarray, members: np.ndarray) -> None:
    for pair in pairs:
        row = members[pair]
        for i in range(flags.size):
            row[i] |= flags[i]


@kernel
def _count(
    starts: np.ndarray,
    pairs: np.ndarray,
    signs: np.ndarray,
    cycles: np.ndarray,
    columns: int,
    is_open: np.ndarray,
    count: np.ndarray,
    members: np.ndarray,
) -> None:
    size = is_open.size
    closure, flags = np.empty(size, f32), np.empty(size, np.bool_)
    # The misses' signs with a row of zeros above and below, and their sums over 3 rows.
    misses, down = np.zeros(size + 2 * columns, f32), np.zeros(size + 2, f32)
    middle, below = misses[columns:], misses[2 * columns :]
    has_left, has_right = np.ones(size, f32), np.ones(size, f32)
    for start in range(0, size, columns):
        has_left[start] = has_right[start + columns - 1] = 0
    for loop in range(starts.size - 1):
        own = slice(starts[loop], starts[loop + 1])
        _close(pairs[own], signs[own], cycles, closure)
        missed = 0
        for i in range(size):
            is_open[i] |= not abs(closure[i]) <= f32(0.5)
            middle[i] = f32(closure[i] > f32(0.5)) - f32(closure[i] < f32(-0.5))
            missed += middle[i] != 0
        if not missed:
            continue
        for i in range(size):
            down[i + 1] = misses[i] + middle[i] + below[i]
        for i in range(size):
            votes = down[i] * has_left[i] + down[i + 1] + down[i + 2] * has_right[i]
            crisp = abs(closure[i] - np.rint(closure[i])) <= CRISP
            flags[i] = (middle[i] != 0) & ((abs(votes) > 5) | crisp)
            count[i] += flags[i]
        _mark(pairs[own], flags, members)


@kernel
def _changed(
    starts: np.ndarray, pairs: np.ndarray, signs: np.ndarray, errors: np.ndarray, out: np.ndarray
) -> None:
    closure, flags = np.empty(out.shape[1], f32), np.empty(out.shape[1], np.bool_)
    for loop in range(starts.size - 1):
        own = slice(starts[loop], starts[loop + 1])
        _close(pairs[own], signs[own], errors, closure)
        for i in range(flags.size):
            flags[i] = closure[i] != 0
        _mark(pairs[own], flags, out)
