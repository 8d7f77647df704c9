"""Weighted least-squares integration of a gradient, by algebraic multigrid.

The pixels are the nodes of a graph whose Laplacian is the normal equations, and an anchor is an
edge to the graph's ground. Every level is solved by flexible conjugate gradients, preconditioned
by a Gauss-Seidel sweep before and after the next coarser level (a K-cycle).
"""

from typing import NamedTuple

import numpy as np

from xunwrap.kernels.jit import inline, kernel
from xunwrap.solvers.coarsening import Graph, coarsen

# Steps are near 1. Far longer ones come from rounding errors along a floating part's constant.
_LONGEST_STEP = 8.0
# Iterating on nothing but rounding errors makes those constants drift.
_FINEST_TOLERANCE = 1e-9


class _Levels(NamedTuple):
    """The graphs of all levels, end to end."""

    parent: np.ndarray
    low: np.ndarray
    high: np.ndarray
    weight: np.ndarray
    nodes: np.ndarray
    """Where each level's nodes start."""
    edges: np.ndarray
    """Where each level's edges start."""
    steps: np.ndarray
    """How many steps of conjugate gradients a visit to each level takes."""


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
    """The float64 phase (ny, nx) that minimises the sum of w * (difference - d)**2.

    Parameters
    ----------
    dy, wy
        The wanted `phase[1:] - phase[:-1]` and its weights, of shape (ny - 1, nx).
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
        that notices a misplaced island however weakly it is held.
    max_iterations
        Stop after so many in any case. Each gains a factor of about 3.
    """
    shape = (dx.shape[0], dy.shape[1])
    phase = np.zeros(shape) if start is None else np.array(start, np.float64, order="C")
    pull = np.broadcast_to(0.0 if anchor is None else anchor_weight, shape)
    target = phase if anchor is None else np.broadcast_to(anchor, shape)
    vertical, horizontal = (shape[0] - 1, shape[1]), (shape[0], shape[1] - 1)
    found = (dy.shape, wy.shape, dx.shape, wx.shape, phase.shape)
    if found != (vertical, vertical, horizontal, horizontal, shape):
        raise ValueError(f"dy, wy, dx, wx and start have the shapes {found}, which fit no one grid")

    arrays = (np.require(a, np.float64, ["C", "W"]) for a in (dy, dx, wy, wx, target, pull))
    low, high, weight, residual = _assemble(phase, *arrays)
    if not np.isfinite(residual).all():
        raise ValueError("a difference, weight, anchor or start is not finite; give it weight 0")
    change = solve_laplacian(
        Graph(low, high, weight, residual.size), residual, tolerance, max_iterations
    )
    return phase + change[1:].reshape(shape)


def solve_laplacian(
    graph: Graph, force: np.ndarray, tolerance: float, max_iterations: int
) -> np.ndarray:
    """The values at the nodes, 0 at the ground, that the graph's Laplacian turns into `force`."""
    if not force[1:].any():
        return np.zeros(graph.size)
    levels = _hierarchy(graph)
    work = np.zeros((6, levels.parent.size))
    work[0, : graph.size] = force
    _solve(*levels, work, max(float(tolerance), _FINEST_TOLERANCE), int(max_iterations))
    return work[1, : graph.size]


