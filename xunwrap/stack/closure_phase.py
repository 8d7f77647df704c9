"""The closure phase of the network's loops, and counts of the loops that do not close.

Loops are taken one at a time, so that memory stays small. Arrays are (pair, y, x), phases are in
cycles, and NaN is no-data. The kernels flatten the image, and take `Network.loops` in CSR form:
`starts` (loops + 1,) indexes `pairs` and `signs`.
"""

from collections.abc import Mapping

import numpy as np

from xunwrap.estimate.phasor import valid_pixels
from xunwrap.kernels.jit import inline, kernel
from xunwrap.kernels.pointwise import f32
from xunwrap.stack.network import Network

NEAR_INTEGER = f32(0.05)
"""A misfit within this many cycles of an integer is an unwrapping error, even at a single pixel.

Wider turns noise into spikes (`test_noise_is_not_turned_into_spikes`), and narrower misses isolated
errors (`test_a_single_pixel_is_corrected`).
"""


def to_cycles(layers: Mapping[str, np.ndarray]) -> np.ndarray:
    """Return the unwrapped phase in cycles, as float32, with NaN where it is not finite
    or is masked.
    """
    cycles = np.array(layers["unwrapped_phase"], f32, order="C")
    cycles /= f32(2 * np.pi)
    np.copyto(cycles, np.nan, where=~valid_pixels(cycles, mask=layers.get("mask")))
    return cycles


def unclosed_loops(network: Network, cycles: np.ndarray) -> tuple[np.ndarray, ...]:
    """Find the loops whose closure phase shows an unwrapping error.

    A loop is *unclosed* at a pixel if its closure phase exceeds half a cycle in magnitude, and
    either is `NEAR_INTEGER`, or the signs of such excesses sum to over 5 in magnitude in the 3 x 3
    pixels around. Any other excess is taken for one pixel's noise. The rule is a heuristic.

    Returns
    -------
    is_open
        (y, x): whether any loop exceeds half a cycle or lacks data, so that a fit is needed.
    count
        (y, x): the number of unclosed loops.
    per_pair
        (pair,): the number of pixels at which the pair lies in an unclosed loop.
    """
    loops, (pairs, rows, columns) = network.loops, cycles.shape
    is_open, count = np.zeros(rows * columns, bool), np.zeros(rows * columns, np.uint32)
    members = np.zeros((pairs, rows * columns), bool)
    flat = cycles.reshape(pairs, -1)
    _count_unclosed(loops.indptr, loops.indices, loops.data, flat, columns, is_open, count, members)
    per_pair = np.array([np.count_nonzero(row) for row in members])
    return is_open.reshape(rows, columns), count.reshape(rows, columns), per_pair


def in_changed_loops(network: Network, errors: np.ndarray) -> np.ndarray:
    """Return True where a pair lies in a loop whose closure phase changes on subtracting
    `errors`.
    """
    loops, flat = network.loops, errors.reshape(len(errors), -1)
    members = np.zeros(flat.shape, bool)
    _mark_changed(loops.indptr, loops.indices, loops.data, flat, members)
    return members.reshape(errors.shape)


@inline
def _closure_phase(
    pairs: np.ndarray, signs: np.ndarray, cycles: np.ndarray, closure: np.ndarray
) -> None:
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
def _count_unclosed(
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
    # The sign of each closure phase beyond half a cycle, padded by a row of zeros above and below.
    misses, column_sums = np.zeros(size + 2 * columns, f32), np.zeros(size + 2, f32)
    middle, below = misses[columns:], misses[2 * columns :]
    has_left, has_right = np.ones(size, f32), np.ones(size, f32)
    for start in range(0, size, columns):
        has_left[start] = has_right[start + columns - 1] = 0
    for loop in range(starts.size - 1):
        own = slice(starts[loop], starts[loop + 1])
        _closure_phase(pairs[own], signs[own], cycles, closure)
        missed = 0
        for i in range(size):
            is_open[i] |= not abs(closure[i]) <= f32(0.5)
            middle[i] = f32(closure[i] > f32(0.5)) - f32(closure[i] < f32(-0.5))
            missed += middle[i] != 0
        if not missed:
            continue
        for i in range(size):
            column_sums[i + 1] = misses[i] + middle[i] + below[i]
        for i in range(size):
            votes = (
                column_sums[i] * has_left[i]
                + column_sums[i + 1]
                + column_sums[i + 2] * has_right[i]
            )
            near_integer = abs(closure[i] - np.rint(closure[i])) <= NEAR_INTEGER
            flags[i] = (middle[i] != 0) & ((abs(votes) > 5) | near_integer)
            count[i] += flags[i]
        _mark(pairs[own], flags, members)


@kernel
def _mark_changed(
    starts: np.ndarray, pairs: np.ndarray, signs: np.ndarray, errors: np.ndarray, out: np.ndarray
) -> None:
    closure, flags = np.empty(out.shape[1], f32), np.empty(out.shape[1], np.bool_)
    for loop in range(starts.size - 1):
        own = slice(starts[loop], starts[loop + 1])
        _closure_phase(pairs[own], signs[own], errors, closure)
        for i in range(flags.size):
            flags[i] = closure[i] != 0
        _mark(pairs[own], flags, out)
