"""Four low-noise estimates of the interferogram, blended by leave-one-out cross-validation.

Each filter gives a value F at each pixel z, and its gain g on that pixel's own input. So
p = F − g z is the prediction of the pixel from its neighbours alone, and

    agreement = Re(z p̄) / |p| = |z| cos(arg z − arg p).

A filter's score s is Σ agreement / Σ |z| over a Gaussian window. A filter that follows the noise
does not raise it. The filters are averaged with the weights (ε + h (1 − s))⁻ⁿ, where ε is
`_ERROR_FLOOR`, n is `_STEEPNESS`, and h is the filter's penalty in `_FILTERS`.
"""

from functools import partial

import numpy as np

from xunwrap.estimate.shrinkage import shrink
from xunwrap.kernels.cells import cell_sums, local_ratio, mix
from xunwrap.kernels.jit import kernel
from xunwrap.kernels.pointwise import f32
from xunwrap.kernels.smooth import gaussian, gaussian_taps

REACH = 32
"""The largest patch, in pixels. Tiles start on multiples of it, so neighbours filter alike."""

# The Gaussian of the score, in pixels. A narrower one picks filters by chance, which adds errors on
# `mountains`. A wider one costs time and overlap, and twice this does no worse there.
_SCORE_SIGMA = 9.0
# A larger ε or a smaller n mixes in the poorer filters, which can misplace the far bank of `river`.
# The opposite switches between filters more abruptly, and slightly worsens `rupture`.
_ERROR_FLOOR, _STEEPNESS = 0.04, 30


def _low_pass(signal: np.ndarray, sigma: float, out: np.ndarray) -> np.ndarray:
    gaussian(signal[0], sigma, out[0])
    gaussian(signal[1], sigma, out[1])
    out[2] = gaussian_taps(sigma)[0] ** 2
    return out


# Low passes suit flat phase at low coherence, patches of 32 dense fringes at low coherence, and
# patches of 8 rough relief. Adding patches of 16 gained nothing on any kind of scene. Real noise is
# not white, and spectral filters mistake it for fringes, so their errors count for 15% more.
_FILTERS = (
    (partial(_low_pass, sigma=5.5), 1.0),
    (partial(_low_pass, sigma=2.5), 1.0),
    (partial(shrink, size=REACH, threshold=6.0), 1.15),
    (partial(shrink, size=8, threshold=1.6), 1.15),
)
"""Each filter and its penalty. A filter fills (3, y, x): Re F, Im F and the gain g."""


def best_filtered(
    signal: np.ndarray, strength: np.ndarray, stride: int = 1
) -> tuple[np.ndarray, np.ndarray]:
    """Filter the real and imaginary planes `signal`, (2, y, x), whose magnitude is `strength`.

    Returns the blended planes and their agreement, (y, x). If neighbours share their noise, as
    after resampling, each sub-grid of pixels `stride` apart is filtered separately. Otherwise a
    pixel would be predicted by its own copy.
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
    total = np.zeros(support.shape)
    for index, (apply, penalty) in enumerate(_FILTERS):
        candidate = apply(signal, out=spare if index else blend)
        _agreement(signal, candidate, agreement)
        score = local_ratio(cell_sums(agreement), support, _SCORE_SIGMA)
        weight = np.power(_ERROR_FLOOR + penalty * (1 - score), -_STEEPNESS, dtype=np.float64)
        total += weight
        if index:
            mix(blend, candidate, weight / total)
    _agreement(signal, blend, agreement)
    return blend[:2], agreement


@kernel
def _agreement(signal: np.ndarray, filtered: np.ndarray, out: np.ndarray) -> None:
    for y in range(out.shape[0]):
        for x in range(out.shape[1]):
            re, im, own = signal[0, y, x], signal[1, y, x], filtered[2, y, x]
            a, b = filtered[0, y, x] - own * re, filtered[1, y, x] - own * im
            out[y, x] = (re * a + im * b) / np.sqrt(a * a + b * b + f32(1e-10))
