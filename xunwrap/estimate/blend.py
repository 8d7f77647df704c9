"""Filtering with the filter that suits each place.

Each candidate is judged by how well it predicts a pixel *without* that pixel: by its result
minus the pixel's own share. That score cannot be won by following the noise.
"""

from collections.abc import Iterator

import numpy as np

from xunwrap.estimate.cells import cell_sums, local_ratio, mix
from xunwrap.estimate.pointwise import f32
from xunwrap.estimate.shrinkage import shrink
from xunwrap.estimate.smooth import gaussian, gaussian_taps
from xunwrap.jit import kernel

# Faint, flat phase wants a low pass; faint, steep phase wide patches; rough relief small ones that
# take out little. Patches of 16 between them gained nothing on any kind of scene.
_LOW_PASS_SIGMAS = (5.5, 2.5)
_PATCH_THRESHOLDS = {32: 6.0, 8: 1.6}

REACH = max(_PATCH_THRESHOLDS)
"""How far the filters see. Tiles that start on a multiple of it share their patches and cells."""

# Real noise is not white, and patches find fringes in it, so their errors count for more.
_PATCH_HANDICAP = 1.15
_SCORE_SIGMA = 9.0
# A filter's vote is its prediction error, plus a floor, to a steep negative power.
_ERROR_FLOOR, _STEEPNESS = 0.04, 30


def best_filtered(signal: np.ndarray, strength: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Filter complex planes of shape (2, rows, columns), whose magnitude is `strength`.

    Returns the filtered planes, and each pixel's length along what the others predict for it.
    """
    support, agreement = cell_sums(strength), np.empty_like(strength)
    blend, votes = np.zeros((3, *strength.shape), f32), np.zeros(support.shape)
    for candidate, handicap in _candidates(signal):
        _agreement(signal, candidate, agreement)
        score = local_ratio(cell_sums(agreement), support, _SCORE_SIGMA)
        vote = np.power(_ERROR_FLOOR + handicap * (1 - score), -_STEEPNESS, dtype=np.float64)
        votes += vote
        mix(blend, candidate, vote / votes)
    _agreement(signal, blend, agreement)
    return blend[:2], agreement


def _candidates(signal: np.ndarray) -> Iterator[tuple[np.ndarray, float]]:
    """Each filter's real part, imaginary part and gain on a pixel's own value, and its handicap."""
    planes = np.empty((3, *signal.shape[1:]), f32)
    for sigma in _LOW_PASS_SIGMAS:
        for part, out in zip(signal, planes):
            gaussian(part, sigma, out)
        planes[2] = gaussian_taps(sigma)[0] ** 2
        yield planes, 1.0
    for size, threshold in _PATCH_THRESHOLDS.items():
        yield shrink(signal, size, threshold, planes), _PATCH_HANDICAP


@kernel
def _agreement(signal: np.ndarray, filtered: np.ndarray, out: np.ndarray) -> None:
    for y in range(out.shape[0]):
        for x in range(out.shape[1]):
            re, im, own = signal[0, y, x], signal[1, y, x], filtered[2, y, x]
            a, b = filtered[0, y, x] - own * re, filtered[1, y, x] - own * im
            out[y, x] = (re * a + im * b) / np.sqrt(a * a + b * b + f32(1e-10))
