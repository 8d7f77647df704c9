"""Wrapped differences between neighbours, and their sums around loops of 2 x 2 pixels."""

import numpy as np

from xunwrap.kernels.jit import kernel
from xunwrap.kernels.pointwise import TAU, cycles

Gradient = tuple[np.ndarray, np.ndarray]
"""Radians from each pixel to the next row, (ny - 1, nx), and to the next column, (ny, nx - 1)."""


def wrap(phase: np.ndarray) -> np.ndarray:
    """Return the same angles within -π..π."""
    return phase - TAU * np.rint(phase / TAU)


def phasors(phase: np.ndarray) -> np.ndarray:
    """Return exp(i * phase) as complex64.

    NumPy vectorises sine and cosine, but not the exponential.
    """
    angles = (phase if phase.dtype == np.float32 else phase % (2 * np.pi)).astype(np.float32)
    result = np.empty(phase.shape, np.complex64)
    result.real, result.imag = np.cos(angles), np.sin(angles)
    return result


def beside_steps(phase: np.ndarray) -> np.ndarray:
    """Return the pixels on either side of a step of over half a cycle in an unwrapped phase."""
    beside = np.zeros(phase.shape, bool)
    for axis, (start, end) in enumerate(edge_ends(beside)):
        is_step = np.abs(np.diff(phase, axis=axis)) > np.pi
        start |= is_step
        end |= is_step
    return beside


def edge_ends(image: np.ndarray) -> tuple[tuple[np.ndarray, np.ndarray], ...]:
    """Return the values at the start and at the end of every edge, down and then across."""
    return (image[:-1], image[1:]), (image[:, :-1], image[:, 1:])


def wrapped_differences(phase: np.ndarray) -> Gradient:
    """Return the step from each pixel to the next, within -π..π."""
    return wrap(np.diff(phase, axis=0)), wrap(np.diff(phase, axis=1))


def curl(dy: np.ndarray, dx: np.ndarray) -> np.ndarray:
    """Return the sum of the steps around each loop: right, down, left and up."""
    return dx[:-1] + dy[:, 1:] - dx[1:] - dy[:, :-1]


def whole_loops(valid: np.ndarray) -> np.ndarray:
    """Return True for the loops whose four corners are all valid."""
    return valid[:-1, :-1] & valid[:-1, 1:] & valid[1:, :-1] & valid[1:, 1:]


def residues(signal: np.ndarray) -> np.ndarray:
    """Return the int8 charge of each loop, (ny - 1, nx - 1), from complex values or radians.

    A loop that touches no-data (a complex zero, NaN or infinity) has none.
    """
    valid = np.isfinite(signal)
    if signal.dtype.kind == "c":
        valid &= signal != 0
        signal = np.angle(signal)
    phase = np.array(np.where(valid, signal, 0), np.float32, order="C")
    return charges(phase, np.ascontiguousarray(valid))[:-1, :-1]


def charges(phase: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """Find the residues of clean float32 phase, each at its loop's upper left pixel."""
    out = np.zeros(phase.shape, np.int8)
    _charges(phase, valid, out)
    return out


@kernel
def _charges(phase: np.ndarray, valid: np.ndarray, out: np.ndarray) -> None:
    for y in range(phase.shape[0] - 1):
        for x in range(phase.shape[1] - 1):
            a, b, c, d = phase[y, x], phase[y, x + 1], phase[y + 1, x], phase[y + 1, x + 1]
            whole = valid[y, x] & valid[y, x + 1] & valid[y + 1, x] & valid[y + 1, x + 1]
            charge = cycles(c - a) + cycles(d - c) - cycles(b - a) - cycles(d - b)
            out[y, x] = np.int32(charge) if whole else 0
