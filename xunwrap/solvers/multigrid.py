"""Weighted least-squares integration of a gradient, by aggregation-based algebraic multigrid.

The normal equations are A x = b, where A is the Laplacian of the weighted graph of pixels. An
*anchor*, a target value for one pixel, is an edge to the graph's ground node. A connected part with
no anchor has a free constant.

The solver is flexible conjugate gradients (CG), preconditioned by a K-cycle. That is a V-cycle
(forward Gauss-Seidel, coarse correction, backward Gauss-Seidel) in which each coarse system is
itself solved by one or two steps of CG.
"""

from typing import NamedTuple

import numpy as np

from xunwrap.kernels.jit import inline, kernel
from xunwrap.solvers.coarsening import Graph, coarsen

_LONGEST_STEP = 8.0
"""The limit on CG's step length, a judgement. Useful steps are near 1, and a limit near that would
slow convergence. Far longer ones come from rounding errors along a free constant."""
_FINEST_TOLERANCE = 1e-9
"""Higher limits the accuracy. Lower iterates on rounding errors, and the free constants drift
(`test_a_tolerance_of_zero_gives_the_exact_solution`)."""


class _Levels(NamedTuple):
    """The graphs of all levels, concatenated from fine to coarse, with one numbering."""

    parent: np.ndarray
    """(nodes,): the node on the next coarser level."""
    low: np.ndarray
    """(edges,), as are `high` and `weight`: see `Graph`."""
    high: np.ndarray
    weight: np.ndarray
    nodes: np.ndarray
    """(levels + 1,): where each level's nodes start."""
    edges: np.ndarray
    """(levels + 1,): where each level's edges start."""
    steps: np.ndarray
    """(levels,): the steps of CG in one visit to each level."""


class _Vectors(NamedTuple):
    """The vectors of CG. Each is float64 (nodes,), over all levels."""

    residual: np.ndarray
    """r = b - A x."""
    solution: np.ndarray
    """x."""
    correction: np.ndarray
    """z, the preconditioned residual."""
    product: np.ndarray
    """A z. It is scratch during smoothing."""
    direction: np.ndarray
    """p, the search direction."""
    direction_product: np.ndarray
    """A p."""


def integrate(
    dy: np.ndarray,
    dx: np.ndarray,
    wy: np.ndarray,
    wx: np.ndarray,
    *,
    start: np.ndarray | None = None,
    anchor: np.ndarray | None = None,
    anchor_weight: np.ndarray | float = 1.0,
    tolerance: float = 1e-3,
    max_iterations: int = 100,
) -> np.ndarray:
    """Return the float64 phase (ny, nx) that minimises the sum of w * (difference - d)**2.

    Parameters
    ----------
    dy, wy
        The target differences `phase[1:] - phase[:-1]` and their weights, of shape (ny - 1, nx).
    dx, wx
        The same along rows, of shape (ny, nx - 1). Differences of weight 0 are never read.
    start
        A first guess. Pixels without any weight keep it, and the free constant of a part without
        anchors stays near it.
    anchor, anchor_weight
        Add `anchor_weight * (phase - anchor)**2` to the sum. A weight a million times those of
        the edges pins a pixel. Anchors of weight 0 are never read.
    tolerance
        Stop once an iteration moves no pixel by more than this. Unlike the norm of the residual,
        this detects a wrong offset of an island however weak the edges around it are.
    max_iterations
        Stop after so many in any case. Each divides the error by about 3.
    """
    shape = (dx.shape[0], dy.shape[1])
    phase = np.zeros(shape) if start is None else np.array(start, np.float64, order="C")
    target_weight = np.broadcast_to(0.0 if anchor is None else anchor_weight, shape)
    target = phase if anchor is None else np.broadcast_to(anchor, shape)
    vertical, horizontal = (shape[0] - 1, shape[1]), (shape[0], shape[1] - 1)
    found = (dy.shape, wy.shape, dx.shape, wx.shape, phase.shape)
    if found != (vertical, vertical, horizontal, horizontal, shape):
        raise ValueError(
            f"dy, wy, dx, wx and start have the shapes {found}; for a grid of (ny, nx), dy and wy "
            "must be (ny - 1, nx), dx and wx (ny, nx - 1), and start (ny, nx)"
        )

    arrays = (
        np.require(a, np.float64, ["C", "W"]) for a in (dy, dx, wy, wx, target, target_weight)
    )
    low, high, weight, residual = _assemble(phase, *arrays)
    if not np.isfinite(residual).all():
        raise ValueError("a difference, weight, anchor or start is not finite; give it weight 0")
    change = solve_laplacian(
        Graph(low, high, weight, residual.size), residual, tolerance, max_iterations
    )
    return phase + change[1:].reshape(shape)


