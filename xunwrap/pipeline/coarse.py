"""Step 2: unwrap the coarse grid of the whole image.

Each tile's phase has an arbitrary offset, so the unknowns are whole cycles k at the nodes. They
minimise Σ w |kᵦ − kₐ − jump| over the edges (a, b), where the jump is the measured step minus the
difference of the two nodes' phases, in cycles. Then ruptures, weak links and gaps are dealt with.
"""

import numpy as np

from xunwrap.kernels.windows import dilate
from xunwrap.pipeline import nodes as planes
from xunwrap.pipeline.bridging import bridge
from xunwrap.pipeline.crossings import crossing_faults
from xunwrap.pipeline.links import sever_weak_links
from xunwrap.pipeline.ruptures import decide_ruptures
from xunwrap.pipeline.settings import Settings
from xunwrap.solvers import mcf
from xunwrap.solvers.multigrid import integrate
from xunwrap.solvers.protocol import Steerable

TAU = 2 * np.pi

AT_NODES, ON_GRID, RUPTURE, LINK, SUSPECT = range(5)
"""The planes of the coarse solve: the phase at the nodes' own pixels, NaN in gaps; the phase on a
regular grid; 1 beside the ruptures and the weak links that no component may cross; and 1 beyond a
fault that is only suspected."""

# IRLS divides each weight by max(misfit, floor). The floor, in cycles, falls from round to round,
# so that the solution goes gradually from least squares to least absolute misfit.
_MISFIT_FLOORS = np.geomspace(0.3, 0.003, 12)


def solve_coarse(settings: Settings, step: int, tile_nodes: list[list[np.ndarray]]) -> np.ndarray:
    """Return the five planes above, from every tile's nodes, which are `step` pixels apart.

    The median of the phase lies within half a cycle of 0.
    """
    nodes = np.block(tile_nodes)
    phase = nodes[planes.PHASE].astype(np.float64)
    known = np.isfinite(phase)
    if not known.any():
        return np.array([phase, *np.zeros((4, *phase.shape))], np.float32)
    steps, edge_weights = planes.edges(nodes, planes.STEP), planes.edge_weights(nodes)
    # Within a tile the jumps are 0. Across a seam they are the cycles between the two tiles.
    jumps = [(rise - np.diff(phase, axis=axis)) / TAU for axis, rise in enumerate(steps)]
    jumps = [np.nan_to_num(jump) for jump in jumps]
    cycles, parts = _reconcile_tiles(settings, jumps, edge_weights)
    heights, data_weight = (
        _cut_heights(nodes, jumps, edge_weights, cycles),
        nodes[planes.DATA_WEIGHT :],
    )
    data_weight = data_weight * (data_weight.sum() / max(np.square(data_weight).sum(), 1e-30))
    movable = isinstance(settings.solver, Steerable)
    offsets, ruptures = decide_ruptures(heights, data_weight, known, movable)
    heights = _cut_heights(nodes, jumps, edge_weights, cycles + offsets)
    rises, cuts = (nodes[plane : plane + 2] for plane in (planes.STEP, planes.CUT_HEIGHT))
    slopes = (rises - TAU * cuts) / step
    ruptures, suspect = crossing_faults(heights, data_weight, known, ruptures, slopes)
    ruptures |= dilate(ruptures, 1) & ~known  # or labels would join around its end, on a shore
    joined = np.isfinite(rises)
    parts, links = sever_weak_links(parts, joined, data_weight)
    shifts = nodes[[planes.ROW_SHIFT, planes.COLUMN_SHIFT]] / step
    coarse = np.array(
        bridge(phase + TAU * (cycles + offsets), parts, shifts, edge_weights, settings.snap)
    )
    coarse -= TAU * np.rint(np.median(coarse[AT_NODES][known]) / TAU)
    return np.array([*coarse, ruptures, links, suspect], np.float32)


def _cut_heights(
    nodes: np.ndarray, jumps: list[np.ndarray], edge_weights: list[np.ndarray], cycles: np.ndarray
) -> np.ndarray:
    """Return the tiles' own cuts, plus those that adding `cycles` to the nodes makes."""
    heights = nodes[planes.CUT_HEIGHT : planes.CUT_HEIGHT + 2].copy()
    for axis, height in enumerate(planes.edges(heights, 0)):
        height += (np.diff(cycles, axis=axis) - jumps[axis]) * (edge_weights[axis] > 0)
    return heights


def _reconcile_tiles(
    settings: Settings, jumps: list[np.ndarray], weights: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the cycles to add to each node, and labels of the parts that no known step joins."""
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
    """Solve by weighted least squares, or with `reweight` by iterative reweighting (IRLS).

    Plain least squares spreads the step of a fault over the image. IRLS approaches the L1 solution,
    which keeps it on a line.
    """
    cycles = integrate(*jumps, *weights, start=start, tolerance=0.01)
    for floor in _MISFIT_FLOORS if reweight else ():
        misfits = [np.abs(np.diff(cycles, axis=axis) - jump) for axis, jump in enumerate(jumps)]
        if max(misfit[w > 0].max(initial=0) for misfit, w in zip(misfits, weights)) < 1e-3:
            break
        reweighted = [w / np.maximum(misfit, floor) for misfit, w in zip(misfits, weights)]
        cycles = integrate(*jumps, *reweighted, start=cycles, tolerance=0.02, max_iterations=4)
    return cycles


def _rounded(cycles: np.ndarray, parts: np.ndarray) -> np.ndarray:
    """Round to whole cycles, after removing each part's circular mean fraction of a cycle."""
    sine, cosine = (np.bincount(parts.ravel(), f(TAU * cycles).ravel()) for f in (np.sin, np.cos))
    return np.rint(cycles - np.arctan2(sine, cosine)[parts] / TAU)
