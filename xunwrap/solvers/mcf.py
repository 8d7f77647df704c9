"""Minimum-cost flow on the faces of a pixel grid, by successive shortest paths.

The image is framed by one more ring of pixels, all on cycle 0. For an image of (ny, nx) pixels
there are (ny + 1, nx + 1) faces, one at each pixel's upper left corner. Entry `[DOWN, y, x]`
describes the edge from the pixel above to pixel (y, x), and `[RIGHT, y, x]` the edge from the
pixel on its left. An edge's *jump* is the change of cycle along it.

Searches stay local: each stops at the nearest face that can take its charge, and only the faces
that it settled change their potential. A gap costs nothing to cross, so its inside is never
searched: the faces on its shore are linked in a ring and share one charge.
"""

from typing import Any

import numpy as np

from xunwrap.kernels.jit import inline, kernel
from xunwrap.kernels.regions import root

DOWN, RIGHT = 0, 1
INNER_EDGES = np.s_[DOWN, 1:-1, :-1], np.s_[RIGHT, :-1, 1:-1]
"""The edges between pixels of the image, in the shapes that `np.diff` gives."""

MAX_COST = 1000
"""The most that raising and lowering one edge's jump may cost together."""
GAP = -1
"""The cost that marks an edge as absent."""
FIXED = -2
"""The cost that marks an edge whose jump must not change."""

_BUCKETS = 2048  # a power of two above the largest reduced cost, which is 2 * MAX_COST
_REACHES = (16, 256, 4096)
_FIRST_ALLOWANCE = 20_000
_ALONG_SHORE, _START = 4, 5  # ways to reach a face, after the four sides
_POTENTIAL, _DISTANCE, _SEARCH, _WAY = range(4)


