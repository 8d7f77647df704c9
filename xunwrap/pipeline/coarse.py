"""Step 2: one solve over the whole image's coarse grid."""

import numpy as np

from xunwrap.pipeline import nodes as planes
from xunwrap.pipeline.bridging import bridge
from xunwrap.pipeline.settings import Settings
from xunwrap.solvers import mcf
from xunwrap.solvers.multigrid import integrate

TAU = 2 * np.pi

AT_NODES, ON_GRID = range(2)
"""The planes of the coarse phase: at the nodes' own pixels, NaN in gaps; and on a regular grid."""

# A tile's weak step is kept with a small weight. Swapping it for a smoothed one loses whole slopes.
_LEAST_WEIGHT = 2e-3
# The smallest misfit, in cycles, by which a weight is divided, from round to round.
_MISFIT_FLOORS = np.geomspace(0.3, 0.003, 12)


def solve_coarse(settings: Settings, step: int, reports: list[list[np.ndarray]]) -> np.ndarray:
    """The coarse phase, from every tile's nodes. Its median lies within half a cycle of 0."""
    nodes = np.block(reports)
    phase = nodes[planes.PHASE].astype(np.float64)
    known = np.isfinite(phase)
    if not known.any():
        return np.array([phase, np.zeros_like(phase)], np.float32)
    steps = nodes[planes.STEP_DOWN, :-1], nodes[planes.STEP_RIGHT, :, :-1]
    weights = nodes[planes.WEIGHT_DOWN, :-1], nodes[planes.WEIGHT_RIGHT, :, :-1]
    # Within a tile the jumps are 0. Across a seam they are the cycles between the two tiles.
    jumps = [(rise - np.diff(phase, axis=axis)) / TAU for axis, rise in enumerate(steps)]
    trust = [np.where(np.isnan(j), 0, np.maximum(w, _LEAST_WEIGHT)) for j, w in zip(jumps, weights)]
    cycles, parts = _reconcile_tiles(settings, [np.nan_to_num(jump) for jump in jumps], trust)
    shifts = nodes[[planes.ROW_SHIFT, planes.COLUMN_SHIFT]] / step
    coarse = np.array(bridge(phase + TAU * cycles, parts, shifts, trust, settings.snap))
    coarse -= TAU * np.rint(np.median(coarse[AT_NODES][known]) / TAU)
    return coarse.astype(np.float32)


def _reconcile_tiles(
    settings: Settings, jumps: list[np.ndarray], weights: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """The cycles to add to each node, and labels of the parts that no known step joins."""
    whole, costs = mcf.empty_network((jumps[1].shape[0], jumps[0].shape[1]))
    for edges, jump, weight in zip(mcf.INNER_EDGES, jumps, weights):
        whole[edges] = np.rint(jump)
        cost = np.ceil(weight * (mcf.MAX_COST // 2 - 1))
        costs[:, *edges] = np.where(weight > 0, cost, mcf.GAP)
    if settings.coarse == "flow":
        mcf.remove_residues(whole, costs)
    cycles, parts = mcf.integrate_jumps(whole, costs)
    if settings.coarse == "flow":
        return cycles, parts
    if settings.snap:
        jumps = [np.rint(jump) for jump in jumps]
    cycles = _least_squares(jumps, weights, cycles, reweight=settings.coarse == "reweighted")
    return (_rounded(cycles, parts) if settings.snap else cycles), parts


def _least_squares(
    jumps: list[np.ndarray], weights: list[np.ndarray], start: np.ndarray, reweight: bool
) -> np.ndarray:
    """Plain least squares smears a fault; dividing the weights by the misfits gathers it again."""
    cycles = integrate(*jumps, *weights, start=start, tolerance=0.01)
    for floor in _MISFIT_FLOORS if reweight else ():
        misfits = [np.abs(np.diff(cycles, axis=axis) - jump) for axis, jump in enumerate(jumps)]
        if max(misfit[w > 0].max(initial=0) for misfit, w in zip(misfits, weights)) < 1e-3:
            break
        leaning = [w / np.maximum(misfit, floor) for misfit, w in zip(misfits, weights)]
        cycles = integrate(*jumps, *leaning, start=cycles, tolerance=0.02, max_iterations=4)
    return cycles


def _rounded(cycles: np.ndarray, parts: np.ndarray) -> np.ndarray:
    """Round, after taking out the fraction that each part floats by."""
    sine, cosine = (np.bincount(parts.ravel(), f(TAU * cycles).ravel()) for f in (np.sin, np.cos))
    return np.rint(cycles - np.arctan2(sine, cosine)[parts] / TAU)
