"""Three estimators of the local frequency, which is the gradient of the unwrapped phase."""

from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np

from xunwrap.estimate.frequency_peak import periodogram_peaks
from xunwrap.estimate.residues import Gradient, curl, edge_ends, wrap
from xunwrap.kernels.windows import check_window, combine_shifted, dilate

Method = Literal["difference", "maximum_likelihood", "multiresolution"]

_DEFAULT_WINDOWS = {"difference": 1, "maximum_likelihood": 7, "multiresolution": 31}
# Radians. A difference that has wrapped the wrong way gives a curl of 2π; noise alone gives less.
# A lower limit loses detail, and a higher one lets in a little more noise: see the aliased and the
# noisy relief in `benchmarks.papers.least_squares`.
_CURL_LIMIT = 1.0


@dataclass(frozen=True)
class FrequencyEstimator:
    """An estimator of the local frequency, and the side in pixels of its largest window.

    With z the interferogram, and z(x + 1) conj z(x) its *lag-one product*:

    - `"difference"` is the argument of that product: the wrapped phase difference.
    - `"maximum_likelihood"` is the peak of the periodogram of z in a window.
    - `"multiresolution"` combines the product's means over windows of several sizes.
    """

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
        """Return the frequency in rad/pixel of a complex64 block that starts at `origin`
        in the image.
        """
        interferogram = rescaled(interferogram)
        if self.method == "maximum_likelihood":
            return periodogram_peaks(interferogram, self.size, origin)
        down, across = (end * start.conj() for start, end in edge_ends(interferogram))
        if self.method == "difference":
            return np.angle(down), np.angle(across)
        return _multiresolution(down, across, self.size)


def rescaled(interferogram: np.ndarray) -> np.ndarray:
    """Return the image times a power of two that keeps products of its pixels within float32."""
    largest = max(np.abs(interferogram.real).max(), np.abs(interferogram.imag).max())
    return interferogram * np.float32(2.0 ** -np.clip(np.frexp(largest)[1], -120, 120))


def _multiresolution(down: np.ndarray, across: np.ndarray, window: int) -> Gradient:
    """Return the adaptive multiresolution frequency of Davidson and Bamler (1999).

    `down` and `across` are the lag-one products. Level l is their sum C(l) over a window of 3, 7,
    15, ... pixels, up to `window`. The frequency f starts as arg C of the coarsest level, and each
    finer level adds wrap(arg C(l) - f). Every term is within ±π, but their sum can pass that.
    A term is left out near loops where it would give f a curl above `_CURL_LIMIT`.

    While no term is left out, each equals the published arg(C(l) conj C(l + 1)). Subtracting the
    running f instead lets a finer level make up for one that was left out. The windows slide, so
    that no level needs interpolating.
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
        keep_y, keep_x = _low_curl_edges(dy + finer_y, dx + finer_x, radius)
        dy, dx = dy + finer_y * keep_y, dx + finer_x * keep_x
    return dy, dx


def _low_curl_edges(dy: np.ndarray, dx: np.ndarray, radius: int) -> tuple[np.ndarray, np.ndarray]:
    """Return True for the edges along y and x that have no large curl within `radius //
    2` loops.
    """
    large = np.zeros((dx.shape[0] + 1, dy.shape[1] + 1), bool)
    large[1:-1, 1:-1] = np.abs(curl(dy, dx)) > _CURL_LIMIT
    clear = ~dilate(large, radius // 2)
    return clear[1:-1, :-1] & clear[1:-1, 1:], clear[:-1, 1:-1] & clear[1:, 1:-1]