def _hierarchy(graph: Graph) -> _Levels:
    graphs, parents = [], []
    while graph.weight.size:
        graphs.append(graph)
        parent, graph = coarsen(graph)
        parents.append(parent)
    graphs.append(graph)
    parents.append(np.zeros(graph.size, np.uint32))
    nodes = np.cumsum([0] + [level.size for level in graphs], dtype=np.uint32)
    edges = np.cumsum([0] + [level.weight.size for level in graphs], dtype=np.uint32)

    # A level gets a second step only while the work of a cycle still falls from level to level.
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
    pull: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The edges of positive weight, and the residual of the normal equations at `phase`."""
    ny, nx = phase.shape
    low, high = np.empty(3 * ny * nx, np.uint32), np.empty(3 * ny * nx, np.uint32)
    weight, residual = np.empty(3 * ny * nx), np.zeros(ny * nx + 1)
    count = 0
    for y in range(ny):
        for x in range(nx):
            node = 1 + y * nx + x
            for side in range(3):
                if side == 0:
                    other, w, wanted = 0, pull[y, x], anchor[y, x]
                elif side == 1 and y > 0:
                    other, w, wanted = node - nx, wy[y - 1, x], phase[y - 1, x] + dy[y - 1, x]
                elif side == 2 and x > 0:
                    other, w, wanted = node - 1, wx[y, x - 1], phase[y, x - 1] + dx[y, x - 1]
                else:
                    continue
                if not w <= 0:
                    low[count], high[count], weight[count] = other, node, w
                    count += 1
                    force = w * (wanted - phase[y, x])
                    residual[node] += force
                    residual[other] -= force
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
    work: np.ndarray,
    tolerance: float,
    max_iterations: int,
) -> int:
    """Run the K-cycle on the residual `work[0]`, and leave the solution in `work[1]`.

    A loop stands for the recursion, which numba cannot cache. Sweeps run over edges, not nodes,
    so that no branch depends on a node's degree.
    """
    residual, solution, guess, image = work[0], work[1], work[2], work[3]
    inverse = _inverse_degrees(low, high, weight, nodes)
    taken, energy = np.zeros(steps.size, np.int64), np.zeros(steps.size)
    level, descending = 0, True
    while taken[0] < max_iterations:
        first, last, begin, end = nodes[level], nodes[level + 1], edges[level], edges[level + 1]
        if descending:
            for i in range(first, last):
                guess[i] = residual[i] * inverse[i]
            for e in range(begin, end):
                guess[high[e]] += weight[e] * inverse[high[e]] * guess[low[e]]
            for i in range(last, nodes[level + 2]):
                residual[i] = solution[i] = 0
            for e in range(begin, end):
                residual[parent[low[e]]] += weight[e] * guess[high[e]]
            descending = level + 2 < steps.size
            if descending:
                level += 1
                taken[level], energy[level] = 0, 0
            continue

        for i in range(first, last):
            image[i] = guess[i] + solution[parent[i]]
            guess[i] = residual[i] * inverse[i]
        for e in range(begin, end):
            guess[high[e]] += weight[e] * inverse[high[e]] * image[low[e]]
        for back in range(begin, end):
            k = np.uint32(begin + end - back - 1)
            guess[low[k]] += weight[k] * inverse[low[k]] * guess[high[k]]
        for i in range(first, last):
            image[i] = 0
        for e in range(begin, end):
            flow = weight[e] * (guess[high[e]] - guess[low[e]])
            image[high[e]] += flow
            image[low[e]] -= flow
        energy[level], moved = _conjugate_step(work, first, last, energy[level], tolerance)
        taken[level] += 1
        if level == 0 and not moved:
            break
        descending = level == 0 or taken[level] < steps[level]
        if not descending:
            level -= 1
    return taken[0]


@inline
def _inverse_degrees(
    low: np.ndarray, high: np.ndarray, weight: np.ndarray, nodes: np.ndarray
) -> np.ndarray:
    """One over each node's summed weights; 0 for the grounds and for nodes without edges."""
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
    work: np.ndarray, first: int, last: int, energy: float, tolerance: float
) -> tuple[float, bool]:
    """Step along the guess, made conjugate to the last direction, whose `energy` is given.

    Returns the new direction's energy, and whether any node still moves by the tolerance.
    """
    residual, solution, guess, image = work[0], work[1], work[2], work[3]
    direction, direction_image = work[4], work[5]
    overlap = 0.0
    if energy > 0:
        for i in range(first, last):
            overlap += guess[i] * direction_image[i]
        overlap /= energy
    energy = descent = 0.0
    for i in range(first, last):
        direction[i] = guess[i] - overlap * direction[i]
        direction_image[i] = image[i] - overlap * direction_image[i]
        energy += direction[i] * direction_image[i]
        descent += direction[i] * residual[i]
    step = min(max(descent / energy, 0.0), _LONGEST_STEP) if energy > 0 else 0.0
    moving = 0
    for i in range(first, last):
        solution[i] += step * direction[i]
        residual[i] -= step * direction_image[i]
        moving += abs(step * direction[i]) > tolerance
    return energy, moving > 0