def solve_laplacian(
    graph: Graph, rhs: np.ndarray, tolerance: float, max_iterations: int
) -> np.ndarray:
    """Solve A x = `rhs` for the graph's Laplacian A, with x = 0 at the ground. Both are (size,)."""
    if not rhs[1:].any():
        return np.zeros(graph.size)
    levels = _hierarchy(graph)
    vectors = _Vectors(*np.zeros((6, levels.parent.size)))
    vectors.residual[: graph.size] = rhs
    _solve(*levels, vectors, max(float(tolerance), _FINEST_TOLERANCE), int(max_iterations))
    return vectors.solution[: graph.size]


def _hierarchy(graph: Graph) -> _Levels:
    """Coarsen until no edge is left."""
    graphs, parents = [], []
    while graph.weight.size:
        graphs.append(graph)
        parent, graph = coarsen(graph)
        parents.append(parent)
    graphs.append(graph)
    parents.append(np.zeros(graph.size, np.uint32))
    nodes = np.cumsum([0] + [level.size for level in graphs], dtype=np.uint32)
    edges = np.cumsum([0] + [level.weight.size for level in graphs], dtype=np.uint32)

    # A level gets a second step only if its work in one cycle stays within 1.2 * 0.8**depth of the
    # finest level's, so that the total is linear in the pixels. The two factors are a judgement.
    steps = np.ones(len(graphs), np.int64)
    for depth, level in enumerate(graphs[1:], 1):
        if 2 * steps.prod() * level.size <= 1.2 * 0.8**depth * graphs[0].size:
            steps[depth] = 2
    return _Levels(
        np.concatenate([parent + offset for parent, offset in zip(parents, nodes[1:])]),
        np.concatenate([level.low + offset for level, offset in zip(graphs, nodes)]),
        np.concatenate([level.high + offset for level, offset in zip(graphs, nodes)]),
        np.concatenate([level.weight for level in graphs]),
        nodes,
        edges,
        steps,
    )


