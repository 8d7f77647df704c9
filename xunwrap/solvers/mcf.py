"""Minimum-cost flow (MCF) on the dual graph of a pixel grid, by successive shortest paths.

The *jump* of an edge between two pixels is the difference of their integer ambiguities. A *face* is
a loop of 2 x 2 pixels, and its *charge* (the residue) is the sum of the jumps around it. Faces are
the nodes of the network and charges their supplies. A unit of flow between two faces changes the
jump of the edge that it crosses by one cycle.

The image is framed by one more ring of pixels, all of ambiguity 0, so an image of (ny, nx) pixels
has (ny + 1, nx + 1) faces, one at each pixel's upper left corner. Entry `[DOWN, y, x]` describes
the edge from the pixel above to pixel (y, x), and `[RIGHT, y, x]` the edge from the pixel on its
left.

Shortest paths come from Dijkstra's algorithm with a bucket queue (Dial's), on costs reduced by node
potentials. A search stops at the nearest face of opposite charge, and updates only the potentials
of the faces that it has visited, so the work stays local.

A *gap* is a set of faces joined by absent edges. It costs nothing to cross, so its interior is
never searched: its boundary faces share one charge, and form a circular list of free arcs.
"""

from typing import Any, NamedTuple

import numpy as np

from xunwrap.kernels.jit import inline, kernel
from xunwrap.kernels.regions import root

DOWN, RIGHT = 0, 1
INNER_EDGES = np.s_[DOWN, 1:-1, :-1], np.s_[RIGHT, :-1, 1:-1]
"""The edges between pixels of the image, in the shapes that `np.diff` gives."""

MAX_COST = 1000
"""The most that raising and lowering one edge's jump may cost together.

A judgement: more would resolve costs more finely, and leave more empty buckets to scan.
"""
GAP = -1
"""The cost that marks an edge as absent."""
FIXED = -2
"""The cost that marks an edge whose jump must not change."""

BUCKETS = 2048  # a power of two above the largest reduced cost, which is 2 * MAX_COST
# The next two are judgements. They affect the time, and not the cost of the solution.
_SEARCH_LIMITS = (16, 256, 4096)
"""The faces that a search may visit in each local pass. Higher limits waste more on searches that
fail; lower ones leave more charges to `_route_remaining`."""
_FIRST_BUDGET = 20_000
"""The faces that unlimited searches may visit before the first global update of the potentials.
More repeats long searches; less pays for an update that a few charges would not need."""

_ALONG_BOUNDARY, _START = 4, 5  # how a search came to a face, besides the sides 0 to 3
_POTENTIAL, _DISTANCE, _SEARCH, _PREDECESSOR = range(4)  # the columns of `_Workspace.state`


class _Workspace(NamedTuple):
    """The network and the buffers of the searches. Faces and edges are numbered row by row.

    There are `faces` faces and twice as many edges, `DOWN` first. All but `costs` are int32.
    """

    costs: np.ndarray
    """(2, edges), int16: the costs of raising and of lowering each jump."""
    flow: np.ndarray
    """(edges,): the change of each jump so far."""
    width: int
    """The faces in a row."""
    charge: np.ndarray
    """(faces,): the charge still to be routed."""
    owner: np.ndarray
    """(faces,): the face that holds this one's charge: itself, or the first of its gap."""
    boundary: np.ndarray
    """(faces,): the next face in the circular list of its gap, or itself if it is in no list."""
    state: np.ndarray
    """(faces, 4): the node potential, the distance, the number of the search that set that
    distance, and the predecessor as 8 * face + side."""
    queue: np.ndarray
    """(5 * faces + 1, 3): entries of a face, the next entry of its bucket or -1, and the bucket."""
    settled: np.ndarray
    """(faces,): the faces whose distance the current search has made final."""
    heads: np.ndarray
    """(BUCKETS,): the first entry of each bucket, or -1."""


