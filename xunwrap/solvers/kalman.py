"""The terrain-aware nonlinear Kalman filter (Yan and Hu 2014)."""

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
    """Filter and unwrap at once, in order of quality.

    Each pixel is predicted from its finished neighbours and the local frequency, and then
    corrected by its own cosine and sine, as far as its coherence warrants.

    Parameters
    ----------
    terrain
        Whether the local frequency steers the prediction.
    window
        The width in pixels over which that frequency is measured: odd, from 3 to 31. Wide windows
        suit noise, and narrow ones rough relief. By default the noise nearby picks 5, 9 or 15.
    roughness
        How far a true phase step strays from the predicted one, in radians. Less filters more.
    update
        `"sigma_points"`, or `"linear"` for the plain, extended Kalman filter.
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
        """The filtered, unwrapped phase of every region of the tile that has data."""
        signal, valid = tile.interferogram, tile.interferogram != 0
        frequency, quality = np.zeros((2, *signal.shape), np.float32), tile.quality
        if self.terrain:
            widths = _window_widths(quality, valid) if self.window is None else self.window * valid
            for width in np.flatnonzero(np.bincount(widths[valid])):
                wanted = valid & (widths == width)
                np.copyto(frequency, chirp_z_frequency(signal, int(width), wanted), where=wanted)
            quality = quality * _steadiness(frequency, valid)
        order, _ = quality_order(quality, valid)
        noise = phase_variance(tile.coherence, tile.nlooks)
        drift, linear = float(self.roughness) ** 2, self.update == "linear"
        phase = _filter(np.angle(signal), noise, frequency, order, drift, linear)
        return Solution(phase, np.minimum(tile.quality, lock_quality(signal, phase)))


def _window_widths(quality: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """For each pixel, the narrowest window in which a fringe's peak stands clear of the noise."""
    nearby = local_mean(quality, valid, 9)
    return np.select([nearby > 0.6, nearby > 0.4], [5, 9], 15)


def _steadiness(frequency: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """Near 0 where the frequency jumps: a false peak misleads every pixel downstream of it."""
    down, across = (np.abs(local_mean(phasors(part), valid, 5)) for part in frequency)
    return (down * across) ** 2


@kernel
def _filter(
    wrapped: np.ndarray,
    noise: np.ndarray,
    frequency: np.ndarray,
    order: np.ndarray,
    drift: float,
    linear: bool,
) -> np.ndarray:
    phase = np.full_like(wrapped, np.nan)
    variance = np.zeros_like(wrapped)
    for pixel in order:
        row, col = divmod(pixel, wrapped.shape[1])
        mean, spread = _predict(phase, variance, frequency, row, col, drift)
        if np.isnan(mean):
            phase[row, col], variance[row, col] = wrapped[row, col], noise[row, col]
        else:
            phase[row, col], variance[row, col] = _update(
                mean, spread, wrapped[row, col], noise[row, col], linear
            )
    return phase


@inline
def _predict(
    phase: np.ndarray, variance: np.ndarray, frequency: np.ndarray, row: int, col: int, drift: float
) -> tuple[float, float]:
    """The mean and variance that the finished neighbours predict; NaN if there are none."""
    total = precision = 0.0
    count = 0
    for y in range(max(row - 1, 0), min(row + 2, phase.shape[0])):
        for x in range(max(col - 1, 0), min(col + 2, phase.shape[1])):
            if np.isnan(phase[y, x]):
                continue
            step = (row - y) * _midway(frequency[0, row, col], frequency[0, y, x])
            step += (col - x) * _midway(frequency[1, row, col], frequency[1, y, x])
            weight = 1 / (variance[y, x] + drift * (abs(row - y) + abs(col - x)))
            total += weight * (phase[y, x] + step)
            precision += weight
            count += 1
    # Neighbours share most of their errors, so several of them are no surer than one.
    return (total / precision, count / precision) if count else (np.nan, np.nan)


@inline
def _midway(first: float, second: float) -> float:
    return (first + second) / 2 - np.pi * np.rint((second - first) / (2 * np.pi))


@inline
def _update(
    mean: float, variance: float, observed: float, noise: float, linear: bool
) -> tuple[float, float]:
    """Correct a prediction by the observation (cos, sin), which has white noise.

    The sigma points are the mean and ±√(3 variance) from it, weighted 4:1:1. In axes turned to
    the mean, the cosine is uncorrelated with the state and the sine, so the gain is a scalar.
    """
    if linear:
        cross = power = variance
    else:
        # Beyond a quarter turn the sine folds back, and a vaguer prediction would gain less.
        reach = min(np.sqrt(3 * variance), np.pi / 2)
        variance, cross, power = reach**2 / 3, reach * np.sin(reach) / 3, np.sin(reach) ** 2 / 3
    gain = cross / (power + noise)
    return mean + gain * np.sin(observed - mean), max(variance - gain * cross, 0.0)
