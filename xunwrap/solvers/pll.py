"""The phase-locked loop with Gauss-Markov weights of Kahyaoglu and Datcu (2013)."""

from dataclasses import dataclass
from numbers import Real

import numpy as np
from scipy import ndimage

from xunwrap.estimate.fringe import fringe_phasor
from xunwrap.estimate.residues import residues
from xunwrap.kernels.jit import kernel
from xunwrap.kernels.windows import local_mean
from xunwrap.solvers.path import lock_quality, phase_variance, quality_order
from xunwrap.solvers.protocol import Solution, Tile

_DIRECTIONS = ((0, 1), (1, 0), (1, 1), (1, -1))
# The default gain is V / (V + the phase variance), with V = _STEP_VARIANCE in rad², and at least
# _LOWEST_GAIN. Raising either filters less, but holds the lock on rougher ground: compare the
# surfaces of step 0.3 and 0.6 in `benchmarks.papers.pll`.
_LOWEST_GAIN = 0.5
_STEP_VARIANCE = 0.15
# The share by which the loop's frequency moves to the local fringe's at each pixel. At 0 a false
# lock never ends, and the loop adds residues at step 0.6 in that benchmark. At 1 it does well
# there, but no longer tracks the frequency itself, and so is not the published second-order loop.
_FREQUENCY_AID = 0.3


@dataclass(frozen=True)
class PhaseLockedLoop:
    """Filter and unwrap by a second-order phase-locked loop, after Kahyaoglu and Datcu (2013).

    The loop tracks phase and frequency on the complex interferogram z. Each neighbour already
    visited predicts the pixel's phase p, and gives the phase detector output Im(z exp(-ip)). These
    are averaged with the weights of a Gauss-Markov random field, which is fitted to the tile.

    The source is an abstract without equations, so the detector and the gains are the textbook
    ones. Added here are the path in order of quality, and a pull of the loop's frequency towards
    the local fringe frequency, by which it regains a lost lock.

    Parameters
    ----------
    gain
        The share of the detector's output that corrects the phase, above 0 and at most 1. Less
        filters more, but loses lock sooner. By default it rises with coherence, from 0.5.
    mask_aliasing
        Set to NaN the pixels around the residues that remain after filtering, which are taken for
        aliasing, and where the loop is out of lock. The abstract masks such residues and then
        applies the loop; to do that with residues that you know, put them in the input's `mask`.
    """

    gain: float | None = None
    mask_aliasing: bool = False

    def __post_init__(self) -> None:
        if self.gain is not None and not (isinstance(self.gain, Real) and 0 < self.gain <= 1):
            raise ValueError(f"gain must be above 0 and at most 1, or None, not {self.gain!r}")
        if not isinstance(self.mask_aliasing, bool):
            raise ValueError(f"mask_aliasing must be True or False, not {self.mask_aliasing!r}")

    def solve(self, tile: Tile) -> Solution:
        """Return the filtered, unwrapped phase of every region of the tile that has data."""
        valid = tile.interferogram != 0
        signal = _normalised(tile.interferogram, valid)
        order, _ = quality_order(tile.quality, valid)
        if self.gain is None:
            noise = phase_variance(local_mean(tile.coherence, valid, 5), tile.nlooks)
            gain = np.maximum(_STEP_VARIANCE / (_STEP_VARIANCE + noise), _LOWEST_GAIN)
        else:
            gain = np.full(signal.shape, self.gain, np.float32)
        fringe = np.angle(np.dstack([fringe_phasor(signal.T).T, fringe_phasor(signal)]))
        phase = _track(signal, markov_weights(signal), order, gain, np.ascontiguousarray(fringe))
        lock = lock_quality(tile.interferogram, phase)
        if self.mask_aliasing:
            corners = np.pad(residues(phase) != 0, ((0, 1), (0, 1)))
            phase[ndimage.maximum_filter(corners | (valid & (lock == 0)), 3)] = np.nan
        return Solution(phase, np.minimum(tile.quality, lock))


