"""The slope of the local fringe, cheaply, for a filter or a loop to follow."""

import numpy as np

from xunwrap.kernels.smooth import gaussian, gaussian_taps

_NARROW, _WIDE = 3, 9
REACH = gaussian_taps(_WIDE).size
"""How far from a pixel the input can change its slope."""

# Pure noise leaves the steps of the narrow window an agreement of about 0.1.
_SIGNIFICANT = 0.25


def unit(values: np.ndarray) -> np.ndarray:
    """Complex values over their magnitude; 0 stays 0."""
    return values / np.maximum(np.abs(values), np.finfo(np.float32).tiny)


def fringe_turn(interferogram: np.ndarray) -> np.ndarray:
    """The fringe's step from one column to the next, as a unit phasor at each pixel.

    A wide window takes over where a narrow one sees only noise, and would invent fringes.
    """
    rooted = unit(interferogram) * np.sqrt(np.abs(interferogram))
    steps = rooted[:, 1:] * rooted[:, :-1].conj()
    centred = np.pad(steps, ((0, 0), (1, 0))) + np.pad(steps, ((0, 0), (0, 1)))
    narrow, most = _mean(centred, _NARROW), gaussian(np.abs(centred), _NARROW)
    agreement = np.abs(narrow) / np.maximum(most, np.finfo(np.float32).tiny)
    return unit(narrow * (agreement / _SIGNIFICANT) ** 4 + _mean(centred, _WIDE))


def _mean(values: np.ndarray, sigma: int) -> np.ndarray:
    return gaussian(values.real, sigma) + 1j * gaussian(values.imag, sigma)
