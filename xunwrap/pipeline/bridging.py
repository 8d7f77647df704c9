"""Carrying the coarse phase across gaps, by weighted least squares with a multigrid solver.

The phase gradient of the land is extrapolated into the gaps, and integrated there at a very small
weight. So each part of land moves as a rigid whole, to the offset that best fits all edges across
the gaps. The offsets are then rounded to whole cycles, the least ambiguous first.
"""

import numpy as np
from scipy import ndimage

from xunwrap.estimate.residues import edge_ends
from xunwrap.kernels.resample import halved
from xunwrap.kernels.smooth import gaussian
from xunwrap.solvers.multigrid import integrate

TAU = 2 * np.pi

# The far bank of `river` shows these constants, but only over many seeds, as it is often nearly
# half a cycle off. An edge in a gap has this weight, over the cube of its distance from land in
# cells, up to `_FARTHEST`. The error of an extrapolated slope adds up along the way, so narrow
# crossings must decide. A higher weight bends the land, and a lower one conditions the solve worse.
_GAP_WEIGHT = 3e-3
_FARTHEST = 15
# The Gaussian for the slope, in cells. Narrower is noisier, and wider is less local.
_SLOPE_SIGMA = 1.0
# Offsets this near a whole cycle are fixed first, and then help to place the other parts.
_SURE_FRACTIONS = (0.2, 0.5)
# Radians, and iterations, for each solve. More accuracy only takes longer.
_TOLERANCE = 0.2
_MOST_ITERATIONS = 30
# The weight that a scale needs for its slope to count as much as the next coarser one's. It trades
# off as `_SLOPE_SIGMA` does.
_EVIDENCE = 0.1


def bridge(
    phase: np.ndarray,
    parts: np.ndarray,
    shifts: np.ndarray,
    edge_weights: list[np.ndarray],
    snap: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """Shift each of the labelled `parts` of `phase` onto one surface, by whole cycles if `snap`.

    `phase` is in radians, and NaN in gaps. `shifts`, (2, rows, columns), are the nodes' offsets
    from the regular grid, in cells. The largest part stays fixed. Returns the shifted phase, and
    the surface on the regular grid with the gaps filled.
    """
    known = np.isfinite(phase)
    regular = known & ~shifts.any(axis=0)
    sizes = np.bincount(parts[known], minlength=parts.max() + 1)
    placed = np.arange(sizes.size) == sizes.argmax()
    if regular.all() and placed.all():
        return phase, phase
    slopes = [_slope(phase, regular, edge_weights[axis], axis) for axis in (0, 1)]
    to_grid = slopes[0] * shifts[0] + slopes[1] * shifts[1]
    level = np.where(known, phase - to_grid, 0)
    measured = [_normalised(weight) for weight in edge_weights]
    steps, weights = _steps_and_weights(level, known, measured, slopes)
    node_weight = known * _GAP_WEIGHT
    for weight, (start, end) in zip(measured, edge_ends(node_weight)):
        start += weight
        end += weight
    part_weight = np.bincount(parts.ravel(), node_weight.ravel())

    surface = level
    for sure in (*_SURE_FRACTIONS, None):
        surface = integrate(
            *steps,
            *weights,
            start=surface,
            anchor=level,
            anchor_weight=node_weight * placed[parts],
            tolerance=_TOLERANCE,
            max_iterations=_MOST_ITERATIONS,
        )
        waiting = ~placed & (sizes > 0)
        if not waiting.any():
            break
        offsets = np.bincount(parts.ravel(), (node_weight * (surface - level)).ravel()) / (
            TAU * part_weight.clip(1e-30)
        )
        cycles = np.rint(offsets) if snap else offsets
        ready = waiting & (np.abs(offsets - cycles) <= sure)
        level += TAU * (cycles * ready)[parts]
        placed |= ready
    return np.where(known, level + to_grid, np.nan), surface


def _steps_and_weights(
    level: np.ndarray, known: np.ndarray, measured: list[np.ndarray], slopes: list[np.ndarray]
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Return each edge's step and weight: the weighted mean of the measured step and the
    local slope.
    """
    distance = 1.0 + ndimage.distance_transform_cdt(~known, "taxicab").clip(max=_FARTHEST)
    steps, weights = [], []
    for axis, ends in enumerate(edge_ends(distance)):
        gap_weight, guess = _GAP_WEIGHT / np.maximum(*ends) ** 3, edge_ends(slopes[axis])[axis][0]
        weights.append(measured[axis] + gap_weight)
        steps.append(
            (measured[axis] * np.diff(level, axis=axis) + gap_weight * guess) / weights[axis]
        )
    return steps, weights


def _normalised(edge_weights: np.ndarray) -> np.ndarray:
    """Return w² Σw² / Σw⁴: near 1 on the image's good edges, and far less along a noisy shore."""
    weight = edge_weights**2
    return weight * weight.sum() / max(np.square(weight).sum(), 1e-30)


def _slope(
    phase: np.ndarray, regular: np.ndarray, edge_weights: np.ndarray, axis: int
) -> np.ndarray:
    """Return radians to the next node along `axis`, smoothed, at every node."""
    weight = np.where(np.logical_and(*edge_ends(regular)[axis]), edge_weights, 0)
    if not weight.any():
        return np.zeros(phase.shape)
    weight = _normalised(weight)
    total = np.where(weight > 0, weight * np.diff(phase, axis=axis), 0)
    last = [(0, 1 - axis), (0, axis)]
    return _filled_mean(np.pad(total, last), np.pad(weight, last))


def _filled_mean(total: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Return a weighted local mean, which falls back on ever coarser scales where weight
    is lacking.
    """
    if weight.size == 1:
        return total / weight
    total, weight = gaussian(total, _SLOPE_SIGMA), gaussian(weight, _SLOPE_SIGMA)
    wider = _filled_mean(halved(total), halved(weight)).repeat(2, 0).repeat(2, 1)
    wider = wider[: weight.shape[0], : weight.shape[1]]
    return (total + _EVIDENCE * wider) / (weight + _EVIDENCE)