@kernel
def _assemble(
    phase: np.ndarray,
    dy: np.ndarray,
    dx: np.ndarray,
    wy: np.ndarray,
    wx: np.ndarray,
    anchor: np.ndarray,
    anchor_weight: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return the edges of positive weight, and the residual of the normal equations at `phase`.

    Pixel (y, x) is node 1 + y * nx + x.
    """
    ny, nx = phase.shape
    low, high = np.empty(3 * ny * nx, np.uint32), np.empty(3 * ny * nx, np.uint32)
    weight, residual = np.empty(3 * ny * nx), np.zeros(ny * nx + 1)
    count = 0
    for y in range(ny):
        for x in range(nx):
            node = 1 + y * nx + x
            for side in range(3):
                if side == 0:
                    other, w, target = 0, anchor_weight[y, x], anchor[y, x]
                elif side == 1 and y > 0:
                    other, w, target = node - nx, wy[y - 1, x], phase[y - 1, x] + dy[y - 1, x]
                elif side == 2 and x > 0:
                    other, w, target = node - 1, wx[y, x - 1], phase[y, x - 1] + dx[y, x - 1]
                else:
                    continue
                if not w <= 0:
                    low[count], high[count], weight[count] = other, node, w
                    count += 1
                    term = w * (target - phase[y, x])
                    residual[node] += term
                    residual[other] -= term
    return low[:count], high[:count], weight[:count], residual


@kernel
def _solve(
    parent: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    weight: np.ndarray,
    nodes: np.ndarray,
    edges: np.ndarray,
    steps: np.ndarray,
    vectors: _Vectors,
    tolerance: float,
    max_iterations: int,
) -> None:
    """Iterate from `vectors.residual` to `vectors.solution`. The other arrays are `_Levels`.

    A loop replaces the recursion over levels, which numba cannot cache. Sweeps run over edges, not
    nodes, so that no branch depends on a node's degree.
    """
    residual, solution, correction, product = vectors[:4]
    inverse = _inverse_degrees(low, high, weight, nodes)
    taken, energy = np.zeros(steps.size, np.int64), np.zeros(steps.size)
    level, descending = 0, True
    while taken[0] < max_iterations:
        first, last, begin, end = nodes[level], nodes[level + 1], edges[level], edges[level + 1]
        if descending:
            # Forward Gauss-Seidel from zero, then restriction of the residual that it leaves.
            for i in range(first, last):
                correction[i] = residual[i] * inverse[i]
            for e in range(begin, end):
                correction[high[e]] += weight[e] * inverse[high[e]] * correction[low[e]]
            for i in range(last, nodes[level + 2]):
                residual[i] = solution[i] = 0
            for e in range(begin, end):
                residual[parent[low[e]]] += weight[e] * correction[high[e]]
            descending = level + 2 < steps.size
            if descending:
                level += 1
                taken[level], energy[level] = 0, 0
            continue

        # Add the coarse solution, and smooth by backward Gauss-Seidel.
        for i in range(first, last):
            product[i] = correction[i] + solution[parent[i]]
            correction[i] = residual[i] * inverse[i]
        for e in range(begin, end):
            correction[high[e]] += weight[e] * inverse[high[e]] * product[low[e]]
        for back in range(begin, end):
            k = np.uint32(begin + end - back - 1)
            correction[low[k]] += weight[k] * inverse[low[k]] * correction[high[k]]
        # Form A z, and take a step of CG.
        for i in range(first, last):
            product[i] = 0
        for e in range(begin, end):
            flow = weight[e] * (correction[high[e]] - correction[low[e]])
            product[high[e]] += flow
            product[low[e]] -= flow
        energy[level], moved = _conjugate_step(vectors, first, last, energy[level], tolerance)
        taken[level] += 1
        if level == 0 and not moved:
            break
        descending = level == 0 or taken[level] < steps[level]
        if not descending:
            level -= 1


@inline
def _inverse_degrees(
    low: np.ndarray, high: np.ndarray, weight: np.ndarray, nodes: np.ndarray
) -> np.ndarray:
    """Return the inverse of A's diagonal; 0 for each level's ground and for nodes without edges."""
    degree = np.zeros(np.int64(nodes[-1]))
    for edge in range(weight.size):
        degree[low[edge]] += weight[edge]
        degree[high[edge]] += weight[edge]
    for node in range(degree.size):
        degree[node] = 1 / degree[node] if degree[node] > 1e-300 else 0.0
    for level in range(nodes.size - 1):
        degree[nodes[level]] = 0
    return degree


@inline
def _conjugate_step(
    vectors: _Vectors, first: int, last: int, energy: float, tolerance: float
) -> tuple[float, bool]:
    """Take one step of flexible conjugate gradients on the nodes `first` to `last`.

    `energy` is pᵀ A p of the previous direction, or 0 if there is none. Returns that of the new
    one, and whether any node moved by more than `tolerance`.
    """
    residual, solution, correction, product, direction, direction_product = vectors
    beta = 0.0
    if energy > 0:
        for i in range(first, last):
            beta += correction[i] * direction_product[i]
        beta /= energy
    energy = descent = 0.0
    for i in range(first, last):
        direction[i] = correction[i] - beta * direction[i]
        direction_product[i] = product[i] - beta * direction_product[i]
        energy += direction[i] * direction_product[i]
        descent += direction[i] * residual[i]
    step = min(max(descent / energy, 0.0), _LONGEST_STEP) if energy > 0 else 0.0
    moving = 0
    for i in range(first, last):
        solution[i] += step * direction[i]
        residual[i] -= step * direction_product[i]
        moving += abs(step * direction[i]) > tolerance
    return energy, moving > 0
