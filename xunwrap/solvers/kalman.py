"""The terrain-aware nonlinear Kalman filter of Yan and Hu (2014)."""

from dataclasses import dataclass
from numbers import Integral, Real
from typing import Literal

import numpy as np

from xunwrap.estimate.chirp_z import FFT_SIZE, chirp_z_frequency
from xunwrap.estimate.residues import phasors
from xunwrap.kernels.jit import inline, kernel
from xunwrap.kernels.windows import local_mean
from xunwrap.solvers.path import lock_quality, phase_variance, quality_order
from xunwrap.solvers.protocol import Solution, Tile


@dataclass(frozen=True)
class Kalman:
    """Filter and unwrap at once, by the nonlinear Kalman filter of Yan and Hu (2014).

    The state is the unwrapped phase φ. It is predicted from the pixel's already unwrapped 3 x 3
    neighbours, with the local fringe frequency as the control input. It is then updated with the
    observation (cos φ, sin φ), whose noise variance follows from the coherence and the looks.

    The paper's model has both a gradient estimate and a control input; here the local frequency
    is both. Pixels are visited in order of quality, those of erratic frequency last, where the
    paper names no path. Neighbours are weighted by their inverse variance.

    Parameters
    ----------
    terrain
        Whether the prediction uses the local frequency. `False` predicts a slope of zero, which is
        cruder than the filters that the paper compares with.
    window
        The width in pixels over which that frequency is measured: odd, from 3 to 31. Wide windows
        suit noise, and narrow ones rough relief. By default the noise nearby picks 5, 9 or 15.
    roughness
        The process noise: the standard deviation, in radians, of the true phase difference between
        neighbours about the predicted one. Smaller values filter more, but lag on rough ground.
    update
        `"sigma_points"` for the unscented Kalman filter, or `"linear"` for the extended one.
    """

    terrain: bool = True
    window: int | None = None
    roughness: float = 0.4
    update: Literal["sigma_points", "linear"] = "sigma_points"

    def __post_init__(self) -> None:
        if not isinstance(self.terrain, bool):
            raise ValueError(f"terrain must be True or False, not {self.terrain!r}")
        odd = isinstance(self.window, Integral) and self.window in range(3, FFT_SIZE, 2)
        if self.window is not None and not odd:
            raise ValueError(f"window must be odd and from 3 to 31, or None, not {self.window!r}")
        if not isinstance(self.roughness, Real) or not 0 < self.roughness <= np.pi:
            raise ValueError(f"roughness must be above 0 and at most π, not {self.roughness!r}")
        if self.update not in ("sigma_points", "linear"):
            raise ValueError(f"update must be 'sigma_points' or 'linear', not {self.update!r}")

    def solve(self, tile: Tile) -> Solution:
        """Return the filtered, unwrapped phase of every region of the tile that has data."""
        signal, valid = tile.interferogram, tile.interferogram != 0
        frequency, quality = np.zeros((2, *signal.shape), np.float32), tile.quality
        if self.terrain:
            widths = _window_widths(quality, valid) if self.window is None else self.window * valid
            for width in np.flatnonzero(np.bincount(widths[valid])):
                wanted = valid & (widths == width)
                np.copyto(frequency, chirp_z_frequency(signal, int(width), wanted), where=wanted)
            quality = quality * _frequency_consistency(frequency, valid)
        order, _ = quality_order(quality, valid)
        noise = phase_variance(tile.coherence, tile.nlooks)
        process_noise, linear = float(self.roughness) ** 2, self.update == "linear"
        phase = _filter(np.angle(signal), noise, frequency, order, process_noise, linear)
        return Solution(phase, np.minimum(tile.quality, lock_quality(signal, phase)))


