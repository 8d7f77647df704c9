"""The slope-adaptive spectral shift filter of Davidson and Bamler.

Two images see the ground's range spectrum through bands that lie apart by the local fringe
frequency. What only one of them sees is noise in the interferogram.
"""

import numpy as np

from xunwrap.estimate.residues import phasors

RADIUS = 8
"""The filter's reach along range, in pixels."""

# Where the bands barely overlap, a sliver would hold too few looks to be of use.
_NARROWEST_SHARE = 0.25


def common_band(
    reference: np.ndarray, secondary: np.ndarray, phase: np.ndarray, bandwidth: float
) -> tuple[np.ndarray, np.ndarray]:
    """Shift each image by half of `phase`, in opposite senses, and keep the band that both have.

    Range runs along the rows, and `bandwidth` is a share of the sampling rate. The interferogram
    of the two results is flattened by `phase`.
    """
    half = phasors(phase / 2)
    shift = np.abs(np.gradient(phase, axis=1)) if phase.shape[1] > 1 else np.zeros(phase.shape)
    width = np.maximum(bandwidth - shift / (2 * np.pi), _NARROWEST_SHARE * bandwidth)
    first, second = _low_pass(np.stack([reference * half.conj(), secondary * half]), width)
    return first, second


def _low_pass(images: np.ndarray, width: np.ndarray) -> np.ndarray:
    """A Hann-windowed sinc along rows, whose band is `width` of the sampling rate at each pixel."""
    width = width.astype(np.float32)
    result = images * width
    for lag in range(1, RADIUS + 1):
        taper = float(np.cos(np.pi * lag / (2 * RADIUS + 2)) ** 2)
        tap = np.sin(np.pi * lag * width) * (taper / (np.pi * lag))
        result[..., lag:] += tap[:, lag:] * images[..., :-lag]
        result[..., :-lag] += tap[:, :-lag] * images[..., lag:]
    return result
