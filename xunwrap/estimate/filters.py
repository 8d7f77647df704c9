"""Interferogram filters: that of Goldstein and Werner (1998), and a slope-compensated Gaussian.

Both change the phase alone: amplitudes are kept, and no-data stays 0.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import ClassVar

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from xunwrap.estimate.fringe import REACH, fringe_phasor, unit
from xunwrap.kernels.jit import kernel

# Pixels, by convention. A larger patch filters more, but blurs fringes that curve within it.
_PATCH = 32
_STEP = _PATCH // 2
# The adaptive filter's Gaussian at strength 1 and its cut-off, in pixels, by judgement. Wider
# removes more noise, and more of the phase's curvature.
_WIDEST_SIGMA, _SMOOTHING_RADIUS = 2.5, 7


@dataclass(frozen=True)
class Goldstein:
    """The power-spectrum filter of Goldstein and Werner (1998).

    The spectrum Z of each 32 x 32 patch becomes Z S^`strength`, where S is |Z| averaged over 3 x 3
    bins and scaled to a peak of 1. Patches overlap by half, and are blended with a triangular
    taper. A strength of 0 changes nothing, and 1 is the strongest.
    """

    strength: float = 0.5
    halo: ClassVar[int] = _PATCH
    """How far from a pixel the input can change its result."""

    def __post_init__(self) -> None:
        _check_strength(self.strength)

    def apply(self, interferogram: np.ndarray, origin: tuple[int, int] = (0, 0)) -> np.ndarray:
        """Filter a complex64 block whose first pixel is at `origin` in the image."""
        if self.strength == 0:
            return interferogram.copy()
        rows, cols = interferogram.shape
        top, left = (_STEP + start % _STEP for start in origin)
        bottom, right = _STEP + -(top + rows) % _STEP, _STEP + -(left + cols) % _STEP
        padded = np.pad(interferogram, ((top, bottom), (left, right)))
        ramp = 1 - np.abs(np.arange(_PATCH, dtype=np.float32) + 0.5 - _STEP) / _STEP
        taper = np.outer(ramp, ramp)
        total = np.zeros_like(padded)
        for row, patches in enumerate(sliding_window_view(padded, taper.shape)[::_STEP, ::_STEP]):
            filtered = self._filter_patches(patches) * taper
            strip = total[row * _STEP : row * _STEP + _PATCH]
            strip[:, :-_STEP] += np.hstack(filtered[..., :_STEP])
            strip[:, _STEP:] += np.hstack(filtered[..., _STEP:])
        return _with_phase_of(total[top:-bottom, left:-right], interferogram)

    def _filter_patches(self, patches: np.ndarray) -> np.ndarray:
        spectra = fft.fft2(patches)
        response = np.abs(spectra)
        for axis in (1, 2):
            response = response + np.roll(response, 1, axis) + np.roll(response, -1, axis)
        peak = response.max(axis=(1, 2), keepdims=True)
        response /= np.where(peak > 0, peak, 1)
        return fft.ifft2(spectra * response ** np.float32(self.strength))


@dataclass(frozen=True)
class Adaptive:
    """A Gaussian mean of the neighbours, after removing the local phase ramp from them.

    Its standard deviation is 2.5 * `strength` pixels, with a strength from 0 to 1. It is not
    ROI_PAC's `adapt_filt`.
    """

    strength: float = 0.5
    halo: ClassVar[int] = REACH + _SMOOTHING_RADIUS
    """How far from a pixel the input can change its result."""

    def __post_init__(self) -> None:
        _check_strength(self.strength)

    def apply(self, interferogram: np.ndarray, origin: tuple[int, int] = (0, 0)) -> np.ndarray:
        """Filter a complex64 block. The window slides, so `origin` makes no difference."""
        if self.strength == 0:
            return interferogram.copy()
        distance = np.arange(1, _SMOOTHING_RADIUS + 1) / (_WIDEST_SIGMA * self.strength)
        weights = np.exp(-(distance**2) / 2).astype(np.float32)
        across = _smooth_rows(interferogram, fringe_phasor(interferogram), weights)
        down = _smooth_rows(across.T.copy(), fringe_phasor(interferogram.T.copy()), weights)
        return _with_phase_of(down.T, interferogram)


Filter = Goldstein | Adaptive
FILTERS: Mapping[str, Callable[..., Filter]] = {"goldstein": Goldstein, "adaptive": Adaptive}


def _check_strength(strength: float) -> None:
    if not isinstance(strength, Real) or not 0 <= strength <= 1:
        raise ValueError(
            f"strength must be a number from 0 (no filtering) to 1 (strongest), not {strength!r}"
        )


def _with_phase_of(filtered: np.ndarray, original: np.ndarray) -> np.ndarray:
    result = unit(filtered) * np.abs(original)
    return np.where(result == 0, original, result).astype(np.complex64, order="C")


@kernel
def _smooth_rows(image: np.ndarray, turn: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return Σ w(k) z(x + k) exp(-i k f) along each row, where `turn` is exp(i f) at x.

    `weights` holds w(1), w(2), ...; w(0) is 1, and w(-k) is w(k).
    """
    rows, cols = image.shape
    smooth = np.empty_like(image)
    for row in range(rows):
        for col in range(cols):
            total = image[row, col]
            rotation = turn[row, col]
            for index, weight in enumerate(weights):
                if col + index + 1 < cols:
                    total += weight * image[row, col + index + 1] * rotation.conjugate()
                if col - index > 0:
                    total += weight * image[row, col - index - 1] * rotation
                rotation *= turn[row, col]
            smooth[row, col] = total
    return smooth
