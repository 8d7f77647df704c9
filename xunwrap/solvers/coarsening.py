"""One level of algebraic multigrid: merging the nodes of a weighted graph along strong edges.

An island held by weak edges becomes one node before it merges with anything else. Geometric
coarsening blurs such edges, and then stalls.
"""

from typing import NamedTuple

import numpy as np

from xunwrap.kernels.jit import kernel

# Above one half, so that on even weights two rounds of pairing give squares rather than strips.
_PAIRING_SHARE = 0.55
# A node is merged only along an edge that has this share of its strongest one on the same level.
_MERGING_SHARE = 0.2


class Graph(NamedTuple):
    """Edges with uint32 `low < high`, sorted by `high`. Node 0 is the ground, which stays at 0."""

    low: np.ndarray
    high: np.ndarray
    weight: np.ndarray
    size: int


def coarsen(graph: Graph) -> tuple[np.ndarray, Graph]:
    """Each node's parent, and the graph of the parents, which has about a quarter of the nodes."""
    first, scale = _pair(*graph, np.zeros(graph.size))
    halved = _contract(*graph[:3], first, scale.size)
    second, scale = _pair(*halved, scale.size, scale)
    return second[first], Graph(*_contract(*halved, second, scale.size), scale.size)


@kernel
def _pair(
    low: np.ndarray, high: np.ndarray, weight: np.ndarray, size: int, scale: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Pair nodes along strong edges; the rest join their strongest neighbour.

    `scale` is the strongest edge inside each node that the smoother sees. Returns each node's
    group, and the groups' scales.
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
    """The edges between groups, with the weights of parallel ones summed."""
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
