"""Coherence from the interferogram alone, with or without the fringes taken out."""

import numpy as np

from xunwrap.estimate.frequency import rescaled
from xunwrap.estimate.residues import phasors
from xunwrap.kernels.windows import window_sum


def phase_coherence(interferogram: np.ndarray, window: int, compensate: bool) -> np.ndarray:
    """Return |Σz| / Σ|z| of the interferogram z over a window, as float32; 0 where it
    holds no data.

    With `compensate`, the local phase ramp is removed from z first. Its frequency comes from a
    window twice as wide, since one fitted to the same pixels would find a fringe in pure noise too.
    A result depends on the pixels within `window + window // 2 + 1`.
    """
    interferogram = total = rescaled(interferogram)
    for axis in (0, 1):
        ramp = _fringe_ramp(interferogram, axis, 2 * window + 1) if compensate else np.complex64(1)
        total = window_sum(total * ramp.conj(), window, (axis,)) * ramp
    return bounded_ratio(np.abs(total), window_sum(np.abs(interferogram), window))


def bounded_ratio(magnitude: np.ndarray, bound: np.ndarray) -> np.ndarray:
    """Return `magnitude / bound`, at most 1 in spite of rounding, and 0 where both are 0."""
    return np.divide(magnitude, bound, out=np.zeros_like(bound), where=bound > 0).clip(max=1)


def _fringe_ramp(interferogram: np.ndarray, axis: int, window: int) -> np.ndarray:
    """Return exp(i Σf), where the local frequency f is summed cumulatively along `axis`."""
    lines = interferogram.swapaxes(0, axis)
    frequency = np.angle(window_sum(lines[1:] * lines[:-1].conj(), window))
    phase = np.zeros(lines.shape)
    np.cumsum(frequency, axis=0, dtype=np.float64, out=phase[1:])
    return phasors(phase).swapaxes(0, axis)
