"""Least squares reweighted towards least absolute values, on a grid that is fine only at residues.

Plain least squares spreads the misfit of a residue over the whole image. Dividing each weight by
its edge's last misfit gathers it on a line instead, which leaves the steps within a square that is
free of residues exactly fitted. So such a square is one unknown, and the work of a round goes
with the number of residues rather than of pixels.
"""

from typing import NamedTuple

import numpy as np

from xunwrap.estimate.residues import Gradient, curl, edge_ends, whole_loops
from xunwrap.kernels.jit import kernel
from xunwrap.kernels.resample import halved
from xunwrap.kernels.windows import dilate
from xunwrap.solvers.coarsening import Graph
from xunwrap.solvers.multigrid import solve_laplacian

_LARGEST_SQUARE_LEVEL = 4
_CONSISTENT = 1e-2  # radians; far above float32 rounding
# A square with a pixel weaker than this share of its strongest is split, so a cut can pass there.
_EVEN = 0.05
# The smallest misfit, in radians, by which a weight is divided, from round to round.
_FLOORS = np.geomspace(1.0, 0.1, 5)
_TOLERANCE = 0.2
_FIRST_ITERATIONS, _ITERATIONS = 30, 2


class Edges(NamedTuple):
    """What is known about the steps between neighbours."""

    steps: Gradient
    """The measured steps."""
    expected: Gradient
    """The local frequency, within π of them. A cycle towards it costs less than one away."""
    trust: np.ndarray
    """The weight of each pixel; 0 where there is no data."""

    @property
    def weights(self) -> Gradient:
        """An edge is as weak as its weaker end."""
        wy, wx = (np.minimum(start, end) for start, end in edge_ends(self.trust))
        return wy, wx


def integrate_reweighted(edges: Edges, pins: np.ndarray | None = None) -> np.ndarray:
    """The phase that minimises the weighted absolute misfit of the steps.

    The first round takes every misfit to be π, which makes it the weighted least-squares integral
    of the expected steps: the coarse phase. `pins` holds the phase of the pixels that are fixed,
    and NaN elsewhere.
    """
    pins = np.full(edges.trust.shape, np.nan, np.float32) if pins is None else pins
    levels = _square_levels(edges, np.isfinite(pins))
    arrays = (*edges.steps, *edges.expected, *edges.weights)
    dy, dx, ey, ex, wy, wx = (np.require(array, np.float32, ["C", "W"]) for array in arrays)
    node, base, size = _number_squares(levels, dy, dx, pins)
    links = np.concatenate(
        [_links(node, base, dy, ey, wy, 1, 0), _links(node, base, dx, ex, wx, 0, 1)]
    )
    links = links[np.argsort(links[:, 1], kind="stable")]
    low, high = np.ascontiguousarray(links[:, :2].T, np.uint32)
    terms = np.ascontiguousarray(links[:, 2:].T)

    offset, weight = np.zeros(size), np.empty(low.size)
    graph = Graph(low, high, weight, size)
    force = _reweight(low, high, terms, offset, np.pi, np.pi, weight)
    offset += solve_laplacian(graph, force, _TOLERANCE, _FIRST_ITERATIONS)
    for floor in _FLOORS:
        force = _reweight(low, high, terms, offset, floor, np.inf, weight)
        offset += solve_laplacian(graph, force, _TOLERANCE, _ITERATIONS)
    return base + offset.astype(np.float32)[node]


def _square_levels(edges: Edges, pinned: np.ndarray) -> np.ndarray:
    """For each pixel, log2 of the side of the largest aligned rigid square; -1 without data."""
    valid = edges.trust > 0
    twisted = np.zeros(valid.shape, bool)
    twisted[:-1, :-1] = (np.abs(curl(*edges.steps)) > _CONSISTENT) & whole_loops(valid)
    calm = edges.trust * ~(pinned | dilate(twisted, 1))
    padding = [(0, -size % 2**_LARGEST_SQUARE_LEVEL) for size in calm.shape]
    weakest = strongest = np.pad(calm, padding, "edge")
    rigid = []
    for _ in range(_LARGEST_SQUARE_LEVEL):
        weakest, strongest = halved(weakest, np.minimum), halved(strongest, np.maximum)
        rigid.append(weakest > _EVEN * strongest)
    levels = np.zeros(weakest.shape, np.int8)
    for squares in reversed(rigid):
        levels = (levels + squares).repeat(2, axis=1).repeat(2, axis=0)
    return levels[: calm.shape[0], : calm.shape[1]] - ~valid


@kernel
def _number_squares(
    levels: np.ndarray, dy: np.ndarray, dx: np.ndarray, pins: np.ndarray
) -> tuple[np.ndarray, np.ndarray, int]:
    """Each pixel's node, its phase relative to the node, and the number of nodes.

    Pinned pixels and those without data belong to the ground.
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
def _links(
    node: np.ndarray,
    base: np.ndarray,
    steps: np.ndarray,
    expected: np.ndarray,
    weights: np.ndarray,
    down: int,
    right: int,
) -> np.ndarray:
    """Rows of low node, high node, wanted difference, weight, and weight times lean.

    The edges along one side of a square agree, and so make one link.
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
            wanted = sign * (steps[y, x] + base[y, x] - base[y + down, x + right])
            lean = sign * (steps[y, x] - expected[y, x]) / np.pi
            row = latest[x] if right else count - 1
            same = links[row, 0] == low and links[row, 1] == high
            if not (same and abs(links[row, 2] - wanted) < _CONSISTENT):
                row = latest[x] = count
                count += 1
                links[row, 0], links[row, 1], links[row, 2] = low, high, wanted
                links[row, 3] = links[row, 4] = 0
            links[row, 3] += weights[y, x]
            links[row, 4] += weights[y, x] * lean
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
    """Fill `weight` for the next round, and return the residual of its normal equations."""
    force = np.zeros(offset.size)
    for link in range(low.size):
        misfit = offset[high[link]] - offset[low[link]] - terms[0, link]
        weight[link] = terms[1, link] / min(max(abs(misfit), floor), ceiling)
        pull = weight[link] * misfit + terms[2, link]
        force[low[link]] += pull
        force[high[link]] -= pull
    return force
