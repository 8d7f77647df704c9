"""L1-norm integration of a phase gradient by iteratively reweighted least squares (IRLS).

It approximately minimises Σ w (|m| + λ m) over the edges between pixels. w is the edge's weight,
and its misfit m is the difference of the result minus the measured difference d, in radians.
λ = (d - f) / π, for the local frequency f, makes a cycle towards f cheaper than one away from it.

Plain least squares spreads the misfit of a residue over the whole image. IRLS divides each weight
by the edge's last |m|, which concentrates the misfit on lines, and fits the edges inside a
residue-free square exactly. Such a *rigid* square of a quadtree is therefore one unknown, and the
work of an iteration grows with the number of residues rather than of pixels.
"""

from typing import NamedTuple

import numpy as np

from xunwrap.estimate.residues import Gradient, curl, edge_ends, whole_loops
from xunwrap.kernels.jit import kernel
from xunwrap.kernels.resample import halved
from xunwrap.kernels.windows import dilate
from xunwrap.solvers.coarsening import Graph
from xunwrap.solvers.multigrid import solve_laplacian

# These are judgements unless a test is named. `benchmarks.methods` scores the solver as a whole.
_LARGEST_SQUARE_LEVEL = 4
"""Rigid squares have sides of up to 2⁴ pixels. Larger means fewer unknowns, but coarser cuts."""
_CONSISTENT = 1e-2
"""Radians within which a loop counts as closed: far above float32 rounding, and far below 2π."""
_MIN_WEIGHT_RATIO = 0.05
"""A square is split if its lowest weight is under this fraction of its highest, so that a cut can
follow a weak line. Higher adds unknowns, and lower hides such lines
(`test_steering_puts_the_tile_on_the_pinned_cycles`)."""
_MISFIT_FLOORS = np.geomspace(1.0, 0.1, 5)
"""The least |m| by which a weight is divided, in radians, for each reweighting. More and lower
floors make the cuts sharper, and take longer."""
_TOLERANCE = 0.2
"""Radians at which each linear solve stops: well under the π that would change a cycle."""
_FIRST_ITERATIONS, _ITERATIONS = 30, 2
"""The most multigrid iterations in the first solve and in each later one, which starts from the
last. More take longer; fewer leave a solve short of the tolerance."""


class Edges(NamedTuple):
    """The data of the fit. A `Gradient` is radians per pixel, as (ny - 1, nx) and (ny, nx - 1)."""

    steps: Gradient
    """The measured differences d between neighbours."""
    expected: Gradient
    """The local frequency f, within π of d."""
    trust: np.ndarray
    """(ny, nx): the weight of each pixel; 0 where there is no data."""

    @property
    def weights(self) -> Gradient:
        """Each edge's weight: the lower of its two pixels'."""
        wy, wx = (np.minimum(start, end) for start, end in edge_ends(self.trust))
        return wy, wx


def integrate_reweighted(edges: Edges, pins: np.ndarray | None = None) -> np.ndarray:
    """Return the phase (ny, nx), in radians, that minimises the weighted absolute misfit.

    The first solve takes every |m| to be π, which makes it the weighted least-squares integral of
    the local frequency. `pins`, (ny, nx), holds the phase of the fixed pixels, and NaN elsewhere.
    """
    pins = np.full(edges.trust.shape, np.nan, np.float32) if pins is None else pins
    levels = _square_levels(edges, np.isfinite(pins))
    arrays = (*edges.steps, *edges.expected, *edges.weights)
    dy, dx, ey, ex, wy, wx = (np.require(array, np.float32, ["C", "W"]) for array in arrays)
    node, base, size = _number_squares(levels, dy, dx, pins)
    links = np.concatenate(
        [
            _edges_between_squares(node, base, dy, ey, wy, 1, 0),
            _edges_between_squares(node, base, dx, ex, wx, 0, 1),
        ]
    )
    links = links[np.argsort(links[:, 1], kind="stable")]
    low, high = np.ascontiguousarray(links[:, :2].T, np.uint32)
    terms = np.ascontiguousarray(links[:, 2:].T)

    offset, weight = np.zeros(size), np.empty(low.size)
    graph = Graph(low, high, weight, size)
    residual = _reweight(low, high, terms, offset, np.pi, np.pi, weight)
    offset += solve_laplacian(graph, residual, _TOLERANCE, _FIRST_ITERATIONS)
    for floor in _MISFIT_FLOORS:
        residual = _reweight(low, high, terms, offset, floor, np.inf, weight)
        offset += solve_laplacian(graph, residual, _TOLERANCE, _ITERATIONS)
    return base + offset.astype(np.float32)[node]


