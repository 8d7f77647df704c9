"""Minimum-cost flow on a `Mesh`, by successive shortest paths.

The terms and the costs are those of `solvers/mcf.py`, which does the same on a grid of pixels.
"""

import numpy as np
from scipy.sparse.csgraph import breadth_first_order

from xunwrap.kernels.jit import kernel
from xunwrap.kernels.pointwise import PI, TAU, cycles, f32
from xunwrap.solvers.mcf import BUCKETS, MAX_COST, marginal_cost
from xunwrap.spacetime.mesh import Mesh


class Flow:
    """The network of one mesh, which serves all its dates."""

    def __init__(self, mesh: Mesh) -> None:
        self.mesh, arcs = mesh, mesh.ends.shape[1]
        faces = mesh.sides.T.ravel()
        self._crossings = np.argsort(faces, kind="stable").astype(np.int32)  # 2 * arc + side
        self._starts = np.append(0, np.cumsum(np.bincount(faces, minlength=1))).astype(np.int32)
        numbers = mesh.neighbours(np.ones(arcs))
        order, parents = breadth_first_order(numbers, 0)
        is_down = parents[mesh.ends[1]] == mesh.ends[0]
        own = np.flatnonzero(is_down | (parents[mesh.ends[0]] == mesh.ends[1]))
        steps = np.zeros(len(order), np.int32)
        steps[mesh.ends[is_down[own].astype(int), own]] = 2 * own + ~is_down[own]
        self._tree = steps[order[1:]]

    def unwrap(
        self,
        phase: np.ndarray,
        strength: np.ndarray,
        weights: np.ndarray,
        expected: np.ndarray | None = None,
    ) -> np.ndarray:
        """Return one date's `phase` plus the cycles that keep its differences nearest to
        `expected`.

        A misfit costs its square, times the arc's weight and the lower `strength` of its ends.
        Those lie between 0 and 1. All arrays are float32.
        """
        ends = self.mesh.ends
        jumps, costs = np.empty(ends.shape[1], np.int32), np.empty(ends.shape, np.int16)
        expected = np.zeros(jumps.size, f32) if expected is None else expected
        _price(phase, strength, weights, expected, ends, jumps, costs)
        self.remove_residues(jumps, costs)
        result = np.empty_like(phase)
        _integrate(phase, jumps, ends, self._tree, result)
        return result

    def remove_residues(self, jumps: np.ndarray, costs: np.ndarray) -> None:
        """Change `jumps` in place, at the least total cost, until no face has a residue."""
        _route(jumps, costs, self.mesh.sides, self._starts, self._crossings)


@kernel
def _price(
    phase: np.ndarray,
    strength: np.ndarray,
    weights: np.ndarray,
    expected: np.ndarray,
    ends: np.ndarray,
    jumps: np.ndarray,
    costs: np.ndarray,
) -> None:
    for arc in range(jumps.size):
        start, end = ends[0, arc], ends[1, arc]
        misfit = phase[end] - phase[start] - expected[arc]
        jumps[arc] = -cycles(misfit)
        misfit -= TAU * cycles(misfit)
        scale = weights[arc] * min(strength[start], strength[end]) * f32(MAX_COST - 2) / TAU
        costs[0, arc], costs[1, arc] = 1 + scale * (PI + misfit), 1 + scale * (PI - misfit)


@kernel
def _route(
    jumps: np.ndarray,
    costs: np.ndarray,
    sides: np.ndarray,
    starts: np.ndarray,
    crossings: np.ndarray,
) -> None:
    """From each face with a positive charge, search for the nearest with a negative one."""
    faces = starts.size - 1
    charge, potential, distance, seen, came_by, settled = np.zeros((6, faces), np.int32)
    for arc in range(jumps.size):
        charge[sides[0, arc]] += jumps[arc]
        charge[sides[1, arc]] -= jumps[arc]
    flow, heads = np.zeros(jumps.size, np.int32), np.full(BUCKETS, -1, np.int32)
    queue, search = np.empty((crossings.size + 1, 3), np.int32), 0
    for source in range(faces):
        while charge[source] > 0:
            search += 1
            distance[source], seen[source], heads[0] = 0, search, 0
            queue[0, 0], queue[0, 1], queue[0, 2] = source, -1, 0
            queued, visited, reach, face = 1, 0, 0, source
            while True:
                entry = heads[reach & (BUCKETS - 1)]
                if entry < 0:
                    reach += 1
                    continue
                face, heads[reach & (BUCKETS - 1)] = queue[entry, 0], queue[entry, 1]
                if distance[face] != reach:
                    continue
                if charge[face] < 0:
                    break
                settled[visited] = face
                visited += 1
                for k in range(starts[face], starts[face + 1]):
                    arc, side = crossings[k] >> 1, crossings[k] & 1
                    other = sides[1 - side, arc]
                    length = reach + potential[face] - potential[other]
                    length += marginal_cost(costs, arc, flow[arc], 2 * side - 1)
                    if seen[other] != search or length < distance[other]:
                        distance[other], seen[other], came_by[other] = length, search, crossings[k]
                        bucket = length & (BUCKETS - 1)
                        queue[queued, 0], queue[queued, 1] = other, heads[bucket]
                        queue[queued, 2], heads[bucket] = bucket, queued
                        queued += 1
            for entry in range(queued):
                heads[queue[entry, 2]] = -1
            for k in range(visited):
                potential[settled[k]] += distance[settled[k]] - reach
            charge[face] += 1
            charge[source] -= 1
            while face != source:
                arc, side = came_by[face] >> 1, came_by[face] & 1
                flow[arc] += 2 * side - 1
                face = sides[side, arc]
    for arc in range(jumps.size):
        jumps[arc] += flow[arc]


@kernel
def _integrate(
    phase: np.ndarray, jumps: np.ndarray, ends: np.ndarray, tree: np.ndarray, out: np.ndarray
) -> None:
    """Add up the `jumps` along a spanning tree.

    `tree` holds 2 * arc + the end that is already known, in the order of a search from point 0.
    """
    out[0] = 0
    for step in tree:
        arc, known = step >> 1, step & 1
        out[ends[1 - known, arc]] = out[ends[known, arc]] + (1 - 2 * known) * jumps[arc]
    for point in range(out.size):
        out[point] = phase[point] + TAU * out[point]
