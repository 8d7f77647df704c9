"""Three estimators of the local frequency, which is the gradient of the unwrapped phase."""

from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np

from xunwrap.estimate.frequency_peak import periodogram_peaks
from xunwrap.estimate.residues import Gradient, curl, edge_ends, wrap
from xunwrap.kernels.windows import check_window, combine_shifted, dilate

Method = Literal["difference", "maximum_likelihood", "multiresolution"]

_DEFAULT_WINDOWS = {"difference": 1, "maximum_likelihood": 7, "multiresolution": 31}
# A step that has wrapped the wrong way shows as a curl of a whole cycle; noise alone gives less.
_CURL_LIMIT = 1.0


@dataclass(frozen=True)
class FrequencyEstimator:
    """A method, and the side in pixels of its largest window."""

    method: Method = "multiresolution"
    window: int | None = None

    def __post_init__(self) -> None:
        if self.method not in get_args(Method):
            raise ValueError(
                f"there is no frequency estimator {self.method!r}; choose from {get_args(Method)}"
            )
        if self.window is not None and self.method == "difference":
            raise ValueError("the difference estimator has no window; leave window= out")
        if self.window is not None:
            check_window(self.window)

    @property
    def size(self) -> int:
        """The window that was asked for, or else the method's own."""
        return self.window or _DEFAULT_WINDOWS[self.method]

    @property
    def halo(self) -> int:
        """How far from a pixel the input can change its result."""
        return 2 * self.size

    def estimate(self, interferogram: np.ndarray, origin: tuple[int, int] = (0, 0)) -> Gradient:
        """The frequency of a complex64 block whose first pixel is at `origin` in the image."""
        interferogram = rescaled(interferogram)
        if self.method == "maximum_likelihood":
            return periodogram_peaks(interferogram, self.size, origin)
        down, across = (end * start.conj() for start, end in edge_ends(interferogram))
        if self.method == "difference":
            return np.angle(down), np.angle(across)
        return _multiresolution(down, across, self.size)


def rescaled(interferogram: np.ndarray) -> np.ndarray:
    """The image times a power of two that keeps products of its pixels within float32."""
    largest = max(np.abs(interferogram.real).max(), np.abs(interferogram.imag).max())
    return interferogram * np.float32(2.0 ** -np.clip(np.frexp(largest)[1], -120, 120))


def _multiresolution(down: np.ndarray, across: np.ndarray, window: int) -> Gradient:
    """Davidson and Bamler's sum of differences between levels, from the lag-one products.

    Each level differs from the next coarser by less than π, so their sum can pass π.
    """
    levels, radius = [], 0
    while 2 * radius + 1 < window:
        reach = min(radius + 1, window // 2 - radius)
        down, across = combine_shifted(down, [reach]), combine_shifted(across, [reach])
        radius += reach
        levels.append((radius, np.angle(down), np.angle(across)))
    _, dy, dx = levels.pop()
    for radius, angle_y, angle_x in reversed(levels):
        finer_y, finer_x = wrap(angle_y - dy), wrap(angle_x - dx)
        keep_y, keep_x = _consistent(dy + finer_y, dx + finer_x, radius)
        dy, dx = dy + finer_y * keep_y, dx + finer_x * keep_x
    return dy, dx


def _consistent(dy: np.ndarray, dx: np.ndarray, radius: int) -> tuple[np.ndarray, np.ndarray]:
    """The edges that have no loop of large curl within `radius`."""
    twisted = np.zeros((dx.shape[0] + 1, dy.shape[1] + 1), bool)
    twisted[1:-1, 1:-1] = np.abs(curl(dy, dx)) > _CURL_LIMIT
    calm = ~dilate(twisted, radius // 2)
    return calm[1:-1, :-1] & calm[1:-1, 1:], calm[:-1, 1:-1] & calm[1:, 1:-1]