def _square_levels(edges: Edges, pinned: np.ndarray) -> np.ndarray:
    """Return, for each pixel, log2 of the side of the largest aligned rigid square; -1
    without data.
    """
    valid = edges.trust > 0
    residue = np.zeros(valid.shape, bool)
    residue[:-1, :-1] = (np.abs(curl(*edges.steps)) > _CONSISTENT) & whole_loops(valid)
    weight = edges.trust * ~(pinned | dilate(residue, 1))
    padding = [(0, -size % 2**_LARGEST_SQUARE_LEVEL) for size in weight.shape]
    weakest = strongest = np.pad(weight, padding, "edge")
    rigid = []
    for _ in range(_LARGEST_SQUARE_LEVEL):
        weakest, strongest = halved(weakest, np.minimum), halved(strongest, np.maximum)
        rigid.append(weakest > _MIN_WEIGHT_RATIO * strongest)
    levels = np.zeros(weakest.shape, np.int8)
    for squares in reversed(rigid):
        levels = (levels + squares).repeat(2, axis=1).repeat(2, axis=0)
    return levels[: weight.shape[0], : weight.shape[1]] - ~valid


@kernel
def _number_squares(
    levels: np.ndarray, dy: np.ndarray, dx: np.ndarray, pins: np.ndarray
) -> tuple[np.ndarray, np.ndarray, int]:
    """Return each pixel's node, its phase relative to that node, and the number of nodes.

    A node is a rigid square. Pinned pixels and those without data belong to node 0, the ground.
    """
    node, base = np.zeros(levels.shape, np.uint32), np.zeros(levels.shape, np.float32)
    count = 1
    for y in range(levels.shape[0]):
        for x in range(levels.shape[1]):
            if levels[y, x] < 0:
                continue
            within = (1 << levels[y, x]) - 1
            if y & within:
                node[y, x], base[y, x] = node[y - 1, x], base[y - 1, x] + dy[y - 1, x]
            elif x & within:
                node[y, x], base[y, x] = node[y, x - 1], base[y, x - 1] + dx[y, x - 1]
            elif np.isnan(pins[y, x]):
                node[y, x] = count
                count += 1
            else:
                base[y, x] = pins[y, x]
    return node, base, count


@kernel
def _edges_between_squares(
    node: np.ndarray,
    base: np.ndarray,
    steps: np.ndarray,
    expected: np.ndarray,
    weights: np.ndarray,
    down: int,
    right: int,
) -> np.ndarray:
    """Return the graph's edges along one axis, as (edges, 5): low node, high node,
    target, w and w λ.

    The target is the difference between the two nodes at which m = 0. The pixel edges along one
    side of a square have the same target, and are summed into one.
    """
    links = np.empty((steps.size + 1, 5))
    links[0] = 0
    latest = np.zeros(steps.shape[1], np.int64)
    count = 1
    for y in range(steps.shape[0]):
        for x in range(steps.shape[1]):
            start, end = node[y, x], node[y + down, x + right]
            if start == end or weights[y, x] == 0:
                continue
            low, high, sign = min(start, end), max(start, end), 1.0 if start < end else -1.0
            target = sign * (steps[y, x] + base[y, x] - base[y + down, x + right])
            asymmetry = sign * (steps[y, x] - expected[y, x]) / np.pi
            row = latest[x] if right else count - 1
            same = links[row, 0] == low and links[row, 1] == high
            if not (same and abs(links[row, 2] - target) < _CONSISTENT):
                row = latest[x] = count
                count += 1
                links[row, 0], links[row, 1], links[row, 2] = low, high, target
                links[row, 3] = links[row, 4] = 0
            links[row, 3] += weights[y, x]
            links[row, 4] += weights[y, x] * asymmetry
    return links[1:count]


@kernel
def _reweight(
    low: np.ndarray,
    high: np.ndarray,
    terms: np.ndarray,
    offset: np.ndarray,
    floor: float,
    ceiling: float,
    weight: np.ndarray,
) -> np.ndarray:
    """Set `weight` to w / |m|, and return the residual of the normal equations at `offset`.

    `terms` is (3, edges): target, w and w λ. |m| is clipped to `floor` and `ceiling`.
    """
    residual = np.zeros(offset.size)
    for link in range(low.size):
        misfit = offset[high[link]] - offset[low[link]] - terms[0, link]
        weight[link] = terms[1, link] / min(max(abs(misfit), floor), ceiling)
        gradient = weight[link] * misfit + terms[2, link]
        residual[low[link]] += gradient
        residual[high[link]] -= gradient
    return residual
