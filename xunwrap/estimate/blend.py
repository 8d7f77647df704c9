"""Filtering with the filter that suits each place.

Each candidate is judged by how well it predicts a pixel *without* that pixel: by its result
minus the pixel's own share. That score cannot be won by following the noise.
"""

from functools import partial

import numpy as np

from xunwrap.estimate.shrinkage import shrink
from xunwrap.kernels.cells import cell_sums, local_ratio, mix
from xunwrap.kernels.jit import kernel
from xunwrap.kernels.pointwise import f32
from xunwrap.kernels.smooth import gaussian, gaussian_taps

REACH = 32
"""How far the filters see. Tiles that start on a multiple of it share their patches and cells."""

_SCORE_SIGMA = 9.0
# A filter's vote is its prediction error, plus a floor, to a steep negative power.
_ERROR_FLOOR, _STEEPNESS = 0.04, 30


def _low_pass(signal: np.ndarray, sigma: float, out: np.ndarray) -> np.ndarray:
    gaussian(signal[0], sigma, out[0])
    gaussian(signal[1], sigma, out[1])
    out[2] = gaussian_taps(sigma)[0] ** 2
    return out


# Faint, flat phase wants a low pass; faint, steep phase wide patches; rough relief small ones that
# take out little. Patches of 16 between them gained nothing on any kind of scene. Real noise is
# not white, and patches find fringes in it, so their errors count for 15% more.
_FILTERS = (
    (partial(_low_pass, sigma=5.5), 1.0),
    (partial(_low_pass, sigma=2.5), 1.0),
    (partial(shrink, size=REACH, threshold=6.0), 1.15),
    (partial(shrink, size=8, threshold=1.6), 1.15),
)
"""Each gives its real part, its imaginary part and its gain on a pixel's own value."""


def best_filtered(
    signal: np.ndarray, strength: np.ndarray, stride: int = 1
) -> tuple[np.ndarray, np.ndarray]:
    """Filter complex planes of shape (2, rows, columns), whose magnitude is `strength`.

    Returns the filtered planes, and each pixel's length along what the others predict for it.
    Pixels that are `stride` apart are filtered together, so that none predicts its own copy.
    """
    if stride == 1:
        return _blended(signal, strength)
    filtered, agreement = np.empty_like(signal), np.empty_like(strength)
    for row, column in np.ndindex(*np.minimum(stride, strength.shape)):
        part = np.s_[..., row::stride, column::stride]
        filtered[part], agreement[part] = _blended(signal[part].copy(), strength[part].copy())
    return filtered, agreement


def _blended(signal: np.ndarray, strength: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    support, agreement = cell_sums(strength), np.empty_like(strength)
    blend, spare = (np.empty((3, *strength.shape), f32) for _ in range(2))
    votes = np.zeros(support.shape)
    for index, (apply, handicap) in enumerate(_FILTERS):
        candidate = apply(signal, out=spare if index else blend)
        _agreement(signal, candidate, agreement)
        score = local_ratio(cell_sums(agreement), support, _SCORE_SIGMA)
        vote = np.power(_ERROR_FLOOR + handicap * (1 - score), -_STEEPNESS, dtype=np.float64)
        votes += vote
        if index:
            mix(blend, candidate, vote / votes)
    _agreement(signal, blend, agreement)
    return blend[:2], agreement


@kernel
def _agreement(signal: np.ndarray, filtered: np.ndarray, out: np.ndarray) -> None:
    for y in range(out.shape[0]):
        for x in range(out.shape[1]):
            re, im, own = signal[0, y, x], signal[1, y, x], filtered[2, y, x]
            a, b = filtered[0, y, x] - own * re, filtered[1, y, x] - own * im
            out[y, x] = (re * a + im * b) / np.sqrt(a * a + b * b + f32(1e-10))