def empty_network(shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Return zero jumps and `GAP` costs for an image of `shape` (ny, nx).

    The jumps are int32 (2, ny + 1, nx + 1). The costs are int16 (2, 2, ny + 1, nx + 1): first those
    of raising each jump by a cycle, then those of lowering it.
    """
    edges = (2, shape[0] + 1, shape[1] + 1)
    return np.zeros(edges, np.int32), np.full((2, *edges), GAP, np.int16)


def pin_border(
    jumps: np.ndarray, costs: np.ndarray, cycles: np.ndarray, pinned: np.ndarray
) -> None:
    """Fix the ambiguities of the `pinned` border pixels at `cycles`. Both are (ny, nx)."""
    for edges, pixels, sign in (
        (np.s_[DOWN, 0, :-1], np.s_[0], 1),
        (np.s_[DOWN, -1, :-1], np.s_[-1], -1),
        (np.s_[RIGHT, :-1, 0], np.s_[:, 0], 1),
        (np.s_[RIGHT, :-1, -1], np.s_[:, -1], -1),
    ):
        jumps[edges] = sign * cycles[pixels]
        costs[:, *edges][:, pinned[pixels]] = FIXED


def remove_residues(jumps: np.ndarray, costs: np.ndarray) -> None:
    """Change `jumps` in place, at the least total cost, until no face has a residue.

    Raising an edge's jump by one cycle costs `costs[0]`, and lowering it `costs[1]`. Each further
    cycle costs their sum, with no limit on capacity: a fault rupture can carry twenty on one line.
    """
    down, right = jumps
    charges = right - down
    charges[:, 1:] += down[:, :-1]
    charges[1:] -= right[:-1]
    charge, width, flat_costs = charges.reshape(-1), charges.shape[1], costs.reshape(2, -1)
    owner, boundary = (np.arange(charge.size, dtype=np.int32) for _ in range(2))
    _merge_gaps(flat_costs, width, charge, owner, boundary)
    charged = np.flatnonzero(charge != 0)
    if not charged.size:
        return
    # A face enters the queue at most once for each of its five arcs. Pages of these
    # arrays that no search reaches are never touched, and so cost nothing.
    flow, state = np.zeros(jumps.size, np.int32), np.zeros((charge.size, 4), np.int32)
    queue, settled = np.empty((5 * charge.size + 1, 3), np.int32), np.empty_like(charge)
    heads = np.full(BUCKETS, -1, np.int32)
    work = _Workspace(
        flat_costs, flow, width, charge, owner, boundary, state, queue, settled, heads
    )
    _route_remaining(work, _route_local(work, charged, np.array(_SEARCH_LIMITS)))
    jumps += flow.reshape(jumps.shape)


@inline
def _arc(face: int, side: int, width: int, faces: int) -> tuple[int, int, int]:
    """Return the face across `side`, the edge crossed, and the change of its jump for a
    unit of flow.

    The sides 0 to 3 are right, down, left and up.
    """
    if side == 0:
        return face + 1, face, 1
    if side == 1:
        return face + width, faces + face, -1
    if side == 2:
        return face - 1, face - 1, -1
    return face - width, faces + face - width, 1


@kernel
def _merge_gaps(
    costs: np.ndarray, width: int, charge: np.ndarray, owner: np.ndarray, boundary: np.ndarray
) -> None:
    """Find the gaps by union-find, sum each one's charge at its first face, and fill `boundary`."""
    faces = charge.size
    for face in range(faces - 1):
        if costs[0, face] == GAP and (face + 1) % width:
            a, b = root(owner, face), root(owner, face + 1)
            owner[max(a, b)] = min(a, b)
        if costs[0, faces + face] == GAP and face + width < faces:
            a, b = root(owner, face), root(owner, face + width)
            owner[max(a, b)] = min(a, b)
    for face in range(faces):
        if owner[face] != face:
            gap = owner[face] = owner[owner[face]]
            charge[gap] += charge[face]
            charge[face] = 0
            for side in range(4):
                other, edge, _ = _arc(face, side, width, faces)
                if other >= 0 and costs[0, edge] >= 0:
                    boundary[face], boundary[gap] = boundary[gap], face
                    break


@inline
def marginal_cost(costs: np.ndarray, edge: int, flow: int, change: int) -> int:
    """Return the cost of changing the jump by `change`, 1 or -1.

    Undoing earlier flow refunds its cost.
    """
    up, down = costs[0, edge], costs[1, edge]
    ahead = flow * change
    if ahead == 0:
        return up if change > 0 else down
    if ahead == -1:
        return -down if change > 0 else -up
    return up + down if ahead > 0 else -up - down


def _route_remaining(work: _Workspace, search: int) -> None:
    """Route the charges that lie in gaps or far from any opposite one. `search` counts searches.

    Successive long searches would visit the same faces again and again. So whenever they have
    visited more faces than the last global update did, one search from all sinks at once sets the
    potentials to distances, which guide the later searches as in A*.
    """
    charge = work.charge
    remaining = np.flatnonzero(charge != 0)
    # Start from the sign that more faces have. The other is usually that of the gaps, which hold
    # many units on one face and are slow to search from.
    sign = 1 if 2 * np.count_nonzero(charge[remaining] > 0) > remaining.size else -1
    spent, budget = 0, _FIRST_BUDGET
    for source in remaining.reshape(-1, 1):
        while charge[source[0]] * sign > 0:
            if spent > budget:
                signed = charge[remaining] * sign
                starts, ends = remaining[signed < 0], np.count_nonzero(signed > 0)
                spent, budget = 0, _dijkstra(work, starts, search + 1, 0, -int(ends))
            search += 2
            spent += _dijkstra(work, source, search, 0, 1)


@kernel
def _route_local(work: _Workspace, charged: np.ndarray, limits: np.ndarray) -> int:
    """Route each charge to a nearby opposite one, or into any gap, in one pass for each limit.

    Returns the number of searches made.
    """
    charge, boundary = work.charge, work.boundary
    # Plain literals would have numba compile `_dijkstra` again for each of them.
    search: Any = np.int64(0)
    augment: Any = np.int64(1)
    for limit in limits:
        for k, face in enumerate(charged):
            while charge[face] and boundary[face] == face:
                search += 1
                if _dijkstra(work, charged[k : k + 1], search, limit, augment) == limit:
                    break
    return search


@kernel
def _dijkstra(work: _Workspace, sources: np.ndarray, search: int, limit: int, goal: int) -> int:
    """Search from `sources`, whose charges have one sign, and update the potentials.

    `search` is a number that no earlier search had. Returns the number of faces visited, or `limit`
    if it found no sink.

    - `limit` > 0: give up after so many faces, and accept any gap as a sink. 0: neither.
    - `goal` = 1: send one unit of flow to the nearest sink.
    - `goal` = -n: send nothing, and search as far as the n nearest faces of opposite charge.
    """
    costs, flow, width, charge, owner, boundary, state, queue, settled, heads = work
    sign = 1 if charge[sources[0]] > 0 else -1
    for k, face in enumerate(sources):
        state[face, _DISTANCE], state[face, _SEARCH], state[face, _PREDECESSOR] = 0, search, _START
        queue[k, 0], queue[k, 1], queue[k, 2], heads[0] = face, k - 1, 0, k
    queued = waiting = sources.size
    visited, distance, sink = 0, 0, -1
    while waiting and (limit == 0 or visited < limit):
        entry = heads[distance & (BUCKETS - 1)]
        if entry < 0:
            distance += 1
            continue
        face, heads[distance & (BUCKETS - 1)] = queue[entry, 0], queue[entry, 1]
        waiting -= 1
        if state[face, _DISTANCE] != distance:
            continue
        if goal < 0:
            goal += charge[face] * sign < 0
        if goal == 0 or (
            goal > 0 and (charge[owner[face]] * sign < 0 or (limit and boundary[face] != face))
        ):
            sink = face
            break
        settled[visited] = face
        visited += 1
        for side in range(5):
            if side == _ALONG_BOUNDARY:
                other, length, predecessor = boundary[face], distance, _ALONG_BOUNDARY + 8 * face
            else:
                other, edge, change = _arc(face, side, width, charge.size)
                if other < 0 or costs[0, edge] < 0:
                    continue
                potential_drop = sign * (state[face, _POTENTIAL] - state[other, _POTENTIAL])
                length = (
                    distance
                    + marginal_cost(costs, edge, flow[edge], sign * change)
                    + potential_drop
                )
                predecessor = side + 8 * face
            if state[other, _SEARCH] != search or length < state[other, _DISTANCE]:
                state[other, _DISTANCE], state[other, _SEARCH] = length, search
                state[other, _PREDECESSOR] = predecessor
                bucket = length & (BUCKETS - 1)
                queue[queued, 0], queue[queued, 1], queue[queued, 2] = other, heads[bucket], bucket
                heads[bucket] = queued
                queued += 1
                waiting += 1
    for entry in range(queued):
        heads[queue[entry, 2]] = -1
    if sink < 0:
        return limit
    for k in range(visited):
        state[settled[k], _POTENTIAL] += sign * (state[settled[k], _DISTANCE] - distance)
    if goal > 0:
        _augment(work, sink, sign)
    return visited


@inline
def _augment(work: _Workspace, face: int, sign: int) -> None:
    """Send one unit of flow along the shortest path that the last search found to `face`."""
    flow, width, charge, owner, state = work.flow, work.width, work.charge, work.owner, work.state
    charge[owner[face]] += sign
    while state[face, _PREDECESSOR] != _START:
        face, side = state[face, _PREDECESSOR] >> 3, state[face, _PREDECESSOR] & 7
        if side != _ALONG_BOUNDARY:
            _, edge, change = _arc(face, side, width, charge.size)
            flow[edge] += sign * change
    charge[face] -= sign


def integrate_jumps(jumps: np.ndarray, costs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Integrate residue-free jumps to each pixel's ambiguity and region, both int32 (ny, nx).

    A region is a set of pixels connected by edges other than `GAP`. Regions are numbered from 0,
    and the first pixel of each has the ambiguity 0.
    """
    cycles, regions = np.empty((2, jumps.shape[1] - 1, jumps.shape[2] - 1), np.int32)
    _integrate(jumps, costs, cycles, regions, *np.empty((2, cycles.size), np.int32))
    return cycles, regions


@inline
def _find(parent: np.ndarray, offset: np.ndarray, run: int) -> tuple[int, int]:
    """Return the root of `run` in the union-find forest, and its offset from that root in
    cycles.
    """
    total = 0
    while parent[run] != run:
        above = parent[run]
        offset[run] += offset[above]
        parent[run] = parent[above]
        total += offset[run]
        run = parent[run]
    return run, total


@kernel
def _integrate(
    jumps: np.ndarray,
    costs: np.ndarray,
    cycles: np.ndarray,
    regions: np.ndarray,
    parent: np.ndarray,
    offset: np.ndarray,
) -> None:
    """Sum the jumps along each run of connected pixels in a row, and join the runs by union-find.

    `parent` and `offset` are scratch, (ny * nx,): each run's parent, and its cycles above that one.
    """
    rows, columns = cycles.shape
    runs = cycle = 0
    for y in range(rows):
        joined = -1
        for x in range(columns):
            if x and costs[0, RIGHT, y, x] != GAP:
                cycle += jumps[RIGHT, y, x]
            else:
                parent[runs], offset[runs] = runs, 0
                runs, cycle, joined = runs + 1, 0, -1
            cycles[y, x], regions[y, x] = cycle, runs - 1
            if y and costs[0, DOWN, y, x] != GAP and regions[y - 1, x] != joined:
                joined = regions[y - 1, x]
                (a, above), (b, here) = (
                    _find(parent, offset, joined),
                    _find(parent, offset, runs - 1),
                )
                step = above + cycles[y - 1, x] + jumps[DOWN, y, x] - here - cycle
                if a != b:
                    parent[max(a, b)], offset[max(a, b)] = min(a, b), step if a < b else -step
    count = 0
    for run in range(runs):
        if parent[run] == run:
            parent[run], count = count, count + 1
        else:
            offset[run] += offset[parent[run]]
            parent[run] = parent[parent[run]]
    for y in range(rows):
        for x in range(columns):
            own = np.uintp(regions[y, x])
            cycles[y, x] += offset[own]
            regions[y, x] = parent[own]
