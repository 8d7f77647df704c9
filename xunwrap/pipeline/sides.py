"""Dividing the coarse grid into the large parts of land that lie on either side of a line.

Arrays on edges have the shape (2, rows, columns): to the next node down, and to the next right.
"""

import heapq
from typing import NamedTuple

import numpy as np

from xunwrap.kernels.jit import kernel

# The smallest core. Smaller ones split the land of `river/few_looks_filtered` needlessly, and a
# larger limit would leave small sides undecided.
_LEAST_NODES = 64
# An edge's length is 1 / (weight + _SOFT)², so that no detour is as long as one cut.
_SOFT, _CUT_LENGTH = 1e-2, 1e5


class Sides(NamedTuple):
    """The sides, and the n edges where two of them meet."""

    labels: np.ndarray
    """Each node's side, counted from 1; 0 if it is joined to none."""
    ends: np.ndarray
    """(2, n): the flat indices of the edges' nodes."""
    cycles: np.ndarray
    """(n,): the sum of the cuts, in cycles, on the path between the two cores through each edge."""
    weights: np.ndarray

    @property
    def pairs(self) -> np.ndarray:
        """The labels of the sides at both ends of each edge, as (2, n)."""
        return self.labels.ravel()[self.ends]

    def between(self, groups: np.ndarray) -> np.ndarray:
        """Return True on the nodes where sides meet that belong to different `groups`."""
        first, second = groups[self.pairs]
        nodes = np.zeros(self.labels.shape, bool)
        nodes.flat[self.ends[:, first != second]] = True
        return nodes


def find_sides(
    cores: np.ndarray, joined: np.ndarray, weights: np.ndarray, cuts: np.ndarray
) -> Sides | None:
    """Grow the large `cores` over the `joined` edges until they meet, as in a watershed transform.

    Weak edges and cuts are long, so that is where the sides meet. `cores` are labels, 0 elsewhere,
    and `cuts` are whole cycles. Returns `None` if no two cores meet.
    """
    large = np.bincount(cores.ravel()) >= _LEAST_NODES
    large[0] = False
    if large.sum() < 2:
        return None
    cores = np.ascontiguousarray((np.cumsum(large) * large)[cores])
    lengths = np.where(cuts == 0, 1 / (weights + _SOFT) ** 2, _CUT_LENGTH)
    lengths, cuts = np.where(joined, lengths, np.inf).astype(float), cuts.astype(float)
    lengths[0, -1] = lengths[1, :, -1] = np.inf
    labels, cut_sum = cores.ravel(), np.zeros(cores.size)
    _grow(labels, cores.shape[1], lengths.ravel(), cuts.ravel(), cut_sum)
    meet = np.isfinite(lengths)
    meet[0, :-1] &= cores[:-1] != cores[1:]
    meet[1, :, :-1] &= cores[:, :-1] != cores[:, 1:]
    if not meet.any():
        return None
    axis, start = np.divmod(np.flatnonzero(meet), cores.size)
    ends = np.array([start, start + np.where(axis, 1, cores.shape[1])])
    return Sides(cores, ends, cut_sum[ends[0]] + cuts[meet] - cut_sum[ends[1]], weights[meet])


@kernel
def _grow(
    labels: np.ndarray, width: int, lengths: np.ndarray, cuts: np.ndarray, cut_sum: np.ndarray
) -> None:
    """Give each node the label of its nearest core, by Dijkstra's algorithm. Arrays are flat.

    `cut_sum` takes the sum of the cuts on the way from there. Absent edges are infinitely long.
    """
    size = labels.size
    distance, heap, start = np.empty(size), [(0.0, 0)][:0], 0
    for node in range(size):
        distance[node] = 0 if labels[node] else np.inf
    while start < size or len(heap):
        # The cores' own nodes come first, and need no heap.
        reached, node = (0.0, start) if start < size else heapq.heappop(heap)
        start += 1
        for side in range(4 if reached == distance[node] else 0):
            other = node + (width, 1, -width, -1)[side]
            if 0 <= other < size:
                edge = side % 2 * size + min(node, other)
                length = reached + lengths[edge]
                if length < distance[other]:
                    distance[other], labels[other] = length, labels[node]
                    cut_sum[other] = cut_sum[node] + (cuts[edge] if side < 2 else -cuts[edge])
                    heapq.heappush(heap, (length, other))
