"""A fast estimate of the local fringe frequency, for the adaptive filter and the PLL."""

import numpy as np

from xunwrap.kernels.smooth import gaussian, gaussian_taps

# The Gaussians' standard deviations in pixels, by judgement: narrow follows relief, and wide
# resists noise.
_NARROW, _WIDE = 3, 9
REACH = gaussian_taps(_WIDE).size
"""How far from a pixel the input can change its frequency."""

# The agreement at which both means count alike; pure noise has about 0.1. Lower follows noise, and
# higher blurs changes of slope. A judgement: `benchmarks.papers.pll` hardly depends on it.
_SIGNIFICANT = 0.25


def unit(values: np.ndarray) -> np.ndarray:
    """Return complex values over their magnitude; 0 stays 0."""
    return values / np.maximum(np.abs(values), np.finfo(np.float32).tiny)


def fringe_phasor(interferogram: np.ndarray) -> np.ndarray:
    """Return exp(i f) at each pixel, where f is the fringe frequency along x in rad/pixel.

    f is the argument of a Gaussian mean of z(x + 1) conj z(x), with the amplitude of z replaced
    by its square root. The mean is a narrow one plus a wide one. The narrow one is weighted by
    (a / `_SIGNIFICANT`)⁴, where its *agreement* a is |mean| over the mean magnitude. So the wide
    one takes over in noise, where the narrow one would find false fringes.
    """
    rooted = unit(interferogram) * np.sqrt(np.abs(interferogram))
    steps = rooted[:, 1:] * rooted[:, :-1].conj()
    centred = np.pad(steps, ((0, 0), (1, 0))) + np.pad(steps, ((0, 0), (0, 1)))
    narrow, magnitude = _mean(centred, _NARROW), gaussian(np.abs(centred), _NARROW)
    agreement = np.abs(narrow) / np.maximum(magnitude, np.finfo(np.float32).tiny)
    return unit(narrow * (agreement / _SIGNIFICANT) ** 4 + _mean(centred, _WIDE))


def _mean(values: np.ndarray, sigma: int) -> np.ndarray:
    return gaussian(values.real, sigma) + 1j * gaussian(values.imag, sigma)