def _normalised(interferogram: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """Divide z by its 5 x 5 mean amplitude, and limit it to a magnitude of 2 (gain control)."""
    amplitude = np.abs(interferogram)
    level = np.maximum(local_mean(amplitude, valid, 5), amplitude / 2)
    return interferogram / np.maximum(level, np.finfo(np.float32).tiny)


def markov_weights(signal: np.ndarray) -> np.ndarray:
    """Return the 3 x 3 weights, of sum 1, by which the neighbours best predict a pixel's phase.

    Opposite neighbours share a weight. The prediction error of such a pair is half the second
    difference of the phase, which does not depend on the slope. With C the 4 x 4 covariance of
    the second differences along `_DIRECTIONS`, the least-squares weights are proportional to C⁻¹1.
    """
    padded = np.pad(signal, 1)
    rows, cols = signal.shape
    second_differences = np.stack(
        [
            padded[1 + y : 1 + y + rows, 1 + x : 1 + x + cols]
            * padded[1 - y : 1 - y + rows, 1 - x : 1 - x + cols]
            * signal.conj() ** 2
            for y, x in _DIRECTIONS
        ]
    ).reshape(4, -1)
    errors = np.angle(second_differences[:, second_differences.all(axis=0)])
    covariance = np.einsum("in,jn->ij", errors, errors, dtype=float)
    ridge = (1e-3 * covariance.trace() + 1e-6) * np.eye(4)
    shares = np.linalg.solve(covariance + ridge, np.ones(4))
    # Keep every weight positive: a negative one can make the loop unstable, and a pixel may have
    # only one visited neighbour.
    shares = np.maximum(shares / shares.sum(), 0.05)
    weights = np.zeros((3, 3))
    for (y, x), share in zip(_DIRECTIONS, shares):
        weights[1 + y, 1 + x] = weights[1 - y, 1 - x] = share
    return weights / weights.sum()


@kernel
def _track(
    signal: np.ndarray, weights: np.ndarray, order: np.ndarray, gain: np.ndarray, fringe: np.ndarray
) -> np.ndarray:
    """Return the loop's phase at the pixels in `order` (flat indices), and NaN elsewhere.

    A neighbour of phase φ and frequency f, at the offset d, gives the prediction p = φ + f·d and
    the detector output e. The pixel's phase is the weighted mean of p + a e, and its frequency
    that of f + b e d / |d|², with the gains a (`gain`) and b. `fringe` is the local fringe
    frequency, (rows, cols, 2) in rad/pixel.
    """
    rows, cols = signal.shape
    phase = np.full(signal.shape, np.nan, np.float32)
    frequency = fringe.copy()
    for pixel in order:
        row, col = divmod(pixel, cols)
        value, phase_gain = signal[row, col], gain[row, col]
        # Half of a² / (2 - a), the optimum in one dimension, since neighbours also feed each other.
        frequency_gain = phase_gain**2 / (2 - phase_gain) / 2
        total = estimate = down = across = 0.0
        for y in range(max(row - 1, 0), min(row + 2, rows)):
            for x in range(max(col - 1, 0), min(col + 2, cols)):
                if np.isnan(phase[y, x]):
                    continue
                dy, dx = row - y, col - x
                predicted = phase[y, x] + dy * frequency[y, x, 0] + dx * frequency[y, x, 1]
                detected = value.imag * np.cos(predicted) - value.real * np.sin(predicted)
                pull = frequency_gain * detected / (dy**2 + dx**2)
                weight = weights[1 + dy, 1 + dx]
                estimate += weight * (predicted + phase_gain * detected)
                down += weight * (frequency[y, x, 0] + dy * pull)
                across += weight * (frequency[y, x, 1] + dx * pull)
                total += weight
        if not total:
            phase[row, col] = np.angle(value)
            continue
        phase[row, col] = estimate / total
        for axis, tracked in enumerate((down / total, across / total)):
            error = (fringe[row, col, axis] - tracked + np.pi) % (2 * np.pi) - np.pi
            frequency[row, col, axis] = tracked + _FREQUENCY_AID * error
    return phase
