"""Slope-adaptive spectral shift (common-band) filtering, as in Davidson and Bamler (1999).

The two images hold bands of the ground's range spectrum that are offset by the local fringe
frequency. The parts that do not overlap only add noise to the interferogram.
"""

import numpy as np

from xunwrap.estimate.residues import phasors

RADIUS = 8
"""The filter's half-length along range, in pixels.

A shorter filter has a softer band edge, and restores less coherence on the slopes of
`benchmarks.papers.coarse_and_fine`. A longer one is slower, and spans more change of slope.
"""

# The least share of the bandwidth that is kept, by judgement. Less leaves too few independent looks
# where the bands barely overlap, and more leaves noise in on steep slopes.
_NARROWEST_SHARE = 0.25


def common_band(
    reference: np.ndarray, secondary: np.ndarray, phase: np.ndarray, bandwidth: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the two images, flattened by `phase` and filtered to their common range band.

    The reference is multiplied by exp(-i phase / 2) and the secondary by exp(i phase / 2), which
    centres the common band on zero. Both are then low-pass filtered along x (range) to the width
    `bandwidth` - |f| / 2π, as a share of the sampling rate; f is the slope of `phase` in rad/pixel.
    """
    half = phasors(phase / 2)
    shift = np.abs(np.gradient(phase, axis=1)) if phase.shape[1] > 1 else np.zeros(phase.shape)
    width = np.maximum(bandwidth - shift / (2 * np.pi), _NARROWEST_SHARE * bandwidth)
    first, second = _low_pass(np.stack([reference * half.conj(), secondary * half]), width)
    return first, second


def _low_pass(images: np.ndarray, width: np.ndarray) -> np.ndarray:
    """Return a Hann-windowed sinc along rows, whose band is `width` of the sampling rate
    at each pixel.
    """
    width = width.astype(np.float32)
    result = images * width
    for lag in range(1, RADIUS + 1):
        taper = float(np.cos(np.pi * lag / (2 * RADIUS + 2)) ** 2)
        tap = np.sin(np.pi * lag * width) * (taper / (np.pi * lag))
        result[..., lag:] += tap[:, lag:] * images[..., :-lag]
        result[..., :-lag] += tap[:, :-lag] * images[..., lag:]
    return result