def _window_widths(quality: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """Return the side of each pixel's frequency window: 5, 9 or 15 pixels as the mean
    quality falls.

    A heuristic, with limits set by judgement. Noise outgrows the spectral peak of too narrow a
    window, and too wide a one averages over changes of slope.
    """
    nearby = local_mean(quality, valid, 9)
    return np.select([nearby > 0.6, nearby > 0.4], [5, 9], 15)


def _frequency_consistency(frequency: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """Return |mean exp(i fy)|² |mean exp(i fx)|² over 5 x 5 pixels: near 0 where the
    frequency jumps.

    It puts such pixels late on the path, since a false peak misleads all that are visited after.
    """
    down, across = (np.abs(local_mean(phasors(part), valid, 5)) for part in frequency)
    return (down * across) ** 2


@kernel
def _filter(
    wrapped: np.ndarray,
    noise: np.ndarray,
    frequency: np.ndarray,
    order: np.ndarray,
    process_noise: float,
    linear: bool,
) -> np.ndarray:
    """Return the filtered phase of the pixels in `order` (flat indices), and NaN elsewhere.

    `noise` is the observation's variance and `process_noise` that of one step, both in rad².
    `frequency` is (2, rows, cols) in rad/pixel. A region's first pixel keeps its wrapped phase.
    """
    phase = np.full_like(wrapped, np.nan)
    variance = np.zeros_like(wrapped)
    for pixel in order:
        row, col = divmod(pixel, wrapped.shape[1])
        mean, predicted_variance = _predict(phase, variance, frequency, row, col, process_noise)
        if np.isnan(mean):
            phase[row, col], variance[row, col] = wrapped[row, col], noise[row, col]
        else:
            phase[row, col], variance[row, col] = _update(
                mean, predicted_variance, wrapped[row, col], noise[row, col], linear
            )
    return phase


@inline
def _predict(
    phase: np.ndarray,
    variance: np.ndarray,
    frequency: np.ndarray,
    row: int,
    col: int,
    process_noise: float,
) -> tuple[float, float]:
    """Return the predicted phase and its variance; NaN if no neighbour is unwrapped yet.

    A neighbour of phase φ and variance P, at the offset d, predicts φ + f·d with the variance
    P + `process_noise` |d|₁. Here f is the mean frequency of the two pixels. The predictions are
    averaged with inverse-variance weights.
    """
    total = precision = 0.0
    count = 0
    for y in range(max(row - 1, 0), min(row + 2, phase.shape[0])):
        for x in range(max(col - 1, 0), min(col + 2, phase.shape[1])):
            if np.isnan(phase[y, x]):
                continue
            step = (row - y) * _circular_mean(frequency[0, row, col], frequency[0, y, x])
            step += (col - x) * _circular_mean(frequency[1, row, col], frequency[1, y, x])
            weight = 1 / (variance[y, x] + process_noise * (abs(row - y) + abs(col - x)))
            total += weight * (phase[y, x] + step)
            precision += weight
            count += 1
    # The neighbours' errors are strongly correlated, so the variance is their harmonic mean.
    return (total / precision, count / precision) if count else (np.nan, np.nan)


@inline
def _circular_mean(first: float, second: float) -> float:
    return (first + second) / 2 - np.pi * np.rint((second - first) / (2 * np.pi))


@inline
def _update(
    mean: float, variance: float, observed: float, noise: float, linear: bool
) -> tuple[float, float]:
    """Return the phase and its variance after observing (cos ψ, sin ψ), with ψ = `observed`.

    For a prediction m of variance P, the sigma points are m and m ± √(3P), weighted 4:1:1. With
    the observation rotated by -m, its cosine is uncorrelated with both the state and its sine.
    So the gain is the scalar K = C / (S + `noise`), where C (`cross`) is the covariance of state
    and sine and S (`power`) the sine's variance. The result is m + K sin(ψ - m), and P - K C.
    """
    if linear:
        cross = power = variance
    else:
        # Past π/2 the sine falls again, and a larger variance would give a smaller gain.
        reach = min(np.sqrt(3 * variance), np.pi / 2)
        variance, cross, power = reach**2 / 3, reach * np.sin(reach) / 3, np.sin(reach) ** 2 / 3
    gain = cross / (power + noise)
    return mean + gain * np.sin(observed - mean), max(variance - gain * cross, 0.0)
