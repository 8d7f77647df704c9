"""The coarsening step of algebraic multigrid: pairwise aggregation along strong edges, done twice.

A region attached by weak edges, such as an island, becomes one node before it merges with anything
else. Geometric coarsening averages such edges with strong ones, and convergence then stalls.
"""

from typing import NamedTuple

import numpy as np

from xunwrap.kernels.jit import kernel

_PAIRING_SHARE = 0.55
"""Two nodes pair only if their edge has this fraction of the strongest edge of one of them.

Above one half, so that on uniform weights two rounds give squares rather than strips. Nearer to 1,
fewer nodes find a partner. `benchmarks.multigrid_solver` times the solver on four kinds of weight.
"""
_MERGING_SHARE = 0.2
"""The edge must also have this fraction of the node's `scale`, as defined in `_pair`.

Lower merges across weak edges (`test_weakly_connected_islands_converge_in_20_iterations`), and
higher leaves more nodes on each level.
"""


class Graph(NamedTuple):
    """A weighted graph of `size` nodes. Node 0 is the *ground*, whose value is fixed at 0.

    The arrays are (edges,): the uint32 ends `low < high`, sorted by `high`, and float64 weights.
    """

    low: np.ndarray
    high: np.ndarray
    weight: np.ndarray
    size: int


def coarsen(graph: Graph) -> tuple[np.ndarray, Graph]:
    """Return the coarse node of each node, and the coarse graph, with about a quarter of
    the nodes.
    """
    first, scale = _pair(*graph, np.zeros(graph.size))
    halved = _contract(*graph[:3], first, scale.size)
    second, scale = _pair(*halved, scale.size, scale)
    return second[first], Graph(*_contract(*halved, second, scale.size), scale.size)


@kernel
def _pair(
    low: np.ndarray, high: np.ndarray, weight: np.ndarray, size: int, scale: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Pair nodes greedily along strong edges. One left over joins its strongest neighbour.

    `scale`, (size,), is the strongest edge that the members of each node have on the level being
    coarsened: 0 in the first round. Returns each node's aggregate, and the aggregates' scales. A
    node without edges, or left over and tied most strongly to the ground, goes to the ground.
    """
    strongest, best = np.zeros(size), np.zeros(size, np.uint32)
    for edge in range(weight.size):
        i, j, w = low[edge], high[edge], weight[edge]
        if w > strongest[i]:
            strongest[i], best[i] = w, j
        if w > strongest[j]:
            strongest[j], best[j] = w, i
    group, count = np.zeros(size, np.uint32), 1
    for edge in range(weight.size):
        i, j, w = low[edge], high[edge], weight[edge]
        if i == 0 or group[i] or group[j]:
            continue
        needed_i = max(_PAIRING_SHARE * strongest[i], _MERGING_SHARE * scale[i])
        needed_j = max(_PAIRING_SHARE * strongest[j], _MERGING_SHARE * scale[j])
        if w >= min(needed_i, needed_j):
            group[i] = group[j] = count
            count += 1
    # Renumbering by first member keeps neighbours close in memory, and the sweeps in order.
    parent, number = np.zeros(size, np.uint32), np.zeros(count + size, np.uint32)
    merged, total = np.zeros(size), 1
    for node in range(1, size):
        if strongest[node] == 0:
            continue
        label = np.int64(group[node])
        if label == 0:
            joins = strongest[node] >= _MERGING_SHARE * scale[node]
            if joins and best[node] == 0:
                continue
            label = np.int64(group[best[node]] if joins and group[best[node]] else count + node)
        if number[label] == 0:
            number[label] = total
            total += 1
        parent[node] = number[label]
        merged[number[label]] = max(merged[number[label]], scale[node], strongest[node])
    return parent, merged[:total]


@kernel
def _contract(
    low: np.ndarray, high: np.ndarray, weight: np.ndarray, parent: np.ndarray, size: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the edges between aggregates, sorted by counting, with parallel edges'
    weights summed.
    """
    ends = np.zeros(size + 1, np.uint32)
    for edge in range(weight.size):
        i, j = parent[low[edge]], parent[high[edge]]
        ends[max(i, j) + 1] += i != j
    for node in range(size):
        ends[node + 1] += ends[node]
    new_low, new_high = np.empty(ends[size], np.uint32), np.empty(ends[size], np.uint32)
    new_weight = np.empty(new_low.size)
    for edge in range(weight.size):
        i, j = parent[low[edge]], parent[high[edge]]
        if i != j:
            slot = ends[max(i, j)]
            ends[max(i, j)] += 1
            new_low[slot], new_high[slot], new_weight[slot] = min(i, j), max(i, j), weight[edge]
    latest, place, count = np.zeros(size, np.uint32), np.zeros(size, np.uint32), 0
    for edge in range(new_low.size):
        i, j, w = new_low[edge], new_high[edge], new_weight[edge]
        if latest[i] == j:
            new_weight[place[i]] += w
        else:
            latest[i], place[i] = j, count
            new_low[count], new_high[count], new_weight[count] = i, j, w
            count += 1
    return new_low[:count], new_high[:count], new_weight[:count]