def empty_network(shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Jumps, and the costs of raising and of lowering them, with every edge absent."""
    edges = (2, shape[0] + 1, shape[1] + 1)
    return np.zeros(edges, np.int32), np.full((2, *edges), GAP, np.int16)


def pin_ring(jumps: np.ndarray, costs: np.ndarray, cycles: np.ndarray, pinned: np.ndarray) -> None:
    """Tie the `pinned` pixels of the image's outer ring to the frame, on the given cycles."""
    for edges, pixels, sign in (
        (np.s_[DOWN, 0, :-1], np.s_[0], 1),
        (np.s_[DOWN, -1, :-1], np.s_[-1], -1),
        (np.s_[RIGHT, :-1, 0], np.s_[:, 0], 1),
        (np.s_[RIGHT, :-1, -1], np.s_[:, -1], -1),
    ):
        jumps[edges] = sign * cycles[pixels]
        costs[:, *edges][:, pinned[pixels]] = FIXED


def remove_residues(jumps: np.ndarray, costs: np.ndarray) -> None:
    """Change `jumps` in place, at least cost, until they sum to zero around every loop.

    An edge's first cycle up costs `costs[0]` and its first down `costs[1]`. Each further one
    costs their sum, without limit: a rupture carries twenty cycles on one line.
    """
    down, right = jumps
    charges = right - down
    charges[:, 1:] += down[:, :-1]
    charges[1:] -= right[:-1]
    charge, width, flat_costs = charges.reshape(-1), charges.shape[1], costs.reshape(2, -1)
    owner, shore = (np.arange(charge.size, dtype=np.int32) for _ in range(2))
    _join_gaps(flat_costs, width, charge, owner, shore)
    charged = np.flatnonzero(charge != 0)
    if not charged.size:
        return
    # A face enters the queue at most once for each of the five ways to it. Pages of these
    # arrays that no search reaches are never touched, and so cost nothing.
    flow, state = np.zeros(jumps.size, np.int32), np.zeros((charge.size, 4), np.int32)
    queue, settled = np.empty((5 * charge.size + 1, 3), np.int32), np.empty_like(charge)
    heads = np.full(_BUCKETS, -1, np.int32)
    work = (flat_costs, flow, width, charge, owner, shore, state, queue, settled, heads)
    _route_far(work, charge, _route_near(work, charged, np.array(_REACHES)))
    jumps += flow.reshape(jumps.shape)


@inline
def _edge(face: int, side: int, width: int, faces: int) -> tuple[int, int, int]:
    """The face beyond a side, the edge between, and how a unit sent across changes its jump."""
    if side == 0:
        return face + 1, face, 1
    if side == 1:
        return face + width, faces + face, -1
    if side == 2:
        return face - 1, face - 1, -1
    return face - width, faces + face - width, 1


@kernel
def _join_gaps(
    costs: np.ndarray, width: int, charge: np.ndarray, owner: np.ndarray, shore: np.ndarray
) -> None:
    """Give each gap's charge to its first face, and link its shore in a ring through that."""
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
                other, edge, _ = _edge(face, side, width, faces)
                if other >= 0 and costs[0, edge] >= 0:
                    shore[face], shore[gap] = shore[gap], face
                    break


@inline
def _marginal(costs: np.ndarray, edge: int, flow: int, change: int) -> int:
    """What changing the jump by one more cycle costs; negative if it takes a cycle back."""
    up, down = costs[0, edge], costs[1, edge]
    ahead = flow * change
    if ahead == 0:
        return up if change > 0 else down
    if ahead == -1:
        return -down if change > 0 else -up
    return up + down if ahead > 0 else -up - down


def _route_far(work: tuple, charge: np.ndarray, search: int) -> None:
    """Settle the charges that are left, in the gaps or far from a partner.

    Each search would flood the same ground again. One flood from the other end turns the
    potentials into distances, which then guide the searches as in A*.
    """
    left = np.flatnonzero(charge != 0)
    # A gap holds many units on one face, and is dear to search from, so start from the other side.
    sign = 1 if 2 * np.count_nonzero(charge[left] > 0) > left.size else -1
    spent, allowance = 0, _FIRST_ALLOWANCE
    for source in left.reshape(-1, 1):
        while charge[source[0]] * sign > 0:
            if spent > allowance:
                signed = charge[left] * sign
                starts, ends = left[signed < 0], np.count_nonzero(signed > 0)
                spent, allowance = 0, _search(work, starts, search + 1, 0, -int(ends))
            search += 2
            spent += _search(work, source, search, 0, 1)


@kernel
def _route_near(work: tuple, charged: np.ndarray, reaches: np.ndarray) -> int:
    """Near pairs go first, and gaps take any charge. Returns the number of searches."""
    charge, shore = work[3], work[5]
    # Plain literals would have numba compile `_search` again for each of them.
    search: Any = np.int64(0)
    send: Any = np.int64(1)
    for reach in reaches:
        for k, face in enumerate(charged):
            while charge[face] and shore[face] == face:
                search += 1
                if _search(work, charged[k : k + 1], search, reach, send) == reach:
                    break
    return search


@kernel
def _search(work: tuple, sources: np.ndarray, search: int, reach: int, goal: int) -> int:
    """Dijkstra's search from charges of one sign. Returns how many faces it settled.

    It gives up after `reach` faces, unless that is 0. With a `goal` of 1 it sends a unit to the
    nearest taker. With one of -n it only renews the potentials, as far as the n nearest.
    """
    costs, flow, width, charge, owner, shore, state, queue, settled, heads = work
    sign = 1 if charge[sources[0]] > 0 else -1
    for k, face in enumerate(sources):
        state[face, _DISTANCE], state[face, _SEARCH], state[face, _WAY] = 0, search, _START
        queue[k, 0], queue[k, 1], queue[k, 2], heads[0] = face, k - 1, 0, k
    queued = waiting = sources.size
    done, distance, sink = 0, 0, -1
    while waiting and (reach == 0 or done < reach):
        entry = heads[distance & (_BUCKETS - 1)]
        if entry < 0:
            distance += 1
            continue
        face, heads[distance & (_BUCKETS - 1)] = queue[entry, 0], queue[entry, 1]
        waiting -= 1
        if state[face, _DISTANCE] != distance:
            continue
        if goal < 0:
            goal += charge[face] * sign < 0
        if goal == 0 or (
            goal > 0 and (charge[owner[face]] * sign < 0 or (reach and shore[face] != face))
        ):
            sink = face
            break
        settled[done] = face
        done += 1
        for side in range(5):
            if side == _ALONG_SHORE:
                other, length, way = shore[face], distance, _ALONG_SHORE + 8 * face
            else:
                other, edge, change = _edge(face, side, width, charge.size)
                if other < 0 or costs[0, edge] < 0:
                    continue
                rise = sign * (state[face, _POTENTIAL] - state[other, _POTENTIAL])
                length = distance + _marginal(costs, edge, flow[edge], sign * change) + rise
                way = side + 8 * face
            if state[other, _SEARCH] != search or length < state[other, _DISTANCE]:
                state[other, _DISTANCE], state[other, _SEARCH] = length, search
                state[other, _WAY] = way
                bucket = length & (_BUCKETS - 1)
                queue[queued, 0], queue[queued, 1], queue[queued, 2] = other, heads[bucket], bucket
                heads[bucket] = queued
                queued += 1
                waiting += 1
    for entry in range(queued):
        heads[queue[entry, 2]] = -1
    if sink < 0:
        return reach
    for k in range(done):
        state[settled[k], _POTENTIAL] += sign * (state[settled[k], _DISTANCE] - distance)
    if goal > 0:
        _send(work, sink, sign)
    return done


@inline
def _send(work: tuple, face: int, sign: int) -> None:
    """Move a unit along the path by which the last search came to this face."""
    _, flow, width, charge, owner, _, state, _, _, _ = work
    charge[owner[face]] += sign
    while state[face, _WAY] != _START:
        face, side = state[face, _WAY] >> 3, state[face, _WAY] & 7
        if side != _ALONG_SHORE:
            _, edge, change = _edge(face, side, width, charge.size)
            flow[edge] += sign * change
    charge[face] -= sign


def integrate_jumps(jumps: np.ndarray, costs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each pixel's cycle, from jumps without residues, and its region, counted from 0.

    A region is what the edges inside the image join. Its first pixel is on cycle 0.
    """
    cycles, regions = np.empty((2, jumps.shape[1] - 1, jumps.shape[2] - 1), np.int32)
    _integrate(jumps, costs, cycles, regions, *np.empty((2, cycles.size), np.int32))
    return cycles, regions


@inline
def _find(parent: np.ndarray, offset: np.ndarray, run: int) -> tuple[int, int]:
    """The first run of this one's region, and the cycles between the two."""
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
    """Sum along the runs of each row, and join the runs by union-find."""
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
