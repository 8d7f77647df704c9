"""Carrying the coarse phase across gaps, by weighted multigrid.

The slope is extended smoothly into the gaps and integrated at a tiny weight. The parts of land
are rigid beside that, so each takes the offset that all the ways across agree on.
"""

import numpy as np
from scipy import ndimage

from xunwrap.estimate.residues import edge_ends
from xunwrap.kernels.resample import halved
from xunwrap.kernels.smooth import gaussian
from xunwrap.solvers.multigrid import integrate

TAU = 2 * np.pi

# An edge in a gap weighs this much of a good one, over the cube of its cells from land: the error
# of a guessed slope builds up along the way, so the narrow crossings must decide.
_GAP_WEIGHT = 3e-3
_FARTHEST = 15
_SLOPE_SIGMA = 1.0
# Offsets this near a whole cycle are fixed first, and then help to place the other parts.
_SURE_FRACTIONS = (0.2, 0.5)
_TOLERANCE = 0.2  # radians
_MOST_ITERATIONS = 30
# How much evidence a scale needs before its slope counts as much as the next coarser one's.
_EVIDENCE = 0.1


def bridge(
    phase: np.ndarray, parts: np.ndarray, shifts: np.ndarray, trust: list[np.ndarray], snap: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Move the `parts` of `phase` onto one surface, by whole cycles if `snap`.

    `phase` is NaN in gaps, and a node lies `shifts` cells off its place on the grid. Returns the
    moved phase, and the surface on the regular grid with the gaps filled.
    """
    known = np.isfinite(phase)
    regular = known & ~shifts.any(axis=0)
    sizes = np.bincount(parts[known], minlength=parts.max() + 1)
    placed = np.arange(sizes.size) == sizes.argmax()
    if regular.all() and placed.all():
        return phase, phase
    slopes = [_slope(phase, regular, trust[axis], axis) for axis in (0, 1)]
    to_grid = slopes[0] * shifts[0] + slopes[1] * shifts[1]
    level = np.where(known, phase - to_grid, 0)
    firm = [_normalised(weight) for weight in trust]
    steps, weights = _ways(level, known, firm, slopes)
    mass = known * _GAP_WEIGHT
    for weight, (start, end) in zip(firm, edge_ends(mass)):
        start += weight
        end += weight
    masses = np.bincount(parts.ravel(), mass.ravel())

    surface = level
    for sure in (*_SURE_FRACTIONS, None):
        surface = integrate(
            *steps,
            *weights,
            start=surface,
            anchor=level,
            anchor_weight=mass * placed[parts],
            tolerance=_TOLERANCE,
            max_iterations=_MOST_ITERATIONS,
        )
        waiting = ~placed & (sizes > 0)
        if not waiting.any():
            break
        offsets = np.bincount(parts.ravel(), (mass * (surface - level)).ravel()) / (
            TAU * masses.clip(1e-30)
        )
        cycles = np.rint(offsets) if snap else offsets
        ready = waiting & (np.abs(offsets - cycles) <= sure)
        level += TAU * (cycles * ready)[parts]
        placed |= ready
    return np.where(known, level + to_grid, np.nan), surface


def _ways(
    level: np.ndarray, known: np.ndarray, firm: list[np.ndarray], slopes: list[np.ndarray]
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Each edge's step and weight: what was measured, as far as it is firm, and else the slope."""
    offshore = 1.0 + ndimage.distance_transform_cdt(~known, "taxicab").clip(max=_FARTHEST)
    steps, weights = [], []
    for axis, ends in enumerate(edge_ends(offshore)):
        loose, guess = _GAP_WEIGHT / np.maximum(*ends) ** 3, edge_ends(slopes[axis])[axis][0]
        weights.append(firm[axis] + loose)
        steps.append((firm[axis] * np.diff(level, axis=axis) + loose * guess) / weights[axis])
    return steps, weights


def _normalised(trust: np.ndarray) -> np.ndarray:
    """Near 1 on the image's good edges, and far less on the weak ones along a noisy shore."""
    weight = trust**2
    return weight * weight.sum() / max(np.square(weight).sum(), 1e-30)


def _slope(phase: np.ndarray, regular: np.ndarray, trust: np.ndarray, axis: int) -> np.ndarray:
    """Radians to the next node along `axis`, smoothed, at every node."""
    weight = np.where(np.logical_and(*edge_ends(regular)[axis]), trust, 0)
    if not weight.any():
        return np.zeros(phase.shape)
    weight = _normalised(weight)
    total = np.where(weight > 0, weight * np.diff(phase, axis=axis), 0)
    last = [(0, 1 - axis), (0, axis)]
    return _filled_mean(np.pad(total, last), np.pad(weight, last))


def _filled_mean(total: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """A weighted local mean, which falls back on ever coarser scales where weight is lacking."""
    if weight.size == 1:
        return total / weight
    total, weight = gaussian(total, _SLOPE_SIGMA), gaussian(weight, _SLOPE_SIGMA)
    wider = _filled_mean(halved(total), halved(weight)).repeat(2, 0).repeat(2, 1)
    wider = wider[: weight.shape[0], : weight.shape[1]]
    return (total + _EVIDENCE * wider) / (weight + _EVIDENCE)
