"""Dividing the coarse grid into the large parts of land that lie on either side of a line.

Arrays on edges have the shape (2, rows, columns): to the next node down, and to the next right.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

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
        """(2, n): the sides at the edges' ends."""
        return self.labels.ravel()[self.ends]

    def between(self, groups: np.ndarray) -> np.ndarray:
        """True on the nodes where sides meet that belong to different `groups`."""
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
    cores = (np.cumsum(large) * large)[cores]
    index = np.arange(cores.size).reshape(cores.shape)
    ahead = np.array([index + cores.shape[1], index + 1]).clip(max=cores.size - 1)
    used = joined & ((cores == 0) | (cores != cores.ravel()[ahead]))
    ends = np.array([np.broadcast_to(index, used.shape)[used], ahead[used]])
    weights, cuts = weights[used], cuts[used]
    lengths = np.where(cuts == 0, 1 / (weights + _SOFT) ** 2, _CUT_LENGTH)
    labels, cut_sum = _grow(cores.ravel(), ends, lengths, cuts)
    meet = labels[ends[0]] != labels[ends[1]]
    if not meet.any():
        return None
    cycles = cut_sum[ends[0]] + cuts - cut_sum[ends[1]]
    return Sides(labels.reshape(cores.shape), ends[:, meet], cycles[meet], weights[meet])


def _grow(
    cores: np.ndarray, ends: np.ndarray, lengths: np.ndarray, cuts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each node's nearest core, by Dijkstra's algorithm, and the cuts on the way from there."""
    start, end = np.hstack([ends, ends[::-1]])
    seeds, cut_sum = np.unique(start[cores[start] > 0]), np.zeros(cores.size)
    if not seeds.size:
        return cores, cut_sum
    graph = sparse.csr_array((np.tile(lengths, 2), (start, end)), (cores.size, cores.size))
    _, parent, seed = sparse.csgraph.dijkstra(graph, True, seeds, True, min_only=True)
    child = parent[end] == start
    cut_sum[end[child]] = np.r_[cuts, -cuts][child]
    while (waiting := np.flatnonzero(parent >= 0)).size:
        cut_sum[waiting] += cut_sum[parent[waiting]]
        parent[waiting] = parent[parent[waiting]]
    return np.where(seed >= 0, cores[seed.clip(0)], cores), cut_sum
